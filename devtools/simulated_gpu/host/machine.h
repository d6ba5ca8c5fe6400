// A model of a GPU that is as unforgiving as the manual allows.
//
// Threads are fibres. One warp runs as far as it can before the next starts. Shared memory starts poisoned. An async
// copy poisons its target when it starts, and lands only when it is waited for. A warpgroup's product does the same.
#pragma once

#include <stdint.h>

#include <functional>

namespace host {

// How a tensor core accumulates, after Khattak and Mikaitis: terms in a block, and fraction bits kept on alignment.
struct TensorCore {
  int block, bits;
};

struct Settings {
  TensorCore core{8, 24};
  int order = 0;  // of the warps and blocks: 0 forwards, 1 backwards, and otherwise shuffled with this seed
  // 75 has 64 KiB of shared memory, no async copies, and only the 8-term product. 90 has 227 KiB, and warpgroups.
  int architecture = 80;
  bool counting = true;  // whether to count conflicts, and to multiply zeros too
};

// Extra passes through the banks, and extra 32-byte sectors, beyond the least that each warp's access needs.
struct Counts {
  int64_t copies = 0, matrix_loads = 0, multiplies = 0;
  int64_t pipeline_conflicts = 0, pipeline_uncoalesced = 0;  // of async copies and matrix loads
  int64_t plain_conflicts = 0, plain_uncoalesced = 0;        // of the rest; exact only where no lane sits out
  int64_t shared_bytes = 0, launches = 0;
};

extern Settings settings;
extern Counts counts;

uint16_t to_half(bool bfloat16, float value);
float from_half(bool bfloat16, uint16_t bits);
float tensor_core_sum(TensorCore core, bool bfloat16, const float* a, const float* b, int terms, float sum);

// Throws on a deadlock, or on an access that is misaligned or out of range.
void run_grid(int64_t blocks, int threads, int shared_bytes, const std::function<void()>& kernel);

int thread_index();
int64_t block_index();
void sync_block();
char* touch_shared(uint32_t offset, int bytes);
void touch_global(const void* address, int bytes);
void copy_async(uint32_t offset, const void* from);
void commit_copies();
void wait_copies(int pending);
void load_matrices(uint32_t offset, uint32_t (&out)[4]);
void multiply_add(bool bfloat16, int terms, float (&sum)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1);
void start_product(bool bfloat16, float (&sums)[64], uint32_t left, uint32_t right);
void wait_products(int pending);

}  // namespace host

// The symmetric product on tensor cores. A block takes one 128 x 128 tile of the lower triangle.
//
// Both operands are symmetric, so both are read along their rows, and no load has to transpose.
#pragma once

#include "cuda/epilogue.cuh"

namespace tld::gpu {

constexpr int kTile = 128;
constexpr int kWarpRows = 64, kWarpCols = 32;
constexpr int kStages = 3;
// A stage holds one run of terms for each operand's rows, in chunks of 16 bytes.
constexpr int kChunks = kRun / 8;
constexpr int kOperandBytes = kTile * kRun * 2;
constexpr int kProductBytes = kStages * 2 * kOperandBytes;

static_assert(kChunks == 8, "the swizzle needs a row to span the 32 banks exactly");
static_assert((kTile / kWarpRows) * (kTile / kWarpCols) * 32 == kThreads, "the warps must cover the tile");
static_assert(kTile % kPatch == 0 && kTile % kRun == 0, "padding to a tile must also pad to a patch and a run");
static_assert(kProductBytes <= 99 * 1024, "sm_86, sm_89 and sm_120 allow a block 99 KiB");
static_assert(kProductBytes >= kTile * kTile * sizeof(float), "the epilogue parks the sums in the stages");

// The same chunk of 8 neighbouring rows falls in 8 different groups of banks.
TLD_DEVICE uint32_t chunk_offset(int row, int chunk) { return (row * kChunks + (chunk ^ (row & 7))) * 16; }

TLD_DEVICE void copy_run(uint32_t stage, const uint16_t* rows, int64_t stride) {
  const int chunk = thread_index() % kChunks;
#pragma unroll
  for (int step = 0; step < kTile * kChunks / kThreads; ++step) {
    const int row = thread_index() / kChunks + step * (kThreads / kChunks);
    copy_async(stage + chunk_offset(row, chunk), rows + row * stride + chunk * 8);
  }
}

// A tensor core truncates as it accumulates, so its error is biased and grows with the length of the sum. Each run
// therefore starts from zero, and joins the total through an ordinary, rounded addition.
template <bool kBFloat16>
TLD_DEVICE void multiply_run(uint32_t stage, int warp_row, int warp_col, float (&sums)[4][4][4]) {
  const int lane = thread_index() % 32;
  uint32_t b[4][2][4];
#pragma unroll
  for (int k = 0; k < 4; ++k) {
#pragma unroll
    for (int pair = 0; pair < 2; ++pair) {
      const int row = warp_col + pair * 16 + lane / 16 * 8 + lane % 8;
      load_matrices(stage + kOperandBytes + chunk_offset(row, 2 * k + lane / 8 % 2), b[k][pair]);
    }
  }
#pragma unroll
  for (int i = 0; i < 4; ++i) {
    float run[4][4] = {};
#pragma unroll
    for (int k = 0; k < 4; ++k) {
      uint32_t a[4];
      load_matrices(stage + chunk_offset(warp_row + i * 16 + lane % 16, 2 * k + lane / 16), a);
#pragma unroll
      for (int j = 0; j < 4; ++j)
        multiply_add<kBFloat16>(run[j], a, b[k][j / 2][j % 2 * 2], b[k][j / 2][j % 2 * 2 + 1]);
    }
#pragma unroll
    for (int entry = 0; entry < 16; ++entry) sums[i][entry / 4][entry % 4] += run[entry / 4][entry % 4];
  }
}

template <bool kBFloat16>
TLD_KERNEL(kThreads)
void product_kernel(Multiply job) {
  const int64_t item = block_index() / job.tiles, tile = block_index() % job.tiles;
  int64_t row, col;
  triangle_tile(tile, &row, &col);
  row *= kTile, col *= kTile;
  const int warp = thread_index() / 32, lane = thread_index() % 32;
  const int warp_row = warp / 4 * kWarpRows, warp_col = warp % 4 * kWarpCols;

  // A split takes three passes: tail by head, head by tail, head by head. The small ones go first, so that they are
  // rounded against a small total.
  const int runs = static_cast<int>(divide_up(job.product.n, kRun)), total = job.left.tail ? 3 * runs : runs;
  int next_pass = job.left.tail ? 0 : 2, next_run = 0;
  const auto fetch = [&](int stage) {
    if (next_pass < 3) {
      const int64_t first = item * job.padded * job.padded + next_run * kRun;
      const uint16_t* left = next_pass == 0 ? job.left.tail : job.left.head;
      const uint16_t* right = next_pass == 1 ? job.right.tail : job.right.head;
      copy_run(stage * 2 * kOperandBytes, left + first + row * job.padded, job.padded);
      copy_run((stage * 2 + 1) * kOperandBytes, right + first + col * job.padded, job.padded);
      if (++next_run == runs) next_run = 0, ++next_pass;
    }
    commit_copies();  // An empty group keeps the count that the wait relies on.
  };

  float sums[4][4][4] = {};
  for (int stage = 0; stage < kStages - 1; ++stage) fetch(stage);
  for (int step = 0; step < total; ++step) {
    wait_copies<kStages - 2>();
    sync_block();  // This stage has arrived from every thread, and no warp still reads the one before it.
    fetch((step + kStages - 1) % kStages);
    multiply_run<kBFloat16>(step % kStages * 2 * kOperandBytes, warp_row, warp_col, sums);
  }

  // Parking the sums lets the epilogue be a loop, and keeps its float64 work from crowding the registers above.
  sync_block();
#pragma unroll
  for (int slot = 0; slot < 64; ++slot) {
    store_shared((slot * kThreads + thread_index()) * sizeof(float), sums[slot / 16][slot / 4 % 4][slot % 4]);
  }
  Epilogue epilogue(job, item);
#pragma unroll 4
  for (int slot = 0; slot < 64; ++slot) {
    const int i = warp_row + slot / 16 * 16 + slot / 2 % 2 * 8 + lane / 4;
    const int j = warp_col + slot / 4 % 4 * 8 + lane % 4 * 2 + slot % 2;
    epilogue.finish(row + i, col + j, load_shared<float>((slot * kThreads + thread_index()) * sizeof(float)));
  }
  const double cross = reduce_block(epilogue.cross), square = reduce_block(epilogue.square);
  if (thread_index() != 0) return;
  job.parts[2 * item * job.tiles + tile] = cross;
  job.parts[(2 * item + 1) * job.tiles + tile] = square;
}

}  // namespace tld::gpu

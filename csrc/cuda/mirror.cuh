// Copies the lower triangle onto the upper. With a gain, it writes gain (A + A^T) instead.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

struct Mirror {
  View a;
  int64_t n;
  double gain;
};

static TLD_KERNEL(kThreads) void mirror_kernel(Mirror job) {
  int64_t row, col;
  triangle_tile(block_index(), &row, &col);
  row *= kPatch, col *= kPatch;
  const int r = thread_index() / kPatch, c = thread_index() % kPatch;
  // Each thread's entries of the lower patch, and those of the upper patch, which are held turned.
  const auto lower = [&](const auto& visit) {
    for (int i = r; i < kPatch; i += kPatchRows) {
      if (row + i < job.n && col + c <= row + i) visit(row + i, col + c, patch_offset(i, c));
    }
    sync_block();
  };
  const auto upper = [&](const auto& visit) {
    for (int i = r; i < kPatch; i += kPatchRows) {
      if (row + c < job.n && col + i <= row + c) visit(col + i, row + c, patch_offset(c, i));
    }
    sync_block();
  };
  const auto write = [&](int64_t i, int64_t j, uint32_t at) { write_entry(job.a, i, j, load_shared<double>(at)); };
  lower([&](int64_t i, int64_t j, uint32_t at) { store_shared(at, read_own(job.a, i, j)); });
  if (job.gain != 0) {
    upper([&](int64_t i, int64_t j, uint32_t at) {
      store_shared(at, job.gain * (load_shared<double>(at) + read_own(job.a, i, j)));
    });
    lower(write);
  }
  upper(write);
}

}  // namespace tld::gpu

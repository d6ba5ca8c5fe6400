// What the kernels share: reading strided matrices, and sums over a block in a fixed order.
#pragma once

#include "common/arguments.h"
#include "cuda/ptx.cuh"

namespace tld::gpu {

constexpr int kThreads = 256;

// The element-wise kernels take square patches. A thread has one column of a patch, and every fourth row.
constexpr int kPatch = 64;
constexpr int kPatchRows = kThreads / kPatch;
constexpr int kPatchSteps = kPatch / kPatchRows;
// The extra column puts the entries of a column in different banks.
constexpr int kPatchBytes = kPatch * (kPatch + 1) * sizeof(double);
static_assert(kPatchBytes >= kThreads * sizeof(double), "reduce_block works in the same memory");

TLD_DEVICE uint32_t patch_offset(int row, int col) { return (row * (kPatch + 1) + col) * sizeof(double); }

// Zero past the edges.
TLD_DEVICE double read_entry(const View& view, int64_t item, int64_t n, int64_t row, int64_t col) {
  if (row >= n || col >= n) return 0;
  const int64_t at = item * view.item_stride + row * view.row_stride + col * view.col_stride;
  if (view.is_double) return load_global(static_cast<const double*>(view.data) + at);
  return load_global(static_cast<const float*>(view.data) + at);
}

// Reads a patch along its rows into shared memory, from where it can be read along its columns.
TLD_DEVICE void stage_patch(const View& view, int64_t item, int64_t n, int64_t row, int64_t col) {
  const int r = thread_index() / kPatch, c = thread_index() % kPatch;
#pragma unroll
  for (int step = 0; step < kPatchSteps; ++step) {
    const int i = r + step * kPatchRows;
    store_shared(patch_offset(i, c), read_entry(view, item, n, row + i, col + c));
  }
  sync_block();
}

// The sum, or the greatest, of a value from each thread. Only thread 0 gets it. It overwrites shared memory.
template <bool kGreatest = false>
TLD_DEVICE double reduce_block(double value) {
  const int thread = thread_index();
  sync_block();
  store_shared(thread * sizeof(double), value);
  for (int half = kThreads / 2; half > 0; half /= 2) {
    sync_block();
    if (thread < half) {
      const double other = load_shared<double>((thread + half) * sizeof(double));
      value = kGreatest ? fmax(value, other) : value + other;
      store_shared(thread * sizeof(double), value);
    }
  }
  return value;
}

}  // namespace tld::gpu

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

// One matrix of a batch, with its size.
struct Matrix {
  View view;
  int64_t item, rows, cols;

  // Zero past the edges.
  TLD_DEVICE double at(int64_t row, int64_t col) const {
    if (row >= rows || col >= cols) return 0;
    const int64_t at = item * view.item_stride + row * view.row_stride + col * view.col_stride;
    if (view.is_double) return load_global(static_cast<const double*>(view.data) + at);
    return load_global(static_cast<const float*>(view.data) + at);
  }
};

TLD_DEVICE double read_entry(const View& view, int64_t item, int64_t n, int64_t row, int64_t col) {
  return Matrix{view, item, n, n}.at(row, col);
}

// For a matrix that the kernel also writes, which the read-only cache must not serve.
TLD_DEVICE double read_own(const View& view, int64_t row, int64_t col) {
  const int64_t at = row * view.row_stride + col * view.col_stride;
  return view.is_double ? static_cast<const double*>(view.data)[at] : static_cast<const float*>(view.data)[at];
}

TLD_DEVICE void write_entry(const View& view, int64_t row, int64_t col, double value) {
  const int64_t at = row * view.row_stride + col * view.col_stride;
  if (view.is_double) static_cast<double*>(view.data)[at] = value;
  if (!view.is_double) static_cast<float*>(view.data)[at] = static_cast<float>(value);
}

// All of a thread's loads are issued before the first is stored, so that they are in flight together.
template <class Real>
TLD_DEVICE void stage_entries(const Matrix& a, int64_t row, int64_t col) {
  const bool turned = a.view.row_stride < a.view.col_stride;
  const int slow = thread_index() / kPatch, fast = thread_index() % kPatch;
  const int i = turned ? fast : slow, j = turned ? slow : fast;
  const int64_t first = a.item * a.view.item_stride + (row + i) * a.view.row_stride + (col + j) * a.view.col_stride;
  const int64_t stride = kPatchRows * (turned ? a.view.col_stride : a.view.row_stride);
  const bool inside = row + i < a.rows && col + j < a.cols;
  const int left = inside ? smaller(kPatch, turned ? a.cols - col - j : a.rows - row - i) : 0;
  Real held[kPatchSteps];
#pragma unroll
  for (int step = 0; step < kPatchSteps; ++step) {
    held[step] =
        step * kPatchRows < left ? load_global(static_cast<const Real*>(a.view.data) + first + step * stride) : 0;
  }
  const uint32_t apart = turned ? patch_offset(0, kPatchRows) : patch_offset(kPatchRows, 0);
#pragma unroll
  for (int step = 0; step < kPatchSteps; ++step) store_shared<double>(patch_offset(i, j) + step * apart, held[step]);
}

// Reads a patch into shared memory, along whichever direction is contiguous. From there it can be read either way.
TLD_DEVICE void stage_patch(const Matrix& a, int64_t row, int64_t col) {
  a.view.is_double ? stage_entries<double>(a, row, col) : stage_entries<float>(a, row, col);
  sync_block();
}

TLD_DEVICE void stage_patch(const View& view, int64_t item, int64_t n, int64_t row, int64_t col) {
  stage_patch(Matrix{view, item, n, n}, row, col);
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

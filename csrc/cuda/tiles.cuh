// What the kernels share: single entries of strided matrices, and sums over a block in a fixed order.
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
static_assert(kPatchBytes >= 8 * kThreads * sizeof(double), "reduce_together works in the same memory");

TLD_DEVICE uint32_t patch_offset(int row, int col) { return (row * (kPatch + 1) + col) * sizeof(double); }

TLD_DEVICE float widened(const View& view, uint16_t half) {
  return view.is_bfloat16 ? from_half<true>(half) : from_half<false>(half);
}

// The same view, in a form that tells the compiler that its entries have 2 or 4 bytes. A width of 0 tells it nothing.
template <int kBytes>
TLD_DEVICE View of_width(View view) {
  if (kBytes) view.is_double = false;
  if (kBytes == 4) view.is_bfloat16 = false;
  if (kBytes) view.is_float16 = kBytes == 2;  // `widened` asks first whether it is bfloat16.
  return view;
}

// One matrix of a batch, with its size.
struct Matrix {
  View view;
  int64_t item, rows, cols;

  TLD_DEVICE int64_t place(int64_t row, int64_t col) const {
    return item * view.item_stride + row * view.row_stride + col * view.col_stride;
  }

  // An entry of float32 or float64, and zero past the edges. It has no branch, so the loads of several calls can be
  // in flight together.
  TLD_DEVICE double at(int64_t row, int64_t col) const {
    const bool inside = row < rows && col < cols;
    const double wide =
        load_global_if(inside && view.is_double, static_cast<const double*>(view.data), place(row, col));
    const float narrow =
        load_global_if(inside && view.entry_bytes() == 4, static_cast<const float*>(view.data), place(row, col));
    return view.is_double ? wide : narrow;
  }

  // The same for any dtype.
  TLD_DEVICE double at_any(int64_t row, int64_t col) const {
    const bool is_half = view.entry_bytes() == 2;
    const uint16_t half =
        load_global_if(is_half && row < rows && col < cols, static_cast<const uint16_t*>(view.data), place(row, col));
    const double other = at(row, col);
    return is_half ? widened(view, half) : other;
  }
};

TLD_DEVICE double read_entry(const View& view, int64_t item, int64_t n, int64_t row, int64_t col) {
  return Matrix{view, item, n, n}.at(row, col);
}

// Calls visit with each of this thread's entries of a square matrix's diagonal.
template <class Visit>
TLD_DEVICE void visit_diagonal(const Matrix& a, const Visit& visit) {
  constexpr int kTogether = 8;
  for (int64_t first = thread_index(); first < a.rows; first += kTogether * kThreads) {
    double held[kTogether];
#pragma unroll
    for (int k = 0; k < kTogether; ++k) held[k] = a.at_any(first + k * kThreads, first + k * kThreads);
#pragma unroll
    for (int k = 0; k < kTogether; ++k) {
      if (first + k * kThreads < a.rows) visit(held[k]);
    }
  }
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

// Replaces the first kAdded values by their sums over the threads, and the others by their greatest. Only thread 0 gets
// them. It overwrites shared memory.
template <int kAdded, int kCount>
TLD_DEVICE void reduce_together(double (&values)[kCount]) {
  const int thread = thread_index();
  const auto slot = [](int k, int owner) { return (k * kThreads + owner) * sizeof(double); };
  sync_block();
#pragma unroll
  for (int k = 0; k < kCount; ++k) store_shared(slot(k, thread), values[k]);
  const auto join = [](int k, double a, double b) { return k < kAdded ? a + b : fmax(a, b); };
#pragma unroll
  for (int left = kThreads / 4; left > 0; left /= 4) {
    sync_block();
    if (thread >= left) continue;
#pragma unroll
    for (int k = 0; k < kCount; ++k) {
      const auto other = [&](int quarter) { return load_shared<double>(slot(k, thread + quarter * left)); };
      values[k] = join(k, join(k, values[k], other(2)), join(k, other(1), other(3)));
      store_shared(slot(k, thread), values[k]);
    }
  }
}

// The same for one value.
template <bool kGreatest = false>
TLD_DEVICE double reduce_block(double value) {
  double values[1] = {value};
  reduce_together<kGreatest ? 0 : 1>(values);
  return values[0];
}

}  // namespace tld::gpu

// Reads a patch of a matrix of any dtype and strides, in chunks of 16 bytes that are all in flight together.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

// Which of a patch's entries a thread takes, where they have so many bytes. A line is a row or a column, whichever is
// contiguous. Each half of a warp takes 16 entries of as many lines as a chunk has entries, so it reads whole sectors,
// and meets each bank of a staged patch once, whichever way that is turned.
struct Lane {
  int width;        // the entries in a chunk
  int line, along;  // where the first chunk starts

  TLD_DEVICE explicit Lane(int bytes) {
    const unsigned thread = thread_index_here();
    const int shift = bytes == 2 ? 1 : bytes == 4 ? 2 : 3, group = thread / 16, member = thread % 16;
    width = 16 >> shift;
    line = group / 4 * width + (member >> shift);
    along = group % 4 * 16 + (member & (bytes - 1)) * width;
  }

  // Of the thread's entries, counted from 0 to kPatchSteps - 1.
  TLD_DEVICE int line_of(int entry) const { return line + 4 * (entry & -width); }
  TLD_DEVICE int along_of(int entry) const { return along + (entry & (width - 1)); }
};

// A thread's share of a patch, with zeros past the matrix's edges. Building it starts the loads and waits for none.
class HeldPatch {
 public:
  TLD_DEVICE HeldPatch(const Matrix& a, int64_t row, int64_t col)
      : view_(a.view), turned_(a.view.row_stride < a.view.col_stride), lane_(a.view.entry_bytes()) {
    const int bytes = view_.entry_bytes();
    const int64_t line_stride = turned_ ? view_.col_stride : view_.row_stride;
    const int64_t step = turned_ ? view_.row_stride : view_.col_stride;
    const int lines = smaller(kPatch, turned_ ? a.cols - col : a.rows - row);
    const int length = smaller(kPatch, turned_ ? a.rows - row : a.cols - col);
    const int64_t corner = a.place(row, col), first = corner + lane_.line * line_stride + lane_.along * step;
    const bool is_aligned = (reinterpret_cast<uintptr_t>(view_.data) + corner * bytes | line_stride * bytes) % 16 == 0;
    if (step == 1 && is_aligned && length % lane_.width == 0) {
      const char* data = static_cast<const char*>(view_.data);
#pragma unroll
      for (int k = 0; k < kMostChunks; ++k) {
        const bool is_wanted = k < bytes && lane_.line + 4 * k * lane_.width < lines && lane_.along < length;
        load_chunk_if(is_wanted, data, first * bytes + k * 64 * line_stride, &words_[4 * k]);
      }
    } else if (bytes == 2) {
      gather<uint16_t>(first, line_stride, step, lines, length);
    } else if (bytes == 4) {
      gather<uint32_t>(first, line_stride, step, lines, length);
    } else {
      gather<uint64_t>(first, line_stride, step, lines, length);
    }
  }

  // Calls visit(i, j, value) for each entry, where i and j count from the patch's corner.
  template <class Visit>
  TLD_DEVICE void visit(const Visit& visit) const {
    double values[kPatchSteps];
    if (view_.is_double) {
#pragma unroll
      for (int k = 0; k < kPatchSteps; ++k) values[k] = double_of(words_[2 * k], words_[2 * k + 1]);
    } else if (view_.entry_bytes() == 4) {
#pragma unroll
      for (int k = 0; k < kPatchSteps; ++k) values[k] = float_of(words_[k]);
    } else {
#pragma unroll
      for (int k = 0; k < kPatchSteps; ++k) values[k] = widened(view_, words_[k / 2] >> k % 2 * 16);
    }
#pragma unroll
    for (int k = 0; k < kPatchSteps; ++k) {
      const int line = lane_.line_of(k), along = lane_.along_of(k);
      visit(turned_ ? along : line, turned_ ? line : along, values[k]);
    }
  }

  // Puts the patch in shared memory, in float64. From there it can be read either way.
  TLD_DEVICE void stage() const {
    visit([](int i, int j, double value) { store_shared(patch_offset(i, j), value); });
    sync_block();
  }

 private:
  static constexpr int kMostChunks = kPatchSteps * sizeof(double) / 16;

  // The same entries one by one, for lines that are not whole, aligned chunks.
  template <class Bits>
  TLD_DEVICE void gather(int64_t first, int64_t line_stride, int64_t step, int lines, int length) {
    constexpr int kWidth = 16 / sizeof(Bits);
#pragma unroll
    for (int k = 0; k < kPatchSteps; ++k) {
      const int down = k / kWidth * 4 * kWidth, across = k % kWidth;
      const Bits bits =
          load_global_if(lane_.line + down < lines && lane_.along + across < length,
                         static_cast<const Bits*>(view_.data), first + down * line_stride + across * step);
      if constexpr (sizeof(Bits) == 8) words_[2 * k] = bits, words_[2 * k + 1] = bits >> 32;
      if constexpr (sizeof(Bits) == 4) words_[k] = bits;
      if constexpr (sizeof(Bits) == 2) words_[k / 2] |= static_cast<uint32_t>(bits) << k % 2 * 16;
    }
  }

  const View view_;
  const bool turned_;
  const Lane lane_;
  uint32_t words_[4 * kMostChunks] = {};
};

TLD_DEVICE void stage_patch(const Matrix& a, int64_t row, int64_t col) { HeldPatch(a, row, col).stage(); }

// Calls visit(i, j, x, y) for the entries x of a patch of A, where y is the entry of B^T in the same place. The slot
// of shared memory that y came from, at patch_offset(j, i), is then this thread's own.
template <class Visit>
TLD_DEVICE void visit_with_transpose(const Matrix& a, const Matrix& b, int64_t row, int64_t col, const Visit& visit) {
  const HeldPatch other(b, col, row), own(a, row, col);
  other.stage();
  own.visit([&](int i, int j, double x) { visit(i, j, x, load_shared<double>(patch_offset(j, i))); });
}

}  // namespace tld::gpu

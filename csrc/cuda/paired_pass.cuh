// The fused pass in pairs of floats. A thread keeps one row's sums, and walks its segment's stretches of the columns.
//
// Each entry has a half taken from it, which halves the bound on the sums' rounding. A run's sums start from an offset,
// the sum of its vector's magnitudes, so that each product is small beside them. The runs are added up as pairs, and
// the stretches in float64. `_SUM_ERROR` in ops/pairs.py follows this.
#pragma once

#include "cuda/pairs.cuh"

namespace tld::gpu {

constexpr int kPairedAbreast = 8;  // columns at a time

TLD_DEVICE Pair less_a_half(Pair entry) {
  const Pair shifted = ordered_sum(-0.5f, entry.head);
  return normalised({shifted.head, shifted.tail + entry.tail});
}

// Adds one run of columns, from `first` on. `vectors` and `offsets` are that run's own.
template <int kSmoothness>
TLD_DEVICE void add_run(const PairedPoints& points, int64_t row, int64_t first, const float* vectors,
                        const float* offsets, Pair (&totals)[kPairedWidth]) {
  Pair sums[kPairedWidth];
#pragma unroll
  for (int v = 0; v < kPairedWidth; ++v) sums[v] = {load_global(offsets + v), 0};
#pragma unroll 1
  for (int col = 0; col < kPairedRun; col += kPairedAbreast) {
    Pair squares[kPairedAbreast];
    squared_distances(points, row, first + col, squares);
#pragma unroll
    for (int j = 0; j < kPairedAbreast; ++j) {
      const Pair entry = less_a_half(PairedProfile<kSmoothness>(squares[j]).value);
      Pair factors[kPairedWidth];
      load_pairs(vectors + 2 * (col + j) * kPairedWidth, factors);
#pragma unroll
      for (int v = 0; v < kPairedWidth; ++v) add_small_product(sums[v], entry, factors[v]);
    }
  }
#pragma unroll
  for (int v = 0; v < kPairedWidth; ++v) {
    add(totals[v], {sums[v].head - load_global(offsets + v), sums[v].tail});
    totals[v] = normalised(totals[v]);
  }
}

template <int kSmoothness>
TLD_KERNEL(kThreads)
void paired_pass_kernel(PairedPass job) {
  const int64_t n = job.points.n, bands = n / kThreads;
  const int64_t row = block_index() % bands * kThreads + thread_index();
  const int64_t chunk = block_index() / bands % job.chunks, segment = block_index() / bands / job.chunks;
  double* out = job.out + (segment * job.chunks + chunk) * kPairedWidth * n + row;
  stage_powers();
  for (int64_t start = segment * kPairedStretch; start < n; start += job.segments * kPairedStretch) {
    Pair totals[kPairedWidth] = {};
#pragma unroll 1
    for (int64_t col = start; col < smaller(start + kPairedStretch, n); col += kPairedRun) {
      const int64_t place = (chunk * n + col) * kPairedWidth;
      add_run<kSmoothness>(job.points, row, col, job.vectors + 2 * place, job.offsets + place / kPairedRun, totals);
    }
#pragma unroll
    for (int v = 0; v < kPairedWidth; ++v) out[v * n] += widened(totals[v]);
  }
}

}  // namespace tld::gpu

// The fused backward pass in pairs of floats. A thread keeps one row's sums for kPairedDimensions dimensions.
//
// The weights are symmetric. So where no gradient by the points is wanted, the lower triangle is enough.
#pragma once

#include "cuda/pairs.cuh"

namespace tld::gpu {

constexpr int kPairedDimensions = 12;
constexpr int kWeightsAbreast = 8;  // columns at a time

// By Cauchy and Schwarz, the product of two rows' norms bounds their sum. Twice that is the offset that it starts from.
TLD_DEVICE void paired_weights(const PairedGradients& job, int64_t row, int64_t first,
                               Pair (&weights)[kWeightsAbreast]) {
  const int64_t n = job.points.n;
  const float twice_own = 2 * load_global(job.norms + row);
  float offsets[kWeightsAbreast];
#pragma unroll
  for (int j = 0; j < kWeightsAbreast; ++j) {
    offsets[j] = rounded_product(twice_own, load_global(job.norms + first + j));
    weights[j] = {offsets[j], 0};
  }
  const float *left = job.factors, *right = job.factors + 2 * job.rank * n;
#pragma unroll 1
  for (int k = 0; k < job.rank; ++k, left += 2 * n, right += 2 * n) {
    const Pair own_left = load_pair(left + 2 * row), own_right = load_pair(right + 2 * row);
    Pair lefts[kWeightsAbreast], rights[kWeightsAbreast];
    load_pairs(left + 2 * first, lefts);
    load_pairs(right + 2 * first, rights);
#pragma unroll
    for (int j = 0; j < kWeightsAbreast; ++j) {
      add_small_product(weights[j], own_left, rights[j]);
      add_small_product(weights[j], own_right, lefts[j]);
    }
  }
#pragma unroll
  for (int j = 0; j < kWeightsAbreast; ++j) weights[j] = ordered_sum(weights[j].head - offsets[j], weights[j].tail);
}

// One row's sums over a band of columns, as `PairedGradients` names them.
struct RowSums {
  Pair values, squares[kPairedDimensions], gaps[kPairedDimensions];
};

template <int kSmoothness>
TLD_DEVICE void add_columns(const PairedGradients& job, int64_t row, int64_t first, int dimension, RowSums& sums) {
  Pair weights[kWeightsAbreast], distances[kWeightsAbreast];
  paired_weights(job, row, first, weights);
  squared_distances(job.points, row, first, distances);
#pragma unroll
  for (int j = 0; j < kWeightsAbreast; ++j) {
    const PairedProfile<kSmoothness> k(distances[j]);
    add(sums.values, times(weights[j], k.value));
    weights[j] = times(weights[j], k.slope);
  }
  sums.values = normalised(sums.values);
#pragma unroll
  for (int k = 0; k < kPairedDimensions; ++k) {
    if (dimension + k >= job.points.dimensions) continue;
    const float* coordinates = job.points.coordinates + 2 * (dimension + k) * job.points.n;
    const Pair x = load_pair(coordinates + 2 * row);
    Pair others[kWeightsAbreast], pulls[kWeightsAbreast];
    load_pairs(coordinates + 2 * first, others);
#pragma unroll
    for (int j = 0; j < kWeightsAbreast; ++j) {
      const Pair gap = gap_between(x, others[j]);
      pulls[j] = times(weights[j], gap);
      add(sums.squares[k], times(pulls[j], gap));
    }
    sums.squares[k] = normalised(sums.squares[k]);
    if (!job.by_points) continue;
#pragma unroll
    for (int j = 0; j < kWeightsAbreast; ++j) add(sums.gaps[k], pulls[j]);
    sums.gaps[k] = normalised(sums.gaps[k]);
  }
}

template <int kSmoothness>
TLD_KERNEL(kThreads)
void paired_gradients_kernel(PairedGradients job) {
  const int64_t n = job.points.n, d = job.points.dimensions, bands = n / kThreads;
  const int64_t band = bands - 1 - block_index() % bands, row = band * kThreads + thread_index();
  const int64_t segment = block_index() / bands % job.segments;
  const int dimension = block_index() / bands / job.segments * kPairedDimensions;
  double* out = job.out + segment * (1 + 2 * d) * n + row;
  stage_powers();
  for (int64_t other = segment; other < (job.by_points ? bands : band + 1); other += job.segments) {
    RowSums sums = {};
#pragma unroll 1
    for (int col = 0; col < kThreads; col += kWeightsAbreast) {
      add_columns<kSmoothness>(job, row, other * kThreads + col, dimension, sums);
    }
    const double gain = job.by_points || other == band ? 1 : 2;
    if (dimension == 0) out[0] += gain * widened(sums.values);
#pragma unroll
    for (int k = 0; k < kPairedDimensions; ++k) {
      if (dimension + k >= d) continue;
      out[(1 + dimension + k) * n] += gain * widened(sums.squares[k]);
      if (job.by_points) out[(1 + d + dimension + k) * n] += widened(sums.gaps[k]);
    }
  }
}

}  // namespace tld::gpu

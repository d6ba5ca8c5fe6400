// The gradients of a weighted sum of a kernel's entries, by the rows' points and by the table.
//
// A thread keeps one row's sums for kDimensions dimensions, and walks the columns. Low-rank weights are formed on the
// way.
#pragma once

#include "cuda/stationary.cuh"

namespace tld::gpu {

constexpr int kDimensions = 12;
constexpr int kGradientBytes = kThreads * sizeof(double);

struct Differentiating {
  KernelTiles job;
  ByColumns points, left, right;  // If given, the weights are left right^T + right left^T, for these points.
  double* of_points;              // may be null
  double gain;                    // on what is added to those
  double* parts;                  // the table's entry, and the block of rows
};

template <bool kLowRank>
TLD_DEVICE void read_weights(const Differentiating& work, int64_t item, int64_t row, int64_t first,
                             double (&weights)[kAbreast]) {
  const KernelTiles& job = work.job;
#pragma unroll
  for (int j = 0; j < kAbreast; ++j)
    weights[j] = kLowRank ? 0 : Matrix{job.tiles, item, job.rows, job.cols}.at(row, first + j);
  for (int64_t k = 0; kLowRank && row < job.rows && k < work.left.cols; ++k) {
    const double a = work.left.row(row)[k], b = work.right.row(row)[k];
#pragma unroll
    for (int j = 0; j < kAbreast; ++j) {
      const int64_t at = (first + j) * work.left.cols + k;
      if (first + j < job.cols)
        weights[j] += a * load_global(work.right.source + at) + b * load_global(work.left.source + at);
    }
  }
}

template <bool kLowRank>
TLD_KERNEL(kThreads)
void gradients_kernel(Differentiating work) {
  const KernelTiles& job = work.job;
  const int64_t d = job.table.dimensions, chunks = divide_up(d, kDimensions), bands = divide_up(job.rows, kThreads);
  const int64_t first = block_index() % chunks * kDimensions, block = block_index() / chunks, item = block / bands;
  const int64_t row = block % bands * kThreads + thread_index(),
                at = (item * job.rows + smaller(row, job.rows - 1)) * d;
  const OwnRow own = kLowRank ? work.points.row(at / d) : OwnRow{job.left + at};
  const double* points = job.right + item * job.cols * d;
  for (int64_t t = 0; t < job.table.terms; ++t) {
    const double *term = job.table.term(t), scale = load_global(term + kScaleOf);
    const int smoothness = load_global(term + kSmoothnessOf);
    double plain = 0, gaps[kDimensions] = {}, squares[kDimensions] = {};
#pragma unroll 1
    for (int64_t col = 0; col < job.cols; col += kAbreast) {
      double weights[kAbreast], distances[kAbreast];
      read_weights<kLowRank>(work, item, row, col, weights);
      squared_distances(term, d, own, points, col, job.cols - 1, distances);
#pragma unroll
      for (int j = 0; j < kAbreast; ++j) {
        const Profile<double> k(smoothness, distances[j]);
        plain += weights[j] * k.value, weights[j] *= k.slope;
      }
#pragma unroll
      for (int k = 0; k < kDimensions; ++k) {
        if (first + k >= d) continue;
        const double x = own[first + k];
#pragma unroll
        for (int j = 0; j < kAbreast; ++j) {
          const double gap = x - load_global(points + smaller(col + j, job.cols - 1) * d + first + k);
          gaps[k] += weights[j] * gap, squares[k] += weights[j] * gap * gap;
        }
      }
    }
    const auto record = [&](int64_t column, double value) {
      value = reduce_block(value);
      if (thread_index() == 0) work.parts[(t * (kRates + d) + column) * job.batch * bands + block] = value;
    };
    if (first == 0) record(kSmoothnessOf, 0), record(kScaleOf, plain);
#pragma unroll
    for (int k = 0; k < kDimensions; ++k) {
      if (first + k >= d) continue;
      const double rate = load_global(term + kRates + first + k), pull = scale * rate;
      if (work.of_points && row < job.rows) work.of_points[at + first + k] -= work.gain * pull * gaps[k] * rate;
      record(kRates + first + k, -pull * squares[k]);
    }
  }
}

}  // namespace tld::gpu

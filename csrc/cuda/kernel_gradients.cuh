// The gradients of a weighted sum of a kernel's entries, by the rows' points and by the table.
//
// A thread keeps one row's sums for kDimensions dimensions, and walks a segment of the columns. Low-rank weights are
// formed on the way.
#pragma once

#include "cuda/stationary.cuh"

namespace tld::gpu {

constexpr int kFewDimensions = 4, kMostDimensions = 12;
constexpr int kWeighed = 4;  // the columns that a thread takes at a time
// A patch of columns has so many of its factors' terms in shared memory at a time.
constexpr int kStagedRank = 32;
constexpr int kGradientBytes = kPatch * kStagedRank * 2 * sizeof(double);

struct Differentiating {
  KernelTiles job;
  ByColumns points, left, right;  // If given, the weights are left right^T + right left^T, for these points.
  int64_t segments;               // of the columns
  double* of_points;              // for each segment; or null
  double* parts;                  // the table's entry, and the block of rows and its segment
};

// Stages the columns' factors, from term `first` on, as pairs of a right and a left one.
TLD_DEVICE void stage_factors(const Differentiating& work, int64_t start, int64_t first, int count) {
  sync_block();
  for (int at = thread_index(); at < kPatch * count; at += kThreads) {
    const int64_t col = start + at % kPatch, k = first + at / kPatch;
    const bool inside = col < work.job.cols;
    store_shared(at * sizeof(TwoDoubles),
                 TwoDoubles{inside ? work.right.row(col)[k] : 0, inside ? work.left.row(col)[k] : 0});
  }
  sync_block();
}

TLD_DEVICE void form_weights(const Differentiating& work, int64_t row, int col, int64_t first, int count,
                             double (&weights)[kWeighed]) {
#pragma unroll
  for (int j = 0; j < kWeighed; ++j) weights[j] = 0;
#pragma unroll 2
  for (int k = 0; k < count; ++k) {
    const double a = work.left.row(row)[first + k], b = work.right.row(row)[first + k];
#pragma unroll
    for (int j = 0; j < kWeighed; ++j) {
      const auto other = load_shared<TwoDoubles>((k * kPatch + col + j) * sizeof(TwoDoubles));
      weights[j] = fma(b, other.y, fma(a, other.x, weights[j]));
    }
  }
}

// One row's sums for one term of the kernel, over the dimensions from `first` on.
template <int kDimensions>
struct RowGradient {
  double plain = 0, gaps[kDimensions] = {}, squares[kDimensions] = {};

  TLD_DEVICE void add(const double* term, int64_t d, int64_t first, OwnRow own, const double* points, int64_t col,
                      int64_t last, double (&weights)[kWeighed]) {
    double distances[kWeighed];
    squared_distances(term, d, own, points, col, last, distances);
    const Profiles<double, kWeighed> k(load_global(term + kSmoothnessOf), distances);
#pragma unroll
    for (int j = 0; j < kWeighed; ++j) plain += weights[j] * k.values[j], weights[j] *= k.slopes[j];
#pragma unroll
    for (int axis = 0; axis < kDimensions; ++axis) {
      if (first + axis >= d) continue;
      const double x = own[first + axis];
#pragma unroll
      for (int j = 0; j < kWeighed; ++j) {
        const double gap = x - load_global(points + smaller(col + j, last) * d + first + axis);
        gaps[axis] += weights[j] * gap, squares[axis] += weights[j] * gap * gap;
      }
    }
  }
};

template <bool kLowRank, int kDimensions>
TLD_CROWDED_KERNEL(kThreads, kLowRank&& kDimensions == kFewDimensions ? 2 : 1)
void gradients_kernel(Differentiating work) {
  const KernelTiles& job = work.job;
  const int64_t d = job.table.dimensions, chunks = divide_up(d, kDimensions), bands = divide_up(job.rows, kThreads);
  const int64_t first = block_index() % chunks * kDimensions, block = block_index() / chunks;
  const int64_t segment = block % work.segments, item = block / work.segments / bands;
  const int64_t top = (bands - 1 - block / work.segments % bands) * kThreads;  // The longest rows go first.
  const int64_t row = smaller(top + thread_index(), job.rows - 1), at = (item * job.rows + row) * d;
  const bool has_row = top + thread_index() < job.rows;
  const OwnRow own = kLowRank ? work.points.row(row) : OwnRow{job.left + at};
  const double* points = job.right + item * job.cols * d;
  // The table gains as much from an entry as from its mirror image, so one triangle will do for it.
  const bool is_triangle = kLowRank && !work.of_points;
  const int64_t end = is_triangle ? smaller(top + kThreads, job.cols) : job.cols;
  for (int64_t t = 0; t < job.table.terms; ++t) {
    const double* term = job.table.term(t);
    RowGradient<kDimensions> sums;
    for (int64_t start = segment * kPatch; start < end; start += work.segments * kPatch) {
      const double gain = !has_row ? 0 : is_triangle && start < top ? 2 : 1;
      for (int64_t done = 0; done < (kLowRank ? work.left.cols : 1); done += kStagedRank) {
        const int count = smaller(kStagedRank, work.left.cols - done);
        if (kLowRank) stage_factors(work, start, done, count);
#pragma unroll 1
        for (int col = 0; col < kPatch && start + col < end; col += kWeighed) {
          double weights[kWeighed];
          if (kLowRank) form_weights(work, row, col, done, count, weights);
#pragma unroll
          for (int j = 0; j < kWeighed; ++j) {
            weights[j] =
                gain * (kLowRank ? weights[j] : Matrix{job.tiles, item, job.rows, job.cols}.at(row, start + col + j));
          }
          sums.add(term, d, first, own, points, start + col, job.cols - 1, weights);
        }
      }
    }
    const auto record = [&](int64_t column, double value) {
      value = reduce_block(value);
      if (thread_index() == 0)
        work.parts[(t * (kInverseLengthscales + d) + column) * job.batch * bands * work.segments + block] = value;
    };
    if (first == 0) record(kSmoothnessOf, 0), record(kScaleOf, sums.plain);
#pragma unroll
    for (int k = 0; k < kDimensions; ++k) {
      if (first + k >= d) continue;
      const double inverse = load_global(term + kInverseLengthscales + first + k),
                   pull = load_global(term + kScaleOf) * inverse;
      if (work.of_points && has_row) {
        // With symmetric weights, a point gains as much as a column as it does as a row.
        double& total = work.of_points[segment * job.batch * job.rows * d + at + first + k];
        total = (t ? total : 0) - (kLowRank ? 2 : 1) * pull * sums.gaps[k] * inverse;
      }
      record(kInverseLengthscales + first + k, -pull * sums.squares[k]);
    }
  }
}

}  // namespace tld::gpu

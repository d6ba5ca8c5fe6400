// The RBF and Matern kernels, and stored tiles of them. `KernelTable` in common/stationary.h defines them.
#pragma once

#include "common/stationary.h"
#include "cuda/tiles.cuh"

namespace tld::gpu {

// A thread takes so many columns at a time, so that each load of its own point serves them all.
constexpr int kAbreast = 8;

// CUDA's own sqrt and exp each hold a branch, so a thread would finish one entry before it began the next. These have
// none, and each is within about one rounding.
template <class Real>
struct Root {
  Real value, inverse;  // Where the square is next to zero, the inverse is 0.

  TLD_DEVICE explicit Root(Real square) {
    const Real least = sizeof(Real) == 8 ? 1e-300 : 1e-36;
    inverse = square < least ? 0 : rough_inverse_root(square);
    if constexpr (sizeof(Real) == 8) {
      const Real error = fma(-square * inverse, inverse, 1.0);
      inverse = fma(inverse * error, fma(error, 0.375, 0.5), inverse);
    }
    value = square * inverse;
    value = fma(fma(-value, value, square), inverse / 2, value);
  }
};

// exp(-t) for t from 0 to a million. What is under 2^-1020 becomes 0.
TLD_DEVICE double decay(double t) {
  constexpr double kWhole = 0x1.8p52;  // Adding it rounds a number to an integer, which is then in the low bits.
  const double shifted = fma(t, -1.4426950408889634, kWhole), power = shifted - kWhole;
  const double rest = fma(power, -2.3190468138462996e-17, fma(power, -0.6931471805599453, -t));
  double factorial = 6227020800, sum = 1 / factorial;  // Taylor's series, from degree 13 down
#pragma unroll
  for (int degree = 13; degree > 2; --degree) factorial /= degree, sum = fma(sum, rest, 1 / factorial);
  sum = fma(fma(sum, rest, 1.0), rest, 1.0);
  return t > 707.1 ? 0 : sum * double_of(0, (low_bits_of(shifted) + 1023) << 20);
}

TLD_DEVICE float decay(float t) { return expf(-t); }

// k(s), and -2 dk/ds. The roughest kernel has a corner where two points meet. Its slope there is taken as 0.
template <class Real, int kCount>
struct Profiles {
  Real values[kCount], slopes[kCount];

  TLD_DEVICE Profiles(int smoothness, const Real (&squares)[kCount]) {
    const auto near = [&](int j) { return squares[j] > Real(1e6) ? Real(1e6) : squares[j]; };
    if (smoothness == 0) {
#pragma unroll
      for (int j = 0; j < kCount; ++j) values[j] = slopes[j] = decay(near(j) / 2);
      return;
    }
    // Each polynomial is 1 + t (linear + t quadratic).
    const Real linear = smoothness > 1, quadratic = smoothness > 3 ? Real(1. / 3) : 0;
#pragma unroll
    for (int j = 0; j < kCount; ++j) {
      const Root<Real> root(near(j));
      const Real t = root.value, e = decay(t);
      values[j] = fma(t * fma(t, quadratic, linear), e, e);
      slopes[j] = e * (smoothness == 1 ? root.inverse : smoothness == 3 ? 1 : fma(t, quadratic, quadratic));
    }
  }
};

// One row of a matrix, whose entries lie `stride` apart.
struct OwnRow {
  const double* first;
  int64_t stride = 1;
  TLD_DEVICE double operator[](int64_t k) const { return load_global(first + k * stride); }
};

// A copy of a matrix by columns. Where each thread keeps reading a row of its own, a warp's loads then lie together.
struct ByColumns {
  const double* source;
  int64_t rows, cols;
  double* copy;
  TLD_MEMBER int64_t pitch() const { return divide_up(rows, 32) * 32; }
  TLD_MEMBER int64_t size() const { return pitch() * cols; }
  TLD_DEVICE OwnRow row(int64_t i) const { return {copy + i, pitch()}; }
};

static TLD_KERNEL(kThreads) void by_columns_kernel(ByColumns job) {
  const int64_t at = block_index() * kThreads + thread_index();
  if (at < job.rows * job.cols) job.copy[at % job.cols * job.pitch() + at / job.cols] = load_global(job.source + at);
}

// From one point to kCount of `points`, from `first` on. Those past `last` repeat it.
template <class Real, int kCount>
TLD_DEVICE void squared_distances(const double* term, int64_t d, OwnRow own, const double* points, int64_t first,
                                  int64_t last, Real (&squares)[kCount]) {
#pragma unroll
  for (int j = 0; j < kCount; ++j) squares[j] = 0;
  for (int64_t k = 0; k < d; ++k) {
    const Real x = own[k], inverse = load_global(term + kInverseLengthscales + k);
#pragma unroll
    for (int j = 0; j < kCount; ++j) {
      const Real z = (x - Real(load_global(points + smaller(first + j, last) * d + k))) * inverse;
      squares[j] = fma(z, z, squares[j]);
    }
  }
}

// Every kernel finds an entry by these same steps, so its bits do not depend on the kernel or on the tile.
template <class Real, int kCount>
TLD_DEVICE void kernel_entries(const KernelTable& table, OwnRow own, const double* points, int64_t first, int64_t last,
                               Real (&entries)[kCount]) {
#pragma unroll
  for (int j = 0; j < kCount; ++j) entries[j] = 0;
  for (int64_t t = 0; t < table.terms; ++t) {
    const int smoothness = load_global(table.term(t) + kSmoothnessOf);
    const Real scale = load_global(table.term(t) + kScaleOf);
    Real squares[kCount];
    squared_distances(table.term(t), table.dimensions, own, points, first, last, squares);
    const Profiles<Real, kCount> k(smoothness, squares);
#pragma unroll
    for (int j = 0; j < kCount; ++j) entries[j] = fma(scale, k.values[j], entries[j]);
  }
}

static TLD_KERNEL(kThreads) void kernel_tiles_kernel(KernelTiles job) {
  const int64_t at = block_index() * kThreads + thread_index(), d = job.table.dimensions;
  if (at >= job.batch * job.rows * job.cols) return;
  const int64_t row = at / job.cols, col = at % job.cols;
  double entry[1];
  kernel_entries(job.table, {job.left + row * d}, job.right + row / job.rows * job.cols * d, col, col, entry);
  write_entry({job.tiles.data, job.tiles.is_double, 0, 0, 1}, 0, at, entry[0]);
}

}  // namespace tld::gpu

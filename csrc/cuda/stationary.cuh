// The RBF and Matern kernels, and stored tiles of them. `KernelTable` in common/stationary.h defines them.
#pragma once

#include "common/stationary.h"
#include "cuda/tiles.cuh"

namespace tld::gpu {

// A thread takes so many columns at a time, so that each load of its own point serves them all.
constexpr int kAbreast = 8;

// k(s), and -2 dk/ds. The roughest kernel has a corner where two points meet. Its slope there is taken as 0.
template <class Real>
struct Profile {
  Real value, slope;

  TLD_DEVICE Profile(int smoothness, Real square) {
    const Real exponent = smoothness ? sqrt(square) : square / 2, t = exponent > 1000 ? 1000 : exponent;
    const Real e = exp(-t), once = fma(t, e, e);
    value = smoothness < 3 ? e : smoothness == 3 ? once : fma(t * t * Real(1. / 3), e, once);
    slope = smoothness == 1 ? (t == 0 ? 0 : e / t) : smoothness == 5 ? once * Real(1. / 3) : e;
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
    const Real x = own[k], rate = load_global(term + kRates + k);
#pragma unroll
    for (int j = 0; j < kCount; ++j) {
      const Real z = (x - Real(load_global(points + smaller(first + j, last) * d + k))) * rate;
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
#pragma unroll
    for (int j = 0; j < kCount; ++j) entries[j] = fma(scale, Profile<Real>(smoothness, squares[j]).value, entries[j]);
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

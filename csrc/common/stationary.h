// The arguments of the ops on RBF and Matern kernels, for every backend.
#pragma once

#include "common/arguments.h"

namespace tld {

// A sum of terms scale k(s), where s is the sum over the dimensions of (gap / lengthscale)^2, and a gap is one point's
// coordinate less the other's. With t = sqrt(s), k is exp(-s / 2), exp(-t), (1 + t) exp(-t) or (1 + t + s / 3) exp(-t),
// for a smoothness of 0, 1, 3 or 5. Each term is a row of the table. All points are contiguous rows of float64.
enum TableColumn { kSmoothnessOf, kScaleOf, kInverseLengthscales };
struct KernelTable {
  const double* numbers;
  int64_t terms, dimensions;
  TLD_MEMBER const double* term(int64_t t) const { return numbers + t * (kInverseLengthscales + dimensions); }
  TLD_MEMBER int64_t size() const { return terms * (kInverseLengthscales + dimensions); }
};

// A batch of tiles between two batches of points. For gradients, the tiles are read as the weights of a sum.
struct KernelTiles {
  KernelTable table;
  const double *left, *right;
  int64_t batch, rows, cols;
  View tiles;
};

// Each is added to. Those of the points may both be null.
struct KernelGradients {
  double *of_table, *of_left, *of_right;
};

// out += K(left, right) vectors. With no `right`, K is that of `left` with itself, and one triangle is evaluated. The
// vectors' dtype is that of all the arithmetic, and their `count` columns fill a whole number of cache lines.
struct FusedPass {
  KernelTable table;
  const double *left, *right;
  int64_t rows, cols;
  const void* vectors;
  void* out;
  int64_t count;
  bool is_double;
};

// The gradients of the sum of K(points, points) times left right^T + right left^T. `of_points` may be null.
struct FusedGradients {
  KernelTable table;
  const double *points, *left, *right;
  int64_t n, rank;
  double *of_table, *of_points;
};

}  // namespace tld

// The arguments of the ops that take many small systems whole, for every backend.
#pragma once

#include "common/stationary.h"

namespace tld {

// A native kernel's matrix, with the noise of each of its n rows.
struct NoisyKernel {
  KernelTable table;
  const double *points, *noise;
  int64_t n;
  TLD_MEMBER bool has(int64_t row) const { return row >= 0 && row < n; }
};

// A squared pivot under this share of its diagonal entry is mostly rounding, and fails. `LEAST_PIVOT` in
// ops/small_systems.py is the same.
constexpr double kLeastPivotShare = 1e-12;
constexpr double kLogRootTwoPi = 0.9189385332046728;

// For each block and each output, log p(the members' targets | the neighbours'). It is NaN where a pivot fails.
struct BlockLikelihood {
  NoisyKernel kernel;
  const double* targets;  // n x outputs
  int64_t outputs;
  const int64_t* index;  // blocks x width: the neighbours' rows, and then the members'. A slot with no row is unused.
  int64_t blocks, width, neighbours;
  double* values;  // blocks x outputs
  // If there is a weight for each output, the gradients of the weighted sum are added to the two arrays below.
  const double* weights;
  bool by_points;
  double* of_table;  // for each block
  double* of_slots;  // for each slot: by its noise, by its targets, and if `by_points`, by its point
  TLD_MEMBER int64_t slot_size() const { return 1 + outputs + by_points * kernel.table.dimensions; }
};

// For each new point and its own rows, v = C^-1 c. C is the kernel's matrix and c the point's covariances, both less a
// low-rank part: the rows' factor is the first `rank` columns of `values`, and the point's is `along`.
struct LocalConditioning {
  NoisyKernel kernel;
  const double* values;  // n x columns
  int64_t columns, rank;
  const double *fresh, *along;
  const int64_t* index;  // count x width
  int64_t count, width;
  double* out;  // for each point, v^T values and then v^T c; NaN where a pivot fails or a row is out of range
};

}  // namespace tld

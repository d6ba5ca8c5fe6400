// The arguments of the ops on a sparse inverse factor, for every backend.
#pragma once

#include "common/arguments.h"

namespace tld {

// A sparse triangular matrix U, whose columns come in blocks of up to kMembers that share their rows. A block has
// `width` slots, and uses those from spans[0] up to spans[1]. The last kMembers slots are for the columns' own rows.
constexpr int64_t kMembers = 48;
struct BlockFactor {
  int64_t blocks, width;
  const int64_t* index;   // blocks x width: each slot's row
  void* weights;          // blocks x width x kMembers
  const int64_t* spans;   // blocks x 2
  const int64_t* starts;  // each block's first column, and then the number of columns
  // For a GPU: all the slots, sorted by their rows, and where each row's begin.
  const int64_t *by_row = nullptr, *row_starts = nullptr;
};

// Fills weights that are zero, so that U^T C U has identity blocks on its diagonal, for C = A - low_rank low_rank^T.
struct Condition {
  BlockFactor factor;
  View entries;  // the lower triangle of A; or if `gathered`, its entries for each block's slots
  bool gathered;
  View low_rank;
  int64_t rank;
  double* failed;  // for each block, the first pivot that was not positive, from 1, or 0
};

// out = U^T x if `transposed`, and otherwise out += U x. The weights have the dtype of `out`.
struct FactorProduct {
  BlockFactor factor;
  View out, x;
  int64_t count;
  bool transposed;
};

}  // namespace tld

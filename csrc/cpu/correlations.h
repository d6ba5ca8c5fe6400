// The neighbour search for a dense matrix, where rows are near if they are strongly correlated.
#pragma once

#include "common/arguments.h"

namespace tld {

// The correlation of rows i and j is |a_ij| scales_i scales_j. Each cell's first row is its centre.
struct CorrelatedCells {
  View a;
  const double* scales;
  const int64_t *order, *starts;  // the rows, cell by cell; each cell's place in that order, and then the total
  double out_of_sight;            // A member that is less correlated with its centre searches for itself too.
};

// For each of these cells, the places of up to `count` rows of earlier cells, the best first, and then -1.
void neighbours_by_correlation(const CorrelatedCells& rows, const int64_t* cells, int64_t wanted, int64_t count,
                               int64_t* out);

}  // namespace tld

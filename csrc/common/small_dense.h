// The arguments of the op that takes a batch of small dense matrices whole, for every backend.
#pragma once

#include "common/arguments.h"

namespace tld {

// `Task` in ops/small_dense.py is the same. With `gradient`, each also writes what its backward pass needs.
enum class Task {
  kLogdet,      // The slope is the inverse. A bad item gets NaN for its three numbers, and a slope of zero.
  kLogProb,     // log N(y | 0, A) for each vector. The slope is (x x^T - A^-1) / 2 for one, and -A^-1 / 2 for several.
  kSolve,       // x = A^-1 y. `lowers` bounds the norm of each one's error. The slope is L^-1.
  kFactor,      // The slope is L.
  kPrior,       // The slope is the inverse, and the solution a `PriorRecord`.
  kDivergence,  // KL(N(y, A) || N(0, prior)). The slope is by A, and the solution is prior^-1 y.
};

// What a divergence needs of its prior P. Then come the squares of the scales. With the scales applied:
enum PriorRecord {
  kPriorValue,  // log det P; or NaN, if P cannot serve
  kPriorLower,
  kPriorUpper,
  kPriorShare,     // P is within this share of L L^T
  kPriorDrift,     // bounds |L^-1 - X|, for the computed inverse X
  kPriorRounding,  // times tr Q, bounds the rounding of tr(X^T X Q)
  kPriorNumbers
};

struct SmallDense {
  Task task;
  View a;
  int64_t batch, n;
  double roundoff;  // of the dtype that the entries came in
  View floors;      // float64, with one for each item; or null, for `floor`
  double floor, tol, jitter;
  View vectors;  // For each item, `count` rows.
  int64_t count;
  View prior_inverse, prior_record;  // float64 and contiguous within an item
  double roundings;                  // that each entry of A took as a sum of products, if it is a Gram matrix
  double offset;                     // added to the log det
  // For a solve, the relative error that is allowed. For a likelihood, the greatest |x|^2 |A| / n that is.
  double limit;

  View values;  // For each item or vector. Like all the results, they are contiguous.
  double *lowers, *uppers;
  View slopes;        // null if none are wanted
  double* solutions;  // the same
  // Set if an item is bad, or is not certified to within `tol`. The caller's general path then says what is the matter.
  int32_t* declined;
};

// gain A^-1 + base / 2 + x x^T / 2. The last two may be null.
struct SlopeTerms {
  double gain;
  const double *base, *x;
};

}  // namespace tld

// The arguments of the passes in pairs of floats, which only a GPU runs. A pair is a head and then a tail, and stands
// for their sum. ops/pairs.py lays the arrays out, and has the same constants.
#pragma once

#include "common/arguments.h"

namespace tld {

constexpr int kPairedBand = 256;     // The points are padded to a multiple of this.
constexpr int kPairedWidth = 16;     // vectors in a chunk
constexpr int kPairedRun = 16;       // columns that share an offset
constexpr int kPairedStretch = 512;  // columns that are added up before float64 takes over

// One term of a `KernelTable`, with a scale of 1, and with its lengthscales taken into the points.
struct PairedPoints {
  const float* coordinates;  // dimension, point, pair
  int64_t n;
  int dimensions, smoothness;
};

// out += (K - 1/2) vectors. Each segment of the columns has a part of `out` to itself.
struct PairedPass {
  PairedPoints points;
  const float* vectors;  // chunk, point, vector, pair
  const float* offsets;  // chunk, run, vector
  int64_t chunks, segments;
  double* out;  // segment, chunk, vector, point
};

// With the weights W = left right^T + right left^T, and G = W times -2 dk/ds, it adds three kinds of sum along each
// row: of W k; then for each dimension, of G gap^2; and then, if `by_points`, of G gap. Otherwise only the total over
// the rows of each kind is right.
struct PairedGradients {
  PairedPoints points;
  const float* factors;  // left or right, column, point, pair
  const float* norms;    // for each point, at least that of its rows of both factors together
  int rank;
  bool by_points;
  int64_t segments;
  double* out;  // segment, sum, point
};

}  // namespace tld

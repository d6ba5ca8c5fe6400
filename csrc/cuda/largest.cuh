// The greatest magnitude in each band of rows, from which an operand's scale follows.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

constexpr int kLargestRows = 8;

struct Largest {
  View a;
  int64_t rows, cols, bands;
  double* parts;
};

static TLD_KERNEL(kThreads) void largest_kernel(Largest job) {
  const int64_t item = block_index() / job.bands, row = block_index() % job.bands * kLargestRows;
  const Matrix a{job.a, item, job.rows, job.cols};
  double largest = 0;
  for (int64_t col = thread_index(); col < job.cols; col += kThreads) {
#pragma unroll
    for (int i = 0; i < kLargestRows; ++i) largest = fmax(largest, fabs(a.at(row + i, col)));
  }
  largest = reduce_block<true>(largest);
  if (thread_index() == 0) job.parts[block_index()] = largest;
}

}  // namespace tld::gpu

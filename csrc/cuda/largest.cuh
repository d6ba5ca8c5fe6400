// The greatest magnitude in each patch of a rectangular operand, from which its scale follows.
#pragma once

#include "cuda/patch.cuh"

namespace tld::gpu {

struct Largest {
  Matrix a;
  double* parts;

  // A block takes two patches, one under the other.
  TLD_MEMBER int64_t across() const { return divide_up(a.cols, kPatch); }
  TLD_MEMBER int64_t blocks() const { return divide_up(a.rows, 2 * kPatch) * across(); }
};

static TLD_PAIRED_KERNEL(kThreads) void largest_kernel(Largest job) {
  const int64_t row = block_index() / job.across() * 2 * kPatch, col = block_index() % job.across() * kPatch;
  const HeldPatch upper(job.a, row, col), lower(job.a, row + kPatch, col);
  double largest = 0;
  const auto keep = [&](int, int, double x) { largest = fmax(largest, fabs(x)); };
  upper.visit(keep), lower.visit(keep);
  largest = reduce_block<true>(largest);
  if (thread_index() == 0) job.parts[block_index()] = largest;
}

}  // namespace tld::gpu

// tr(A B) in one pass. Both operands are read along the direction in which they are contiguous.
#pragma once

#include "cuda/patch.cuh"

namespace tld::gpu {

struct TraceProduct {
  View a, b;
  int64_t n, side;
  double* parts;
};

// Both operands have entries of kBytes, unless that is 0. Knowing it frees registers, so that more blocks wait
// together.
template <int kBytes>
TLD_CROWDED_KERNEL(kThreads, kBytes ? 4 : 2)
void trace_product_kernel(TraceProduct job) {
  const int64_t item = block_index() / (job.side * job.side), patch = block_index() % (job.side * job.side);
  double sum = 0;
  visit_with_transpose({of_width<kBytes>(job.a), item, job.n, job.n}, {of_width<kBytes>(job.b), item, job.n, job.n},
                       patch / job.side * kPatch, patch % job.side * kPatch,
                       [&](int, int, double x, double y) { sum += x * y; });
  sum = reduce_block(sum);
  if (thread_index() == 0) job.parts[block_index()] = sum;
}

}  // namespace tld::gpu

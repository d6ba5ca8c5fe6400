// tr(A B) in one pass. Both operands are read along the direction in which they are contiguous.
#pragma once

#include "cuda/patch.cuh"

namespace tld::gpu {

struct TraceProduct {
  View a, b;
  int64_t n, side;
  double* parts;
};

static TLD_PAIRED_KERNEL(kThreads) void trace_product_kernel(TraceProduct job) {
  const int64_t item = block_index() / (job.side * job.side), patch = block_index() % (job.side * job.side);
  double sum = 0;
  visit_with_transpose({job.a, item, job.n, job.n}, {job.b, item, job.n, job.n}, patch / job.side * kPatch,
                       patch % job.side * kPatch, [&](int, int, double x, double y) { sum += x * y; });
  sum = reduce_block(sum);
  if (thread_index() == 0) job.parts[block_index()] = sum;
}

}  // namespace tld::gpu

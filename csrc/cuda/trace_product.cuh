// tr(A B) in one pass. Both operands are read along the direction in which they are contiguous.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

// The sum over i and j of a_ij b_ij, or of a_ij b_ji if `turn`.
struct TraceProduct {
  View a, b;
  bool turn;
  int64_t n, side;
  double* parts;
};

static TLD_KERNEL(kThreads) void trace_product_kernel(TraceProduct job) {
  const int64_t item = block_index() / (job.side * job.side), patch = block_index() % (job.side * job.side);
  const int64_t row = patch / job.side * kPatch, col = patch % job.side * kPatch;
  const int r = thread_index() / kPatch, c = thread_index() % kPatch;
  // A's loads are issued first, so that they are in flight with B's.
  double a[kPatchSteps];
#pragma unroll
  for (int step = 0; step < kPatchSteps; ++step) {
    a[step] = read_entry(job.a, item, job.n, row + r + step * kPatchRows, col + c);
  }
  if (job.turn) stage_patch(job.b, item, job.n, col, row);
  double sum = 0;
#pragma unroll
  for (int step = 0; step < kPatchSteps; ++step) {
    const int i = r + step * kPatchRows;
    sum += a[step] *
           (job.turn ? load_shared<double>(patch_offset(c, i)) : read_entry(job.b, item, job.n, row + i, col + c));
  }
  sum = reduce_block(sum);
  if (thread_index() == 0) job.parts[block_index()] = sum;
}

}  // namespace tld::gpu

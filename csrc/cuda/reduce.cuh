// Finishes the sums that other kernels leave in parts, in a fixed order and with no atomics.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

// Parts are laid out as (item, quantity, part). A block takes one quantity of one item.
struct Reduce {
  const double* parts;
  int64_t count;
  int quantities;
  double* out;
  int64_t out_stride;
};

// With kScale, the result is the scale above the greatest part.
template <bool kScale>
TLD_KERNEL(kThreads)
void reduce_kernel(Reduce job) {
  const double* parts = job.parts + block_index() * job.count;
  double value = 0;
#pragma unroll 8
  for (int64_t i = thread_index(); i < job.count; i += kThreads) {
    value = kScale ? fmax(value, parts[i]) : value + parts[i];
  }
  value = reduce_block<kScale>(value);
  if (thread_index() != 0) return;
  const int64_t item = block_index() / job.quantities, quantity = block_index() % job.quantities;
  job.out[item * job.out_stride + quantity] = kScale ? scale_above(value) : value;
}

}  // namespace tld::gpu

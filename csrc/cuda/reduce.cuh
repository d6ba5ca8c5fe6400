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

// Adds each segment's array to `out`.
struct AddingSegments {
  const void* parts;
  int64_t segments, size;
  void* out;
};

template <class Real>
TLD_KERNEL(kThreads)
void add_segments_kernel(AddingSegments job) {
  const int64_t at = block_index() * kThreads + thread_index();
  if (at >= job.size) return;
  const Real* parts = static_cast<const Real*>(job.parts);
  Real sum = 0;
  for (int64_t segment = 0; segment < job.segments; ++segment) sum += parts[segment * job.size + at];
  static_cast<Real*>(job.out)[at] += sum;
}

}  // namespace tld::gpu

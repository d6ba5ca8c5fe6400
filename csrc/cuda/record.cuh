// Turns a product's sums into traces, on the device, so that the host never has to wait.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

struct Record {
  const double* sums;
  int64_t batch, power, order;
  double *units, *traces;
};

static TLD_KERNEL(kThreads) void record_kernel(Record job) {
  const int64_t item = block_index() * kThreads + thread_index();
  if (item >= job.batch) return;
  record_traces(job.sums + item * kSums, job.power, job.order, job.units + item, job.traces + item * job.order);
}

}  // namespace tld::gpu

// A tile of a symmetric matrix times a few vectors, in float64.
//
// A block takes a strip of the result and a segment of the patches that reach it. So an entry is read once for each
// side of the diagonal, and the sums need no atomics.
#pragma once

#include "cuda/patch.cuh"

namespace tld::gpu {

constexpr int kSegments = 8;

// The result has the tile's rows, and then its columns unless it lies on the diagonal.
struct Applying {
  Apply job;
  int64_t down, strips;  // the strips of rows, and all the strips
  double* parts;         // segment, strip, row, column
};

template <int kEach>
constexpr int kApplyBytes = kPatchBytes + kPatch * kPatchRows * kEach * sizeof(double);

// A thread has one row, and kEach columns.
template <int kEach>
TLD_PAIRED_KERNEL(kThreads)
void apply_kernel(Applying work) {
  constexpr int width = kPatchRows * kEach;
  const Apply& job = work.job;
  const int64_t chunks = divide_up(job.count, width), first = block_index() % chunks * width;
  const int64_t segment = block_index() / chunks % kSegments, strip = block_index() / chunks / kSegments;
  const bool far_side = strip >= work.down;
  const int64_t own = (far_side ? strip - work.down : strip) * kPatch, terms = far_side ? job.m : job.n;
  const double* vectors = far_side ? job.left : job.right;
  const int i = thread_index() % kPatch, group = thread_index() / kPatch * kEach;
  double sums[kEach] = {};
  for (int64_t other = segment * kPatch; other < terms; other += kSegments * kPatch) {
    const bool turned = far_side || (job.lower && other > own), diagonal = job.lower && other == own;
    sync_block();
    double held[kEach];
#pragma unroll
    for (int j = 0; j < kEach; ++j) {
      const int at = j * kThreads + thread_index();
      const int64_t row = other + at / width, col = first + at % width;
      held[j] = row < terms && col < job.count ? load_global(vectors + row * job.count + col) : 0;
    }
#pragma unroll
    for (int j = 0; j < kEach; ++j)
      store_shared(kPatchBytes + (j * kThreads + thread_index()) * sizeof(double), held[j]);
    stage_patch({job.a, 0, job.m, job.n}, turned ? other : own, turned ? own : other);
    for (int k = 0; k < kPatch && other + k < terms; ++k) {
      const double entry = load_shared<double>(turned || (diagonal && k > i) ? patch_offset(k, i) : patch_offset(i, k));
#pragma unroll
      for (int j = 0; j < kEach; ++j) {
        sums[j] += entry * load_shared<double>(kPatchBytes + (k * width + group + j) * sizeof(double));
      }
    }
  }
  double* part = work.parts + ((segment * work.strips + strip) * kPatch + i) * job.count;
#pragma unroll
  for (int j = 0; j < kEach; ++j) {
    if (first + group + j < job.count) part[first + group + j] = sums[j];
  }
}

static TLD_KERNEL(kThreads) void apply_total_kernel(Applying work) {
  const Apply& job = work.job;
  const int64_t at = block_index() * kThreads + thread_index(), size = work.strips * kPatch * job.count;
  const int64_t far = at - work.down * kPatch * job.count;
  if (at >= size || (far < 0 ? at >= job.m * job.count : far >= job.n * job.count)) return;
  double sum = 0;
  for (int segment = 0; segment < kSegments; ++segment) sum += work.parts[segment * size + at];
  *(far < 0 ? job.down + at : job.across + far) += sum;
}

}  // namespace tld::gpu

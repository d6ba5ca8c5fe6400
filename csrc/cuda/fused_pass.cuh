// A kernel matrix times vectors, with no entry leaving the registers.
//
// A thread keeps one row's sums and walks the columns. Both triangles are evaluated: using an entry twice would need a
// sum across the block's threads for each column and vector, which costs more than the entry does.
#pragma once

#include "cuda/stationary.cuh"

namespace tld::gpu {

// A thread's sums join its part after so many patches, which keeps the bound on their rounding small.
// `fused_roundings` in ops/stationary.py follows this.
constexpr int kPatchesInRun = 8;

struct Passing {
  FusedPass job;
  ByColumns left;
  int64_t segments;  // of the columns
  void* parts;       // segment, row, vector
};

template <class Real, int kWidth>
constexpr int kPassBytes = kPatch * kWidth * sizeof(Real);

template <class Real, int kWidth>
TLD_CROWDED_KERNEL(kThreads, kWidth <= 16 ? 2 : 1)
void fused_pass_kernel(Passing work) {
  const FusedPass& job = work.job;
  const int64_t chunks = divide_up(job.count, kWidth), first = block_index() % chunks * kWidth;
  const int64_t segment = block_index() / chunks % work.segments;
  const int64_t row = block_index() / chunks / work.segments * kThreads + thread_index();
  const OwnRow own = work.left.row(smaller(row, job.rows - 1));
  const Real* vectors = static_cast<const Real*>(job.vectors);
  Real sums[kWidth] = {};
  int patches = 0;
  constexpr int kEntries = sizeof(sums) > 256 ? kAbreast / 4 : kAbreast / 2;  // at a time, as the registers allow
  for (int64_t start = segment * kPatch; start < job.cols; start += work.segments * kPatch) {
    sync_block();
    for (int at = thread_index(); at < kPatch * kWidth; at += kThreads) {
      const int64_t col = start + at / kWidth, vector = first + at % kWidth;
      const Real x = col < job.cols && vector < job.count ? load_global(vectors + col * job.count + vector) : 0;
      store_shared(at * sizeof(Real), x);
    }
    sync_block();
#pragma unroll 1
    for (int j = 0; j < kPatch && start + j < job.cols; j += kEntries) {
      Real entries[kEntries];
      kernel_entries(job.table, own, job.right, start + j, job.cols - 1, entries);
#pragma unroll
      for (int i = 0; i < kEntries; ++i) {
#pragma unroll
        for (int v = 0; v < kWidth; ++v)
          sums[v] += entries[i] * load_shared<Real>(((j + i) * kWidth + v) * sizeof(Real));
      }
    }
    const bool is_last = start + work.segments * kPatch >= job.cols;
    if (row >= job.rows || (++patches % kPatchesInRun && !is_last)) continue;
    Real* part = static_cast<Real*>(work.parts) + (segment * job.rows + row) * job.count + first;
#pragma unroll
    for (int v = 0; v < kWidth; ++v) {
      if (first + v < job.count) part[v] = patches > kPatchesInRun ? part[v] + sums[v] : sums[v];
      sums[v] = 0;
    }
  }
}

}  // namespace tld::gpu

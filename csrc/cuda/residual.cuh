// C = source_scale * source + alpha A B^T, in float64 and rounded once. It is for the few leading columns of a factor,
// whose product nearly cancels the source. A thread takes 4 x 4 entries of a patch.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

constexpr int kResidualTerms = 16;
constexpr int kResidualBytes = 2 * kResidualTerms * (kPatch + 1) * sizeof(double);

// Stages a run of terms, with each term's entries side by side.
TLD_DEVICE void stage_terms(const Matrix& a, int64_t row, int64_t term, int first) {
  const bool along_rows = a.view.row_stride < a.view.col_stride;
#pragma unroll
  for (int step = 0; step < kPatch * kResidualTerms / kThreads; ++step) {
    const int at = step * kThreads + thread_index();
    const int i = along_rows ? at % kPatch : at / kResidualTerms, k = along_rows ? at / kPatch : at % kResidualTerms;
    store_shared(patch_offset(first + k, i), a.at(row + i, term + k));
  }
}

static TLD_KERNEL(kThreads) void residual_kernel(Gemm job) {
  const int64_t across = divide_up(job.n, kPatch), row = block_index() / across * kPatch,
                col = block_index() % across * kPatch;
  if (job.lower && col > row) return;
  const int r = thread_index() / 16, c = thread_index() % 16;
  double sums[4][4] = {};
  for (int64_t term = 0; term < job.k; term += kResidualTerms) {
    sync_block();
    stage_terms({job.a, 0, job.m, job.k}, row, term, 0),
        stage_terms({job.b, 0, job.n, job.k}, col, term, kResidualTerms);
    sync_block();
    for (int k = 0; k < kResidualTerms && term + k < job.k; ++k) {
      double right[4];
#pragma unroll
      for (int j = 0; j < 4; ++j) right[j] = load_shared<double>(patch_offset(kResidualTerms + k, c + 16 * j));
#pragma unroll
      for (int i = 0; i < 4; ++i) {
        const double left = load_shared<double>(patch_offset(k, r + 16 * i));
#pragma unroll
        for (int j = 0; j < 4; ++j) sums[i][j] += left * right[j];
      }
    }
  }
  const Matrix source{job.source, 0, job.m, job.n};
#pragma unroll
  for (int entry = 0; entry < 16; ++entry) {
    const int64_t i = row + r + 16 * (entry / 4), j = col + c + 16 * (entry % 4);
    if (i >= job.m || j >= job.n || (job.lower && j > i)) continue;
    write_entry(job.c, i, j, job.source_scale * source.at(i, j) + job.alpha * sums[entry / 4][entry % 4]);
  }
}

}  // namespace tld::gpu

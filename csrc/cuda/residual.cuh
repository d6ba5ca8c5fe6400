// C = source_scale * source + alpha A B^T, in float64 and rounded once. It is for the few leading columns of a factor,
// whose product nearly cancels the source. A thread takes 4 x 4 entries of a patch.
#pragma once

#include "cuda/patch.cuh"

namespace tld::gpu {

constexpr int kResidualTerms = 16;

// A thread's share of a run of terms. It is staged with each term's entries side by side.
struct HeldTerms {
  static constexpr int kEach = kPatch * kResidualTerms / kThreads;
  const bool along_rows;
  double values[kEach];

  TLD_DEVICE HeldTerms(const Matrix& a, int64_t row, int64_t term) : along_rows(a.view.row_stride < a.view.col_stride) {
#pragma unroll
    for (int k = 0; k < kEach; ++k) values[k] = a.at(row + row_of(k), term + term_of(k));
  }

  TLD_DEVICE int row_of(int k) const { return along_rows ? place(k) % kPatch : place(k) / kResidualTerms; }
  TLD_DEVICE int term_of(int k) const { return along_rows ? place(k) / kPatch : place(k) % kResidualTerms; }
  TLD_DEVICE static int place(int k) { return k * kThreads + thread_index(); }

  TLD_DEVICE void stage(int first) const {
#pragma unroll
    for (int k = 0; k < kEach; ++k) store_shared(patch_offset(first + term_of(k), row_of(k)), values[k]);
  }
};

static TLD_PAIRED_KERNEL(kThreads) void residual_kernel(Gemm job) {
  const int64_t across = divide_up(job.n, kPatch), row = block_index() / across * kPatch,
                col = block_index() % across * kPatch;
  if (job.lower && col > row) return;
  const int r = thread_index() / 16, c = thread_index() % 16;
  double sums[4][4] = {};
  for (int64_t term = 0; term < job.k; term += kResidualTerms) {
    const HeldTerms down({job.a, 0, job.m, job.k}, row, term), across({job.b, 0, job.n, job.k}, col, term);
    sync_block();
    down.stage(0), across.stage(kResidualTerms);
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
  const HeldPatch source({job.source, 0, job.m, job.n}, row, col);
  sync_block();
  source.stage();
#pragma unroll
  for (int entry = 0; entry < 16; ++entry) {
    const int64_t i = row + r + 16 * (entry / 4), j = col + c + 16 * (entry % 4);
    if (i >= job.m || j >= job.n || (job.lower && j > i)) continue;
    const double given = load_shared<double>(patch_offset(i - row, j - col));
    write_entry(job.c, i, j, job.source_scale * given + job.alpha * sums[entry / 4][entry % 4]);
  }
}

}  // namespace tld::gpu

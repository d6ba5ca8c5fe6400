// Turns a band of H H^T, from the vendor's product, into a band of A A and its mirror image. H is a converted A.
#pragma once

#include "cuda/convert.cuh"

namespace tld::gpu {

// The patches of a band that lie in the lower triangle, which is counted row by row.
TLD_ANYWHERE int64_t patches_above(const Band& band) { return triangle_count(band.top / kPatch); }
TLD_ANYWHERE int64_t patches_in(const Band& band) { return triangle_count(band.end / kPatch) - patches_above(band); }

static TLD_PAIRED_KERNEL(kThreads) void finish_band_kernel(Band job) {
  const int64_t item = block_index() / patches_in(job), height = job.end - job.top;
  int64_t row, col;
  triangle_tile(patches_above(job) + block_index() % patches_in(job), &row, &col);
  row *= kPatch, col *= kPatch;
  const View of_sums{job.sums, false, height * job.end, job.end, 1};
  const View of_entries{job.a.entries, false, job.padded * job.padded, job.padded, 1};
  const HeldPatch sums({of_sums, item, height, job.end}, row - job.top, col);
  const HeldPatch entries({of_entries, item, job.padded, job.padded}, row, col);
  const double scale = job.a.scale[item * kSums], *diagonal = job.a.diagonal + item * job.padded;

  // H has no diagonal, so its share comes in here.
  sums.stage();
  entries.visit([&](int i, int j, double x) {
    const double down = load_global(diagonal + row + i), across = load_global(diagonal + col + j);
    const double of_diagonal = row + i == col + j ? down * down : (down + across) * x;
    const double sum = load_shared<double>(patch_offset(i, j)) * (1 / (kLift * kLift));
    store_shared(patch_offset(i, j), (sum + of_diagonal) * scale * scale);
  });
  sync_block();

  float* out = job.out + item * job.n * job.n;
  const int j = thread_index() % kPatch;
#pragma unroll 4
  for (int i = thread_index() / kPatch; i < kPatch; i += kPatchRows) {
    if (row + i < job.n && col + j <= row + i)
      out[(row + i) * job.n + col + j] = load_shared<double>(patch_offset(i, j));
    if (row + j < job.n && col + i < row + j)
      out[(col + i) * job.n + row + j] = load_shared<double>(patch_offset(j, i));
  }
}

}  // namespace tld::gpu

// Everything that the input checks need, in one pass over a matrix.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

struct Inspect {
  View a;
  int64_t n, patches;
  double* findings;
  double* parts;  // four for each patch
};

// No entry of a positive definite matrix exceeds its diagonal, so in these units no square can overflow for one.
TLD_DEVICE double unit_of(const Inspect& job, int64_t item) {
  return scale_above(job.findings[item * kFindings + kGreatestDiagonal]);
}

static TLD_KERNEL(kThreads) void inspect_diagonal_kernel(Inspect job) {
  const int64_t item = block_index();
  double greatest = -INFINITY, negated = -INFINITY;
  for (int64_t i = thread_index(); i < job.n; i += kThreads) {
    const double x = read_entry(job.a, item, job.n, i, i);
    greatest = fmax(greatest, x), negated = fmax(negated, -x);
  }
  greatest = reduce_block<true>(greatest), negated = reduce_block<true>(negated);
  if (thread_index() != 0) return;
  job.findings[item * kFindings + kGreatestDiagonal] = greatest,
                                  job.findings[item * kFindings + kLeastDiagonal] = -negated;
}

static TLD_KERNEL(kThreads) void inspect_kernel(Inspect job) {
  const int64_t item = block_index() / job.patches;
  int64_t row, col;
  triangle_tile(block_index() % job.patches, &row, &col);
  row *= kPatch, col *= kPatch;
  const int r = thread_index() / kPatch, c = thread_index() % kPatch;
  const double inverse = 1 / unit_of(job, item), weight = row == col ? 1 : 2;
  stage_patch(job.a, item, job.n, col, row);
  double largest = 0, norm = 0, asymmetry = 0, worst = 0;
#pragma unroll 4
  for (int step = 0; step < kPatchSteps; ++step) {
    const int i = r + step * kPatchRows;
    const double x = inverse * read_entry(job.a, item, job.n, row + i, col + c);
    const double y = inverse * load_shared<double>(patch_offset(c, i)) - x;
    largest = fmax(largest, fabs(x)), norm += x * x, asymmetry += y * y, worst = fmax(worst, fabs(y));
  }
  largest = reduce_block<true>(largest), norm = reduce_block(norm);
  asymmetry = reduce_block(asymmetry), worst = reduce_block<true>(worst);
  if (thread_index() != 0) return;
  double* part = job.parts + 4 * block_index();
  part[0] = largest, part[1] = weight * norm, part[2] = weight * asymmetry, part[3] = worst;
}

static TLD_KERNEL(kThreads) void inspect_total_kernel(Inspect job) {
  const int64_t item = block_index();
  double largest = 0, norm = 0, asymmetry = 0, worst = 0;
  for (int64_t i = thread_index(); i < job.patches; i += kThreads) {
    const double* part = job.parts + 4 * (item * job.patches + i);
    largest = fmax(largest, part[0]), norm += part[1], asymmetry += part[2], worst = fmax(worst, part[3]);
  }
  largest = reduce_block<true>(largest), norm = reduce_block(norm);
  asymmetry = reduce_block(asymmetry), worst = reduce_block<true>(worst);
  if (thread_index() != 0) return;
  const double unit = unit_of(job, item);
  double* found = job.findings + item * kFindings;
  found[kLargest] = unit * largest, found[kFrobenius] = unit * sqrt(norm);
  found[kAsymmetry] = unit * sqrt(asymmetry), found[kLargestAsymmetry] = unit * worst;
}

}  // namespace tld::gpu

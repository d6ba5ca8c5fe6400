// Everything that the input checks need, in one pass over a matrix.
#pragma once

#include "cuda/patch.cuh"

namespace tld::gpu {

struct Inspect {
  View a;
  int64_t n, patches;
  double* findings;
  double* parts;  // kParts for each patch
};

// No entry of a positive definite matrix exceeds its diagonal, so in these units no square can overflow for one.
TLD_DEVICE double unit_of(const Inspect& job, int64_t item) {
  return scale_above(job.findings[item * kFindings + kGreatestDiagonal]);
}

static TLD_KERNEL(kThreads) void inspect_diagonal_kernel(Inspect job) {
  const int64_t item = block_index();
  double ends[2] = {-INFINITY, -INFINITY};  // the greatest entry, and minus the least
  visit_diagonal({job.a, item, job.n, job.n},
                 [&](double x) { ends[0] = fmax(ends[0], x), ends[1] = fmax(ends[1], -x); });
  reduce_together<0>(ends);
  if (thread_index() != 0) return;
  job.findings[item * kFindings + kGreatestDiagonal] = ends[0];
  job.findings[item * kFindings + kLeastDiagonal] = -ends[1];
}

// What is found of a patch. The first two add up, and of the others the greatest counts.
enum Part { kSquaredNorm, kSquaredAsymmetry, kLargestEntry, kLargestGap, kParts };

static TLD_PAIRED_KERNEL(kThreads) void inspect_kernel(Inspect job) {
  const int64_t item = block_index() / job.patches;
  int64_t row, col;
  triangle_tile(block_index() % job.patches, &row, &col);
  const double inverse = 1 / unit_of(job, item), weight = row == col ? 1 : 2;
  const Matrix a{job.a, item, job.n, job.n};
  double found[kParts] = {};
  visit_with_transpose(a, a, row * kPatch, col * kPatch, [&](int, int, double own, double opposite) {
    const double x = inverse * own, gap = inverse * opposite - x;
    found[kSquaredNorm] += x * x;
    found[kSquaredAsymmetry] += gap * gap;
    found[kLargestEntry] = fmax(found[kLargestEntry], fabs(x));
    found[kLargestGap] = fmax(found[kLargestGap], fabs(gap));
  });
  reduce_together<kLargestEntry>(found);
  if (thread_index() != 0) return;
#pragma unroll
  for (int k = 0; k < kParts; ++k) job.parts[kParts * block_index() + k] = (k < kLargestEntry ? weight : 1) * found[k];
}

static TLD_KERNEL(kThreads) void inspect_total_kernel(Inspect job) {
  const int64_t item = block_index();
  double total[kParts] = {};
#pragma unroll 4
  for (int64_t i = thread_index(); i < job.patches; i += kThreads) {
    const double* part = job.parts + kParts * (item * job.patches + i);
#pragma unroll
    for (int k = 0; k < kParts; ++k) total[k] = k < kLargestEntry ? total[k] + part[k] : fmax(total[k], part[k]);
  }
  reduce_together<kLargestEntry>(total);
  if (thread_index() != 0) return;
  const double unit = unit_of(job, item);
  double* found = job.findings + item * kFindings;
  found[kLargest] = unit * total[kLargestEntry];
  found[kFrobenius] = unit * sqrt(total[kSquaredNorm]);
  found[kAsymmetry] = unit * sqrt(total[kSquaredAsymmetry]);
  found[kLargestAsymmetry] = unit * total[kLargestGap];
}

}  // namespace tld::gpu

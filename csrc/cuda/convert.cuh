// Scales the symmetric part of a matrix, keeps its diagonal, and rounds the rest to half precision.
// It measures what the rounding lost, which the certificate needs.
#pragma once

#include "cuda/tiles.cuh"

namespace tld::gpu {

// Scaled entries are below 1. This lifts them to the top of float16's range, so that small ones keep their digits.
constexpr double kLift = 32768;

// A converted batch. Each matrix is `padded` square, with zeros past n, so that the product needs no edge cases.
struct Operand {
  uint16_t* head;
  uint16_t* tail;  // null without a split
  float* entries;  // the lower triangle, for the epilogue
  double* diagonal;
  const double* scale;  // kSums apart
};

struct Convert {
  View a;
  int64_t n, padded, patches;
  Operand out;
  double* parts;  // kTrace to kTailError, for each patch
};

template <bool kBFloat16>
TLD_KERNEL(kThreads)
void convert_kernel(Convert job) {
  const int64_t item = block_index() / job.patches, patch = block_index() % job.patches;
  int64_t row, col;
  triangle_tile(patch, &row, &col);
  row *= kPatch, col *= kPatch;
  const int r = thread_index() / kPatch, c = thread_index() % kPatch;
  const double half = 0.5 / job.out.scale[item * kSums];
  const auto write = [&](int64_t i, int64_t j, uint32_t words) {
    const int64_t at = (item * job.padded + i) * job.padded + j;
    job.out.head[at] = static_cast<uint16_t>(words);
    if (job.out.tail) job.out.tail[at] = static_cast<uint16_t>(words >> 16);
  };

  stage_patch(job.a, item, job.n, col, row);
  double sums[4] = {};
#pragma unroll 4
  for (int step = 0; step < kPatchSteps; ++step) {
    const int i = r + step * kPatchRows;
    double x = half * read_entry(job.a, item, job.n, row + i, col + c) + half * load_shared<double>(patch_offset(c, i));
    sums[1] += x * x;
    job.out.entries[(item * job.padded + row + i) * job.padded + col + c] = static_cast<float>(x);
    if (row + i == col + c) {
      job.out.diagonal[item * job.padded + row + i] = x;
      sums[0] += x;
      x = 0;
    }
    x *= kLift;
    const uint16_t head = to_half<kBFloat16>(static_cast<float>(x));
    x -= from_half<kBFloat16>(head);
    sums[2] += x * x;
    const uint16_t tail = job.out.tail ? to_half<kBFloat16>(static_cast<float>(x)) : 0;
    x -= from_half<kBFloat16>(tail);
    sums[3] += x * x;
    const uint32_t words = head | static_cast<uint32_t>(tail) << 16;
    write(row + i, col + c, words);
    // No other thread reads this slot before the barrier, so it can carry the result to the mirrored patch.
    store_shared(patch_offset(c, i), words);
  }
  sync_block();
  for (int step = 0; step < kPatchSteps && row != col; ++step) {
    const int i = r + step * kPatchRows;
    write(col + i, row + c, load_shared<uint32_t>(patch_offset(i, c)));
  }
#pragma unroll
  for (int quantity = 0; quantity < 4; ++quantity) {
    const double weight = (row == col ? 1 : 2) / (quantity < 2 ? 1 : kLift * kLift);
    const double total = reduce_block(sums[quantity]);
    if (thread_index() == 0) job.parts[(item * 4 + quantity) * job.patches + patch] = weight * total;
  }
}

// The same for a rectangular operand, which is always split, in float16. Each plane is padded with zeros.
struct Split {
  Matrix a;
  int64_t stride;
  uint16_t *head, *tail;
  const double* scale;
};

static TLD_KERNEL(kThreads) void split_kernel(Split job) {
  const int64_t across = job.stride / kPatch, row = block_index() / across * kPatch,
                col = block_index() % across * kPatch;
  const int r = thread_index() / kPatch, c = thread_index() % kPatch;
  const double unit = 1 / *job.scale;
  stage_patch(job.a, row, col);
#pragma unroll 4
  for (int step = 0; step < kPatchSteps; ++step) {
    const int i = r + step * kPatchRows;
    const float x = static_cast<float>(load_shared<double>(patch_offset(i, c)) * unit) * static_cast<float>(kLift);
    const uint16_t head = to_half<false>(x);
    job.head[(row + i) * job.stride + col + c] = head;
    job.tail[(row + i) * job.stride + col + c] = to_half<false>(x - from_half<false>(head));
  }
}

}  // namespace tld::gpu

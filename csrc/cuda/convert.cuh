// Scales the symmetric part of a matrix, keeps its diagonal, and rounds the rest to half precision.
// It measures what the rounding lost, which the certificate needs.
//
// The scale is a power of two above the largest entry, which in a positive definite matrix is on the diagonal. So one
// pass converts at the diagonal's scale, and finds the true one as it goes. A second pass runs only where they differ.
#pragma once

#include "cuda/launch.h"
#include "cuda/patch.cuh"

namespace tld::gpu {

// Scaled entries are below 1. This lifts them to the top of float16's range, so that small ones keep their digits.
constexpr double kLift = 32768;

struct Convert {
  View a;
  int64_t n, padded, patches;
  Operand out;
  double* parts;        // kTrace to kTailError, for each patch
  double* largest;      // for each patch
  double* guesses;      // for each item
  double* other_scale;  // if given, it gets the scale too
  double slack;         // a guess stands unless the true scale is more than so many times as large
  bool is_second_pass = false;
};

static TLD_KERNEL(kThreads) void guess_scale_kernel(Convert job) {
  double largest = 0;
  visit_diagonal({job.a, block_index(), job.n, job.n}, [&](double x) { largest = fmax(largest, fabs(x)); });
  largest = reduce_block<true>(largest);
  if (thread_index() == 0) job.guesses[block_index()] = scale_above(largest);
}

static TLD_KERNEL(kThreads) void settle_scale_kernel(Convert job) {
  const int64_t item = block_index();
  double largest = 0;
#pragma unroll 8
  for (int64_t i = thread_index(); i < job.patches; i += kThreads) {
    largest = fmax(largest, load_global(job.largest + item * job.patches + i));
  }
  const double scale = scale_above(reduce_block<true>(largest)), guess = job.guesses[item];
  if (thread_index() != 0) return;
  job.out.scale[item * kSums] = guess <= scale && scale <= job.slack * guess ? guess : scale;
  if (job.other_scale) job.other_scale[item * kSums] = job.out.scale[item * kSums];
}

// A converted entry, as it waits in shared memory to be written to the mirrored patch.
struct alignas(8) Rounded {
  uint16_t head, tail;
};

// A thread rounds and writes 8 entries of a row at a time, which are 16 bytes of each plane.
TLD_DEVICE void write_rounded(const Operand& out, int64_t at, const Rounded (&x)[8]) {
  const auto heads = [&](int k) { return x[k].head | static_cast<uint32_t>(x[k + 1].head) << 16; };
  const auto tails = [&](int k) { return x[k].tail | static_cast<uint32_t>(x[k + 1].tail) << 16; };
  *reinterpret_cast<Chunk*>(out.head + at) = {heads(0), heads(2), heads(4), heads(6)};
  if (out.tail) *reinterpret_cast<Chunk*>(out.tail + at) = {tails(0), tails(2), tails(4), tails(6)};
}

template <bool kBFloat16>
TLD_PAIRED_KERNEL(kThreads)
void convert_kernel(Convert job) {
  const int64_t item = block_index() / job.patches, patch = block_index() % job.patches;
  const double scale = job.is_second_pass ? job.out.scale[item * kSums] : job.guesses[item];
  if (job.is_second_pass && scale == job.guesses[item]) return;
  int64_t row, col;
  triangle_tile(patch, &row, &col);
  row *= kPatch, col *= kPatch;
  const Matrix a{job.a, item, job.n, job.n};
  const double half = 0.5 / scale;
  double found[5] = {};  // kTrace to kTailError, and the largest entry
  visit_with_transpose(a, a, row, col, [&](int i, int j, double own, double opposite) {
    found[4] = fmax(found[4], fmax(fabs(own), fabs(opposite)));
    store_shared(patch_offset(j, i), half * own + half * opposite);
  });
  sync_block();

  const Lane lane(sizeof(uint16_t));
  const int j = lane.along;
#pragma unroll 1
  for (int first = 0; first < kPatchSteps; first += 8) {
    const int i = lane.line_of(first);
    float entries[8];
    Rounded rounded[8];
#pragma unroll
    for (int k = 0; k < 8; ++k) {
      double x = load_shared<double>(patch_offset(j + k, i));
      found[1] += x * x;
      entries[k] = static_cast<float>(x);
      x = row == col && i == j + k ? 0 : x * kLift;
      rounded[k].head = to_half<kBFloat16>(static_cast<float>(x));
      x -= from_half<kBFloat16>(rounded[k].head);
      found[2] += x * x;
      rounded[k].tail = job.out.tail ? to_half<kBFloat16>(static_cast<float>(x)) : 0;
      x -= from_half<kBFloat16>(rounded[k].tail);
      found[3] += x * x;
      store_shared(patch_offset(j + k, i), rounded[k]);
    }
    const int64_t at = (item * job.padded + row + i) * job.padded + col + j;
    write_rounded(job.out, at, rounded);
    *reinterpret_cast<FourFloats*>(job.out.entries + at) = {entries[0], entries[1], entries[2], entries[3]};
    *reinterpret_cast<FourFloats*>(job.out.entries + at + 4) = {entries[4], entries[5], entries[6], entries[7]};
  }
  sync_block();
#pragma unroll 1
  for (int first = 0; first < kPatchSteps && row != col; first += 8) {
    const int i = lane.line_of(first);
    Rounded rounded[8];
#pragma unroll
    for (int k = 0; k < 8; ++k) rounded[k] = load_shared<Rounded>(patch_offset(i, j + k));
    write_rounded(job.out, (item * job.padded + col + i) * job.padded + row + j, rounded);
  }
  if (const int64_t i = row + thread_index(); row == col && thread_index() < kPatch) {
    found[0] = job.out.diagonal[item * job.padded + i] = 2 * half * a.at_any(i, i);
  }
  reduce_together<4>(found);
  if (thread_index() != 0) return;
  job.largest[block_index()] = found[4];
#pragma unroll
  for (int quantity = 0; quantity < 4; ++quantity) {
    const double weight = (row == col ? 1 : 2) / (quantity < 2 ? 1 : kLift * kLift);
    job.parts[(item * 4 + quantity) * job.patches + patch] = weight * found[quantity];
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

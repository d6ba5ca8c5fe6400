// The two jobs of the product kernel, and what each does with an entry once its sum is complete.
//
// Float64 is slow on most GPUs, so an entry off the diagonal meets it only in the sums: two conversions and two
// multiply-adds at most. `epilogue_error` in ops/rounding.py bounds the rest.
#pragma once

#include "cuda/convert.cuh"
#include "cuda/schedule.cuh"

namespace tld::gpu {

// What the main loop reads: planes of rows that are `stride` long, `plane` apart for each item.
struct Planes {
  const uint16_t *left_head, *left_tail, *right_head, *right_tail;
  int64_t stride, plane, terms;
};

// Multiplies by a number that may lie outside float32's range, though the result does not.
struct Gain {
  float first, second;

  TLD_DEVICE explicit Gain(double gain) {
    int exponent;
    frexp(gain, &exponent);
    exponent = exponent < -240 ? -120 : exponent > 240 ? 120 : exponent / 2;
    first = static_cast<float>(ldexp(gain, -exponent)), second = static_cast<float>(ldexp(1.0, exponent));
  }
  TLD_DEVICE float times(float x) const { return x * first * second; }
};

// alpha A + beta A B for symmetric operands, with its traces.
struct Multiply {
  Planes planes;
  Schedule schedule;
  Product product;
  Operand left, right;
  double* parts;  // kCross and kSquare, for each tile

  struct Epilogue;
};

struct Multiply::Epilogue {
  const Multiply& job;
  const int64_t item;
  const double scale_a, scale_b;
  const Gain of_a, of_ab;
  double cross = 0, square = 0;

  TLD_DEVICE Epilogue(const Multiply& multiply, int64_t index)
      : job(multiply),
        item(index),
        scale_a(job.left.scale[item * kSums]),
        scale_b(job.right.scale[item * kSums]),
        of_a(job.product.normalise ? 0 : job.product.alpha * scale_a),
        of_ab(job.product.normalise ? 1 : job.product.beta * scale_b * scale_a) {}

  TLD_DEVICE float* out() const { return static_cast<float*>(job.product.out) + item * job.product.n * job.product.n; }

  struct Fetched {
    float a, b, down, across;
  };

  // The planes are padded to whole tiles.
  TLD_DEVICE Fetched fetch(int64_t i, int64_t j) const {
    const int64_t stride = job.planes.stride, first = item * job.planes.plane;
    if (j >= i || i >= job.product.n) return {};
    const float *left = job.left.entries + first, *right = job.right.entries + first;
    return {load_global(left + i * stride + j), load_global(right + i * stride + j), load_global(left + i * stride + i),
            load_global(right + j * stride + j)};
  }

  // Under the diagonal. The operands hold their diagonals in float32 there, and the sums count half.
  TLD_DEVICE void finish(int64_t i, int64_t j, float sum, const Fetched& held) {
    const int64_t n = job.product.n;
    const auto [a, b, down, across] = held;
    const bool wanted = i < n && j < i;  // With a branch here, nvcc makes two copies of the sums for sm_100.
    const float ab = wanted ? sum * static_cast<float>(1 / (kLift * kLift)) + (down * b + a * across) : 0;
    cross += static_cast<double>(ab) * a;
    square += static_cast<double>(ab) * ab;
    if (wanted && job.product.out) out()[i * n + j] = out()[j * n + i] = of_a.times(a) + of_ab.times(ab);
  }

  TLD_DEVICE void finish_diagonal(int64_t i, float sum) {
    const Product& product = job.product;
    if (i >= product.n) return;
    const double a = job.left.diagonal[item * job.planes.stride + i];
    const double ab = sum / (kLift * kLift) + a * job.right.diagonal[item * job.planes.stride + i];
    cross += ab * a / 2, square += ab * ab / 2;
    const double value = product.normalise ? ab : (product.alpha * a + product.beta * scale_b * ab) * scale_a;
    if (product.out) out()[i * product.n + i] = static_cast<float>(value);
  }

  TLD_DEVICE void report(int64_t tile) const {
    const double sums[2] = {reduce_block(cross), reduce_block(square)};
    if (thread_index() != 0) return;
    job.parts[2 * item * job.schedule.tiles() + tile] = 2 * sums[0];
    job.parts[(2 * item + 1) * job.schedule.tiles() + tile] = 2 * sums[1];
  }
};

// C += alpha A B^T, for rectangular operands and a float32 C.
struct Update {
  Planes planes;
  Schedule schedule;
  Gemm gemm;
  const double* scales;  // of A and of B
  double* parts;         // if given, C is mirrored, and each tile's share of its squared norm goes here
  float* slices;         // if given, each item is a slice of the terms, and its m x n sums go here in place of C

  struct Epilogue;
};

struct Update::Epilogue {
  using Fetched = float;
  const Update& job;
  const Gain gain;
  float* const c;
  const int64_t stride;
  double square = 0;

  TLD_DEVICE Epilogue(const Update& update, int64_t item)
      : job(update),
        gain(job.gemm.alpha * job.scales[0] / kLift * job.scales[1] / kLift),
        c(job.slices ? job.slices + item * job.gemm.m * job.gemm.n : static_cast<float*>(job.gemm.c.data)),
        stride(job.slices ? job.gemm.n : job.gemm.c.row_stride) {}

  TLD_DEVICE bool has(int64_t i, int64_t j) const {
    return i < job.gemm.m && j < job.gemm.n && !(job.gemm.lower && j > i);
  }
  TLD_DEVICE float fetch(int64_t i, int64_t j) const { return has(i, j) && !job.slices ? c[i * stride + j] : 0; }

  TLD_DEVICE void finish(int64_t i, int64_t j, float sum, float before) {
    if (!has(i, j) || j == i) return;
    const float value = c[i * stride + j] = before + gain.times(sum);
    if (!job.parts) return;
    c[j * stride + i] = value;
    square += static_cast<double>(value) * value;
  }

  TLD_DEVICE void finish_diagonal(int64_t i, float sum) {
    if (!has(i, i)) return;
    const double value = c[i * stride + i] = fetch(i, i) + gain.times(sum);
    square += value * value / 2;
  }

  TLD_DEVICE void report(int64_t tile) const {
    if (!job.parts) return;
    const double sum = reduce_block(square);
    if (thread_index() == 0) job.parts[tile] = 2 * sum;
  }
};

struct AddingSlices {
  Gemm gemm;
  const float* slices;
  int64_t count;
};

static TLD_KERNEL(kThreads) void add_slices_kernel(AddingSlices work) {
  const Gemm& job = work.gemm;
  const int64_t at = block_index() * kThreads + thread_index(), i = at / job.n, j = at % job.n;
  if (i >= job.m || (job.lower && j > i)) return;
  float sum = 0;
  for (int64_t slice = 0; slice < work.count; ++slice) sum += load_global(work.slices + slice * job.m * job.n + at);
  static_cast<float*>(job.c.data)[i * job.c.row_stride + j] += sum;
}

}  // namespace tld::gpu

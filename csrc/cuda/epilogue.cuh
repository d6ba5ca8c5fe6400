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

  // Under the diagonal. The operands hold their diagonals in float32 there, and the sums count half.
  TLD_DEVICE void finish(int64_t i, int64_t j, float sum) {
    const int64_t n = job.product.n, stride = job.planes.stride, first = item * job.planes.plane;
    if (i >= n || j >= i) return;
    const float a = load_global(job.left.entries + first + i * stride + j);
    const float b = load_global(job.right.entries + first + i * stride + j);
    const float down = load_global(job.left.entries + first + i * stride + i);
    const float across = load_global(job.right.entries + first + j * stride + j);
    const float ab = sum * static_cast<float>(1 / (kLift * kLift)) + (down * b + a * across);
    cross += static_cast<double>(ab) * a;
    square += static_cast<double>(ab) * ab;
    if (job.product.out) out()[i * n + j] = out()[j * n + i] = of_a.times(a) + of_ab.times(ab);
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

  struct Epilogue;
};

struct Update::Epilogue {
  const Update& job;
  const Gain gain;
  double square = 0;

  TLD_DEVICE Epilogue(const Update& update, int64_t)
      : job(update), gain(job.gemm.alpha * job.scales[0] / kLift * job.scales[1] / kLift) {}

  TLD_DEVICE float add(int64_t i, int64_t j, float sum) const {
    return static_cast<float*>(job.gemm.c.data)[i * job.gemm.c.row_stride + j] += gain.times(sum);
  }

  TLD_DEVICE void finish(int64_t i, int64_t j, float sum) {
    if (i >= job.gemm.m || j >= job.gemm.n || j == i || (job.gemm.lower && j > i)) return;
    const float value = add(i, j, sum);
    if (!job.parts) return;
    static_cast<float*>(job.gemm.c.data)[j * job.gemm.c.row_stride + i] = value;
    square += static_cast<double>(value) * value;
  }

  TLD_DEVICE void finish_diagonal(int64_t i, float sum) {
    if (i >= job.gemm.m || i >= job.gemm.n) return;
    const double value = add(i, i, sum);
    square += value * value / 2;
  }

  TLD_DEVICE void report(int64_t tile) const {
    if (!job.parts) return;
    const double sum = reduce_block(square);
    if (thread_index() == 0) job.parts[tile] = 2 * sum;
  }
};

}  // namespace tld::gpu

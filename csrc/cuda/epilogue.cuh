// What happens to each entry of a product once its sum is complete.
#pragma once

#include "cuda/convert.cuh"

namespace tld::gpu {

struct Multiply {
  Product product;
  Operand left, right;
  int64_t padded, tiles;
  double* parts;  // kCross and kSquare, for each tile
};

// Adds the diagonals' share to an entry, takes its part in the traces, and stores alpha A + beta A B on both sides.
struct Epilogue {
  const Multiply& job;
  const int64_t item;
  const double scale_a, scale_b, half_a, half_b;
  double cross = 0, square = 0;

  TLD_DEVICE Epilogue(const Multiply& multiply, int64_t index)
      : job(multiply),
        item(index),
        scale_a(job.left.scale[item * kSums]),
        scale_b(job.right.scale[item * kSums]),
        half_a(0.5 / scale_a),
        half_b(0.5 / scale_b) {}

  TLD_DEVICE double symmetric(const View& view, double half, int64_t i, int64_t j) const {
    return half * read_entry(view, item, job.product.n, i, j) + half * read_entry(view, item, job.product.n, j, i);
  }

  TLD_DEVICE void finish(int64_t i, int64_t j, float sum) {
    const Product& product = job.product;
    if (i >= product.n || j > i) return;
    const double a = symmetric(product.a, half_a, i, j), b = product.b.data ? symmetric(product.b, half_b, i, j) : a;
    const double down = job.left.diagonal[item * job.padded + i], across = job.right.diagonal[item * job.padded + j];
    const double ab = sum / (kLift * kLift) + (i == j ? down * across : down * b + a * across);
    const double twice = i == j ? ab : 2 * ab;
    cross += twice * a;
    square += twice * ab;
    if (!product.out) return;
    const double value = product.normalise ? ab : (product.alpha * a + product.beta * scale_b * ab) * scale_a;
    float* out = static_cast<float*>(product.out) + item * product.n * product.n;
    out[i * product.n + j] = static_cast<float>(value);
    if (i != j) out[j * product.n + i] = static_cast<float>(value);
  }
};

}  // namespace tld::gpu

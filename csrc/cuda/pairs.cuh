// Numbers held as the sum of two floats (Dekker, 1971), and the RBF and Matern kernels in them.
//
// A pair has about 46 bits. Most GPUs run float32 32 or 64 times as fast as float64, so a pair's dozen instructions
// cost far less than one of those. `entry_error` in ops/pairs.py bounds what is lost here, and must follow any change.
// Below, u is 2^-24.
#pragma once

#include "common/pairs.h"
#include "cuda/tiles.cuh"

namespace tld::gpu {

struct Pair {
  float head, tail;
};

// The sum, exactly, if |large| >= |small| or if `large` is a multiple of the last place of `small`.
TLD_DEVICE Pair ordered_sum(float large, float small) {
  const float sum = large + small;
  return {sum, small - (sum - large)};
}

// The same number, with a tail of at most u times its head.
TLD_DEVICE Pair normalised(Pair x) { return ordered_sum(x.head, x.tail); }

// Knuth's two-sum keeps what the heads lose.
TLD_DEVICE void add(Pair& sum, Pair x) {
  const float head = sum.head + x.head;
  const float added = head - sum.head;
  const float lost = (sum.head - (head - added)) + (x.head - added);
  sum = {head, sum.tail + (lost + x.tail)};
}

TLD_DEVICE Pair times(Pair a, Pair b) {
  const float head = rounded_product(a.head, b.head);
  return {head, fmaf(a.head, b.tail, fmaf(a.tail, b.head, fmaf(a.head, b.head, -head)))};
}

// sum += a b, where the sum's head is at least twice the product. The head then moves by an exact amount.
TLD_DEVICE void add_small_product(Pair& sum, Pair a, Pair b) {
  const float head = fmaf(a.head, b.head, sum.head);
  const float lost = fmaf(a.head, b.head, sum.head - head);
  sum = {head, sum.tail + fmaf(a.head, b.tail, fmaf(a.tail, b.head, lost))};
}

// sum += a b, where neither is negative. If they could cancel, `head - added` would not be exact.
TLD_DEVICE void add_positive_product(Pair& sum, Pair a, Pair b) {
  const float head = fmaf(a.head, b.head, sum.head);
  const float added = head - sum.head;
  const float lost = (sum.head - (head - added)) + fmaf(a.head, b.head, -added);
  sum = {head, sum.tail + fmaf(a.head, b.tail, fmaf(a.tail, b.head, lost))};
}

TLD_DEVICE double widened(Pair x) { return static_cast<double>(x.head) + x.tail; }

TLD_DEVICE Pair load_pair(const float* from) {
  const TwoFloats both = load_global(reinterpret_cast<const TwoFloats*>(from));
  return {both.x, both.y};
}

// Pairs that lie side by side, two to a load.
template <int kCount>
TLD_DEVICE void load_pairs(const float* from, Pair (&pairs)[kCount]) {
#pragma unroll
  for (int j = 0; j < kCount; j += 2) {
    const FourFloats both = load_global(reinterpret_cast<const FourFloats*>(from + 2 * j));
    pairs[j] = {both.x, both.y};
    pairs[j + 1] = {both.z, both.w};
  }
}

// The heads of one coordinate all lie on one grid, so their difference is exact.
TLD_DEVICE Pair gap_between(Pair x, Pair y) { return ordered_sum(x.head - y.head, x.tail - y.tail); }

// From one point to kCount others, from `first` on.
template <int kCount>
TLD_DEVICE void squared_distances(const PairedPoints& points, int64_t own, int64_t first, Pair (&squares)[kCount]) {
#pragma unroll
  for (int j = 0; j < kCount; ++j) squares[j] = {0, 0};
  const float* coordinates = points.coordinates;
#pragma unroll 1
  for (int k = 0; k < points.dimensions; ++k, coordinates += 2 * points.n) {
    const Pair x = load_pair(coordinates + 2 * own);
    Pair others[kCount];
    load_pairs(coordinates + 2 * first, others);
#pragma unroll
    for (int j = 0; j < kCount; ++j) {
      const Pair gap = gap_between(x, others[j]);
      add_positive_product(squares[j], gap, gap);
    }
  }
}

// Shared memory holds 2^(-j / kPowers): the heads, and then the tails. Each j has a bank to itself.
constexpr int kPowers = 32;
constexpr int kPowersBytes = 2 * kPowers * sizeof(float);

TLD_DEVICE void stage_powers() {
  if (const int j = thread_index(); j < kPowers) {
    const double power = exp2(-static_cast<double>(j) / kPowers);
    store_shared<float>(j * sizeof(float), power);
    store_shared<float>((kPowers + j) * sizeof(float), power - static_cast<float>(power));
  }
  sync_block();
}

// Past this t, every kernel is under 2^-80.
constexpr float kFarthest = 64;

// exp(-t) = 2^(-k / kPowers) exp(r), for 0 <= t <= kFarthest and |r| <= 0.011.
TLD_DEVICE Pair decay(Pair t) {
  constexpr double kStep = 0.6931471805599453 / kPowers;
  constexpr float kStepHead = kStep, kStepTail = kStep - kStepHead;
  constexpr float kShift = 0x1.8p23f;  // Adding this leaves the nearest integer in the low bits.
  const float shifted = fmaf(t.head, 1 / kStep, kShift);
  const float k = shifted - kShift;
  const Pair r = {fmaf(k, kStepHead, -t.head), fmaf(k, kStepTail, -t.tail)};  // The head is exact.

  // exp(r) - 1: the first two terms as a pair, three more in float32, and then the first order in r's tail.
  const float half = rounded_product(r.head, 0.5f);
  const float rise = fmaf(half, r.head, r.head);
  const float cubic = half * r.head * r.head * fmaf(fmaf(r.head, 1.f / 60, 1.f / 12), r.head, 1.f / 3);
  const float rest = (fmaf(half, r.head, r.head - rise) + cubic) + fmaf(r.tail, rise, r.tail);

  const uint32_t bits = bits_of(shifted), j = bits % kPowers;
  const Pair power = {load_shared<float>(j * sizeof(float)), load_shared<float>((kPowers + j) * sizeof(float))};
  const float head = fmaf(power.head, rise, power.head);
  const float lost = fmaf(power.head, rise, power.head - head);
  const float tail = fmaf(power.head, rest, lost + fmaf(power.tail, rise, power.tail));
  const float halvings = float_of((127 - bits / kPowers) << 23);  // The shift's own bits fall off the top.
  return normalised({rounded_product(head, halvings), rounded_product(tail, halvings)});
}

// k(s), and -2 dk/ds, as `Profile` in stationary.cuh has them. Where two points meet, the roughest kernel's slope is
// finite, and the gaps that it multiplies are 0.
template <int kSmoothness>
struct PairedProfile {
  Pair value, slope;

  TLD_DEVICE explicit PairedProfile(Pair square) {
    constexpr float kFar = kSmoothness ? kFarthest * kFarthest : 2 * kFarthest;
    const Pair s = square.head < kFar ? normalised(square) : Pair{kFar, 0};
    if constexpr (kSmoothness == 0) {
      value = slope = decay({rounded_product(s.head, 0.5f), rounded_product(s.tail, 0.5f)});
    } else {
      // One step of Newton's method, from a root that is good to about 2u.
      const float inverse = rough_inverse_root(fmaxf(s.head, 0x1p-120f));
      const float root = rounded_product(s.head, inverse);
      const Pair t = {root, rounded_product(fmaf(-root, root, s.head) + s.tail, 0.5f * inverse)};
      const Pair e = decay(t);
      value = slope = e;
      if constexpr (kSmoothness == 1) {
        slope = times(e, {inverse, inverse * fmaf(-t.tail, inverse, fmaf(-t.head, inverse, 1))});
      } else {
        add_positive_product(value, t, e);
      }
      if constexpr (kSmoothness == 5) {
        constexpr Pair kThird = {1.f / 3, 1. / 3 - 1.f / 3};
        slope = times(value, kThird);
        add_positive_product(value, times(s, kThird), e);
      }
    }
  }
};

}  // namespace tld::gpu

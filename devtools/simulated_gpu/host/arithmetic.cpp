// Half-precision formats, and a tensor core's sum.
#include <algorithm>
#include <bit>
#include <cmath>

#include "machine.h"

namespace host {
namespace {

int exponent(float x, int least) {
  return std::max(static_cast<int>(std::bit_cast<uint32_t>(x) >> 23 & 255) - 127, least);
}

}  // namespace

uint16_t to_half(bool bfloat16, float value) {
  const uint32_t bits = std::bit_cast<uint32_t>(value);
  const uint16_t sign = bits >> 16 & 0x8000;
  if (std::isnan(value)) return 0x7fff;
  if (bfloat16) return (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
  if (std::fabs(value) >= 65520) return sign | 0x7c00;
  const int binade = exponent(value, -14);
  return sign | (((binade + 14) << 10) + static_cast<int>(std::nearbyint(std::ldexp(std::fabs(value), 10 - binade))));
}

float from_half(bool bfloat16, uint16_t bits) {
  if (bfloat16) return std::bit_cast<float>(static_cast<uint32_t>(bits) << 16);
  const int field = bits >> 10 & 31, fraction = bits & 1023;
  const float size = field == 31
                         ? (fraction ? NAN : INFINITY)
                         : std::ldexp(static_cast<float>(fraction + (field ? 1024 : 0)), std::max(field, 1) - 25);
  return bits & 0x8000 ? -size : size;
}

// Products are exact. They and the running sum are cut at a fixed number of bits below the greatest exponent, added,
// and cut to float32. A product's exponent is the sum of its factors' exponents.
float tensor_core_sum(TensorCore core, bool bfloat16, const float* a, const float* b, int terms, float sum) {
  const int least = bfloat16 ? -126 : -14;
  for (int first = 0; first < terms; first += core.block) {
    const int last = std::min(first + core.block, terms);
    int greatest = sum != 0 ? exponent(sum, -126) : -400;
    for (int k = first; k < last; ++k) {
      if (a[k] != 0 && b[k] != 0) greatest = std::max(greatest, exponent(a[k], least) + exponent(b[k], least));
    }
    const double scale = std::bit_cast<double>(static_cast<uint64_t>(1023 + core.bits - greatest) << 52);
    double total = std::trunc(sum * scale);
    for (int k = first; k < last; ++k) total += std::trunc(static_cast<double>(a[k]) * b[k] * scale);
    total /= scale;
    sum = static_cast<float>(total);
    if (std::fabs(sum) > std::fabs(total)) sum = std::nextafter(sum, 0.0f);
  }
  return sum;
}

}  // namespace host

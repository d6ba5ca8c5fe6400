// How a warpgroup's product is told where an operand lies in shared memory. The tests compare it with CuTe's.
#pragma once

#include <cstdint>

namespace tld::gpu {

// Rows of 128 bytes with the swizzle of that width, in groups of eight that start at multiples of 1024. The low bits
// take the address, in units of 16 bytes.
constexpr uint64_t kSwizzledRows = uint64_t{1} << 16 | uint64_t{1024 >> 4} << 32 | uint64_t{1} << 62;

}  // namespace tld::gpu

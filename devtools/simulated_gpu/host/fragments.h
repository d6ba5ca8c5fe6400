// Which element of a fragment each lane holds, from the PTX manual. check_cute.cpp compares these with CuTe's.
#pragma once

namespace host {

struct Place {
  int row, col;
};

// For mma.m16n8k16, of which m16n8k8 has the first half.
// Values are counted as they lie in the registers, low half first.
constexpr Place place_a(int lane, int value) {
  return {lane / 4 + value / 2 % 2 * 8, lane % 4 * 2 + value % 2 + value / 4 * 8};
}
// The row is n, and the column is k.
constexpr Place place_b(int lane, int value) { return {lane / 4, lane % 4 * 2 + value % 2 + value / 2 * 8}; }
constexpr Place place_c(int lane, int value) { return {lane / 4 + value / 2 * 8, lane % 4 * 2 + value % 2}; }

// For ldmatrix.x4: the lane that names the source row, and which of that row's four words arrives.
constexpr Place place_loaded(int lane, int matrix) { return {matrix * 8 + lane / 4, lane % 4}; }

// For wgmma.m64n128: each of 128 threads holds 64 sums. An operand's rows have 64 terms, and are swizzled.
constexpr Place place_of_sum(int thread, int slot) {
  return {thread / 32 * 16 + slot / 2 % 2 * 8 + thread % 32 / 4, slot / 4 * 8 + thread % 4 * 2 + slot % 2};
}
constexpr int swizzled_byte(int row, int term) { return row * 128 + (term / 8 ^ row % 8) * 16 + term % 8 * 2; }

}  // namespace host

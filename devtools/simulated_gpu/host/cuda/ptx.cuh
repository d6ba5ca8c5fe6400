// Stands in for csrc/cuda/ptx.cuh, so that the kernels' own source runs on the model in machine.h.
#pragma once

#include <math.h>
#include <string.h>

#include "machine.h"

#define TLD_DEVICE inline
#define TLD_KERNEL(threads)
#define TLD_PAIRED_KERNEL(threads)
#define TLD_CROWDED_KERNEL(threads, blocks)

namespace tld::gpu {

using host::block_index;
using host::commit_copies;
using host::copy_async;
using host::load_matrices;
using host::sync_block;
using host::thread_index;

inline int thread_index_here() { return thread_index(); }

struct alignas(16) Chunk {
  uint32_t words[4];
};

struct alignas(8) TwoFloats {
  float x, y;
};

struct alignas(16) TwoDoubles {
  double x, y;
};

struct alignas(16) FourFloats {
  float x, y, z, w;
};

inline uint32_t bits_of(float value) {
  uint32_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

inline uint32_t low_bits_of(double value) {
  uint64_t bits;
  memcpy(&bits, &value, sizeof bits);
  return bits;
}

inline float float_of(uint32_t bits) {
  float value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

inline double double_of(uint32_t low, uint32_t high) {
  const uint64_t bits = low | static_cast<uint64_t>(high) << 32;
  double value;
  memcpy(&value, &bits, sizeof value);
  return value;
}

inline float rounded_product(float a, float b) {
  const volatile float product = a * b;
  return product;
}

// As far off as the manual allows, to a side that the argument's last bit chooses.
inline float rough_inverse_root(float value) {
  const double exact = 1 / sqrt(static_cast<double>(value)), allowed = 1.2776e-7 * exact;
  const float farthest = exact + (bits_of(value) & 1 ? allowed : -allowed);
  return fabs(farthest - exact) <= allowed ? farthest : nextafterf(farthest, exact);
}

inline double rough_inverse_root(double value) {
  return (1 + (low_bits_of(value) & 1 ? 0x1p-19 : -0x1p-19)) / sqrt(value);
}

template <class T>
T load_shared(uint32_t offset) {
  T value;
  memcpy(&value, host::touch_shared(offset, sizeof(T)), sizeof(T));
  return value;
}

template <class T>
void store_shared(uint32_t offset, T value) {
  memcpy(host::touch_shared(offset, sizeof(T)), &value, sizeof(T));
}

template <class T>
T load_global(const T* from) {
  host::touch_global(from, sizeof(T));
  return *from;
}

template <class T>
T load_global_if(bool is_wanted, const T* from, int64_t at) {
  return is_wanted ? load_global(from + at) : 0;
}

inline void load_chunk_if(bool is_wanted, const char* from, int64_t at, uint32_t* words) {
  if (is_wanted) memcpy(words, load_global(reinterpret_cast<const Chunk*>(from + at)).words, sizeof(Chunk));
}

template <int kPending>
void wait_copies() {
  host::wait_copies(kPending);
}

template <bool kBFloat16>
void multiply_add(float (&sum)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  host::multiply_add(kBFloat16, 16, sum, a, b0, b1);
}

inline void multiply_add_eight(float (&sum)[4], uint32_t a0, uint32_t a1, uint32_t b) {
  host::multiply_add(false, 8, sum, {a0, a1, 0, 0}, b, 0);
}

inline bool has_warpgroups() { return host::settings.architecture == 90; }
inline void publish_copies() {}

template <bool kBFloat16>
void start_product(float (&sums)[64], uint32_t left, uint32_t right) {
  host::start_product(kBFloat16, sums, left, right);
}

template <int kPending>
void wait_product(float (&)[64]) {
  host::wait_products(kPending);
}

template <bool kBFloat16>
uint16_t to_half(float value) {
  return host::to_half(kBFloat16, value);
}

template <bool kBFloat16>
float from_half(uint16_t bits) {
  return host::from_half(kBFloat16, bits);
}

template <class Arguments>
int architecture_of(void (*)(Arguments)) {
  return host::settings.architecture;
}

inline int float64_cost_of(int) { return 1; }
inline std::pair<int, int> runtime_and_driver() { return {}; }

template <class Arguments>
void start_kernel(void (*kernel)(Arguments), unsigned blocks, int threads, int shared_bytes, void*,
                  const Arguments& arguments) {
  host::run_grid(blocks, threads, shared_bytes, [&] { kernel(arguments); });
}

}  // namespace tld::gpu

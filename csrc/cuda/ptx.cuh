// All that the kernels take from the GPU. devtools/simulated_gpu/host/cuda/ptx.cuh replaces this file to run them on
// the host.
#pragma once

#include <cuda_runtime.h>
#include <stdint.h>

#include <map>
#include <stdexcept>
#include <string>
#include <type_traits>
#include <utility>

#define TLD_DEVICE __device__ __forceinline__
#define TLD_KERNEL(threads) __global__ __launch_bounds__(threads, 1)
// For a kernel that waits on memory: its registers leave room for a second block beside it.
#define TLD_PAIRED_KERNEL(threads) __global__ __launch_bounds__(threads, 2)
#define TLD_CROWDED_KERNEL(threads, blocks) __global__ __launch_bounds__(threads, blocks)

#include "cuda/descriptor.h"

namespace tld::gpu {

TLD_DEVICE int thread_index() { return threadIdx.x; }
// The same, but what follows from it is not moved out of a loop, where it would hold a register throughout.
TLD_DEVICE int thread_index_here() {
  int index;
  asm volatile("mov.u32 %0, %%tid.x;" : "=r"(index));
  return index;
}
TLD_DEVICE int64_t block_index() { return blockIdx.x; }
TLD_DEVICE void sync_block() { __syncthreads(); }

// Shared memory is named by its offset in bytes.
TLD_DEVICE char* shared_pointer(uint32_t offset) {
  extern __shared__ __align__(1024) char memory[];
  return memory + offset;
}

TLD_DEVICE uint32_t shared_address(uint32_t offset) {
  return static_cast<uint32_t>(__cvta_generic_to_shared(shared_pointer(0))) + offset;
}

template <class T>
TLD_DEVICE T load_shared(uint32_t offset) {
  return *reinterpret_cast<const T*>(shared_pointer(offset));
}

template <class T>
TLD_DEVICE void store_shared(uint32_t offset, T value) {
  *reinterpret_cast<T*>(shared_pointer(offset)) = value;
}

template <class T>
TLD_DEVICE T load_global(const T* from) {
  return __ldg(from);
}

// These read from[at], or give zero and read nothing. They are predicated by hand: with a branch in their place, which
// the compiler prefers, each load would be waited for before the next began.
#define TLD_LOAD_IF(type, constraint, result)                                          \
  asm("{\n.reg .pred p;\nsetp.ne.b32 p, %2, 0;\n@p ld.global.nc." type " %0, [%1];\n}" \
      : "+" constraint(result)                                                         \
      : "l"(__cvta_generic_to_global(from + at)), "r"(static_cast<int>(is_wanted)))

template <class T>
TLD_DEVICE T load_global_if(bool is_wanted, const T* from, int64_t at) {
  T value = 0;
  if constexpr (std::is_same_v<T, double>) TLD_LOAD_IF("f64", "d", value);
  if constexpr (std::is_same_v<T, float>) TLD_LOAD_IF("f32", "f", value);
  if constexpr (std::is_same_v<T, uint64_t>) TLD_LOAD_IF("b64", "l", value);
  if constexpr (std::is_same_v<T, uint32_t>) TLD_LOAD_IF("b32", "r", value);
  if constexpr (std::is_same_v<T, uint16_t>) TLD_LOAD_IF("b16", "h", value);
  return value;
}

// 16 bytes. If they are not wanted, the words stay as they are.
TLD_DEVICE void load_chunk_if(bool is_wanted, const char* from, int64_t at, uint32_t* words) {
  asm("{\n.reg .pred p;\nsetp.ne.b32 p, %5, 0;\n@p ld.global.nc.v4.b32 {%0, %1, %2, %3}, [%4];\n}"
      : "+r"(words[0]), "+r"(words[1]), "+r"(words[2]), "+r"(words[3])
      : "l"(__cvta_generic_to_global(from + at)), "r"(static_cast<int>(is_wanted)));
}

using Chunk = uint4;  // 16 bytes
using TwoFloats = float2;
using TwoDoubles = double2;
using FourFloats = float4;

TLD_DEVICE uint32_t bits_of(float value) { return __float_as_uint(value); }
TLD_DEVICE uint32_t low_bits_of(double value) { return __double2loint(value); }
TLD_DEVICE float float_of(uint32_t bits) { return __uint_as_float(bits); }
TLD_DEVICE double double_of(uint32_t low, uint32_t high) { return __hiloint2double(high, low); }

// The compiler never fuses this with a later sum.
TLD_DEVICE float rounded_product(float a, float b) { return __fmul_rn(a, b); }

// For a normal number. The PTX manual bounds its relative error by 2^-22.9.
TLD_DEVICE float rough_inverse_root(float value) {
  float result;
  asm("rsqrt.approx.ftz.f32 %0, %1;" : "=f"(result) : "f"(value));
  return result;
}

// For a normal number. It reads and writes only the upper halves, and is good to about 2^-20.
TLD_DEVICE double rough_inverse_root(double value) {
  double result;
  asm("rsqrt.approx.ftz.f64 %0, %1;" : "=d"(result) : "d"(value));
  return result;
}

// sm_75 has no asynchronous copies, no bfloat16 and no 16-term product. The host never starts a kernel there that
// would reach them.
#if defined(__CUDA_ARCH__) && __CUDA_ARCH__ < 800
#define TLD_FROM_SM_80(...) __trap()
#else
#define TLD_FROM_SM_80(...) __VA_ARGS__
#endif

// Starts a copy of 16 bytes.
TLD_DEVICE void copy_async(uint32_t offset, const void* from) {
  TLD_FROM_SM_80(asm volatile("cp.async.cg.shared.global [%0], [%1], 16;" ::"r"(shared_address(offset)),
                              "l"(__cvta_generic_to_global(from)) : "memory"));
}

TLD_DEVICE void commit_copies() { TLD_FROM_SM_80(asm volatile("cp.async.commit_group;" :: : "memory")); }

// Waits until no more than kPending of this thread's groups of copies are under way.
template <int kPending>
TLD_DEVICE void wait_copies() {
  TLD_FROM_SM_80(asm volatile("cp.async.wait_group %0;" ::"n"(kPending) : "memory"));
}

// Loads four 8 x 8 matrices of halves. Lane i names row i % 8 of matrix i / 8.
TLD_DEVICE void load_matrices(uint32_t offset, uint32_t (&out)[4]) {
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(out[0]), "=r"(out[1]), "=r"(out[2]), "=r"(out[3])
               : "r"(shared_address(offset))
               : "memory");
}

#define TLD_MMA(type)                                                                 \
  asm volatile("mma.sync.aligned.m16n8k16.row.col.f32." type "." type                 \
               ".f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};" \
               : "+f"(sum[0]), "+f"(sum[1]), "+f"(sum[2]), "+f"(sum[3])               \
               : "r"(a[0]), "r"(a[1]), "r"(a[2]), "r"(a[3]), "r"(b0), "r"(b1))

// sum (16 x 8) += a (16 x 16) b (16 x 8), across the warp.
template <bool kBFloat16>
TLD_DEVICE void multiply_add(float (&sum)[4], const uint32_t (&a)[4], uint32_t b0, uint32_t b1) {
  if constexpr (kBFloat16) {
    TLD_FROM_SM_80(TLD_MMA("bf16"));
  } else {
    TLD_FROM_SM_80(TLD_MMA("f16"));
  }
}

// sum (16 x 8) += a (16 x 8) b (8 x 8), in float16.
TLD_DEVICE void multiply_add_eight(float (&sum)[4], uint32_t a0, uint32_t a1, uint32_t b) {
  asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
               : "+f"(sum[0]), "+f"(sum[1]), "+f"(sum[2]), "+f"(sum[3])
               : "r"(a0), "r"(a1), "r"(b));
}

// Only code for sm_90a has warpgroups: sets of four warps that multiply together, straight from shared memory.
#ifdef __CUDA_ARCH_FEAT_SM90_ALL
#define TLD_ON_HOPPER(...) __VA_ARGS__
TLD_DEVICE constexpr bool has_warpgroups() { return true; }
#else
#define TLD_ON_HOPPER(...)
TLD_DEVICE constexpr bool has_warpgroups() { return false; }
#endif

// Lets the tensor cores see what this thread's copies wrote. A barrier must follow.
TLD_DEVICE void publish_copies() { TLD_ON_HOPPER(asm volatile("fence.proxy.async.shared::cta;" :: : "memory")); }

TLD_DEVICE uint64_t swizzled_rows(uint32_t offset) { return (shared_address(offset) & 0x3ffff) >> 4 | kSwizzledRows; }

#define TLD_SUMS_4(i) "+f"(sums[i]), "+f"(sums[i + 1]), "+f"(sums[i + 2]), "+f"(sums[i + 3])
#define TLD_SUMS_16(i) TLD_SUMS_4(i), TLD_SUMS_4(i + 4), TLD_SUMS_4(i + 8), TLD_SUMS_4(i + 12)
#define TLD_SUMS TLD_SUMS_16(0), TLD_SUMS_16(16), TLD_SUMS_16(32), TLD_SUMS_16(48)
#define TLD_WGMMA(type)                                                                                               \
  asm volatile("{\n.reg .pred p;\nsetp.ne.b32 p, %66, 0;\nwgmma.mma_async.sync.aligned.m64n128k16.f32." type "." type \
               " {"                                                                                                   \
               "%0, %1, %2, %3, %4, %5, %6, %7, %8, %9, %10, %11, %12, %13, %14, %15, %16, %17, %18, %19, %20, "      \
               "%21, %22, %23, %24, %25, %26, %27, %28, %29, %30, %31, %32, %33, %34, %35, %36, %37, %38, %39, "      \
               "%40, %41, %42, %43, %44, %45, %46, %47, %48, %49, %50, %51, %52, %53, %54, %55, %56, %57, %58, "      \
               "%59, %60, %61, %62, %63 "                                                                             \
               "}, %64, %65, p, 1, 1, 0, 0;\n}"                                                                       \
               : TLD_SUMS                                                                                             \
               : "l"(swizzled_rows(left) + 2 * k), "l"(swizzled_rows(right) + 2 * k), "r"(k)                          \
               : "memory")

// Starts sums (64 x 128) = left (64 x 64) right^T, across the warpgroup. The operands are `swizzled_rows`.
template <bool kBFloat16>
TLD_DEVICE void start_product(float (&sums)[64], uint32_t left, uint32_t right) {
  TLD_ON_HOPPER(asm volatile("wgmma.fence.sync.aligned;" : TLD_SUMS : : "memory"));
#pragma unroll
  for (int k = 0; k < 4; ++k) {
    if constexpr (kBFloat16) {
      TLD_ON_HOPPER(TLD_WGMMA("bf16"));
    } else {
      TLD_ON_HOPPER(TLD_WGMMA("f16"));
    }
  }
  TLD_ON_HOPPER(asm volatile("wgmma.commit_group.sync.aligned;" :: : "memory"));
}

// Waits for the product that writes these sums, after which kPending others were started.
template <int kPending>
TLD_DEVICE void wait_product(float (&sums)[64]) {
  TLD_ON_HOPPER(asm volatile("wgmma.wait_group.sync.aligned %64;" : TLD_SUMS : "n"(kPending) : "memory"));
}

// Rounds to nearest.
template <bool kBFloat16>
TLD_DEVICE uint16_t to_half(float value) {
  uint16_t bits = 0;
  if constexpr (kBFloat16) {
    TLD_FROM_SM_80(asm("cvt.rn.bf16.f32 %0, %1;" : "=h"(bits) : "f"(value)));
  } else {
    asm("cvt.rn.f16.f32 %0, %1;" : "=h"(bits) : "f"(value));
  }
  return bits;
}

template <bool kBFloat16>
TLD_DEVICE float from_half(uint16_t bits) {
  if constexpr (kBFloat16) {
    return __uint_as_float(static_cast<uint32_t>(bits) << 16);
  } else {
    float value;
    asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
    return value;
  }
}

inline void check(cudaError_t status) {
  if (status == cudaSuccess) return;
  cudaGetLastError();  // Otherwise torch's next launch would report it again.
  throw std::runtime_error(std::string("A tracelogdet kernel did not launch: ") + cudaGetErrorString(status));
}

// The code that this device will run, such as 90. For a later GPU that runs the PTX of sm_75, it is 75.
template <class Arguments>
int architecture_of(void (*kernel)(Arguments)) {
  thread_local std::map<int, int> answers;  // by device, since the driver is slow to answer
  int device;
  check(cudaGetDevice(&device));
  if (const auto known = answers.find(device); known != answers.end()) return known->second;
  cudaFuncAttributes attributes;
  check(cudaFuncGetAttributes(&attributes, kernel));
  return answers[device] = attributes.ptxVersion < 80 ? attributes.ptxVersion : attributes.binaryVersion;
}

// How many float32 operations the device does in the time of one in float64.
inline int float64_cost_of(int device) {
  int ratio = 0;
  check(cudaDeviceGetAttribute(&ratio, cudaDevAttrSingleToDoublePrecisionPerfRatio, device));
  return ratio;
}

// Of the CUDA runtime that is linked in, and the newest that the driver serves. 13000 is CUDA 13.0, and 0 is no driver.
inline std::pair<int, int> runtime_and_driver() {
  int driver = 0;
  cudaDriverGetVersion(&driver);
  return {CUDART_VERSION, driver};
}

// Queues a kernel. It never waits for the device.
template <class Arguments>
void start_kernel(void (*kernel)(Arguments), unsigned blocks, int threads, int shared_bytes, void* stream,
                  const Arguments& arguments) {
  if (shared_bytes > 48 * 1024) {
    check(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize, shared_bytes));
  }
  kernel<<<blocks, threads, shared_bytes, static_cast<cudaStream_t>(stream)>>>(arguments);
  check(cudaGetLastError());
}

}  // namespace tld::gpu

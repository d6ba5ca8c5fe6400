// The kernels for AVX-512.
#include "cpu/engine.h"

#ifdef TLD_X86
#ifdef TLD_EMULATE_AVX512  // For tests: the same code, with each wide vector held in two narrow ones.
#define TLD_TARGET "avx2,fma"
#else
#define TLD_TARGET "avx2,fma,avx512f,avx512vl,avx512dq,avx512bw"
#endif
#include "cpu/kernels/target.h"

namespace tld {
namespace {

constexpr int kVectorBytes = 64;
constexpr int kKernelRows = 8;  // 24 sums, 3 operand vectors and a broadcast, in 32 registers.

#include "cpu/kernels/all.h"

}  // namespace

const Kernels kAvx512 = table<Plain<float>>("avx512");

}  // namespace tld

TLD_END_TARGET
#endif

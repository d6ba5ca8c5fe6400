// The kernels for AVX2 with FMA.
#include "cpu/engine.h"

#ifdef TLD_X86
#define TLD_TARGET "avx2,fma"
#include "cpu/kernels/target.h"

namespace tld {
namespace {

constexpr int kVectorBytes = 32;
constexpr int kKernelRows = 4;  // 12 sums, 3 operand vectors and a broadcast fill the 16 registers.

#include "cpu/kernels/all.h"

}  // namespace

const Kernels kAvx2 = table<Plain<float>>("avx2");

}  // namespace tld

TLD_END_TARGET
#endif

// The kernels for NEON, which every 64-bit ARM processor has.
#include "cpu/engine.h"

#ifdef TLD_NEON
namespace tld {
namespace {

constexpr int kVectorBytes = 16;
constexpr int kKernelRows = 6;  // 18 sums, 3 operand vectors and 6 broadcasts, in 32 registers.

#include "cpu/kernels/all.h"

}  // namespace

const Kernels kNeon = table<Plain<float>>("neon");

}  // namespace tld
#endif

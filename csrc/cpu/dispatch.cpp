// Picks the instruction set at run time.
#include <atomic>

#include "cpu/engine.h"

namespace tld {

// Fills `list`, which has room for three, with the tables that this processor can run, best first.
int supported_kernels([[maybe_unused]] const Kernels** list) {
  int count = 0;
#ifdef TLD_X86
  __builtin_cpu_init();
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifdef TLD_EMULATE_AVX512
  const bool avx512 = avx2, bf16 = avx2;
#else
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  const bool bf16 = avx512 && __builtin_cpu_supports("avx512bf16");
#endif
  if (bf16) list[count++] = &kAvx512Bf16;
  if (avx512) list[count++] = &kAvx512;
  if (avx2) list[count++] = &kAvx2;
#elif defined(TLD_NEON)
  list[count++] = &kNeon;
#endif
  return count;
}

static std::atomic<const Kernels*>& active() {
  static std::atomic<const Kernels*> kernels{[] {
    const Kernels* list[3];
    return supported_kernels(list) ? list[0] : nullptr;
  }()};
  return kernels;
}

const Kernels* active_kernels() { return active(); }
void activate(const Kernels* kernels) { active() = kernels; }

}  // namespace tld

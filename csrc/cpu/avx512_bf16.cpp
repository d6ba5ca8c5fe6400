// The kernels for AVX-512 with the bfloat16 dot product.
#include "cpu/engine.h"

#ifdef TLD_X86
#ifdef TLD_EMULATE_AVX512  // For tests: the same code, with each wide vector held in two narrow ones.
#define TLD_TARGET "avx2,fma"
#else
#define TLD_TARGET "avx2,fma,avx512f,avx512vl,avx512dq,avx512bw,avx512bf16"
#endif
#include "cpu/kernels/target.h"

namespace tld {
namespace {

constexpr int kVectorBytes = 64;
constexpr int kKernelRows = 8;  // As for AVX-512.

#include "cpu/kernels/all.h"

// VDPBF16PS: a word holds two bfloat16 terms. Products are exact, each addition rounds, and subnormals are flushed.
struct PairedBFloat16 {
  using Word = uint32_t;
  using Real = float;
  static constexpr int kTerms = 2;

  static inline void store(Word* word, int term, double value) {
    const float narrow = static_cast<float>(value);
    uint32_t bits;
    memcpy(&bits, &narrow, sizeof bits);
    *word = term ? *word | bits : bits >> 16;
  }

  // The words of two terms that are bfloat16 values already.
  static inline Vector<Word> joined(Vector<float> first, Vector<float> second) {
    return (Vector<Word>)first >> 16 | ((Vector<Word>)second & 0xffff0000u);
  }

  static inline double load(Word word, int term) { return float_of(term ? word & 0xffff0000u : word << 16); }

  static inline Vector<float> accumulate(Vector<float> sum, Vector<Word> a, Vector<Word> b) {
#ifdef TLD_EMULATE_AVX512
    sum += (Vector<float>)(a & 0xffff0000u) * (Vector<float>)(b & 0xffff0000u);
    return sum + (Vector<float>)(a << 16) * (Vector<float>)(b << 16);
#else
    asm volatile("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));  // named, as in `Plain`
    return sum;
#endif
  }
};

}  // namespace

const Kernels kAvx512Bf16 = table<PairedBFloat16>("avx512_bf16");

}  // namespace tld

TLD_END_TARGET
#endif

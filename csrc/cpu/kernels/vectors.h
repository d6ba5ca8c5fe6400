// Vectors, and the few instructions that differ by processor.

template <class T, int kCount>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kCount * sizeof(T))));
};
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T, int kCount = kLanes<T>>
using Vector = typename VectorOf<T, kCount>::Type;

template <class V, class T>
inline V load(const T* from) {
  V value;
  memcpy(&value, from, sizeof value);
  return value;
}

template <class V, class T>
inline void store(T* to, V value) {
  memcpy(to, &value, sizeof value);
}

inline float float_of(uint32_t bits) { return load<float>(&bits); }

struct BFloat16 {
  uint16_t bits;
  inline operator float() const { return float_of(uint32_t{bits} << 16); }
};

template <class T>
inline T total(Vector<T> vector) {
  T sum = 0;
  for (int lane = 0; lane < kLanes<T>; ++lane) sum += vector[lane];
  return sum;
}

// GCC's own conversion goes by halves.
template <int kCount>
inline Vector<double, kCount> widened(Vector<float, kCount> x) {
#ifdef TLD_X86
  if constexpr (kCount == 4) return _mm256_cvtps_pd(x);
#ifndef TLD_EMULATE_AVX512
  if constexpr (kCount == 8) return _mm512_cvtps_pd(x);
#endif
#else
  if constexpr (kCount == 2) return vcvt_f64_f32(x);
#endif
  return __builtin_convertvector(x, Vector<double, kCount>);
}

// So many entries, converted.
template <class To, int kCount = kLanes<To>, class From>
inline Vector<To, kCount> load_as(const From* from) {
  if constexpr (std::is_same_v<From, BFloat16>) {
    const auto bits = __builtin_convertvector((load<Vector<uint16_t, kCount>>(from)), Vector<uint32_t, kCount>) << 16;
    return load_as<To, kCount>(reinterpret_cast<const float*>(&bits));
  } else if constexpr (sizeof(To) > sizeof(From)) {
    return widened<kCount>(load<Vector<float, kCount>>(from));
  } else {
    return __builtin_convertvector((load<Vector<From, kCount>>(from)), Vector<To, kCount>);
  }
}

// sum + a b, with one rounding.
template <class T>
inline Vector<T> multiply_add(Vector<T> sum, Vector<T> a, Vector<T> b) {
#if defined(TLD_NEON)
  if constexpr (sizeof(T) == 4) return vfmaq_f32(sum, a, b);
  if constexpr (sizeof(T) == 8) return vfmaq_f64(sum, a, b);
#elif defined(TLD_EMULATE_AVX512)
  return sum + a * b;
#else
  // Named, so that the sums stay in their registers. Left alone, the compiler shuffles and spills them.
  if constexpr (sizeof(T) == 4) asm volatile("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  if constexpr (sizeof(T) == 8) asm volatile("vfmadd231pd %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
#endif
}

// Correctly rounded.
template <class V>
inline V root(V x) {
  constexpr bool wide = sizeof(x[0]) == 8;
#ifdef TLD_NEON
  if constexpr (wide) return vsqrtq_f64(x);
  if constexpr (!wide) return vsqrtq_f32(x);
#else
  if constexpr (sizeof(V) == 32 && wide) return _mm256_sqrt_pd(x);
  if constexpr (sizeof(V) == 32 && !wide) return _mm256_sqrt_ps(x);
#ifndef TLD_EMULATE_AVX512
  if constexpr (sizeof(V) == 64 && wide) return _mm512_sqrt_pd(x);
  if constexpr (sizeof(V) == 64 && !wide) return _mm512_sqrt_ps(x);
#endif
  for (unsigned lane = 0; lane < sizeof(V) / sizeof(x[0]); ++lane) x[lane] = sqrt(x[lane]);
  return x;
#endif
}

// Subnormal operands slow some processors a hundredfold. What flushing them loses is allowed for in ops/rounding.py.
#ifdef TLD_NEON
struct FlushSubnormals {
  static constexpr uint64_t kFlushToZero = 1 << 24;  // for operands and results alike
  uint64_t saved;
  inline FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved));
    asm volatile("msr fpcr, %0" : : "r"(saved | kFlushToZero) : "memory");
  }
  inline ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved) : "memory"); }
};
#else
struct FlushSubnormals {
  const unsigned saved = _mm_getcsr();
  inline FlushSubnormals() { _mm_setcsr(saved | 0x8040); }
  inline ~FlushSubnormals() { _mm_setcsr(saved); }
};
#endif

#if defined(__clang__) || __GNUC__ >= 12
#define TLD_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define TLD_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a == b){__VA_ARGS__})
#endif

// Transposes a square of vectors: it swaps the corners of side kSide, and then the corners within those.
template <int kSide, class V, int... kLane>
inline __attribute__((always_inline)) void transpose(V* rows, std::integer_sequence<int, kLane...> lanes) {
  constexpr int count = sizeof...(kLane);
#pragma GCC unroll 16
  for (int i = 0; i < count; ++i) {
    if (i & kSide) continue;
    const V upper = rows[i], lower = rows[i + kSide];
    rows[i] = TLD_SHUFFLE(upper, lower, (kLane & kSide ? count + kLane - kSide : kLane)...);
    rows[i + kSide] = TLD_SHUFFLE(upper, lower, (kLane & kSide ? count + kLane : kLane + kSide)...);
  }
  if constexpr (kSide > 1) transpose<kSide / 2>(rows, lanes);
}

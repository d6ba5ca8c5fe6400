// The register-blocked product of packed panels.
//
// A panel holds kPanel rows of an operand, step by step along the summed index. Both operands have that one layout,
// so a squaring packs its matrix once.

// Ordinary fused multiply-adds, one term to a word.
template <class T>
struct Plain {
  using Word = T;
  using Real = T;
  static constexpr int kTerms = 1;
  static inline void store(Word* word, int, double value) { *word = static_cast<T>(value); }
  static inline double load(Word word, int) { return word; }
  static inline Vector<T> accumulate(Vector<T> sum, Vector<T> a, Vector<T> b) { return multiply_add<T>(sum, a, b); }
};

template <class Real>
constexpr int kPanel = 3 * kLanes<Real>;

// A tile of sums and its operands' current runs share a 512 KiB second-level cache.
template <class Real>
constexpr int kTile = sizeof(Real) == 4 ? 192 : 144;

// Adds one run to kKernelRows rows of kVectors vectors of sums, and fetches its share of the panel at `ahead`.
template <class Mode, int kVectors, class Word = typename Mode::Word, class Real = typename Mode::Real>
inline __attribute__((always_inline)) void microkernel(const Word* a, const Word* b, int steps, Real* sums,
                                                       const Word* ahead) {
  constexpr int lanes = kLanes<Real>, width = kPanel<Real>;
  Vector<Real> run[kKernelRows][kVectors] = {};
  const auto step = [&](int k) __attribute__((always_inline)) {
    Vector<Word> right[kVectors];
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) right[v] = load<Vector<Word>>(b + k * width + v * lanes);
#pragma GCC unroll 8
    for (int r = 0; r < kKernelRows; ++r) {
      const Vector<Word> left = a[k * width + r] - Vector<Word>{};
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) run[r][v] = Mode::accumulate(run[r][v], left, right[v]);
    }
  };
  for (int r = 0; r < kKernelRows; ++r) {
    for (int j = 0; j < kVectors * lanes; j += 64 / sizeof(Real)) __builtin_prefetch(sums + r * kTile<Real> + j);
  }
  for (; steps >= 4; steps -= 4, a += 4 * width, b += 4 * width, ahead += 4 * kKernelRows) {
    for (unsigned word = 0; word < 4 * kKernelRows; word += 64 / sizeof(Word)) __builtin_prefetch(ahead + word);
    step(0), step(1), step(2), step(3);
  }
  for (; steps > 0; --steps, a += width, b += width) step(0);
#pragma GCC unroll 8
  for (int r = 0; r < kKernelRows; ++r) {
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) {
      Real* sum = sums + r * kTile<Real> + v * lanes;
      store(sum, load<Vector<Real>>(sum) + run[r][v]);
    }
  }
}

// The operands of one tile: `rows` and `cols` rows, in panels of `steps` steps.
template <class Word>
struct TileOperands {
  const Word *a, *b;
  int64_t rows, cols, steps;
  bool diagonal;      // skip the blocks above the diagonal
  int64_t first_row;  // row i of `a` is zero before step first_row + i
  bool adds = false;  // to the sums that are there
};

constexpr int64_t kNoZeros = INT64_MIN / 2;

template <class Mode, class Word = typename Mode::Word, class Real = typename Mode::Real>
__attribute__((noinline)) void multiply_tile(const TileOperands<Word>& in, Real* sums) {
  constexpr int width = kPanel<Real>, run = kRun / Mode::kTerms;
  const FlushSubnormals flush;
  for (int64_t i = 0; !in.adds && i < round_up(in.rows, kBlock); ++i) {
    memset(sums + i * kTile<Real>, 0, round_up(in.cols, kBlock) * sizeof(Real));
  }
  for (int64_t k = 0; k < in.steps; k += run) {
    const int64_t end = smaller(k + run, in.steps);
    const int64_t rows = smaller(in.rows, end - in.first_row);
    for (int64_t j = 0; j < in.cols; j += width) {
      const Word* b = in.b + j * in.steps + k * width;
      const Word* next_b = j + width < in.cols ? b + width * in.steps : in.b + end * width;
      for (int64_t i = in.diagonal ? j : 0; i < rows; i += width) {
        const Word* a = in.a + i * in.steps + k * width;
        const Word* ahead = i + width < rows ? a + width * in.steps : next_b;
        for (int r = 0; r < width && i + r < rows; r += kKernelRows) {
          // Whole vectors past the last column, or above the diagonal, are left out.
          const int64_t cols = (in.diagonal ? smaller(in.cols, i + r + kKernelRows) : in.cols) - j;
          Real* corner = sums + (i + r) * kTile<Real> + j;
          if (cols > 2 * kLanes<Real>) {
            microkernel<Mode, 3>(a + r, b, end - k, corner, ahead + r * run);
          } else if (cols > kLanes<Real>) {
            microkernel<Mode, 2>(a + r, b, end - k, corner, ahead + r * run);
          } else {
            microkernel<Mode, 1>(a + r, b, end - k, corner, ahead + r * run);
          }
        }
      }
    }
  }
}

// Float32 multiply-adds on registers alone, on every thread, so that benchmarks can find the peak. Returns the flops.
double spin(int64_t rounds) {
  constexpr int chains = 3 * kKernelRows;
  parallel(thread_count(), [&](int64_t thread) {
    Vector<float> sums[chains];
    for (int i = 0; i < chains; ++i) sums[i] = Vector<float>{} + static_cast<float>(thread + i);
    for (int64_t round = 0; round < rounds; ++round) {
#pragma GCC unroll 24
      for (int i = 0; i < chains; ++i) sums[i] = sums[i] * 0.5f + 1.0f;
    }
    for (int i = 1; i < chains; ++i) sums[0] += sums[i];
    [[maybe_unused]] volatile float kept = total<float>(sums[0]);
  });
  return 2.0 * rounds * chains * kLanes<float> * thread_count();
}

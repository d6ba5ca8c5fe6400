// Blocks of the RBF and Matern kernels, and their gradients. `KernelTable` in common/stationary.h defines the kernels.
//
// Distances come from the points' own differences, so nothing cancels. Every entry takes the same instructions, so its
// bits depend neither on the block that it is in nor on which way round it is asked for.

template <class Real>
struct alignas(64) Entries {
  Real at[kBlock * kBlock];
};

// Up to kBlock points, a dimension to a row. Spare places repeat the first point.
template <class Real>
inline void pack_points(const double* points, int64_t count, int64_t d, Real* packed) {
  for (int64_t k = 0; k < d; ++k) {
    for (int64_t j = 0; j < kBlock; ++j) packed[k * kBlock + j] = points[(j < count ? j : 0) * d + k];
  }
}

template <bool kUnitScales, class Real>
inline void squared_distances(const Real* down, const Real* across, const double* inverses, int64_t d, int64_t rows,
                              Real* out) {
  constexpr int lanes = kLanes<Real>;
  for (int64_t i = 0; i < rows; i += 2) {
    for (int j = 0; j < kBlock; j += 3 * lanes) {
      Vector<Real> sums[2][3] = {};
      for (int64_t k = 0; k < d; ++k) {
        const Real inverse = kUnitScales ? 1 : inverses[k];
#pragma GCC unroll 6
        for (int v = 0; v < 6; ++v) {
          const Vector<Real> column = load<Vector<Real>>(across + k * kBlock + j + v % 3 * lanes);
          const Vector<Real> z = (down[k * kBlock + i + v / 3] - column) * inverse;
          sums[v / 3][v % 3] += z * z;
        }
      }
#pragma GCC unroll 6
      for (int v = 0; v < 6; ++v) store(out + (i + v / 3) * kBlock + j + v % 3 * lanes, sums[v / 3][v % 3]);
    }
  }
}

// Where the power of two in exp(-t) has an exponent field of 0, so that the result is exactly 0.
template <class Real>
constexpr Real kFar = sizeof(Real) == 8 ? 709.09 : 88.03;
// The vectors that go through the exponential side by side, since each of its steps waits for the last.
constexpr int kAbreast = 3;
#define TLD_EACH(v) _Pragma("GCC unroll 3") for (int v = 0; v < kAbreast; ++v)

// exp(-t) for 0 <= t <= kFar, to a few roundings. A NaN stays one.
template <class Real>
inline __attribute__((always_inline)) void decay(const Real* t, Vector<Real> (&e)[kAbreast]) {
  constexpr bool wide = sizeof(Real) == 8;
  using Bits = Vector<std::conditional_t<wide, uint64_t, uint32_t>>;
  // Adding this leaves the nearest integer in the low bits, with the exponent's bias.
  constexpr Real shift = wide ? 0x1.8p52 + 1023 : 0x1.8p23 + 127;
  // Log 2 comes in two parts, and the first has so few bits that its product is exact.
  constexpr Real head = wide ? 0x1.62e42feep-1 : 0x1.62e4p-1, tail = wide ? 0x1.a39ef35793c76p-33 : 0x1.7f7d1cp-20;
  // 1 + r + r^2 q(r), where q is Chebyshev's interpolant on |r| <= 0.347. Both are within a fifth of a rounding.
  constexpr double of_double[] = {1,
                                  1,
                                  0.5000000000000001,
                                  0.16666666666666669,
                                  0.04166666666662374,
                                  0.008333333333330032,
                                  0.0013888888917406447,
                                  0.00019841269863201828,
                                  2.4801520996825697e-05,
                                  2.7557268229963227e-06,
                                  2.76202305675069e-07,
                                  2.5100494788905042e-08};
  constexpr double of_float[] = {
      1, 1, 0.5, 0.16666576583158002, 0.041666554109346714, 0.008363246669753728, 0.0013926268052570573};
  const double* series = wide ? of_double : of_float;
  constexpr int degree = wide ? 11 : 6;
  Vector<Real> rounded[kAbreast], r[kAbreast];
  TLD_EACH(v) {
    const Vector<Real> x = load<Vector<Real>>(t + v * kLanes<Real>);
    rounded[v] = x * Real(-1.4426950408889634) + shift;
    const Vector<Real> k = rounded[v] - shift;
    r[v] = (k * -head - x) - k * tail;
    e[v] = r[v] * Real(series[degree]) + Real(series[degree - 1]);
  }
#pragma GCC unroll 12
  for (int power = degree - 2; power >= 0; --power) TLD_EACH(v) e[v] = e[v] * r[v] + Real(series[power]);
  TLD_EACH(v) e[v] *= (Vector<Real>)((Bits)rounded[v] << (wide ? 52 : 23));
}

// Turns squared distances s into gain k(s), and writes -2 dk/ds beside them if that is wanted.
template <int kSmoothness, bool kSlopes, class Real>
__attribute__((noinline)) void profile(Real* __restrict values, Real* __restrict slopes, int64_t count, Real gain) {
  constexpr int lanes = kLanes<Real>, step = kAbreast * lanes;
  const auto prepare = [&](int64_t j) __attribute__((always_inline)) {
    TLD_EACH(v) {
      const Vector<Real> s = load<Vector<Real>>(values + j + v * lanes), t = kSmoothness ? root(s) : s * Real(0.5);
      store(values + j + v * lanes, kFar<Real> < t ? Vector<Real>{} + kFar<Real> : t);
    }
  };
  prepare(0);
  for (int64_t j = 0; j < count; j += step) {
    if (j + step < count) prepare(j + step);  // The roots have a unit of their own, and run beside the series.
    Vector<Real> e[kAbreast];
    decay(values + j, e);
    TLD_EACH(v) {
      const Vector<Real> t = load<Vector<Real>>(values + j + v * lanes), once = t * e[v] + e[v];
      const Vector<Real> k = kSmoothness < 3 ? e[v] : kSmoothness == 3 ? once : once + t * t * Real(1. / 3) * e[v];
      store(values + j + v * lanes, k * gain);
      if (!kSlopes) continue;
      // The roughest kernel has a corner where two points meet. Its slope there is taken as 0.
      if (kSmoothness == 1) store(slopes + j + v * lanes, t == 0 ? Vector<Real>{} : e[v] / t);
      if (kSmoothness != 1) store(slopes + j + v * lanes, kSmoothness == 5 ? once * Real(1. / 3) : e[v]);
    }
  }
}

template <bool kSlopes, class Real>
inline void apply_profile(const double* term, int64_t rows, Real gain, Real* values, Real* slopes) {
  if (term[kSmoothnessOf] == 0) profile<0, kSlopes>(values, slopes, rows * kBlock, gain);
  if (term[kSmoothnessOf] == 1) profile<1, kSlopes>(values, slopes, rows * kBlock, gain);
  if (term[kSmoothnessOf] == 3) profile<3, kSlopes>(values, slopes, rows * kBlock, gain);
  if (term[kSmoothnessOf] == 5) profile<5, kSlopes>(values, slopes, rows * kBlock, gain);
}

inline bool all_inverses_are(const double* term, int64_t d, double inverse) {
  bool are_equal = true;
  for (int64_t k = 0; k < d; ++k) are_equal &= term[kInverseLengthscales + k] == inverse;
  return are_equal;
}

template <class Real>
inline void term_distances(const double* term, int64_t d, const Real* down, const Real* across, int64_t rows,
                           Real* out) {
  (all_inverses_are(term, d, 1)
       ? squared_distances<true, Real>
       : squared_distances<false, Real>)(down, across, term + kInverseLengthscales, d, rows, out);
}

// Whether there are two terms, and the second's squared distances are a multiple of the first's, which has lengthscales
// of 1. They are then found once. That takes as many roundings, and within these limits nothing overflows that would
// not have.
inline bool shares_distances(const KernelTable& table) {
  if (table.terms != 2 || !table.dimensions) return false;
  const double inverse = table.term(1)[kInverseLengthscales];
  return inverse > 0x1p-20 && inverse < 0x1p20 && all_inverses_are(table.term(0), table.dimensions, 1) &&
         all_inverses_are(table.term(1), table.dimensions, inverse);
}

template <class Real>
inline void rescale_distances(const KernelTable& table, const Real* of_first, int64_t rows, Real* of_second) {
  const Real gain = table.term(1)[kInverseLengthscales] * table.term(1)[kInverseLengthscales];
  for (int64_t i = 0; i < rows * kBlock; ++i) of_second[i] = gain * of_first[i];
}

// The first `rows` rows of a block, between packed points.
template <class Real>
__attribute__((noinline)) void kernel_block(const KernelTable& table, const Real* down, const Real* across,
                                            int64_t rows, Real* out) {
  Entries<Real> other;
  const bool is_shared = shares_distances(table);
  for (int64_t t = 0; t < table.terms; ++t) {
    const double* term = table.term(t);
    Real* values = t ? other.at : out;
    if (!is_shared || !t) term_distances(term, table.dimensions, down, across, rows, values);
    if (is_shared && !t) rescale_distances(table, out, rows, other.at);
    apply_profile<false, Real>(term, rows, term[kScaleOf], values, nullptr);
    for (int64_t i = 0; t && i < rows * kBlock; ++i) out[i] += other.at[i];
  }
}

// Where a block's gradients are added. The points' may both be null.
struct BlockGradients {
  double *of_table, *of_down, *of_across;
};

template <bool kPoints>
inline double reduce_dimension(const double* down, const double* across, const double* g, int64_t rows, double* by_row,
                               double* by_column) {
  constexpr int lanes = kLanes<double>;
  Vector<double> squares[kAbreast] = {}, row_sums[kBlock];
  for (int j = 0; j < kBlock; j += kAbreast * lanes) {
    Vector<double> column[kAbreast], sums[kAbreast] = {};
    TLD_EACH(v) column[v] = load<Vector<double>>(across + j + v * lanes);
    for (int64_t i = 0; i < rows; ++i) {
      Vector<double> term[kAbreast];
      TLD_EACH(v) {
        const Vector<double> gap = down[i] - column[v];
        term[v] = gap * load<Vector<double>>(g + i * kBlock + j + v * lanes);
        squares[v] += term[v] * gap;
        if (kPoints) sums[v] += term[v];
      }
      if (kPoints) row_sums[i] = (j ? row_sums[i] : Vector<double>{}) + (term[0] + term[1] + term[2]);
    }
    if (kPoints) TLD_EACH(v) store(by_column + j + v * lanes, sums[v]);
  }
  for (int64_t i = 0; kPoints && i < rows; ++i) by_row[i] = total<double>(row_sums[i]);
  return total<double>(squares[0] + squares[1] + squares[2]);
}

// Adds the gradients of gain sum(weights * block). The weights are zero past `cols`.
__attribute__((noinline)) void block_gradients(const KernelTable& table, const double* down, const double* across,
                                               int64_t rows, int64_t cols, const double* weights, double gain,
                                               BlockGradients out) {
  constexpr int lanes = kLanes<double>;
  const int64_t d = table.dimensions;
  Block first, second, slopes;
  const bool is_shared = shares_distances(table);
  for (int64_t t = 0; t < table.terms; ++t) {
    const double* term = table.term(t);
    double *of_term = out.of_table + (term - table.numbers), by_row[kBlock], by_column[kBlock];
    Block& values = t ? second : first;
    if (!is_shared || !t) term_distances(term, d, down, across, rows, values.at);
    if (is_shared && !t) rescale_distances(table, first.at, rows, second.at);
    apply_profile<true>(term, rows, 1.0, values.at, slopes.at);
    Vector<double> plain[kAbreast] = {};
    for (int64_t j = 0; j < rows * kBlock; j += kAbreast * lanes) {
      TLD_EACH(v) {
        const Vector<double> weight = load<Vector<double>>(weights + j + v * lanes);
        plain[v] += weight * load<Vector<double>>(values.at + j + v * lanes);
        store(slopes.at + j + v * lanes, weight * load<Vector<double>>(slopes.at + j + v * lanes));
      }
    }
    of_term[kScaleOf] += gain * total<double>(plain[0] + plain[1] + plain[2]);
    for (int64_t k = 0; k < d; ++k) {
      const double inverse = term[kInverseLengthscales + k], pull = gain * term[kScaleOf] * inverse;
      const auto reduce = out.of_down ? reduce_dimension<true> : reduce_dimension<false>;
      of_term[kInverseLengthscales + k] -=
          pull * reduce(down + k * kBlock, across + k * kBlock, slopes.at, rows, by_row, by_column);
      for (int64_t i = 0; out.of_down && i < rows; ++i) out.of_down[i * d + k] -= pull * by_row[i] * inverse;
      for (int64_t j = 0; out.of_down && j < cols; ++j) out.of_across[j * d + k] += pull * by_column[j] * inverse;
    }
  }
}
#undef TLD_EACH

// `SymmetricProduct`: the `square` op, and the gradients of the ops. No bound reads these, so they skip the passes in
// float64 that take more than half of a small matrix's time in product.h.

// From this size on, the threads share one matrix. Under it, waking them took longer than they saved on Zen 4.
constexpr int64_t kLeastSharedSide = 120;

// Rounds numbers of magnitude below 1 to a half precision, with ties to even.
inline Vector<float> rounded_to(Vector<float> x, Format format) {
  const Vector<float> binade = (Vector<float>)((Vector<int32_t>)x & 0x7f800000);
  const Vector<float> least = static_cast<float>(format.least_normal) - Vector<float>{};
  const Vector<float> magic = (binade > least ? binade : least) * static_cast<float>(3 << (23 - format.bits));
  return (x + magic) - magic;
}

// The symmetric part of a matrix, over a power of two, as its diagonal and as panels of the rest. By symmetry, a term
// of a panel is a piece of a row.
template <class Mode, class Real = typename Mode::Real, class Word = typename Mode::Word>
class SymmetricOperand {
 public:
  static constexpr int kWidth = kPanel<Real>;
  double scale = 1;

  inline SymmetricOperand(int64_t n, Precision precision)
      : n_(n),
        side_(round_up(n, kWidth)),
        precision_(precision),
        buffer_(side_ * (n + 1 + is_rounded() * steps()) * sizeof(Real)),
        diagonal_(static_cast<Real*>(buffer_.data())),
        entries_(diagonal_ + side_),
        words_(reinterpret_cast<Word*>(entries_ + is_rounded() * side_ * n)) {}

  inline int64_t steps() const { return divide_up(n_, Mode::kTerms); }
  inline const Word* rows_from(int64_t row) const { return words_ + row * steps(); }
  inline const Real* diagonal() const { return diagonal_; }
  // Before any rounding to half precision.
  inline Real* entries(int64_t row, int64_t col) const {
    return entries_ + col / kWidth * kWidth * n_ + row * kWidth + col % kWidth;
  }

  inline void fill(View a) {
    scale = scale_above(largest_entry(a, n_));
    const bool is_narrow = sizeof(Real) == 4 && !a.is_double && scale > 0x1p-120 && scale < 0x1p120;
    parallel_if(n_ >= kLeastSharedSide, side_ / kWidth, [&](int64_t panel) {
      is_narrow ? fill_panel<Real>(a, panel * kWidth) : fill_panel<double>(a, panel * kWidth);
      if constexpr (sizeof(Real) == 4) {
        if (is_rounded()) round_panel(panel * kWidth);
      }
    });
  }

 private:
  inline bool is_rounded() const { return precision_ == Precision::kFloat16 || precision_ == Precision::kBFloat16; }
  // The columns that a product reads: whole vectors, and whole groups of the microkernel's rows.
  inline int64_t used_from(int64_t col) const {
    return smaller(kWidth, round_up(round_up(n_ - col, kKernelRows), kLanes<Real>));
  }

  template <class Wide>
  inline void fill_panel(View a, int64_t col) {
    constexpr int lanes = kLanes<Wide>;
    const int64_t cols = smaller(kWidth, n_ - col), used = used_from(col);
    const Wide half = 0.5 / scale;
    alignas(64) Wide own[kBlock * kWidth], turned[kBlock * kWidth];
    for (int64_t k = 0; cols < used && k < smaller(kBlock, n_); ++k) {
      for (int64_t j = cols / lanes * lanes; j < used; j += lanes) {
        store(own + k * kWidth + j, Vector<Wide>{}), store(turned + k * kWidth + j, Vector<Wide>{});
      }
    }
    for (int64_t row = 0; row < n_; row += kBlock) {
      const int64_t rows = smaller(kBlock, n_ - row);
      prefetch_block(a, n_, row + kBlock, col);
      copy_view(from(a, row, col), rows, cols, own, kWidth);
      copy_view(from(transposed(a), row, col), rows, cols, turned, kWidth);
      for (int64_t k = 0; k < rows; ++k) {
        for (int64_t j = 0; j < used; j += lanes) {
          const Vector<Wide> x =
              half * load<Vector<Wide>>(own + k * kWidth + j) + half * load<Vector<Wide>>(turned + k * kWidth + j);
          store(entries(row + k, col) + j, __builtin_convertvector(x, Vector<Real, lanes>));
        }
      }
    }
    for (int64_t j = col; j < col + used; ++j) diagonal_[j] = j < n_ ? std::exchange(*entries(j, j), 0) : 0;
  }

  inline void round_panel(int64_t col) {
    const Format format = format_of(precision_);
    for (int64_t k = 0; k < n_; k += Mode::kTerms) {
      Word* words = words_ + col * steps() + k / Mode::kTerms * kWidth;
      for (int64_t j = 0; j < used_from(col); j += kLanes<Real>) {
        const auto term = [&](int64_t row) {
          return row < n_ ? rounded_to(load<Vector<Real>>(entries(row, col) + j), format) : Vector<Real>{};
        };
        if constexpr (Mode::kTerms == 1) store(words + j, term(k));
        if constexpr (Mode::kTerms == 2) store(words + j, Mode::joined(term(k), term(k + 1)));
      }
    }
  }

  const int64_t n_, side_;
  const Precision precision_;
  const Buffer buffer_;
  Real *const diagonal_, *const entries_;
  Word* const words_;
};

// out = (of_product P + of_right B + of_identity I) first second, where P is A B, or A B + B A.
template <class Real>
struct Combination {
  Real of_product = 1, of_right = 0, of_identity = 0, first = 1, second = 1;
  bool has_both_orders = false;

  // The product of these may lie outside Real's range, though the result does not.
  inline void scale_by(double a, double b) {
    if (sizeof(Real) == 4) {
      const double gain = a * b > 0x1p250 ? 0x1p250 : a * b;
      b = gain > 0x1p100 ? 0x1p125 : gain < 0x1p-100 ? 0x1p-125 : 1, a = gain / b;
    }
    first = a, second = b;
  }
};

// Adds the diagonals' share to a block of sums, and stores the block and its transpose.
template <class Mode, class Real = typename Mode::Real>
inline void finish_symmetric_block(const SymmetricOperand<Mode>& a, const SymmetricOperand<Mode>& b,
                                   const Combination<Real>& c, Real* sums, int64_t n, int64_t row, int64_t col,
                                   Real* out) {
  using Lanes = Vector<Real>;
  constexpr int tile = kTile<Real>;
  const int64_t rows = smaller(kBlock, n - row), cols = smaller(kBlock, n - col);
  for (int64_t i = 0; i < rows; ++i) {
    const Real down_a = a.diagonal()[row + i], down_b = b.diagonal()[row + i];
    Real* line = sums + i * tile;
    const Real on_diagonal = row == col ? line[i] + down_a * down_b * (1 + c.has_both_orders) : 0;
    for (int64_t j = 0; j < (row == col ? i : cols); j += kLanes<Real>) {
      const Lanes x = load<Lanes>(a.entries(row + i, col + j)), y = load<Lanes>(b.entries(row + i, col + j));
      Lanes share = down_a * y + x * load<Lanes>(b.diagonal() + col + j);
      if (c.has_both_orders) share += down_b * x + y * load<Lanes>(a.diagonal() + col + j);
      store(line + j, (c.of_product * (load<Lanes>(line + j) + share) + c.of_right * y) * c.first * c.second);
    }
    if (row == col) line[i] = (c.of_product * on_diagonal + c.of_right * down_b + c.of_identity) * c.first * c.second;
  }
  copy_block(sums, 1, tile, cols, rows, out + col * n + row, n);
  if (row != col) return copy_block(sums, tile, 1, rows, cols, out + row * n + col, n);
  for (int64_t i = 0; i < rows; ++i) memcpy(out + (row + i) * n + col, sums + i * tile, i * sizeof(Real));
}

template <class Mode, class Real = typename Mode::Real>
void multiply_symmetric(const SymmetricOperand<Mode>& a, const SymmetricOperand<Mode>& b, const Combination<Real>& c,
                        int64_t n, Real* out) {
  constexpr int tile = kTile<Real>;
  // Whole tiles would share a small product unevenly among the threads. No sum depends on the side.
  const int64_t threads = n < kLeastSharedSide ? 1 : thread_count();
  int64_t side = tile;
  while (threads > 1 && side > kBlock && n * n < 8 * threads * side * side) side -= kBlock;
  parallel_if(n >= kLeastSharedSide, triangle_count(divide_up(n, side)), [&](int64_t index) {
    int64_t row = 0, col = 0;
    if (index) triangle_tile(index, &row, &col);
    row *= side, col *= side;
    const int64_t rows = smaller(side, n - row), cols = smaller(side, n - col);
    alignas(64) Real sums[tile * tile];
    multiply_tile<Mode>({a.rows_from(row), b.rows_from(col), rows, cols, a.steps(), row == col, kNoZeros}, sums);
    if (c.has_both_orders) {
      multiply_tile<Mode>({b.rows_from(row), a.rows_from(col), rows, cols, a.steps(), row == col, kNoZeros, true},
                          sums);
    }
    for (int64_t i = 0; i < rows; i += kBlock) {
      for (int64_t j = 0; j < cols && col + j <= row + i; j += kBlock) {
        finish_symmetric_block(a, b, c, sums + i * tile + j, n, row + i, col + j, out);
      }
    }
  });
}

// By Horner's rule. What is stored on the way is divided by `unit`, so that high powers cannot overflow.
template <class Mode, class Real = typename Mode::Real>
void evaluate_polynomial(const SymmetricProduct& job, const double* coefficients, const SymmetricOperand<Mode>& a,
                         Real* out) {
  std::optional<SymmetricOperand<Mode>> earlier;
  double unit = coefficients[job.degree];
  for (int64_t k = job.degree - 2; k >= 0; --k) {
    const bool is_first = k == job.degree - 2;
    if (!is_first && !earlier) earlier.emplace(job.n, job.precision);
    if (!is_first) earlier->fill({out, sizeof(Real) == 8, 0, job.n, 1});
    const SymmetricOperand<Mode>& left = is_first ? a : *earlier;
    const double of_product = unit * left.scale * a.scale, of_right = is_first ? coefficients[k + 1] * a.scale : 0;
    unit = fabs(of_product) + fabs(of_right) + fabs(coefficients[k]);
    const auto share = [&](double x) { return static_cast<Real>(unit == 0 ? 0 : x / unit); };
    Combination<Real> c{share(of_product), share(of_right), share(coefficients[k])};
    if (k == 0) c.scale_by(unit, 1);
    multiply_symmetric(left, a, c, job.n, out);
  }
}

template <class Mode, class Real = typename Mode::Real>
void symmetric_product_in(const SymmetricProduct& job) {
  for_each_matrix(job.batch, job.n, [&](int64_t item) {
    Real* out = static_cast<Real*>(job.out) + item * job.n * job.n;
    SymmetricOperand<Mode> a(job.n, job.precision);
    a.fill(item_of(job.a, item));
    if (job.coefficients) return evaluate_polynomial(job, job.coefficients + item * (job.degree + 1), a, out);
    std::optional<SymmetricOperand<Mode>> other;
    if (job.b.data) other.emplace(job.n, job.precision).fill(item_of(job.b, item));
    const SymmetricOperand<Mode>& b = other ? *other : a;
    Combination<Real> c;
    c.scale_by(a.scale, b.scale), c.has_both_orders = other.has_value();
    multiply_symmetric(a, b, c, job.n, out);
  });
}

template <class BFloat16Mode>
void symmetric_product(const SymmetricProduct& job) {
  if (job.precision == Precision::kFloat64) return symmetric_product_in<Plain<double>>(job);
  job.precision == Precision::kBFloat16 ? symmetric_product_in<BFloat16Mode>(job)
                                        : symmetric_product_in<Plain<float>>(job);
}

// The symmetric product: one triangle of tiles, with the epilogue applied while each tile is in cache.

// Adds the diagonals' share to a block of sums, takes its traces, and stores alpha A + beta A B.
template <class Mode, class Real = typename Mode::Real>
inline void finish_block(const Product& job, int64_t item, const PackedOperand<Mode>& left,
                         const PackedOperand<Mode>& right, const Real* sums, int64_t row, int64_t col,
                         CarefulSum* cross, CarefulSum* square) {
  const int64_t n = job.n;
  Block a, other, ab;
  left.read(item_of(job.a, item), row, col, &a);
  if (job.b.data) right.read(item_of(job.b, item), row, col, &other);
  const Block& b = job.b.data ? other : a;
  const double *down = left.diagonal() + row, *across = right.diagonal() + col;
  for (int i = 0; i < kBlock; ++i) {
    for (int j = 0; j < kBlock; ++j) {
      const int at = i * kBlock + j;
      ab.at[at] = sums[i * kTile<Real> + j] + (down[i] * b.at[at] + a.at[at] * across[j]);
    }
  }
  if (row == col) {
    for (int i = 0; i < kBlock; ++i) ab.at[i * kBlock + i] = sums[i * kTile<Real> + i] + down[i] * across[i];
    mirror_block(ab.at);
  }
  const double weight = row == col ? 1 : 2;
  cross->add(weight * dot(a, ab));
  square->add(weight * dot(ab, ab));
  if (!job.out) return;
  if (!job.normalise) {
    const double beta = job.beta * right.scale;
    for (int i = 0; i < kBlock * kBlock; ++i) ab.at[i] = (job.alpha * a.at[i] + beta * ab.at[i]) * left.scale;
  }
  write_mirrored(ab.at, kBlock, item_of({job.out, sizeof(Real) == 8, n * n, n, 1}, item), n, row, col);
}

template <class Mode, class Real = typename Mode::Real>
void multiply_one(const Product& job, int64_t item) {
  constexpr int tile = kTile<Real>;
  const int64_t n = job.n;
  double* sums = job.sums + item * kSums;
  PackedOperand<Mode> left(n, job.multiply), second(n, job.b.data != nullptr);
  if (job.b.data) second.fill(item_of(job.b, item), job, sums);
  left.fill(item_of(job.a, item), job, sums);
  const PackedOperand<Mode>& right = job.b.data ? second : left;
  sums[kScaleA] = left.scale, sums[kScaleB] = right.scale;
  if (!job.multiply) return;

  const int64_t tiles = triangle_count(divide_up(n, tile));
  const Buffer buffer(2 * tiles * sizeof(double));
  double* partial = static_cast<double*>(buffer.data());
  parallel(tiles, [&](int64_t index) {
    CarefulSum cross, square;
    for_each_block_of_tile(left, right, index, [&](const Real* products, int64_t row, int64_t col) {
      finish_block(job, item, left, right, products, row, col, &cross, &square);
    });
    partial[2 * index] = cross.value(), partial[2 * index + 1] = square.value();
  });
  sums[kCross] = sum_strided(partial, tiles, 2);
  sums[kSquare] = sum_strided(partial + 1, tiles, 2);
}

// The symmetric part of a tiny matrix over its scale, in rows that are padded with zeros.
struct TinyOperand {
  const double scale;
  alignas(64) double at[kTiny][kTiny] = {};

  inline TinyOperand(View a, int64_t n) : scale(scale_of(a, n)) {
    const double half = 0.5 / scale;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j <= i; ++j) at[i][j] = at[j][i] = half * entry(a, i, j) + half * entry(a, j, i);
    }
  }

  static inline double scale_of(View a, int64_t n) {
    double largest = 0;
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j < n; ++j) largest = fabs(entry(a, i, j)) > largest ? fabs(entry(a, i, j)) : largest;
    }
    return scale_above(largest);
  }
};

// Does as `multiply_one`, whose packing would take longer than this work. It sums in float64.
template <class Real>
void multiply_tiny(const Product& job, int64_t item) {
  const int64_t n = job.n;
  const TinyOperand a(item_of(job.a, item), n);
  std::optional<TinyOperand> other;
  const TinyOperand& b = job.b.data ? other.emplace(item_of(job.b, item), n) : a;
  Real* out = job.out ? static_cast<Real*>(job.out) + item * n * n : nullptr;
  double trace = 0, norm = 0, cross = 0, square = 0;
  for (int64_t i = 0; i < n; ++i) {
    double ab[kTiny] = {};
    for (int64_t k = 0; k < n; ++k) {
      for (int j = 0; j < kTiny; ++j) ab[j] += a.at[i][k] * b.at[k][j];
    }
    trace += a.at[i][i];
    for (int64_t j = 0; j <= i; ++j) {
      const double weight = i == j ? 1 : 2, x = a.at[i][j];
      norm += weight * x * x, cross += weight * x * ab[j], square += weight * ab[j] * ab[j];
      if (out)
        out[i * n + j] = out[j * n + i] =
            job.normalise ? ab[j] : (job.alpha * x + job.beta * b.scale * ab[j]) * a.scale;
    }
  }
  const double found[kSums] = {
      a.scale, b.scale, trace, norm, 0, 0, job.multiply ? cross : 0, job.multiply ? square : 0};
  memcpy(job.sums + item * kSums, found, sizeof found);
}

// Where the processor has no product for a half precision, the rounded operands are held in float32, which
// multiplies them exactly. A head and its tail then share one word.
template <class BFloat16Mode>
void product(const Product& job) {
  for_each_matrix(job.batch, job.n, [&](int64_t item) {
    if (job.n <= kTiny && job.precision == Precision::kFloat64) return multiply_tiny<double>(job, item);
    if (job.n <= kTiny && job.precision == Precision::kFloat32) return multiply_tiny<float>(job, item);
    if (job.precision == Precision::kFloat64) return multiply_one<Plain<double>>(job, item);
    if (job.precision == Precision::kBFloat16 && !job.split) return multiply_one<BFloat16Mode>(job, item);
    multiply_one<Plain<float>>(job, item);
  });
}

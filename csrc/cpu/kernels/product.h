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
    mirror_block(&ab);
  }
  const double weight = row == col ? 1 : 2;
  cross->add(weight * dot(a, ab));
  square->add(weight * dot(ab, ab));
  if (!job.out) return;
  if (!job.normalise) {
    const double beta = job.beta * right.scale;
    for (int i = 0; i < kBlock * kBlock; ++i) ab.at[i] = (job.alpha * a.at[i] + beta * ab.at[i]) * left.scale;
  }
  write_mirrored(&ab, item_of({job.out, sizeof(Real) == 8, n * n, n, 1}, item), n, row, col);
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

// Where the processor has no product for a half precision, the rounded operands are held in float32, which
// multiplies them exactly. A head and its tail then share one word.
template <class BFloat16Mode>
void product(const Product& job) {
  for_each_matrix(job.batch, job.n, [&](int64_t item) {
    if (job.precision == Precision::kFloat64) return multiply_one<Plain<double>>(job, item);
    if (job.precision == Precision::kBFloat16 && !job.split) return multiply_one<BFloat16Mode>(job, item);
    multiply_one<Plain<float>>(job, item);
  });
}

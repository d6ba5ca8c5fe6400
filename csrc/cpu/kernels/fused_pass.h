// Passes over a kernel matrix whose blocks never leave the first-level cache: its product with vectors, and the
// gradients of its sum under low-rank weights.

// Visits the lower triangle in rounds. The tiles of a round share no rows, so they add to their results directly, and
// in an order that does not depend on the threads. `fused_roundings` in ops/stationary.py follows this side.
inline int64_t fused_side(int64_t n) { return kBlock * smaller(12, divide_up(n, 32 * kBlock)); }

template <class Visit>
inline void in_rounds(int64_t n, const Visit& visit) {
  const int64_t side = fused_side(n), count = divide_up(n, side);
  for (int64_t round = 0; round < count; ++round) {
    parallel(count, [&](int64_t i) {
      const FlushSubnormals flush;
      if (const int64_t j = (round + count - i) % count; j <= i) visit(i * side, j * side, side);
    });
  }
}

// All the points, block by block.
template <class Real>
struct PackedPoints {
  const int64_t d;
  const Buffer buffer;

  inline PackedPoints(const double* points, int64_t n, int64_t d) : d(d), buffer((n + kBlock) * d * sizeof(Real)) {
    for (int64_t row = 0; row < n; row += kBlock) pack_points(points + row * d, smaller(kBlock, n - row), d, at(row));
  }
  inline Real* at(int64_t row) const { return static_cast<Real*>(buffer.data()) + row * d; }
};

// A tile's runs of kBlock terms are added up before they join the result, which keeps the bound on their rounding
// small.
template <class Real>
void fused_pass_in(const FusedPass& job) {
  const bool symmetric = !job.right;
  const int64_t d = job.table.dimensions, count = job.count;
  const PackedPoints<Real> left(job.left, job.rows, d), right(job.right, symmetric ? 0 : job.cols, d);
  const Real* vectors = static_cast<const Real*>(job.vectors);
  Real* out = static_cast<Real*>(job.out);
  int64_t used = 1;  // The columns after these are all zero, as padding is, and need no work.
  for (int64_t row = 0; row < job.cols; ++row) {
    for (int64_t v = used; v < count; ++v) used = vectors[row * count + v] != 0 ? v + 1 : used;
  }
  const auto tile = [&](int64_t top, int64_t first, int64_t side) {
    const int64_t height = smaller(side, job.rows - top), width = smaller(side, job.cols - first);
    const size_t bytes = (height + width) * count * sizeof(Real);
    const Buffer buffer(bytes);
    Real *down = static_cast<Real*>(memset(buffer.data(), 0, bytes)), *across = down + height * count;
    Entries<Real> block = {};
    for (int64_t row = top; row < top + height; row += kBlock) {
      for (int64_t col = first; col < first + width && (!symmetric || col <= row); col += kBlock) {
        const int64_t rows = smaller(kBlock, job.rows - row), cols = smaller(kBlock, job.cols - col);
        kernel_block(job.table, left.at(row), (symmetric ? left : right).at(col), rows, block.at);
        add_block<false>(block.at, vectors + col * count, cols, rows, used, count, down + (row - top) * count, [] {});
        if (!symmetric || col == row) continue;
        add_block<true>(block.at, vectors + row * count, rows, cols, used, count, across + (col - first) * count,
                        [] {});
      }
    }
    for (int64_t i = 0; i < height * count; ++i) out[top * count + i] += down[i];
    for (int64_t i = 0; symmetric && i < width * count; ++i) out[first * count + i] += across[i];
  };
  if (symmetric) return in_rounds(job.rows, tile);
  const int64_t side = fused_side(job.rows);
  parallel(divide_up(job.rows, side), [&](int64_t band) {
    const FlushSubnormals flush;
    for (int64_t first = 0; first < job.cols; first += side) tile(band * side, first, side);
  });
}

void fused_pass(const FusedPass& job) { job.is_double ? fused_pass_in<double>(job) : fused_pass_in<float>(job); }

void fused_gradients(const FusedGradients& job) {
  const int64_t d = job.table.dimensions, n = job.n, size = job.table.size(), rank = job.rank;
  const int64_t count = divide_up(n, fused_side(n)), padded = 2 * rank * kBlock;
  const PackedPoints<double> points(job.points, n, d);
  const Buffer sums(count * size * sizeof(double));
  double* shares = static_cast<double*>(memset(sums.data(), 0, count * size * sizeof(double)));
  in_rounds(n, [&](int64_t top, int64_t first, int64_t side) {
    // The weights are [left right] [right left]^T. Each block's rows of those are laid out a term to a row.
    const Buffer buffer((side / kBlock + 1) * padded * sizeof(double));
    double *down = static_cast<double*>(buffer.data()), *across = down + padded;
    const auto pack = [&](const double* a, const double* b, int64_t row, double* to) {
      const int64_t rows = smaller(kBlock, n - row);
      if (rows < kBlock) memset(to, 0, padded * sizeof(double));
      copy_block(a + row * rank, 1, rank, rank, rows, to, kBlock);
      copy_block(b + row * rank, 1, rank, rank, rows, to + rank * kBlock, kBlock);
    };
    const int64_t end = smaller(n, first + side);
    for (int64_t col = first; col < end; col += kBlock) {
      pack(job.right, job.left, col, across + (col - first) / kBlock * padded);
    }
    for (int64_t row = top; row < smaller(n, top + side); row += kBlock) {
      pack(job.left, job.right, row, down);
      for (int64_t col = first; col < end && col <= row; col += kBlock) {
        const int64_t rows = smaller(kBlock, n - row);
        const double* other = across + (col - first) / kBlock * padded;
        Block weights = {};
        for (int64_t k = 0; k < 2 * rank; k += kBlock) {
          const int64_t terms = smaller(kBlock, 2 * rank - k);
          add_block<true>(down + k * kBlock, other + k * kBlock, terms, rows, kBlock, kBlock, weights.at, [] {});
        }
        double *share = shares + top / side * size, *of_points = job.of_points;
        const BlockGradients out = of_points ? BlockGradients{share, of_points + row * d, of_points + col * d}
                                             : BlockGradients{share, nullptr, nullptr};
        block_gradients(job.table, points.at(row), points.at(col), rows, smaller(kBlock, n - col), weights.at,
                        row == col ? 1 : 2, out);
      }
    }
  });
  for (int64_t i = 0; i < size; ++i) job.of_table[i] = sum_strided(shares + i, count, size);
}

// A matrix times a few vectors, in float64 and with no packing. The vectors lie side by side, so each entry of the
// matrix is broadcast, and a block serves whichever way round it is stored.

// Adds kRows rows of a block, times kVectors vectors' worth of columns. Only `rows` of them are written.
template <int kVectors, bool kTurned, int kRows = kKernelRows, class Real>
inline void add_products(const Real* block, const Real* vectors, int64_t terms, int64_t rows, int64_t stride,
                         Real* out) {
  constexpr int lanes = kLanes<Real>;
  Vector<Real> sums[kRows][kVectors] = {};
  for (int64_t k = 0; k < terms; ++k) {
    Vector<Real> right[kVectors];
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) right[v] = load<Vector<Real>>(vectors + k * stride + v * lanes);
#pragma GCC unroll 8
    for (int r = 0; r < kRows; ++r) {
      const Real left = block[kTurned ? k * kBlock + r : r * kBlock + k];
#pragma GCC unroll 3
      for (int v = 0; v < kVectors; ++v) sums[r][v] += left * right[v];
    }
  }
#pragma GCC unroll 8
  for (int r = 0; r < kRows; ++r) {
    if (r >= rows) break;
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) {
      Real* sum = out + r * stride + v * lanes;
      store(sum, load<Vector<Real>>(sum) + sums[r][v]);
    }
  }
}

// out += block vectors, for rows of `count` entries that lie `stride` apart. `fetch` is called before each
// small product, so that the wait for what comes next hides behind the arithmetic.
template <bool kTurned, class Real, class Fetch>
__attribute__((noinline)) void add_block(const Real* block, const Real* vectors, int64_t terms, int64_t rows,
                                         int64_t count, int64_t stride, Real* out, const Fetch& fetch) {
  constexpr int lanes = kLanes<Real>;
  for (int64_t v = 0, width; v < count; v += width * lanes) {
    const int64_t left = divide_up(count - v, lanes);
    width = left == 4 ? 2 : smaller(3, left);
    // Fewer than eight sums would wait for each other.
    for (int64_t r = 0; r < rows; r += width == 1 ? 8 : kKernelRows) {
      fetch();
      const Real* entries = block + (kTurned ? r : r * kBlock);
      Real* sums = out + r * stride + v;
      if (width == 3) add_products<3, kTurned>(entries, vectors + v, terms, rows - r, stride, sums);
      if (width == 2) add_products<2, kTurned>(entries, vectors + v, terms, rows - r, stride, sums);
      if (width == 1) add_products<1, kTurned, 8>(entries, vectors + v, terms, rows - r, stride, sums);
    }
  }
}

// Each block is read once, and used on both sides of the diagonal. A band of rows keeps its share of the far side
// apart, so the order of the sums does not depend on the threads. They are taken in runs of kBlock terms, and a tile's
// runs are added up before they join the result, which keeps the bound on their rounding small.
void apply(const Apply& job) {
  if (!job.m) return;
  // A kernel's tile then has 4 bands, and a dense one 8 or 16, which threads share evenly.
  constexpr int64_t height = 3 * kBlock;
  const int64_t bands = divide_up(job.m, height), count = job.count, size = job.n * count, piece = height * kApplyWidth;
  const Buffer buffer(bands * (size + kBlock * count) * sizeof(double));
  double* shares = static_cast<double*>(buffer.data());
  parallel(bands, [&](int64_t index) {
    const FlushSubnormals flush;
    const int64_t band = bands - 1 - index, end = smaller(job.m, (band + 1) * height);
    double *share = shares + band * size, *strip = shares + bands * size + band * kBlock * count;
    memset(share, 0, size * sizeof(double));
    for (int64_t row = band * height; row < end; row += kBlock) {
      const int64_t rows = smaller(kBlock, job.m - row), last = job.lower ? row + 1 : job.n;
      memset(strip, 0, rows * count * sizeof(double));
      for (int64_t col = 0; col < last; col += kBlock) {
        const int64_t cols = smaller(kBlock, job.n - col);
        const bool diagonal = job.lower && row == col;
        const View next = col + kBlock < last ? from(job.a, row, col + kBlock) : from(job.a, row + kBlock, 0);
        Block block;
        if (rows < kBlock || cols < kBlock) memset(&block, 0, sizeof block);
        copy_view(from(job.a, row, col), rows, cols, block.at, kBlock);
        if (diagonal) mirror_block(block.at);
        int64_t fetched = 0;
        const auto fetch = [&] {
          for (int i = 0; i < kKernelRows / 2 && fetched < kBlock; ++i) prefetch_row(from(next, fetched++, 0), kBlock);
        };
        add_block<false>(block.at, job.right + col * count, cols, rows, count, count, strip, fetch);
        if (diagonal) continue;
        add_block<true>(block.at, job.left + row * count, rows, cols, count, count, share + col * count, fetch);
      }
      for (int64_t i = 0; i < rows * count; ++i) job.down[row * count + i] += strip[i];
    }
  });
  parallel(divide_up(size, piece), [&](int64_t part) {
    const int64_t first = part * piece, last = smaller(size, first + piece);
    for (int64_t band = 1; band < bands; ++band) {
      for (int64_t i = first; i < last; ++i) shares[i] += shares[band * size + i];
    }
    for (int64_t i = first; i < last; ++i) job.across[i] += shares[i];
  });
}

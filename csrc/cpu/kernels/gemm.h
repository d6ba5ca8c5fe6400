// The general product, for low-rank updates and for the factorisation. It sums in the same short runs.

// Terms packed at a time: enough that updating C costs little, and few enough that working memory is O(m + n).
constexpr int64_t kChunk = 8 * kRun;
constexpr int64_t kLeastShared = 1 << 20;  // multiply-adds: some tens of microseconds on one core. Not tuned.

template <class Real>
inline void pack_rows(View a, int64_t rows, int64_t terms, Real* panels) {
  constexpr int width = kPanel<Real>;
  for (int64_t i = 0; i < rows; i += width) {
    const int64_t count = smaller(width, rows - i);
    if (count < width) memset(panels + i * terms, 0, width * terms * sizeof(Real));
    for (int64_t k = 0; k < terms; k += 2 * kRun) {
      copy_view(transposed(from(a, i, k)), smaller(2 * kRun, terms - k), count, panels + i * terms + k * width, width);
    }
  }
}

// One row of C = source_scale * source + alpha * sums.
inline void write_from_source(const Gemm& job, int64_t row, int64_t col, int64_t count, const double* sums) {
  alignas(64) double values[kTile<double>];
  const View source = from(job.source, row, col);
  prefetch_row(from(source, 8, 0), count);
  prefetch_row(from(job.c, row + 8, col), count);
  copy_view(source, 1, count, values, count);
  for (int64_t j = 0; j < count; ++j) values[j] = job.source_scale * values[j] + job.alpha * sums[j];
  void* target = from(job.c, row, col).data;
  if (job.c.is_double) return copy_block(values, count, 1, 1, count, static_cast<double*>(target), count);
  copy_block(values, count, 1, 1, count, static_cast<float*>(target), count);
}

// Whole tiles would share a small product unevenly among the threads. No sum depends on the side.
template <class Real>
inline int64_t task_side(const Gemm& job) {
  const int64_t threads = job.m * job.n * job.k < kLeastShared ? 1 : thread_count();
  int64_t side = kTile<Real>;
  const int64_t area = job.m * job.n / (job.lower ? 2 : 1);
  while (threads > 1 && side > kBlock && area < 4 * threads * side * side) side -= kBlock;
  return side;
}

template <class Real>
void gemm_in(const Gemm& job) {
  constexpr int tile = kTile<Real>, width = kPanel<Real>;
  const int64_t side = task_side<Real>(job);
  const bool shared = job.a.data == job.b.data && job.m == job.n && job.a.is_double == job.b.is_double &&
                      job.a.row_stride == job.b.row_stride && job.a.col_stride == job.b.col_stride;
  const int64_t chunk =
      job.source.data ? job.k + 1 : divide_up(divide_up(job.k, divide_up(job.k, kChunk)), kRun) * kRun;
  const int64_t size_a = divide_up(job.m, width) * width * smaller(chunk, job.k);
  const int64_t size_b = shared ? 0 : divide_up(job.n, width) * width * smaller(chunk, job.k);
  const Buffer buffer((size_a + size_b) * sizeof(Real));
  Real *a = static_cast<Real*>(buffer.data()), *b = shared ? a : a + size_a;
  const Real alpha = static_cast<Real>(job.alpha);

  for (int64_t k = 0; k < job.k || k == 0; k += chunk) {
    const int64_t terms = smaller(chunk, job.k - k);
    const int64_t m = job.upper_a ? smaller(job.m, k + terms) : job.m, n = job.lower ? smaller(job.n, m) : job.n;
    const int64_t down = divide_up(m, side), across = divide_up(n, side);
    parallel(shared ? divide_up(m > n ? m : n, side) : down + across, [&](int64_t index) {
      const bool left = shared || index < down;
      const int64_t row = (left ? index : index - down) * side;
      const int64_t rows = smaller(side, (shared ? (m > n ? m : n) : left ? m : n) - row);
      pack_rows(from(left ? job.a : job.b, row, k), rows, terms, (left ? a : b) + row * terms);
    });
    parallel(down * across, [&](int64_t index) {
      const int64_t row = index / across * side, col = index % across * side;
      if (job.lower && col > row) return;
      const int64_t rows = smaller(side, m - row), cols = smaller(side, n - col);
      const bool diagonal = job.lower && row == col;
      alignas(64) Real sums[tile * tile];
      multiply_tile<Plain<Real>>(
          {a + row * terms, b + col * terms, rows, cols, terms, diagonal, job.upper_a ? row - k : kNoZeros}, sums);
      for (int64_t i = 0; i < rows; ++i) {
        const int64_t count = diagonal ? smaller(cols, i + 1) : cols;
        if constexpr (sizeof(Real) == 8) {
          if (job.source.data) {
            write_from_source(job, row + i, col, count, sums + i * tile);
            continue;
          }
        }
        Real* c = static_cast<Real*>(from(job.c, row + i, col).data);
        if (i + 8 < rows) prefetch_row(from(job.c, row + i + 8, col), count);
        for (int64_t j = 0; j < count; ++j) c[j] += alpha * sums[i * tile + j];
      }
    });
  }
}

void gemm(const Gemm& job) {
  if (job.m == 0 || job.n == 0 || (job.k == 0 && !job.source.data)) return;
  job.c.is_double || job.source.data ? gemm_in<double>(job) : gemm_in<float>(job);
}

// Recursive Cholesky factorisation and inversion in float64, on the product in gemm.h.
//
// Every entry is a sum of at most kSolveWidth terms in a row, or of runs from that product. So the backward error
// grows like the product's, and is far below the textbook n roundings.

constexpr int64_t kSolveWidth = 96;  // this many columns of a strip fit the first-level cache
constexpr int64_t kScalarWidth = 16;

inline double* pointer(View a, int64_t row, int64_t col) { return static_cast<double*>(from(a, row, col).data); }

// The first part of a split, a whole number of panels wherever it can be.
inline int64_t first_half(int64_t n) {
  const int64_t unit = n > 4 * kTile<double> ? kTile<double> : n > kSolveWidth ? kBlock : 8;
  return (n / 2 + unit / 2) / unit * unit;
}

// X = X L^-T by substitution, with a row of X in each vector lane.
inline void solve_narrow(View x, View l, int64_t m, int64_t n) {
  constexpr int lanes = kLanes<double>, vectors = 32 / lanes, height = 32;
  alignas(64) double strip[kSolveWidth * height];
  for (int64_t row = 0; row < m; row += height) {
    const int64_t rows = smaller(height, m - row);
    if (rows < height) memset(strip, 0, n * height * sizeof(double));
    copy_view(transposed(from(x, row, 0)), n, rows, strip, height);
    for (int64_t j = 0; j < n; ++j) {
      const double* weights = pointer(l, j, 0);
      Vector<double> sums[vectors];
      for (int v = 0; v < vectors; ++v) sums[v] = load<Vector<double>>(strip + j * height + v * lanes);
      for (int64_t k = 0; k < j; ++k) {
#pragma GCC unroll 8
        for (int v = 0; v < vectors; ++v) sums[v] -= weights[k] * load<Vector<double>>(strip + k * height + v * lanes);
      }
      const double reciprocal = 1 / weights[j];
      for (int v = 0; v < vectors; ++v) store(strip + j * height + v * lanes, sums[v] * reciprocal);
    }
    copy_block(strip, 1, height, rows, n, pointer(x, row, 0), x.row_stride);
  }
}

// X = X L^-T, for X of m x n.
void solve(View x, View l, int64_t m, int64_t n) {
  constexpr int64_t band = 2 * kTile<double>;
  if (n <= 4 * kSolveWidth && m > band) {  // Narrow enough for a band of rows to stay in one core's cache.
    return parallel(divide_up(m, band),
                    [&](int64_t i) { solve(from(x, i * band, 0), l, smaller(band, m - i * band), n); });
  }
  if (n <= kSolveWidth) return solve_narrow(x, l, m, n);
  const int64_t h = first_half(n);
  solve(x, l, m, h);
  gemm({from(x, 0, h), x, from(l, h, 0), m, n - h, h, -1, false, false});
  solve(from(x, 0, h), from(l, h, h), m, n - h);
}

// Overwrites the lower triangle with its factor. Returns the first pivot that is not positive, from 1, or 0.
int64_t factorise(View a, int64_t n) {
  if (n <= kScalarWidth) {
    for (int64_t j = 0; j < n; ++j) {
      double* pivot_row = pointer(a, j, 0);
      for (int64_t i = j; i < n; ++i) {
        double* row = pointer(a, i, 0);
        double sum = row[j];
        for (int64_t k = 0; k < j; ++k) sum -= row[k] * pivot_row[k];
        if (i == j && !(sum > 0)) return j + 1;
        row[j] = i == j ? sqrt(sum) : sum / pivot_row[j];
      }
    }
    return 0;
  }
  const int64_t h = first_half(n);
  if (const int64_t failed = factorise(a, h)) return failed;
  solve(from(a, h, 0), a, n - h, h);
  gemm({from(a, h, h), from(a, h, 0), from(a, h, 0), n - h, n - h, h, -1, true, false});
  const int64_t failed = factorise(from(a, h, h), n - h);
  return failed ? h + failed : 0;
}

// Turns the identity in X into L^-T. This is substitution that skips the zeros, so X L^T - I is small.
void invert_factor(View x, View l, int64_t n) {
  if (n <= kSolveWidth) {
    for (int64_t i = 0; i < n; i += 32) solve_narrow(from(x, i, i), from(l, i, i), smaller(32, n - i), n - i);
    return;
  }
  const int64_t h = first_half(n);
  invert_factor(x, l, h);
  gemm({from(x, 0, h), x, from(l, h, 0), h, n - h, h, -1, false, true});
  solve(from(x, 0, h), from(l, h, h), h, n - h);
  invert_factor(from(x, h, h), from(l, h, h), n - h);
}

// The sum of |a_j b_j|.
inline double absolute_dot(const double* a, const double* b, int64_t count) {
  Vector<double> sums = {};
  int64_t j = 0;
  for (; j + kLanes<double> <= count; j += kLanes<double>) {
    const Vector<double> term = load<Vector<double>>(a + j) * load<Vector<double>>(b + j);
    sums += (Vector<double>)((Vector<int64_t>)term & INT64_MAX);
  }
  double sum = total<double>(sums);
  for (; j < count; ++j) sum += fabs(a[j] * b[j]);
  return sum;
}

template <class Task>
void for_each_row(int64_t n, const Task& task) {
  parallel(divide_up(n, 256), [&](int64_t band) {
    for (int64_t i = band * 256; i < smaller(n, (band + 1) * 256); ++i) task(i);
  });
}

inline void report_on_factor(View l, const double* scales, int64_t n, double* work, double* report) {
  CarefulSum logdet;
  report[kLeastPivot] = INFINITY;
  memset(work, 0, n * sizeof(double));
  for (int64_t i = 0; i < n; ++i) {
    const double* row = pointer(l, i, 0);
    const double pivot = row[i] / scales[i], term = 2 * log(pivot);
    logdet.add(term);
    report[kLogMass] += fabs(term);
    report[kLeastPivot] = fmin(report[kLeastPivot], pivot * pivot);
    for (int64_t j = 0; j <= i; ++j) work[j] += fabs(row[j]);
  }
  report[kLogDet] = logdet.value();
  for_each_row(n, [&](int64_t i) { work[n + i] = absolute_dot(pointer(l, i, 0), work, i + 1); });
  report[kGrowth] = largest_in(work + n, n, 1);
}

inline void factor_one(const Factor& job, int64_t item) {
  const int64_t n = job.n;
  const View a = item_of(job.a, item), kept = view_of(job.factor + item * n * n, n);
  double *scales = job.scales + item * n, *report = job.reports + item * kReports;
  for (int64_t i = 0; i < n; ++i) {
    int exponent = 0;
    if (isfinite(entry(a, i, i))) frexp(entry(a, i, i), &exponent);
    scales[i] = ldexp(1.0, -(exponent >> 1));
  }
  // Rows a power of two apart would all fall into the same few sets of the cache.
  const int64_t stride = divide_up(n, 16) * 16 + 8;
  const Buffer buffer(((job.depth ? n * stride : 0) + 2 * n) * sizeof(double));
  double* work = static_cast<double*>(buffer.data());
  const View l = job.depth ? view_of(work + 2 * n, stride) : kept;
  for_each_row(n, [&](int64_t i) {
    double* row = pointer(l, i, 0);
    copy_view(from(a, i, 0), 1, i + 1, row, n);
    for (int64_t j = 0; j <= i; ++j) row[j] = row[j] * scales[i] * scales[j];
    row[i] += job.shift;
  });
  report[kFailedAt] = factorise(l, n);
  if (report[kFailedAt]) return;
  report_on_factor(l, scales, n, work, report);
  if (job.depth == 0) return;

  for_each_row(n, [&](int64_t i) {
    // The product reads zeros up to a chunk's width below the diagonal.
    const int64_t first = i > kChunk ? i - kChunk : 0;
    memset(pointer(kept, i, first), 0, (n - first) * sizeof(double));
    *pointer(kept, i, i) = 1;
  });
  invert_factor(kept, l, n);
  for_each_row(n, [&](int64_t i) { work[i] = absolute_dot(pointer(kept, i, i), pointer(kept, i, i), n - i); });
  report[kInverseNorm] = sum_strided(work, n, 1);
  if (job.depth == 1) return;

  for_each_row(n, [&](int64_t i) { memset(pointer(l, i, 0), 0, smaller(n, i + kBlock) * sizeof(double)); });
  gemm({l, kept, kept, n, n, n, 1, true, true});
  parallel(divide_up(n, kBlock), [&](int64_t index) {
    const int64_t row = index * kBlock;
    for (int64_t col = 0; col <= row; col += kBlock) {
      Block block;
      read_block(l, n, row, col, &block);
      for (int64_t i = 0; i < smaller(kBlock, n - row); ++i) {
        for (int64_t j = 0; j < smaller(kBlock, n - col); ++j) {
          block.at[i * kBlock + j] = block.at[i * kBlock + j] * scales[row + i] * scales[col + j];
        }
      }
      if (row == col) mirror_block(&block);
      write_mirrored(&block, item_of(job.inverse, item), n, row, col);
    }
  });
}

void factor(const Factor& job) {
  for_each_matrix(job.batch, job.n, [&](int64_t item) { factor_one(job, item); });
}

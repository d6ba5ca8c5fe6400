// Recursive Cholesky factorisation, and triangular solves and inversion, on the product in gemm.h.
//
// Every entry is a sum of at most kSolveWidth terms in a row, or of runs from that product. So the backward error
// grows like the product's, and is far below the textbook n roundings.

constexpr int64_t kSolveWidth = 96;  // this many columns of a strip fit the first-level cache
constexpr int64_t kScalarWidth = 16;

template <class Real = double>
inline Real* pointer(View a, int64_t row, int64_t col) {
  return static_cast<Real*>(from(a, row, col).data);
}

// The first part of a split, a whole number of panels wherever it can be.
inline int64_t first_half(int64_t n) {
  const int64_t unit = n > 4 * kTile<double> ? kTile<double> : n > kSolveWidth ? kBlock : 8;
  return (n / 2 + unit / 2) / unit * unit;
}

// X = X L^-T by substitution, with a row of X in each vector lane.
template <class Real>
inline void substitute(View x, View l, int64_t m, int64_t n) {
  constexpr int lanes = kLanes<Real>, height = 256 / sizeof(Real), vectors = height / lanes;
  const FlushSubnormals flush;
  alignas(64) Real strip[kSolveWidth * height];
  for (int64_t row = 0; row < m; row += height) {
    const int64_t rows = smaller(height, m - row);
    if (rows < height) memset(strip, 0, n * height * sizeof(Real));
    copy_view(transposed(from(x, row, 0)), n, rows, strip, height);
    for (int64_t j = 0; j < n; ++j) {
      const Real* weights = pointer<Real>(l, j, 0);
      Vector<Real> sums[vectors];
      for (int v = 0; v < vectors; ++v) sums[v] = load<Vector<Real>>(strip + j * height + v * lanes);
      for (int64_t k = 0; k < j; ++k) {
#pragma GCC unroll 8
        for (int v = 0; v < vectors; ++v) sums[v] -= weights[k] * load<Vector<Real>>(strip + k * height + v * lanes);
      }
      const Real reciprocal = 1 / weights[j];
      for (int v = 0; v < vectors; ++v) store(strip + j * height + v * lanes, sums[v] * reciprocal);
    }
    copy_block(strip, 1, height, rows, n, pointer<Real>(x, row, 0), x.row_stride);
  }
}

inline void solve_narrow(View x, View l, int64_t m, int64_t n) {
  x.is_double ? substitute<double>(x, l, m, n) : substitute<float>(x, l, m, n);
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

// `factorise` in plain loops.
template <class Real>
inline __attribute__((always_inline)) int64_t factorise_narrow(Real* a, int64_t stride, int64_t n) {
  for (int64_t j = 0; j < n; ++j) {
    const Real* pivot_row = a + j * stride;
    for (int64_t i = j; i < n; ++i) {
      Real* row = a + i * stride;
      Real sum = row[j];
      for (int64_t k = 0; k < j; ++k) sum -= row[k] * pivot_row[k];
      if (i == j && !(sum > 0)) return j + 1;
      row[j] = i == j ? sqrt(sum) : sum / pivot_row[j];
    }
  }
  return 0;
}

// Overwrites the lower triangle, whose rows are contiguous, with its factor. Returns the first pivot that is not
// positive, from 1, or 0.
template <class Real = double>
int64_t factorise(View a, int64_t n) {
  if (n <= kScalarWidth) return factorise_narrow(static_cast<Real*>(a.data), a.row_stride, n);
  const int64_t h = first_half(n);
  if (const int64_t failed = factorise<Real>(a, h)) return failed;
  solve(from(a, h, 0), a, n - h, h);
  gemm({from(a, h, h), from(a, h, 0), from(a, h, 0), n - h, n - h, h, -1, true, false});
  const int64_t failed = factorise<Real>(from(a, h, h), n - h);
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

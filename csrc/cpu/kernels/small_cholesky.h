// Cholesky factors and triangular solves of matrices that fit the cache. Nothing is packed, and no thread is started.
//
// The factor is the upper triangle R = L^T, with contiguous rows, and is made kStep rows at a time. Sizes are multiples
// of kStep, and rows are padded to whole vectors. What lies under the diagonal is not defined.

constexpr int kStep = 4;
// The fewest whole vectors that hold kStep columns.
constexpr int kSpan = kLanes<double> < kStep ? kStep : kLanes<double>;

// Entry (term k, row r) is at[k * by_term + r * by_row].
struct Coefficients {
  const double* at;
  int64_t by_term, by_row;
};

// The kStep rows of R on the diagonal, and the reciprocals of their pivots.
struct Corner {
  double at[kStep][kStep], reciprocals[kStep];
};

enum class Finish { kNone, kForwards, kBackwards };

template <Finish kFinish, int kVectors>
inline void eliminate_vectors(double* x, int64_t x_stride, Coefficients a, const double* b, int64_t stride,
                              int64_t terms, const Corner* corner) {
  constexpr int lanes = kLanes<double>;
  Vector<double> sums[kStep][kVectors];
#pragma GCC unroll 12
  for (int i = 0; i < kStep * kVectors; ++i) {
    sums[i / kVectors][i % kVectors] = load<Vector<double>>(x + i / kVectors * x_stride + i % kVectors * lanes);
  }
  for (; terms > 0; --terms, a.at += a.by_term, b += stride) {
    Vector<double> right[kVectors];
#pragma GCC unroll 3
    for (int v = 0; v < kVectors; ++v) right[v] = load<Vector<double>>(b + v * lanes);
#pragma GCC unroll 12
    for (int i = 0; i < kStep * kVectors; ++i) {
      sums[i / kVectors][i % kVectors] -= a.at[i / kVectors * a.by_row] * right[i % kVectors];
    }
  }
#pragma GCC unroll 12
  for (int i = 0; i < kStep * kVectors; ++i) {
    const int r = kFinish == Finish::kBackwards ? kStep - 1 - i / kVectors : i / kVectors, v = i % kVectors;
#pragma GCC unroll 4
    for (int k = 0; k < kStep; ++k) {
      if (kFinish == Finish::kForwards && k < r) sums[r][v] -= corner->at[k][r] * sums[k][v];
      if (kFinish == Finish::kBackwards && k > r) sums[r][v] -= corner->at[r][k] * sums[k][v];
    }
    if (kFinish != Finish::kNone) sums[r][v] *= corner->reciprocals[r];
    store(x + r * x_stride + v * lanes, sums[r][v]);
  }
}

// Takes a^T b from kStep rows of x, and then finishes a substitution within those rows.
template <Finish kFinish>
__attribute__((noinline)) void eliminate(double* x, int64_t x_stride, int64_t columns, Coefficients a, const double* b,
                                         int64_t stride, int64_t terms, const Corner* corner = nullptr) {
  for (int64_t left = divide_up(columns, kLanes<double>), width; left > 0; left -= width) {
    width = left == 4 ? 2 : smaller(3, left);
    if (width == 3) eliminate_vectors<kFinish, 3>(x, x_stride, a, b, stride, terms, corner);
    if (width == 2) eliminate_vectors<kFinish, 2>(x, x_stride, a, b, stride, terms, corner);
    if (width == 1) eliminate_vectors<kFinish, 1>(x, x_stride, a, b, stride, terms, corner);
    x += width * kLanes<double>, b += width * kLanes<double>;
  }
}

struct SmallTriangle {
  double* r;
  int64_t size, stride;

  inline double* at(int64_t row, int64_t col) const { return r + row * stride + col; }

  // Gives the rows from `used` on a unit diagonal, with zeros above it and beside it.
  inline void pad(int64_t used, int64_t columns) const {
    for (int64_t i = 0; used < size && i < used; ++i) memset(at(i, used), 0, (size - used) * sizeof(double));
    for (int64_t i = used; i < size; ++i) memset(at(i, 0), 0, columns * sizeof(double)), *at(i, i) = 1;
  }

  inline Corner corner(int64_t i) const {
    Corner c;
    for (int k = 0; k < kStep; ++k) memcpy(c.at[k], at(i + k, i), sizeof c.at[k]), c.reciprocals[k] = 1 / c.at[k][k];
    return c;
  }

  // In place. Columns past `size` are multiplied by L^-1. The `known` rows before the first are taken as earlier rows
  // of the factor, which subtracts a low-rank part. False if a squared pivot is not above `least` times its entry.
  inline bool factorise(int64_t columns, double least, int64_t known = 0) const {
    for (int64_t i = 0; i < size; i += kStep) {
      const int64_t first = i / kSpan * kSpan;
      const Coefficients above{at(-known, i), stride, 1};
      alignas(64) double head[kStep][kSpan];
      for (int k = 0; k < kStep; ++k) memcpy(head[k], at(i + k, first), sizeof head[k]);
      eliminate_vectors<Finish::kNone, kSpan / kLanes<double>>(head[0], kSpan, above, at(-known, first), stride,
                                                               known + i, nullptr);
      Corner c = {};
      for (int k = 0; k < kStep; ++k) {
        for (int j = k; j < kStep; ++j) {
          double sum = head[k][i - first + j];
          for (int p = 0; p < k; ++p) sum -= c.at[p][k] * c.at[p][j];
          if (j == k && !(sum > least * fabs(*at(i + k, i + k)))) return false;
          c.at[k][j] = j == k ? sqrt(sum) : sum * c.reciprocals[k];
          if (j == k) c.reciprocals[k] = 1 / c.at[k][k];
        }
      }
      const int64_t next = (i + kStep) / kSpan * kSpan;
      eliminate<Finish::kForwards>(at(i, next), stride, columns - next, above, at(-known, next), stride, known + i, &c);
      for (int k = 0; k < kStep; ++k) memcpy(at(i + k, i), c.at[k], sizeof c.at[k]);
    }
    return true;
  }

  // x = L^-1 x
  inline void solve_forwards(double* x, int64_t x_stride, int64_t columns) const {
    for (int64_t i = 0; i < size; i += kStep) {
      const Corner c = corner(i);
      eliminate<Finish::kForwards>(x + i * x_stride, x_stride, columns, {at(0, i), stride, 1}, x, x_stride, i, &c);
    }
  }

  // x = R^-1 x
  inline void solve_backwards(double* x, int64_t x_stride, int64_t columns) const {
    for (int64_t i = size - kStep; i >= 0; i -= kStep) {
      const Corner c = corner(i);
      eliminate<Finish::kBackwards>(x + i * x_stride, x_stride, columns, {at(i, i + kStep), 1, stride},
                                    x + (i + kStep) * x_stride, x_stride, size - i - kStep, &c);
    }
  }

  // x = L^-1, with the same stride. The zeros above its diagonal cost nothing.
  inline void invert(double* x) const {
    constexpr int64_t width = 3 * kSpan;
    memset(x, 0, size * stride * sizeof(double));
    for (int64_t i = 0; i < size; i += kStep) {
      const Corner c = corner(i);
      for (int k = 0; k < kStep; ++k) x[(i + k) * stride + i + k] = 1;
      for (int64_t col = 0; col <= i; col += width) {
        eliminate<Finish::kForwards>(x + i * stride + col, stride, smaller(width, i + kStep - col),
                                     {at(col, i), stride, 1}, x + col * stride + col, stride, i - col, &c);
      }
    }
  }
};

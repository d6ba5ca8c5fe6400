// The factor and the inverses of small_cholesky.h, cut into tasks for the threads. Each sum keeps its order, so the
// bits do not depend on how many threads there are.

// From this size on, waking the threads saved time on Zen 4.
constexpr int64_t kLeastSharedFactor = 160;
// A task takes so many rows or columns, and so many terms at a time. Its operands then fit the second-level cache.
constexpr int64_t kTaskSide = kBlock, kTaskTerms = 96;

// x -= a^T b, for so many rows of x.
inline void subtract_product(double* x, int64_t stride, int64_t rows, int64_t columns, Coefficients a, const double* b,
                             int64_t terms) {
  for (int64_t k = 0; k < terms; k += kTaskTerms) {
    const int64_t count = smaller(kTaskTerms, terms - k);
    for (int64_t col = 0; col < columns; col += 3 * kSpan) {
      for (int64_t i = 0; i < rows; i += kStep) {
        eliminate<Finish::kNone>(x + i * stride + col, stride, smaller(3 * kSpan, columns - col),
                                 {a.at + k * a.by_term + i * a.by_row, a.by_term, a.by_row}, b + k * stride + col,
                                 stride, count);
      }
    }
  }
}

// Does as `r.factorise(r.size, 0)`.
inline bool factorise_shared(const SmallTriangle& r) {
  if (r.size < kLeastSharedFactor) {
    const FlushSubnormals flush;
    return r.factorise(r.size, 0);
  }
  bool is_sound = true;
  for (int64_t top = 0; top < r.size && is_sound; top += kTaskSide) {
    const SmallTriangle corner{r.at(top, top), smaller(kTaskSide, r.size - top), r.stride};
    const int64_t tasks = divide_up(r.size - top, kTaskSide);
    const auto width = [&](int64_t task) { return smaller(kTaskSide, r.size - top - task * kTaskSide); };
    parallel_if(top > 0, tasks, [&](int64_t task) {
      const FlushSubnormals flush;
      const int64_t col = top + task * kTaskSide;
      subtract_product(r.at(top, col), r.stride, corner.size, width(task), {r.at(0, top), r.stride, 1}, r.at(0, col),
                       top);
      if (task == 0) is_sound = corner.factorise(corner.size, 0);
    });
    parallel_if(tasks > 4, is_sound ? tasks - 1 : 0, [&](int64_t task) {
      const FlushSubnormals flush;
      corner.solve_forwards(corner.at(0, (task + 1) * kTaskSide), r.stride, width(task + 1));
    });
  }
  return is_sound;
}

// Does as `r.invert(x)`, but leaves what lies more than kTaskSide past the diagonal undefined.
inline void invert_shared(const SmallTriangle& r, double* x) {
  if (r.size < kLeastSharedFactor) {
    const FlushSubnormals flush;
    return r.invert(x);
  }
  parallel(divide_up(r.size, kTaskSide), [&](int64_t task) {
    const FlushSubnormals flush;
    const int64_t col = task * kTaskSide, columns = smaller(kTaskSide, r.size - col);
    const double* first = x + col * r.stride + col;
    for (int64_t top = col; top < r.size; top += kTaskSide) {
      const SmallTriangle corner{r.at(top, top), smaller(kTaskSide, r.size - top), r.stride};
      double* own = x + top * r.stride + col;
      for (int64_t i = 0; i < corner.size; ++i) {
        memset(own + i * r.stride, 0, round_up(columns, kSpan) * sizeof(double));
        if (top == col) own[i * r.stride + i] = 1;
      }
      subtract_product(own, r.stride, corner.size, columns, {r.at(col, top), r.stride, 1}, first, top - col);
      corner.solve_forwards(own, r.stride, columns);
    }
  });
}

// Writes a block of -X^T X, at or under the diagonal, for the lower triangle X.
inline void negated_gram_block(const double* x, int64_t size, int64_t stride, int64_t row, int64_t col, double* out) {
  const FlushSubnormals flush;
  const int64_t rows = smaller(kTaskSide, size - row), columns = smaller(kTaskSide, size - col), below = row + rows;
  for (int64_t i = 0; i < rows; ++i) memset(out + i * stride, 0, round_up(columns, kSpan) * sizeof(double));
  const auto width = [&](int64_t i) { return row == col ? i + kStep : columns; };
  for (int64_t i = 0; i < rows; i += kStep) {
    const double* terms = x + (row + i) * stride;
    eliminate<Finish::kNone>(out + i * stride, stride, width(i), {terms + row + i, stride, 1}, terms + col, stride,
                             rows - i);
  }
  subtract_product(out, stride, rows, columns, {x + below * stride + row, stride, 1}, x + below * stride + col,
                   size - below);
}

// What is done later with the inverse factor X = L^-1 that a small solve has kept.

// One step of kStep rows, for kCount vectors v: it adds |X v|^2 to their forms, and X^T X v to their solutions if those
// are wanted. All the rows are `stride` apart, and hold `length` numbers, which is a multiple of the lanes.
template <int kCount>
inline void add_step(const double* x, const double* v, int64_t stride, int64_t length, double* forms, double* solved) {
  using V = Vector<double>;
  V sums[kCount][kStep] = {};
  for (int64_t j = 0; j < length; j += kLanes<double>) {
#pragma GCC unroll 16
    for (int i = 0; i < kCount * kStep; ++i) {
      sums[i / kStep][i % kStep] += load<V>(v + i / kStep * stride + j) * load<V>(x + i % kStep * stride + j);
    }
  }
  double whitened[kCount][kStep];
#pragma GCC unroll 16
  for (int i = 0; i < kCount * kStep; ++i) {
    const double entry = whitened[i / kStep][i % kStep] = total<double>(sums[i / kStep][i % kStep]);
    forms[i / kStep] += entry * entry;
  }
  for (int64_t j = 0; solved && j < length; j += kLanes<double>) {
    V rows[kStep];
#pragma GCC unroll 4
    for (int i = 0; i < kStep; ++i) rows[i] = load<V>(x + i * stride + j);
#pragma GCC unroll 4
    for (int k = 0; k < kCount; ++k) {
      V sum = load<V>(solved + k * stride + j);
#pragma GCC unroll 4
      for (int i = 0; i < kStep; ++i) sum += whitened[k][i] * rows[i];
      store(solved + k * stride + j, sum);
    }
  }
}

// A task takes so many vectors, which with their solutions then fit the second-level cache.
constexpr int64_t kTaskVectors = 24;

inline void find_inverse_forms(const InverseForms& job, int64_t item, int64_t first, double* work) {
  constexpr int together = kVectorBytes == 64 ? 4 : 2;  // Their sums fill half the registers.
  const int64_t n = job.n, count = smaller(kTaskVectors, job.count - first), stride = round_up(n, 8);
  double *x = work, *v = x + kStep * stride, *solved = v + count * stride;
  double* forms = job.forms + item * job.count + first;
  memset(work, 0, (kStep + 2 * count) * stride * sizeof(double)), memset(forms, 0, count * sizeof(double));
  copy_view(from(item_of(job.vectors, item), first, 0), count, n, v, stride);
  for (int64_t top = 0; top < n; top += kStep) {
    const int64_t rows = smaller(kStep, n - top), length = round_up(top + rows, 8);
    if (rows < kStep) memset(x, 0, kStep * stride * sizeof(double));
    copy_block(job.inverse_factor + (item * n + top) * n, n, 1, rows, smaller(length, n), x, stride);
    for (int64_t k = 0; k < count; k += k + together <= count ? together : 1) {
      const auto add = k + together <= count ? add_step<together> : add_step<1>;
      add(x, v + k * stride, stride, length, forms + k, job.solutions ? solved + k * stride : nullptr);
    }
  }
  if (job.solutions) copy_block(solved, stride, 1, count, n, job.solutions + (item * job.count + first) * n, n);
}

// Calls `visit(index, work)` for each index, in runs that are worth a thread. Each takes about so many multiply-adds.
template <class Visit>
inline void in_runs(int64_t count, int64_t multiply_adds, int64_t work_size, const Visit& visit) {
  const int64_t together = divide_up(1 << 16, multiply_adds + 512);
  parallel_if(count > together, divide_up(count, together), [&](int64_t run) {
    const Buffer work(work_size * sizeof(double));
    for (int64_t i = run * together; i < smaller(count, (run + 1) * together); ++i) {
      visit(i, static_cast<double*>(work.data()));
    }
  });
}

void inverse_forms(const InverseForms& job) {
  const int64_t parts = divide_up(job.count, kTaskVectors), most = smaller(kTaskVectors, job.count);
  in_runs(job.batch * parts, job.n * job.n * most, (kStep + 2 * most) * round_up(job.n, 8),
          [&](int64_t i, double* work) { find_inverse_forms(job, i / parts, i % parts * kTaskVectors, work); });
}

// One band of rows, up to the diagonal, and its mirror image. `work` holds three blocks.
inline void write_solve_slope(const SolveSlope& job, int64_t item, int64_t top, double* work) {
  const int64_t n = job.n, rows = smaller(kTaskSide, n - top), side = smaller(kTaskSide, round_up(n, 8));
  double *left = work, *right = left + kTaskSide * side, *block = right + kTaskSide * side;
  for (int64_t col = 0; col <= top; col += kTaskSide) {
    const int64_t cols = smaller(kTaskSide, n - col);
    memset(block, 0, round_up(rows, kStep) * side * sizeof(double));
    for (int64_t first = 0; first < job.count; first += kTaskSide / 2) {
      const int64_t count = smaller(kTaskSide / 2, job.count - first), at = (item * job.count + first) * n;
      const auto pack = [&](const double* upper, const double* lower, int64_t width, double* out) {
        if (width < side) memset(out, 0, 2 * count * side * sizeof(double));
        copy_block(upper + at, n, 1, count, width, out, side);
        copy_block(lower + at, n, 1, count, width, out + count * side, side);
      };
      pack(job.adjoints + top, job.solutions + top, rows, left);
      pack(job.solutions + col, job.adjoints + col, cols, right);
      for (int64_t i = 0; i < 2 * count * side; ++i) left[i] /= 2;
      subtract_product(block, side, rows, cols, {left, side, 1}, right, 2 * count);
    }
    if (col == top) mirror_block(block, side, rows);
    write_mirrored(block, side, item_of(job.slopes, item), n, top, col);
  }
}

void solve_slope(const SolveSlope& job) {
  const int64_t bands = divide_up(job.n, kTaskSide);
  const auto write = [&](int64_t i, double* work) {
    write_solve_slope(job, i / bands, (bands - 1 - i % bands) * kTaskSide, work);
  };
  prefer_huge_pages(job.slopes.data, job.batch * job.n * job.n * job.slopes.entry_bytes());
  in_runs(job.batch * bands, smaller(kTaskSide, job.n) * job.n * job.count, 3 * kTaskSide * kTaskSide, write);
}

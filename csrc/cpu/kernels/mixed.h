// Cholesky factorisation in two precisions: float64 for a head of leading columns, and float32 for the small rest.

// Factorises panels of columns of `square` times A into `head`, until the trace that remains is at most `limit`.
// Returns their width, or 0 if `most` columns would not do.
inline int64_t factorise_head(View a, double square, int64_t n, double limit, int64_t panel, int64_t most, View head,
                              double* work) {
  double remaining = 0;
  for (int64_t i = 0; i < n; ++i) remaining += square * entry(a, i, i);
  for (int64_t k = 0; k + panel <= most; k += panel) {
    const View corner = from(head, k, k), known = from(head, k, 0);
    gemm({corner, known, known, n - k, panel, k, -1, true, false, from(a, k, k), square});
    if (factorise(corner, panel)) return 0;
    solve(from(corner, panel, 0), corner, n - k - panel, panel);
    for_each_row(n - k, [&](int64_t i) {
      work[i] = absolute_dot(pointer(corner, i, 0), pointer(corner, i, 0), smaller(panel, i + 1));
    });
    const double before = remaining;
    remaining -= sum_strided(work, n - k, 1);
    if (remaining <= limit) return k + panel;
    // The trace seldom falls faster than it has just done.
    if (!(remaining * pow(remaining / before, (most - k) / panel - 1) <= limit)) return 0;
  }
  return 0;
}

// With M = |T| |T|^T and d the norms of T's rows, M_ij <= d_i d_j. So |M|^2 <= d^T M d, which takes one pass.
inline void report_on_tail(View tail, int64_t n, double square, double* work, double* report) {
  const auto norm = [](const auto* values, int64_t count) {
    Vector<double, 4> sums = {};
    int64_t j = 0;
    for (; j + 4 <= count; j += 4) {
      const Vector<double, 4> x = {values[j], values[j + 1], values[j + 2], values[j + 3]};
      sums += x * x;
    }
    for (; j < count; ++j) sums[0] += static_cast<double>(values[j]) * values[j];
    return sqrt(sums[0] + sums[1] + sums[2] + sums[3]);
  };
  memset(work, 0, n * sizeof(double));
  for (int64_t i = 0; i < n; ++i) {
    const float* row = pointer<float>(tail, i, 0);
    const double length = norm(row, i + 1);
    report[kTailTrace] += length * length / square;
    for (int64_t j = 0; j <= i; ++j) work[j] += length * fabsf(row[j]);
  }
  report[kTailNorm] = norm(work, n) / square;
}

// Fills all of the job but the inverse, and says whether it could. `work` has n numbers, and room for the head.
inline bool factorise_mixed(const Factor& job, View l, double* work) {
  const int64_t n = job.n, panel = smaller(kTile<double>, divide_up(n, 16)), most = n / 4 / panel * panel;
  double greatest = 0;
  // GCC 12 for ARM crashes on this loop if it is written with fmax.
  for (int64_t i = 0; i < n; ++i) greatest = entry(job.a, i, i) > greatest ? entry(job.a, i, i) : greatest;
  const double scale = unit_scale(greatest), square = scale * scale;
  for (int64_t i = 0; i < n; ++i) job.scales[i] = scale;

  const View head = view_of(work + n, padded_stride(most));
  const int64_t k = factorise_head(job.a, square, n, job.limit * square, panel, most, head, work);
  if (k == 0) return false;
  for_each_row(n, [&](int64_t i) { copy_view(from(head, i, 0), 1, smaller(k, i + 1), pointer<float>(l, i, 0), n); });
  const View tail = from(l, k, k), known = from(head, k, 0);
  gemm({tail, known, known, n - k, n - k, k, -1, true, false, from(job.a, k, k), square});
  if (factorise<float>(tail, n - k)) return false;
  report_on_pivots(n, [&](int64_t i) { return entry(i < k ? head : l, i, i) / scale; }, job.reports);
  report_on_tail(tail, n - k, square, work, job.reports);
  return true;
}

void factor_mixed(const Factor& job) {
  const View l{job.factor, false, 0, job.n, 1};
  // The inverse factor takes over the head's pages, since touching new ones is slow.
  const int64_t for_head = (1 + padded_stride(job.n / 4)) * sizeof(double);
  const int64_t for_inverse = job.inverse.data ? padded_stride(job.n) * sizeof(float) : 0;
  const Buffer buffer(job.n * (for_head > for_inverse ? for_head : for_inverse));
  job.reports[kFailedAt] = !factorise_mixed(job, l, static_cast<double*>(buffer.data()));
  if (job.reports[kFailedAt] || !job.inverse.data) return;
  const View x{buffer.data(), false, 0, padded_stride(job.n), 1};
  start_and_invert<float>(x, l, job.n);
  write_inverse<float>(x, job.inverse, job.scales, job.n, job.inverse);
}

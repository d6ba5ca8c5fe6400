// The factorisation op: scaling, the reports that the certificate needs, and the inverse.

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

// `pivot(i)` is L's diagonal entry in A's own units.
template <class Pivot>
inline void report_on_pivots(int64_t n, const Pivot& pivot, double* report) {
  CarefulSum logdet;
  report[kLeastPivot] = INFINITY;
  for (int64_t i = 0; i < n; ++i) {
    const double root = pivot(i), term = 2 * log(root);
    logdet.add(term);
    report[kLogMass] += fabs(term);
    if (root * root < report[kLeastPivot]) report[kLeastPivot] = root * root;
  }
  report[kLogDet] = logdet.value();
}

inline void report_on_factor(View l, const double* scales, int64_t n, double* work, double* report) {
  report_on_pivots(n, [&](int64_t i) { return *pointer(l, i, i) / scales[i]; }, report);
  memset(work, 0, n * sizeof(double));
  for (int64_t i = 0; i < n; ++i) {
    const double* row = pointer(l, i, 0);
    for (int64_t j = 0; j <= i; ++j) work[j] += fabs(row[j]);
  }
  for_each_row(n, [&](int64_t i) { work[n + i] = absolute_dot(pointer(l, i, 0), work, i + 1); });
  report[kGrowth] = largest_in(work + n, n, 1);
}

// Writes L^-T into x.
template <class Real>
inline void start_and_invert(View x, View l, int64_t n) {
  for_each_row(n, [&](int64_t i) {
    // The product reads zeros up to a chunk's width below the diagonal.
    const int64_t first = i > kChunk ? i - kChunk : 0;
    memset(pointer<Real>(x, i, first), 0, (n - first) * sizeof(Real));
    *pointer<Real>(x, i, i) = 1;
  });
  invert_factor(x, l, n);
}

// out = S X X^T S, by way of `work`, which may be `out` itself.
template <class Real>
inline void write_inverse(View x, View work, const double* scales, int64_t n, View out) {
  for_each_row(n, [&](int64_t i) { memset(pointer<Real>(work, i, 0), 0, smaller(n, i + kBlock) * sizeof(Real)); });
  gemm({work, x, x, n, n, n, 1, true, true});
  parallel(band_count(n), [&](int64_t band) {
    walk_band(n, band, true, [&](Place here, Place next) {
      const auto [row, col] = here;
      Block block;
      read_block(work, n, row, col, &block);
      prefetch_block(work, n, next.row, next.col);
      for (int64_t i = 0; i < smaller(kBlock, n - row); ++i) {
        for (int64_t j = 0; j < smaller(kBlock, n - col); ++j) {
          block.at[i * kBlock + j] = block.at[i * kBlock + j] * scales[row + i] * scales[col + j];
        }
      }
      if (row == col) mirror_block(block.at);
      write_mirrored(block.at, kBlock, out, n, row, col);
    });
  });
}

// Rows a power of two apart would all fall into the same few sets of the cache.
inline int64_t padded_stride(int64_t n) { return divide_up(n, 32) * 32 + 16; }

// The power of two whose square brings a diagonal entry into [1/2, 2).
inline double unit_scale(double diagonal) {
  int exponent = static_cast<int>(load<uint64_t>(&diagonal) >> 52 & 2047) - 1022;
  if (!isfinite(diagonal)) return 1;
  if (!isnormal(diagonal)) frexp(diagonal, &exponent);
  const uint64_t bits = static_cast<uint64_t>(1023 - (exponent >> 1)) << 52;
  return load<double>(&bits);
}

// All that `factor_one` does after the scales, in plain loops. The shortest are unrolled, since starting one costs more
// than running it.
template <int kSize = 1>
inline void factor_tiny(const Factor& job, int64_t item) {
  constexpr int most_unrolled = 6;
  if constexpr (kSize <= most_unrolled) {
    if (job.n > kSize) return factor_tiny<kSize + 1>(job, item);
  }
  const int64_t n = kSize <= most_unrolled ? kSize : job.n;
  const View a = item_of(job.a, item), out = item_of(job.inverse, item);
  double *x = static_cast<double*>(job.factor) + item * n * n, *scales = job.scales + item * n;
  double l[kTiny * kTiny], sums[kTiny] = {}, *report = job.reports + item * kReports;
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j <= i; ++j) l[i * n + j] = entry(a, i, j) * scales[i] * scales[j];
    l[i * n + i] += job.shift;
  }
  report[kFailedAt] = factorise_narrow(l, n, n);
  if (report[kFailedAt]) return;
  report_on_pivots(n, [&](int64_t i) { return l[i * n + i] / scales[i]; }, report);
  for (int64_t i = n - 1; i >= 0; --i) {
    for (int64_t j = 0; j <= i; ++j) sums[j] += fabs(l[i * n + j]);
  }
  for (int64_t i = 0; i < n; ++i) {
    double growth = 0;
    for (int64_t j = 0; j <= i; ++j) growth += fabs(x[i * n + j] = l[i * n + j]) * sums[j];
    report[kGrowth] = growth > report[kGrowth] ? growth : report[kGrowth];
  }
  if (job.stage == Stage::kFactor) return;
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = i; j < n; ++j) {
      double sum = i == j;
      for (int64_t k = i; k < j; ++k) sum -= x[i * n + k] * l[j * n + k];
      x[i * n + j] = sum / l[j * n + j];
      report[kInverseNorm] += x[i * n + j] * x[i * n + j];
    }
  }
  for (int64_t i = 0; i < n && job.stage == Stage::kInverse; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      double sum = 0;
      for (int64_t k = i; k < n; ++k) sum += x[i * n + k] * x[j * n + k];
      sum = sum * scales[i] * scales[j];
      if (out.is_double) *pointer(out, i, j) = *pointer(out, j, i) = sum;
      if (!out.is_double) *pointer<float>(out, i, j) = *pointer<float>(out, j, i) = static_cast<float>(sum);
    }
  }
}

inline void factor_one(const Factor& job, int64_t item) {
  const int64_t n = job.n;
  const View a = item_of(job.a, item), kept = view_of(static_cast<double*>(job.factor) + item * n * n, n);
  double *scales = job.scales + item * n, *report = job.reports + item * kReports;
  for (int64_t i = 0; i < n; ++i) scales[i] = unit_scale(entry(a, i, i));
  if (n <= kTiny && job.stage != Stage::kFloat32Inverse) return factor_tiny(job, item);
  const int64_t stride = padded_stride(n);
  const bool narrow = job.stage == Stage::kFloat32Inverse, keeps_l = narrow || job.stage == Stage::kFactor;
  const Buffer buffer(2 * n * sizeof(double) + n * stride * (narrow ? 4 : keeps_l ? 0 : 8));
  double* work = static_cast<double*>(buffer.data());
  const View l = keeps_l ? kept : view_of(work + 2 * n, stride);
  for_each_row(n, [&](int64_t i) {
    double* row = pointer(l, i, 0);
    copy_view(from(a, i, 0), 1, i + 1, row, n);
    for (int64_t j = 0; j <= i; ++j) row[j] = row[j] * scales[i] * scales[j];
    row[i] += job.shift;
  });
  report[kFailedAt] = factorise(l, n);
  if (report[kFailedAt]) return;
  report_on_factor(l, scales, n, work, report);
  if (narrow) {
    const View out = item_of(job.inverse, item), x{work + 2 * n, false, 0, stride, 1};
    for_each_row(n, [&](int64_t i) { copy_view(from(l, i, 0), 1, i + 1, pointer<float>(out, i, 0), n); });
    start_and_invert<float>(x, out, n);
    write_inverse<float>(x, out, scales, n, out);
  }
  if (keeps_l) return;

  start_and_invert<double>(kept, l, n);
  for_each_row(n, [&](int64_t i) { work[i] = absolute_dot(pointer(kept, i, i), pointer(kept, i, i), n - i); });
  report[kInverseNorm] = sum_strided(work, n, 1);
  if (job.stage == Stage::kInverse) write_inverse<double>(kept, l, scales, n, item_of(job.inverse, item));
}

void factor(const Factor& job) {
  for_each_matrix(job.batch, job.n, [&](int64_t item) { factor_one(job, item); });
}

// The log det of small matrices, with their checks, their intervals and their inverses, in one visit to each.

// For A and its transpose, whose rows are padded with zeros to whole vectors. `scales` is room for n numbers.
template <int kWidth>
inline SmallFindings inspect_small(const double* a, const double* turned, int64_t n, int64_t stride, double* scales) {
  SmallFindings found{INFINITY, 0, 0, 0, 0, 0, 0, 0};
  for (int64_t i = 0; i < n; ++i) {
    const double x = a[i * stride + i];
    found.least_diagonal = x < found.least_diagonal ? x : found.least_diagonal;
    found.greatest_diagonal = x > found.greatest_diagonal ? x : found.greatest_diagonal;
  }
  const double root = 1 / sqrt(found.greatest_diagonal);
  using Lanes = Vector<double, kWidth>;
  Lanes norm = {}, asymmetry = {}, largest = {}, worst = {};
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j < n; j += kWidth) {
      const Lanes entry = load<Lanes>(a + i * stride + j), x = entry * root * root;
      const Lanes gap = (entry - load<Lanes>(turned + i * stride + j)) * root * root;
      norm += x * x, asymmetry += gap * gap;
      largest = x * x > largest ? x * x : largest, worst = gap > worst ? gap : worst;
    }
  }
  for (int lane = 0; lane < kWidth; ++lane) {
    found.largest = largest[lane] > found.largest ? largest[lane] : found.largest;
    found.largest_asymmetry = worst[lane] > found.largest_asymmetry ? worst[lane] : found.largest_asymmetry;
    found.norm += norm[lane], found.asymmetry += asymmetry[lane];
  }
  found.largest = sqrt(found.largest);
  found.norm = sqrt(found.norm), found.asymmetry = sqrt(found.asymmetry);
  if (found.asymmetry > 0) {
    double squares = 0;
    for (int64_t i = 0; i < n; ++i) scales[i] = 1 / sqrt(a[i * stride + i]);
    for (int64_t i = 0; i < n; ++i) {
      for (int64_t j = 0; j < i; ++j) {
        const double gap = fabs(a[i * stride + j] - turned[i * stride + j]) * scales[i] * scales[j];
        squares += 2 * gap * gap;
        found.largest_relative = gap > found.largest_relative ? gap : found.largest_relative;
      }
    }
    found.relative_asymmetry = sqrt(squares);
  }
  return found;
}

// `u` is room for n rows. `turned` holds the transpose of A, and `x` the inverse factor.
inline SmallAsymmetry measure_asymmetry(const double* turned, const double* x, const double* scales, int64_t n,
                                        int64_t stride, double* u) {
  for (int64_t k = 0; k < n; ++k) {
    for (int64_t j = k + 1; j < n; ++j) {
      u[k * stride + j] = (turned[j * stride + k] - turned[k * stride + j]) * scales[k] * scales[j];
    }
  }
  SmallAsymmetry m{0, 0};
  double* row = u + (n - 1) * stride;  // of X U. The last row of U is zero, so its room is free.
  for (int64_t i = 0; i < n; ++i) {
    memset(row, 0, n * sizeof(double));
    for (int64_t k = 0; k <= i; ++k) {
      for (int64_t j = k + 1; j < n; ++j) row[j] += x[i * stride + k] * u[k * stride + j];
    }
    for (int64_t j = 0; j < n; ++j) {
      Chains sum;
      sum.add(row, x + j * stride, j + 1);
      const double entry = sum.value();
      m.norm += entry * entry;
      if (i == j) m.trace += entry;
    }
  }
  m.norm = sqrt(m.norm);
  return m;
}

// out = S X^T X S. The triangle's memory is used up.
template <int kSize>
inline void write_small_inverse(const SmallTriangle& work, const double* x, const double* scales, int64_t n, View out) {
  if constexpr (kSize > 0) {
    for (int i = 0; i < kSize; ++i) {
      for (int j = 0; j <= i; ++j) {
        double sum = 0;
        for (int k = i; k < kSize; ++k) sum -= x[k * work.stride + i] * x[k * work.stride + j];
        *work.at(i, j) = sum;
      }
    }
  } else {
    memset(work.r, 0, work.size * work.stride * sizeof(double));
    for (int64_t i = 0; i < work.size; i += kStep) {
      const double* rows = x + i * work.stride;
      eliminate<Finish::kNone>(work.at(i, 0), work.stride, i + kStep, {rows + i, work.stride, 1}, rows, work.stride,
                               work.size - i);
    }
  }
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j <= i; ++j) *work.at(j, i) = *work.at(i, j) = -*work.at(i, j) * scales[i] * scales[j];
  }
  out.is_double ? write_view(work.r, work.stride, n, n, out)
                : copy_block(work.r, work.stride, 1, n, n, pointer<float>(out, 0, 0), n);
}

// Factorises `r` in place, and unless `x` is null writes the inverse factor there. False if a pivot is not positive.
template <int kSize>
inline bool factorise_small(const SmallTriangle& r, double* x) {
  if constexpr (kSize == 0) {
    const FlushSubnormals flush;
    if (!r.factorise(r.size, 0)) return false;
    if (x) r.invert(x);
    return true;
  }
  // One corner is all of a tiny matrix. Plain loops take it in registers, in the same order.
  for (int k = 0; k < kSize; ++k) {
    double reciprocal = 0;
    for (int j = k; j < kSize; ++j) {
      double sum = *r.at(k, j);
      for (int p = 0; p < k; ++p) sum -= *r.at(p, k) * *r.at(p, j);
      if (j == k && !(sum > 0)) return false;
      *r.at(k, j) = j == k ? sqrt(sum) : sum * reciprocal;
      if (j == k) reciprocal = 1 / *r.at(k, k);
    }
    for (int j = 0; x && j < kSize; ++j) {
      double sum = j == k;
      for (int p = j; p < k; ++p) sum -= *r.at(p, k) * x[p * r.stride + j];
      x[k * r.stride + j] = sum * reciprocal;
    }
  }
  return true;
}

// Takes the items from `first` to `end`. With a kSize, which is then n, the compiler unrolls the loops.
template <int kSize>
__attribute__((flatten)) void visit_small(const SmallLogdet& job, int64_t first, int64_t end) {
  const int64_t n = kSize ? kSize : job.n;
  const int64_t size = round_up(n, kStep), stride = round_up(n, 8) + 8 * (n > 16), area = size * stride;
  const Buffer buffer((3 * area + size) * sizeof(double));
  double *turned = static_cast<double*>(buffer.data()), *x = turned + 2 * area, *scales = x + area;
  const SmallTriangle r{turned + area, size, stride};
  for (int64_t item = first; item < end; ++item) {
    const View a = item_of(job.a, item), out = item_of(job.inverse, item);
    for (int64_t i = 0; i < 2 * area; i += kLanes<double>) store(turned + i, Vector<double>{});
    copy_view(transposed(a), n, n, turned, stride), copy_view(a, n, n, r.r, stride);
    // A load that is wider than the stores before it waits for them, which a tiny matrix would feel.
    const SmallFindings findings = inspect_small<(kSize ? 2 : kLanes<double>)>(r.r, turned, n, stride, scales);
    for (int64_t i = 0; i < n; ++i) scales[i] = unit_scale(*r.at(i, i));
    const auto factorise = [&](double shift) {
      SmallFactor f{false, 0, 0, INFINITY, 0, 0};
      for (int64_t i = 0; i < n; ++i) {
        for (int64_t j = i; j < n; ++j) *r.at(i, j) = turned[i * stride + j] * scales[i] * scales[j];
        f.norm += *r.at(i, i) += shift;
      }
      r.pad(n, size);
      if ((f.failed = !factorise_small<kSize>(r, shift ? nullptr : x))) return f;
      for (int64_t i = 0; i < n; ++i) {
        const double pivot = *r.at(i, i) / scales[i], term = 2 * log(pivot);
        f.logdet += term, f.log_mass += fabs(term);
        f.least_pivot = pivot * pivot < f.least_pivot ? pivot * pivot : f.least_pivot;
        if (!shift) f.inverse_norm += absolute_dot(x + i * stride, x + i * stride, i + 1);
      }
      return f;
    };
    const auto measure = [&] { return measure_asymmetry(turned, x, scales, n, stride, r.r); };
    const bool good = certify(job, item, findings, true, factorise, measure);
    if (!job.inverse.data) continue;
    if (good) write_small_inverse<kSize>(r, x, scales, n, out);
    if (!good) memset(out.data, 0, n * n * (out.is_double ? 8 : 4));
  }
}

void small_logdet(const SmallLogdet& job) {
  const int64_t n = job.n, together = divide_up(1 << 14, n * n * n + 512);
  const auto visit = n == 1   ? visit_small<1>
                     : n == 2 ? visit_small<2>
                     : n == 3 ? visit_small<3>
                     : n == 4 ? visit_small<4>
                              : visit_small<0>;
  parallel(divide_up(job.batch, together),
           [&](int64_t run) { visit(job, run * together, smaller(job.batch, (run + 1) * together)); });
}

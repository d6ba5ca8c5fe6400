// Tiles of the RBF and Matern kernels, and their gradients. All is in float64, from the points' own differences, so
// nothing cancels and a tile has the same bits whichever way round it is asked for.

// The columns that are taken at a time. Their coordinates stay in a near cache while a band of rows meets them.
constexpr int64_t kAcross = 128, kDown = 16;
using Doubles = Vector<double>;

// exp(-t) for t >= 0, to a few roundings. Past kFar it is 0, and a NaN stays one.
constexpr double kFar = 700;
inline Doubles decay(Doubles t) {
  // Adding this leaves the nearest integer in the low bits.
  constexpr double shift = 0x1.8p52;
  const Doubles rounded = t * -1.4426950408889634 + shift, k = rounded - shift;
  // Log 2 comes in two parts, and the first has so few bits that its product is exact.
  const Doubles r = (k * -0x1.62e42feep-1 - t) - k * 0x1.a39ef35793c76p-33, q = r * r;
  // Taylor's series to the 13th power, for |r| < 0.35, in two halves that do not wait for each other.
  const Doubles even =
      (((((q * (1. / 479001600) + 1. / 3628800) * q + 1. / 40320) * q + 1. / 720) * q + 1. / 24) * q + 0.5) * q;
  const Doubles odd =
      (((((q * (1. / 6227020800) + 1. / 39916800) * q + 1. / 362880) * q + 1. / 5040) * q + 1. / 120) * q + 1. / 6) * q;
  const Vector<uint64_t> power = (load<Vector<uint64_t>>(&rounded) + 1023) << 52;
  const Doubles value = ((odd * r + even + r) + 1) * load<Doubles>(&power);
  return t >= kFar ? Doubles{} : value;
}

// Turns squared distances s into the kernel k(s), and writes -2 dk/ds beside them if that is wanted.
template <int kSmoothness, bool kSlopes>
inline void profile(double* __restrict values, double* __restrict slopes, int64_t count) {
  for (int64_t j = 0; j < count; ++j) values[j] = kSmoothness ? __builtin_sqrt(values[j]) : values[j] / 2;
  for (int64_t j = 0; j < count; j += kLanes<double>) {
    Doubles t = load<Doubles>(values + j);
    t = t >= kFar ? Doubles{} + kFar : t;
    const Doubles e = decay(t), once = (t + 1) * e;
    store(values + j, kSmoothness < 3 ? e : kSmoothness == 3 ? once : once + t * t * (1. / 3) * e);
    if (!kSlopes) continue;
    // The roughest kernel has a corner where two points meet. Its slope there is taken as 0.
    if (kSmoothness == 1) store(slopes + j, t == 0 ? Doubles{} : e / t);
    if (kSmoothness != 1) store(slopes + j, kSmoothness == 5 ? once * (1. / 3) : e);
  }
}

// One row against `count` columns, which is a whole number of groups of four vectors.
template <bool kSlopes>
inline void kernel_row(const Stationary& job, const double* point, const double* columns, int64_t count, double* values,
                       double* slopes) {
  constexpr int lanes = kLanes<double>;
  for (int64_t j = 0; j < count; j += 4 * lanes) {
    Doubles sums[4] = {};
    for (int64_t d = 0; d < job.dimensions; ++d) {
#pragma GCC unroll 4
      for (int v = 0; v < 4; ++v) {
        const Doubles z = (point[d] - load<Doubles>(columns + d * kAcross + j + v * lanes)) * job.rates[d];
        sums[v] += z * z;
      }
    }
    for (int v = 0; v < 4; ++v) store(values + j + v * lanes, sums[v]);
  }
  if (job.smoothness == 0) profile<0, kSlopes>(values, slopes, count);
  if (job.smoothness == 1) profile<1, kSlopes>(values, slopes, count);
  if (job.smoothness == 3) profile<3, kSlopes>(values, slopes, count);
  if (job.smoothness == 5) profile<5, kSlopes>(values, slopes, count);
}

// Adds one row's sums, given its weights. They are kept lane by lane, so their order is fixed.
inline void add_row_sums(const Stationary& job, const double* point, const double* columns, int64_t count,
                         const double* values, double* slopes, const double* weights, double* sums) {
  constexpr int lanes = kLanes<double>;
  const auto add = [&](int64_t which, Doubles term) {
    store(sums + which * lanes, load<Doubles>(sums + which * lanes) + term);
  };
  Doubles plain = {};
  for (int64_t j = 0; j < count; j += lanes) {
    plain += load<Doubles>(weights + j) * load<Doubles>(values + j);
    store(slopes + j, load<Doubles>(weights + j) * load<Doubles>(slopes + j));
  }
  add(2 * job.dimensions, plain);
  for (int64_t d = 0; d < job.dimensions; ++d) {
    Doubles first[2] = {}, second[2] = {};
    for (int64_t j = 0; j < count; j += 2 * lanes) {
#pragma GCC unroll 2
      for (int v = 0; v < 2; ++v) {
        const Doubles gap = point[d] - load<Doubles>(columns + d * kAcross + j + v * lanes);
        const Doubles term = gap * load<Doubles>(slopes + j + v * lanes);
        first[v] += term, second[v] += term * gap;
      }
    }
    add(d, first[0] + first[1]), add(job.dimensions + d, second[0] + second[1]);
  }
}

void stationary(const Stationary& job) {
  constexpr int64_t lanes = kLanes<double>;
  const int64_t d = job.dimensions, chunks = divide_up(job.cols, kAcross), terms = job.sums ? 2 * d + 1 : 0;
  // A row's sums belong to one task. Entries do not, so a tile of few rows is also cut across.
  const int64_t run = job.sums ? chunks : 16, runs = divide_up(chunks, run);
  parallel(divide_up(job.rows, kDown) * runs, [&](int64_t task) {
    const FlushSubnormals flush;
    const int64_t first = task / runs * kDown, rows = smaller(kDown, job.rows - first), start = task % runs * run;
    const size_t bytes = ((d + 2 + kDown) * kAcross + kDown * (terms * lanes + d)) * sizeof(double);
    const Buffer buffer(bytes);
    double *columns = static_cast<double*>(buffer.data()), *values = columns + d * kAcross, *slopes = values + kAcross,
           *weights = slopes + kAcross, *sums = weights + kDown * kAcross, *points = sums + kDown * terms * lanes;
    memset(sums, 0, kDown * terms * lanes * sizeof(double));
    copy_view(from(job.left, first, 0), rows, d, points, d);
    for (int64_t col = start * kAcross; col < smaller(job.cols, (start + run) * kAcross); col += kAcross) {
      const int64_t cols = smaller(kAcross, job.cols - col), count = divide_up(cols, 4 * lanes) * 4 * lanes;
      if (cols < count) memset(columns, 0, (d + 2 + kDown) * kAcross * sizeof(double));
      copy_view(transposed(from(job.right, col, 0)), d, cols, columns, kAcross);
      if (job.sums) copy_view(from(job.tile, first, col), rows, cols, weights, kAcross);
      for (int64_t i = 0; i < rows; ++i) {
        const double* point = points + i * d;
        if (job.sums) {
          kernel_row<true>(job, point, columns, count, values, slopes);
          add_row_sums(job, point, columns, count, values, slopes, weights + i * kAcross, sums + i * terms * lanes);
          continue;
        }
        kernel_row<false>(job, point, columns, count, values, slopes);
        const View out = from(job.tile, first + i, col);
        const double scale = job.scale;
        for (int64_t j = 0; out.is_double && j < cols; ++j) static_cast<double*>(out.data)[j] = scale * values[j];
        for (int64_t j = 0; !out.is_double && j < cols; ++j) static_cast<float*>(out.data)[j] = scale * values[j];
      }
    }
    for (int64_t i = 0; i < rows * terms; ++i)
      job.sums[first * terms + i] = total<double>(load<Doubles>(sums + i * lanes));
  });
}

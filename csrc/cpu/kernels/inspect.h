// What one pass finds out about a matrix: its greatest entry, its norm and its asymmetry.

// The greatest magnitude. It passes over NaNs.
template <class T>
inline double largest_in(const T* values, int64_t count, int64_t stride) {
  constexpr int lanes = kLanes<T>;
  Vector<T> high[2] = {}, low[2] = {};
  int64_t i = 0;
  for (; stride == 1 && i + 2 * lanes <= count; i += 2 * lanes) {
    for (int v = 0; v < 2; ++v) {
      const Vector<T> x = load<Vector<T>>(values + i + v * lanes);
      high[v] = x > high[v] ? x : high[v];
      low[v] = x < low[v] ? x : low[v];
    }
  }
  T largest = 0;
  const auto take = [&](T x) { largest = x > largest ? x : -x > largest ? -x : largest; };
  for (int v = 0; v < 2; ++v) high[v] = high[v] > -low[v] ? high[v] : -low[v];
  high[0] = high[0] > high[1] ? high[0] : high[1];
  for (int lane = 0; lane < lanes; ++lane) take(high[0][lane]);
  for (const T* value = values + i * stride; i < count; ++i, value += stride) take(*value);
  return largest;
}

inline double largest_in(const BFloat16* values, int64_t count, int64_t stride) {
  constexpr int16_t infinity = 0x7f80;
  int16_t largest = 0;
  for (int64_t i = 0; i < count; ++i) {
    const int16_t size = values[i * stride].bits & 0x7fff, known = size > infinity ? 0 : size;
    largest = known > largest ? known : largest;
  }
  return BFloat16{static_cast<uint16_t>(largest)};
}

inline double largest_entry(View a, int64_t n) {
  if (a.row_stride == 1) a = transposed(a);
  const int64_t strips = divide_up(n, kBlock);
  const Buffer buffer(strips * sizeof(double));
  double* partial = static_cast<double*>(buffer.data());
  parallel(strips, [&](int64_t strip) {
    // Rows that follow each other in memory are taken as one.
    const int64_t height = smaller(kBlock, n - strip * kBlock), joined = a.row_stride == n * a.col_stride ? height : 1;
    const int64_t count = height / joined;
    double rows[kBlock];
    for (int64_t i = 0; i < count; ++i) {
      rows[i] = with_entries(from(a, strip * kBlock + i, 0),
                             [&](const auto* row) { return largest_in(row, joined * n, a.col_stride); });
    }
    partial[strip] = largest_in(rows, count, 1);
  });
  return largest_in(partial, strips, 1);
}

inline void inspect_tiny(View a, int64_t n, double scale, double* found) {
  double largest = 0, norm = 0, asymmetry = 0, worst = 0;
  for (int64_t i = 0; i < n; ++i) {
    for (int64_t j = 0; j <= i; ++j) {
      const double x = entry(a, i, j) * (1 / scale), y = entry(a, j, i) * (1 / scale) - x;
      norm += (i == j ? 1 : 2) * x * x, asymmetry += 2 * y * y;
      largest = fabs(x) > largest ? fabs(x) : largest, worst = fabs(y) > worst ? fabs(y) : worst;
    }
  }
  found[kLargest] = scale * largest, found[kFrobenius] = scale * sqrt(norm);
  found[kAsymmetry] = scale * sqrt(asymmetry), found[kLargestAsymmetry] = scale * worst;
}

// Everything that the input checks need. The norms of A and A - A^T are NaN or infinite if an entry is.
void inspect(View matrices, int64_t batch, int64_t n, double* findings) {
  const int64_t bands = band_count(n);
  for_each_matrix(batch, n, [&](int64_t item) {
    const View a = item_of(matrices, item);
    double* found = findings + item * kFindings;
    double least = entry(a, 0, 0), greatest = least;
    for (int64_t i = 1; i < n; ++i) {
      const double x = entry(a, i, i);
      least = x < least ? x : least, greatest = x > greatest ? x : greatest;
    }
    // No entry of a positive definite matrix exceeds its diagonal, so these squares cannot overflow for one.
    const double scale = scale_above(greatest), inverse = 1 / scale;
    found[kLeastDiagonal] = least, found[kGreatestDiagonal] = greatest;
    if (n <= kTiny) return inspect_tiny(a, n, scale, found);
    const Buffer buffer(4 * bands * sizeof(double));
    double* partial = static_cast<double*>(buffer.data());
    parallel(bands, [&](int64_t index) {
      double largest = 0, norm = 0, asymmetry = 0, worst = 0;
      walk_band(n, index, true, [&](Place here, Place next) {
        const auto [row, col] = here;
        Block x, y;
        read_block(a, n, row, col, &x);
        prefetch_block(a, n, next.row, next.col);
        read_block(transposed(a), n, row, col, &y);
        prefetch_block(a, n, next.col, next.row);
        for (int i = 0; i < kBlock * kBlock; ++i) x.at[i] *= inverse, y.at[i] = y.at[i] * inverse - x.at[i];
        const double weight = row == col ? 1 : 2;
        largest = fmax(largest, largest_in(x.at, kBlock * kBlock, 1));
        norm += weight * dot(x, x);
        const double difference = dot(y, y);
        asymmetry += weight * difference;
        if (difference > 0) worst = fmax(worst, largest_in(y.at, kBlock * kBlock, 1));
      });
      partial[index] = largest, partial[bands + index] = norm, partial[2 * bands + index] = asymmetry;
      partial[3 * bands + index] = worst;
    });
    found[kLargest] = scale * largest_in(partial, bands, 1);
    found[kFrobenius] = scale * sqrt(sum_strided(partial + bands, bands, 1));
    found[kAsymmetry] = scale * sqrt(sum_strided(partial + 2 * bands, bands, 1));
    found[kLargestAsymmetry] = scale * largest_in(partial + 3 * bands, bands, 1);
  });
}

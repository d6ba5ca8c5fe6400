// Single passes over a matrix, summed in float64 and in an order that does not depend on the threads.

// The side of the tiles of `trace_product`. One fits the second-level cache, and its rows are long enough to stream.
constexpr int64_t kTraceTile = 256;

// A tile with contiguous rows: where it lies if it has them, and otherwise a copy.
template <class T>
struct RowMajorTile {
  const T* at;
  int64_t stride;

  inline RowMajorTile(const T* source, View view, int64_t rows, int64_t cols, void* room)
      : at(source), stride(view.row_stride) {
    if (view.col_stride == 1) return;
    // The padding keeps a column's entries in different sets of the cache.
    constexpr int64_t line = 64 / sizeof(T);
    T* copy = static_cast<T*>(room);
    at = copy, stride = round_up(cols, 2 * line) + line;
    constexpr int lanes = kLanes<T>;
    const int64_t across = view.col_stride;
    const int64_t whole_rows = rows / lanes * lanes, whole_cols = view.row_stride == 1 ? cols / lanes * lanes : 0;
    for (int64_t col = 0; col < whole_cols; col += lanes) {
      for (int64_t row = 0; row < whole_rows; row += lanes) {
        const T* square = source + row + col * across;
        if (row % line == 0) {
#pragma GCC unroll 16
          for (int j = 0; j < lanes; ++j) __builtin_prefetch(square + (16 + j) * across);
        }
        copy_turned_square<lanes>(square, across, copy + row * stride + col, stride);
      }
    }
    copy_block(source + whole_rows, view.row_stride, across, rows - whole_rows, whole_cols, copy + whole_rows * stride,
               stride);
    copy_block(source + whole_cols * across, view.row_stride, across, rows, cols - whole_cols, copy + whole_cols,
               stride);
  }
};

// The sum of a_ij b_ij over one tile. Its order does not depend on the strides.
template <class Left, class Right>
double tile_dot(View a, View b, int64_t rows, int64_t cols) {
  if (rows * cols <= 128) {  // A plain loop costs less than a copy.
    double sum = 0;
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < cols; ++j) {
        sum += static_cast<double>(static_cast<const Left*>(a.data)[i * a.row_stride + j * a.col_stride]) *
               static_cast<const Right*>(b.data)[i * b.row_stride + j * b.col_stride];
      }
    }
    return sum;
  }
  constexpr int64_t together = kBlock * kBlock / kTraceTile, ahead = 8;
  const int64_t room = rows * (cols + 48) * sizeof(double), both = round_up(room, 64);
  const Buffer buffer(a.col_stride == 1 ? room : both + room);
  char* copies = static_cast<char*>(buffer.data());
  const RowMajorTile<Right> right(static_cast<const Right*>(b.data), b, rows, cols, copies);
  const RowMajorTile<Left> left(static_cast<const Left*>(a.data), a, rows, cols, copies + (a.col_stride != 1) * both);
  CarefulSum sum;
  for (int64_t first = 0; first < rows; first += together) {
    Chains chains;
    for (int64_t i = first; i < smaller(first + together, rows); ++i) {
      if (i + ahead < rows) prefetch_row(from(a, i + ahead, 0), cols);
      chains.add(left.at + i * left.stride, right.at + i * right.stride, cols);
    }
    sum.add(chains.value());
  }
  return sum.value();
}

void trace_product(View a, View b, int64_t batch, int64_t n, double* out) {
  const auto of_tile = a.is_double ? (b.is_double ? tile_dot<double, double> : tile_dot<double, float>)
                                   : (b.is_double ? tile_dot<float, double> : tile_dot<float, float>);
  const int64_t side = divide_up(n, kTraceTile);
  for_each_matrix(batch, n, [&](int64_t item) {
    const View left = item_of(a, item), right = transposed(item_of(b, item));
    if (side == 1) {
      out[item] = of_tile(left, right, n, n);
      return;
    }
    const Buffer buffer(side * side * sizeof(double));
    double* partial = static_cast<double*>(buffer.data());
    parallel(side * side, [&](int64_t tile) {
      const int64_t row = tile / side * kTraceTile, col = tile % side * kTraceTile;
      partial[tile] = of_tile(from(left, row, col), from(right, row, col), smaller(kTraceTile, n - row),
                              smaller(kTraceTile, n - col));
    });
    out[item] = sum_strided(partial, side * side, 1);
  });
}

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

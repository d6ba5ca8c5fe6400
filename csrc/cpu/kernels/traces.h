// The trace of a product, summed in float64 and in an order that does not depend on the threads.

// The side of the tiles of `trace_product`. One fits the second-level cache, and its rows are long enough to stream.
constexpr int64_t kTraceTile = 256;
// Up to this size, reading the transposed operand where it lies beat copying it, on Zen 5.
constexpr int64_t kLargestNear = 512;

// A tile with contiguous rows: where it lies if it has them, and otherwise a copy. Bfloat16 is widened.
template <class T>
struct RowMajorTile {
  const T* at;
  int64_t stride;

  inline RowMajorTile(View view, int64_t rows, int64_t cols, void* room)
      : at(static_cast<const T*>(view.data)), stride(view.row_stride) {
    if (view.col_stride == 1 && !view.is_bfloat16) return;
    const T* source = at;
    // The padding keeps a column's entries in different sets of the cache.
    constexpr int64_t line = 64 / sizeof(T);
    T* copy = static_cast<T*>(room);
    at = copy, stride = round_up(cols, 2 * line) + line;
    if (view.is_bfloat16) {
      copy_view(view, rows, cols, copy, stride);
      return;
    }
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

// The rows of a tile that are summed together. 16 take a whole cache line of float32 from each row of the transposed
// operand. Narrow vectors take fewer, since `sum_error` in ops/rounding.py relies on chains of at most 144 terms.
constexpr int64_t kTraceStrip = kLanes<double> == 8 ? 16 : kLanes<double> == 4 ? 8 : 2;
static_assert(kTraceStrip * kTraceTile <= 144 * kLanes<double> * kLanes<double>);

// The sum of a_ij b_ij over a strip, in squares of one vector's width. `a` has contiguous rows, and so has `b`, unless
// it is `kTurned`: then it has contiguous columns, and each square is transposed in registers.
template <bool kTurned, class Left, class Right>
inline double strip_dot(const Left* a, int64_t a_stride, const Right* b, int64_t b_stride, int64_t rows, int64_t cols) {
  constexpr int lanes = kLanes<double>;
  const auto in_b = [&](int64_t i, int64_t j) { return b + (kTurned ? j * b_stride + i : i * b_stride + j); };
  const int64_t whole_rows = rows / lanes * lanes, whole_cols = cols / lanes * lanes;
  Vector<double> sums[lanes] = {};
  for (int64_t j = 0; j < whole_cols; j += lanes) {
    for (int64_t i = 0; i < whole_rows; i += lanes) {
      // The processor sees no stream in a walk by squares, so this fetches the next strip's, once for each cache line.
      for (int k = 0; kTurned && i * sizeof(Right) % 64 == 0 && k < lanes; ++k) {
        __builtin_prefetch(in_b(rows + i, j + k));
      }
      for (int k = 0; kTurned && j * sizeof(Left) % 64 == 0 && k < lanes; ++k) {
        __builtin_prefetch(a + (rows + i + k) * a_stride + j);
      }
      Vector<double> square[lanes];
#pragma GCC unroll 8
      for (int k = 0; k < lanes; ++k) square[k] = load_as<double>(in_b(i, j) + k * b_stride);
      if (kTurned) transpose<lanes / 2>(square, std::make_integer_sequence<int, lanes>{});
#pragma GCC unroll 8
      for (int k = 0; k < lanes; ++k) {
        sums[k] += load_as<double>(a + (i + k) * a_stride + j) * square[k];
      }
    }
  }
#pragma GCC unroll 8
  for (int k = 1; k < lanes; ++k) sums[0] += sums[k];
  double sum = total<double>(sums[0]);
  for (int64_t i = whole_cols < cols ? 0 : whole_rows; i < rows; ++i) {
    double edge[2] = {};  // In one chain, a whole row would be too long.
    for (int64_t j = i < whole_rows ? whole_cols : 0; j < cols; ++j) {
      edge[j & 1] = fma(double{a[i * a_stride + j]}, double{*in_b(i, j)}, edge[j & 1]);
    }
    sum += edge[0] + edge[1];
  }
  return sum;
}

// The sum of a_ij b_ij over one tile. Its order does not depend on the strides. A tile that `is_far`, in a matrix too
// large for the cache, is read along each operand's own rows: one is copied, and the other streams past the copy.
template <class Left, class Right>
double tile_dot(View a, View b, int64_t rows, int64_t cols, bool is_far) {
  const bool turns = b.row_stride == 1 && b.col_stride != 1 && !is_far && !b.is_bfloat16;
  const int64_t room = round_up(rows * (cols + 48) * sizeof(double), 64);
  const int64_t left_room = a.col_stride == 1 && !a.is_bfloat16 ? 0 : room;
  const int64_t right_room = (b.col_stride == 1 && !b.is_bfloat16) || turns ? 0 : room;
  std::optional<Buffer> buffer;
  char* copies = left_room + right_room ? static_cast<char*>(buffer.emplace(left_room + right_room).data()) : nullptr;
  const RowMajorTile<Left> left(a, rows, cols, copies);
  const RowMajorTile<Right> right(turns ? transposed(b) : b, rows, cols, copies + left_room);
  CarefulSum sum;
  constexpr int64_t together = kBlock * kBlock / kTraceTile, ahead = 8;
  for (int64_t first = 0; is_far && first < rows; first += together) {
    Chains chains;
    for (int64_t i = first; i < smaller(first + together, rows); ++i) {
      if (i + ahead < rows) prefetch_row(from(a, i + ahead, 0), cols);
      chains.add(left.at + i * left.stride, right.at + i * right.stride, cols);
    }
    sum.add(chains.value());
  }
  for (int64_t i = 0; !is_far && i < rows; i += kTraceStrip) {
    const int64_t height = smaller(kTraceStrip, rows - i);
    const Left* strip = left.at + i * left.stride;
    sum.add(turns ? strip_dot<true>(strip, left.stride, right.at + i, right.stride, height, cols)
                  : strip_dot<false>(strip, left.stride, right.at + i * right.stride, right.stride, height, cols));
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
      out[item] = of_tile(left, right, n, n, false);
      return;
    }
    const Buffer buffer(side * side * sizeof(double));
    double* partial = static_cast<double*>(buffer.data());
    parallel(side * side, [&](int64_t tile) {
      const int64_t row = tile / side * kTraceTile, col = tile % side * kTraceTile;
      partial[tile] = of_tile(from(left, row, col), from(right, row, col), smaller(kTraceTile, n - row),
                              smaller(kTraceTile, n - col), n > kLargestNear);
    });
    out[item] = sum_strided(partial, side * side, 1);
  });
}

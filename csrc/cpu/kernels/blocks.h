// Copies of small blocks between any strides and dtypes, and sums over them.

// The side of the blocks that element-wise passes work on. Two of float64 fit the first-level cache or nearly so,
// and it is a multiple of every panel's width.
constexpr int kBlock = 48;
struct alignas(64) Block {
  double at[kBlock * kBlock];
};

inline int64_t round_up(int64_t count, int64_t unit) { return divide_up(count, unit) * unit; }

// Neumaier's sum: its error does not grow with the number of terms.
struct CarefulSum {
  double sum = 0, lost = 0;
  inline void add(double term) {
    const double next = sum + term;
    lost += fabs(sum) >= fabs(term) ? (sum - next) + term : (term - next) + sum;
    sum = next;
  }
  inline double value() const { return lost == lost ? sum + lost : sum; }
};

inline double sum_strided(const double* terms, int64_t count, int64_t stride) {
  CarefulSum sum;
  for (int64_t i = 0; i < count; ++i) sum.add(terms[i * stride]);
  return sum.value();
}

template <class Task>
void parallel(int64_t count, const Task& task) {
  run_tasks(count, [](const void* context, int64_t index) { (*static_cast<const Task*>(context))(index); }, &task);
}

// The same, but on this thread alone unless the work `is_large`.
template <class Task>
inline void parallel_if(bool is_large, int64_t count, const Task& task) {
  if (is_large) return parallel(count, task);
  for (int64_t index = 0; index < count; ++index) task(index);
}

// Up to this size, plain loops cost less than filling one block.
constexpr int64_t kTiny = 16;

// Threads take whole matrices where those are small or many, and share each matrix otherwise. A matrix that a thread
// takes whole cannot be interrupted, hence the upper limit.
template <class Task>
void for_each_matrix(int64_t batch, int64_t n, const Task& task) {
  if (n <= kTiny) {
    const int64_t together = 16384 / (n * n);
    return parallel(divide_up(batch, together), [&](int64_t run) {
      for (int64_t item = run * together; item < smaller(batch, (run + 1) * together); ++item) task(item);
    });
  }
  if (batch > 1 && (n <= 256 || (n <= 1024 && batch >= 2 * thread_count()))) return parallel(batch, task);
  for (int64_t item = 0; item < batch; ++item) task(item);
}

// Calls visit with a pointer of the view's own type.
template <class Visit>
inline auto with_entries(View view, const Visit& visit) {
  if (view.is_double) return visit(static_cast<const double*>(view.data));
  if (view.is_bfloat16) return visit(static_cast<const BFloat16*>(view.data));
  return visit(static_cast<const float*>(view.data));
}

inline View moved(View view, int64_t elements) {
  view.data = static_cast<char*>(view.data) + elements * view.entry_bytes();
  return view;
}
inline View item_of(View view, int64_t item) { return moved(view, item * view.item_stride); }
inline View from(View view, int64_t row, int64_t col) {
  return moved(view, row * view.row_stride + col * view.col_stride);
}
inline View transposed(View view) {
  return {view.data, view.is_double, 0, view.col_stride, view.row_stride, view.is_bfloat16};
}
inline View view_of(double* data, int64_t stride) { return {data, true, 0, stride, 1}; }
inline double entry(View view, int64_t row, int64_t col) {
  return with_entries(from(view, row, col), [](const auto* at) -> double { return *at; });
}

template <int kSide, class From, class To>
inline __attribute__((always_inline)) void copy_turned_square(const From* source, int64_t source_stride, To* target,
                                                              int64_t target_stride) {
  Vector<To, kSide> rows[kSide];
#pragma GCC unroll 16
  for (int i = 0; i < kSide; ++i) rows[i] = load_as<To, kSide>(source + i * source_stride);
  transpose<kSide / 2>(rows, std::make_integer_sequence<int, kSide>{});
#pragma GCC unroll 16
  for (int i = 0; i < kSide; ++i) store(target + i * target_stride, rows[i]);
}

// target[i * stride + j] = source[i * down + j * across]. It goes by vectors of kWidth, and the edges by narrower ones.
template <class From, class To, int kWidth = kLanes<To>>
void copy_block(const From* source, int64_t down, int64_t across, int64_t rows, int64_t cols, To* target,
                int64_t stride) {
  const int64_t whole_cols = across == 1 || down == 1 ? cols / kWidth * kWidth : 0;
  const int64_t whole_rows = across == 1 ? rows : rows / kWidth * kWidth;
  const auto turn = [&](int64_t i, int64_t j) {
    copy_turned_square<kWidth>(source + i + j * across, across, target + i * stride + j, stride);
  };
  if (across == 1) {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < whole_cols; j += kWidth) {
        store(target + i * stride + j, load_as<To, kWidth>(source + i * down + j));
      }
    }
  } else if (across > stride) {  // Walk along whichever side has the distant rows.
    for (int64_t j = 0; j < whole_cols; j += kWidth) {
      for (int64_t i = 0; i < whole_rows; i += kWidth) turn(i, j);
    }
  } else {
    for (int64_t i = 0; i < whole_rows; i += kWidth) {
      for (int64_t j = 0; j < whole_cols; j += kWidth) turn(i, j);
    }
  }
  const auto copy_edge = [&](int64_t row, int64_t end, int64_t col) {
    if constexpr (kWidth > 4) {
      copy_block<From, To, 4>(source + row * down + col * across, down, across, end - row, cols - col,
                              target + row * stride + col, stride);
    } else {
      for (int64_t i = row; i < end; ++i) {
        for (int64_t j = col; j < cols; ++j) target[i * stride + j] = static_cast<To>(source[i * down + j * across]);
      }
    }
  };
  if (whole_cols < cols) copy_edge(0, whole_rows, whole_cols);
  if (whole_rows < rows) copy_edge(whole_rows, rows, 0);
}

template <class To>
inline void copy_view(View view, int64_t rows, int64_t cols, To* target, int64_t stride) {
  with_entries(view, [&](const auto* source) {
    copy_block(source, view.row_stride, view.col_stride, rows, cols, target, stride);
  });
}

inline void prefetch_row(View row, int64_t count) {
  for (int64_t byte = 0; row.col_stride == 1 && byte < count * row.entry_bytes() + 63; byte += 64) {
    __builtin_prefetch(static_cast<const char*>(row.data) + byte, 0, 2);
  }
}

// A block's rows are too short for the processor to see a stream in them.
inline void prefetch_block(View view, int64_t n, int64_t row, int64_t col) {
  if (row + kBlock > n || col + kBlock > n || (view.row_stride != 1 && view.col_stride != 1)) return;
  const int64_t size = view.entry_bytes();
  const int64_t step = size * (view.col_stride == 1 ? view.row_stride : view.col_stride);
  const char* first = static_cast<const char*>(from(view, row, col).data);
  for (int i = 0; i < kBlock; ++i) {
    for (int64_t byte = 0; byte < kBlock * size; byte += 64) __builtin_prefetch(first + i * step + byte, 0, 2);
  }
}

// The block of an n x n matrix that starts at (row, col), with zeros past the edges.
inline void read_block(View view, int64_t n, int64_t row, int64_t col, Block* block) {
  const int64_t rows = smaller(kBlock, n - row), cols = smaller(kBlock, n - col);
  if (rows < kBlock || cols < kBlock) memset(block, 0, sizeof *block);
  copy_view(from(view, row, col), rows, cols, block->at, kBlock);
}

// The same block of factor (A + A^T) / 2.
inline void read_symmetric(View view, int64_t n, int64_t row, int64_t col, double factor, Block* block) {
  Block other;
  read_block(view, n, row, col, block);
  read_block(transposed(view), n, row, col, &other);
  const double half = factor / 2;
  for (int i = 0; i < kBlock * kBlock; ++i) block->at[i] = half * block->at[i] + half * other.at[i];
}

inline void mirror_block(double* block, int64_t stride = kBlock, int64_t rows = kBlock) {
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < i; ++j) block[j * stride + i] = block[i * stride + j];
  }
}

// Writes a block at (row, col), and its transpose at (col, row), of a matrix with contiguous rows.
inline void write_mirrored(double* block, int64_t stride, View out, int64_t n, int64_t row, int64_t col) {
  const auto write = [&](View source, int64_t i, int64_t j) {
    const int64_t rows = smaller(kBlock, n - i), cols = smaller(kBlock, n - j);
    void* target = from(out, i, j).data;
    if (out.is_double) return copy_view(source, rows, cols, static_cast<double*>(target), out.row_stride);
    copy_view(source, rows, cols, static_cast<float*>(target), out.row_stride);
  };
  write(view_of(block, stride), row, col);
  if (row != col) write(transposed(view_of(block, stride)), col, row);
}

// A sum of up to kBlock^2 products. Several chains hide the latency of the additions. They also keep each chain to 144
// terms, which `sum_error` in ops/rounding.py relies on.
struct Chains {
  static constexpr int kCount = kLanes<double> < 4 ? 8 : 4, kWidth = kCount * kLanes<double>;
  Vector<double> sums[kCount] = {};
  double rest = 0;

  template <class Left, class Right>
  inline __attribute__((always_inline)) void add(const Left* a, const Right* b, int64_t count) {
    constexpr int lanes = kLanes<double>;
    int64_t i = 0;
    for (; i + kWidth <= count; i += kWidth) {
#pragma GCC unroll 8
      for (int v = 0; v < kCount; ++v)
        sums[v] += load_as<double>(a + i + v * lanes) * load_as<double>(b + i + v * lanes);
    }
#pragma GCC unroll 8
    for (int v = 0; v < kCount - 1; ++v) {
      if (i + lanes > count) break;
      sums[v] += load_as<double>(a + i) * load_as<double>(b + i);
      i += lanes;
    }
    for (; i < count; ++i) rest += static_cast<double>(a[i]) * b[i];
  }

  inline double value() const {
    Vector<double> sum = {};
    for (int v = 0; v < kCount; v += 4) sum += (sums[v] + sums[v + 1]) + (sums[v + 2] + sums[v + 3]);
    return total<double>(sum) + rest;
  }
};

inline double dot(const Block& a, const Block& b) {
  Chains sum;
  sum.add(a.at, b.at, kBlock * kBlock);
  return sum.value();
}

// The rows that one task of a pass takes. Every row of a large matrix is on a page of its own, and finding a page
// costs more than reading a block's share of it. So a band is many blocks high, and is walked column by column.
inline int64_t band_height(int64_t n) { return kBlock * smaller(8, divide_up(n, 512)); }
inline int64_t band_count(int64_t n) { return divide_up(n, band_height(n)); }

struct Place {
  int64_t row, col;
};

// Calls visit(here, next) for the blocks of one band, or for those on and below the diagonal. Long bands come first.
template <class Visit>
inline void walk_band(int64_t n, int64_t band, bool lower, const Visit& visit) {
  const int64_t first = (band_count(n) - 1 - band) * band_height(n), end = smaller(n, first + band_height(n));
  for (Place here{first, 0}, next; here.col < (lower ? end : n); here = next) {
    next = {here.row + kBlock, here.col};
    if (next.row >= end) next = {lower && here.col >= first ? here.col + kBlock : first, here.col + kBlock};
    visit(here, next);
  }
}

// Copies the lower triangle onto the upper. With a gain, it writes gain (A + A^T) instead.
void mirror(View a, int64_t n, double gain) {
  parallel(band_count(n), [&](int64_t band) {
    walk_band(n, band, true, [&](Place here, Place next) {
      Block block;
      gain ? read_symmetric(a, n, here.row, here.col, 2 * gain, &block) : read_block(a, n, here.row, here.col, &block);
      prefetch_block(a, n, next.row, next.col);
      prefetch_block(a, n, next.col, next.row);
      if (here.row == here.col) mirror_block(block.at);
      write_mirrored(block.at, kBlock, a, n, here.row, here.col);
    });
  });
}

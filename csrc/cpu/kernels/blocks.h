// Vectors, and copies of small blocks between any strides and dtypes.

template <class T, int kBytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(kBytes)));
};
template <class T>
using Vector = typename VectorOf<T, kVectorBytes>::Type;
template <class T>
using Four = typename VectorOf<T, 4 * sizeof(T)>::Type;
template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

// The side of the blocks that element-wise passes work on. Two of float64 fit the first-level cache or nearly so,
// and it is a multiple of every panel's width.
constexpr int kBlock = 48;
struct alignas(64) Block {
  double at[kBlock * kBlock];
};

inline int64_t round_up(int64_t count, int64_t unit) { return divide_up(count, unit) * unit; }

template <class V, class T>
inline V load(const T* from) {
  V value;
  memcpy(&value, from, sizeof value);
  return value;
}

template <class V, class T>
inline void store(T* to, V value) {
  memcpy(to, &value, sizeof value);
}

inline float float_of(uint32_t bits) { return load<float>(&bits); }

struct BFloat16 {
  uint16_t bits;
  inline operator float() const { return float_of(uint32_t{bits} << 16); }
};

inline Four<double> load_four(const double* from) { return load<Four<double>>(from); }
inline Four<float> load_four(const float* from) { return load<Four<float>>(from); }
inline Four<float> load_four(const BFloat16* from) {
  return (Four<float>)_mm_unpacklo_epi16(_mm_setzero_si128(), _mm_loadl_epi64(reinterpret_cast<const __m128i*>(from)));
}

template <class T>
inline T total(Vector<T> vector) {
  T sum = 0;
  for (int lane = 0; lane < kLanes<T>; ++lane) sum += vector[lane];
  return sum;
}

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

inline int64_t entry_bytes(View view) { return view.is_double ? 8 : view.is_bfloat16 ? 2 : 4; }

// Calls visit with a pointer of the view's own type.
template <class Visit>
inline auto with_entries(View view, const Visit& visit) {
  if (view.is_double) return visit(static_cast<const double*>(view.data));
  if (view.is_bfloat16) return visit(static_cast<const BFloat16*>(view.data));
  return visit(static_cast<const float*>(view.data));
}

inline View moved(View view, int64_t elements) {
  view.data = static_cast<char*>(view.data) + elements * entry_bytes(view);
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

#if defined(__clang__) || __GNUC__ >= 12
#define TLD_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define TLD_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, decltype(a == b){__VA_ARGS__})
#endif

template <class From, class To>
inline void transpose_four(const From* source, int64_t source_stride, To* target, int64_t target_stride) {
  decltype(load_four(source)) r[4];
  for (int i = 0; i < 4; ++i) r[i] = load_four(source + i * source_stride);
  const auto a = TLD_SHUFFLE(r[0], r[1], 0, 4, 2, 6), b = TLD_SHUFFLE(r[0], r[1], 1, 5, 3, 7);
  const auto c = TLD_SHUFFLE(r[2], r[3], 0, 4, 2, 6), d = TLD_SHUFFLE(r[2], r[3], 1, 5, 3, 7);
  r[0] = TLD_SHUFFLE(a, c, 0, 1, 4, 5), r[1] = TLD_SHUFFLE(b, d, 0, 1, 4, 5);
  r[2] = TLD_SHUFFLE(a, c, 2, 3, 6, 7), r[3] = TLD_SHUFFLE(b, d, 2, 3, 6, 7);
  for (int i = 0; i < 4; ++i) store(target + i * target_stride, __builtin_convertvector(r[i], Four<To>));
}

// target[i * stride + j] = source[i * down + j * across]
template <class From, class To>
void copy_block(const From* source, int64_t down, int64_t across, int64_t rows, int64_t cols, To* target,
                int64_t stride) {
  const bool fast = across == 1 || down == 1;
  const int64_t whole_cols = fast ? cols & ~3 : 0, whole_rows = across == 1 ? rows : rows & ~3;
  if (across == 1) {
    for (int64_t i = 0; i < rows; ++i) {
      for (int64_t j = 0; j < whole_cols; j += 4) {
        store(target + i * stride + j, __builtin_convertvector(load_four(source + i * down + j), Four<To>));
      }
    }
  } else if (across > stride) {  // Walk along whichever side has the distant rows.
    for (int64_t j = 0; j < whole_cols; j += 4) {
      for (int64_t i = 0; i < whole_rows; i += 4) {
        transpose_four(source + i + j * across, across, target + i * stride + j, stride);
      }
    }
  } else {
    for (int64_t i = 0; i < whole_rows; i += 4) {
      for (int64_t j = 0; j < whole_cols; j += 4) {
        transpose_four(source + i + j * across, across, target + i * stride + j, stride);
      }
    }
  }
  for (int64_t i = whole_cols == cols ? whole_rows : 0; i < rows; ++i) {
    for (int64_t j = i < whole_rows ? whole_cols : 0; j < cols; ++j) {
      target[i * stride + j] = static_cast<To>(source[i * down + j * across]);
    }
  }
}

template <class To>
inline void copy_view(View view, int64_t rows, int64_t cols, To* target, int64_t stride) {
  with_entries(view, [&](const auto* source) {
    copy_block(source, view.row_stride, view.col_stride, rows, cols, target, stride);
  });
}

inline void prefetch_row(View row, int64_t count) {
  for (int64_t byte = 0; row.col_stride == 1 && byte < count * entry_bytes(row) + 63; byte += 64) {
    __builtin_prefetch(static_cast<const char*>(row.data) + byte, 0, 2);
  }
}

// A block's rows are too short for the processor to see a stream in them.
inline void prefetch_block(View view, int64_t n, int64_t row, int64_t col) {
  if (row + kBlock > n || col + kBlock > n || (view.row_stride != 1 && view.col_stride != 1)) return;
  const int64_t size = entry_bytes(view);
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

inline void mirror_block(Block* block) {
  for (int i = 0; i < kBlock; ++i) {
    for (int j = 0; j < i; ++j) block->at[j * kBlock + i] = block->at[i * kBlock + j];
  }
}

// Writes a block at (row, col), and its transpose at (col, row), of a matrix with contiguous rows.
inline void write_mirrored(Block* block, View out, int64_t n, int64_t row, int64_t col) {
  const auto write = [&](View source, int64_t i, int64_t j) {
    const int64_t rows = smaller(kBlock, n - i), cols = smaller(kBlock, n - j);
    void* target = from(out, i, j).data;
    if (out.is_double) return copy_view(source, rows, cols, static_cast<double*>(target), out.row_stride);
    copy_view(source, rows, cols, static_cast<float*>(target), out.row_stride);
  };
  write(view_of(block->at, kBlock), row, col);
  if (row != col) write(transposed(view_of(block->at, kBlock)), col, row);
}

// Four chains hide the latency of the additions, and keep each chain short.
inline double dot(const Block& a, const Block& b) {
  constexpr int lanes = kLanes<double>;
  Vector<double> sums[4] = {};
  for (int i = 0; i < kBlock * kBlock; i += 4 * lanes) {
    for (int v = 0; v < 4; ++v) {
      sums[v] += load<Vector<double>>(a.at + i + v * lanes) * load<Vector<double>>(b.at + i + v * lanes);
    }
  }
  return total<double>((sums[0] + sums[1]) + (sums[2] + sums[3]));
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
      if (here.row == here.col) mirror_block(&block);
      write_mirrored(&block, a, n, here.row, here.col);
    });
  });
}

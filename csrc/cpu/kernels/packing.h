// Scales, rounds and packs a symmetric operand, and measures what the rounding lost.

// A precision under float64, for numbers of magnitude below 1. Float16 is taken as scaled by 2^15, to use its range.
struct Format {
  int bits;
  double least_normal;
};

inline Format format_of(Precision precision) {
  if (precision == Precision::kFloat32) return {24, 0x1p-126};
  return precision == Precision::kFloat16 ? Format{11, 0x1p-29} : Format{8, 0x1p-100};
}

// Whether the precision holds every entry as it is.
inline bool fits(const Block& block, Precision precision) {
  if (precision == Precision::kFloat64) return true;
  const auto [bits, least_normal] = format_of(precision);
  Vector<int64_t> lost = {};
  for (int i = 0; i < kBlock * kBlock; i += kLanes<double>) {
    const Vector<int64_t> word = load<Vector<int64_t>>(block.at + i) & INT64_MAX;
    const Vector<double> size = (Vector<double>)word;
    lost |= size >= least_normal && size <= 1 ? word & ((int64_t{1} << (53 - bits)) - 1) : word;
  }
  int64_t any = 0;
  for (int lane = 0; lane < kLanes<double>; ++lane) any |= lost[lane];
  return !any;
}

inline void round_block(const Block& exact, Precision precision, Block* rounded) {
  const auto [bits, least_normal] = format_of(precision);
  const double shift = ldexp(1.5, 53 - bits);
  for (int i = 0; i < kBlock * kBlock; i += kLanes<double>) {
    const Vector<double> x = load<Vector<double>>(exact.at + i);
    const Vector<double> binade = (Vector<double>)((Vector<int64_t>)x & 0x7ff0000000000000);
    // Adding a number this large pushes the unwanted bits off the end, with ties to even.
    const Vector<double> magic = (binade > least_normal ? binade : least_normal - Vector<double>{}) * shift;
    store(rounded->at + i, (x + magic) - magic);
  }
}

// Replaces a block by its head, or by its head plus its tail, and gives the squared errors of the two.
inline void narrow_block(Block* block, Precision precision, bool split, double* head_error, double* tail_error) {
  Block lost = *block;
  round_block(lost, precision, block);
  for (int i = 0; i < kBlock * kBlock; ++i) lost.at[i] -= block->at[i];
  *head_error = *tail_error = dot(lost, lost);
  if (!split) return;
  Block tail;
  round_block(lost, precision, &tail);
  for (int i = 0; i < kBlock * kBlock; ++i) block->at[i] += tail.at[i], lost.at[i] -= tail.at[i];
  *tail_error = dot(lost, lost);
}

template <class Mode>
struct PackedOperand {
  using Word = typename Mode::Word;
  static constexpr int kWidth = kPanel<typename Mode::Real>;

  const int64_t n, steps;
  const Buffer words, numbers;
  double scale = 1;
  bool is_exact = false;  // whether packing lost nothing

  inline PackedOperand(int64_t size, bool stored)
      : n(size),
        steps(divide_up(n, Mode::kTerms)),
        words(stored ? divide_up(n, kWidth) * kWidth * steps * sizeof(Word) : 0),
        numbers(divide_up(n, kBlock) * kBlock * sizeof(double)) {}

  inline Word* rows_from(int64_t row) const { return static_cast<Word*>(words.data()) + row * steps; }
  inline double* diagonal() const { return static_cast<double*>(numbers.data()); }

  // Entry (k, i) of the block becomes term first_term + k of row first_row + i.
  inline void put(const Block& block, int64_t first_term, int64_t first_row) const {
    const int64_t terms = smaller(kBlock, n - first_term);
    for (int i = 0; i < kBlock && first_row + i < n; i += kWidth) {
      Word* panel = rows_from(first_row + i) + first_term / Mode::kTerms * kWidth;
      for (int k = 0; k < terms; ++k) {
        for (int lane = 0; lane < kWidth; ++lane) {
          Mode::store(panel + k / Mode::kTerms * kWidth + lane, k % Mode::kTerms, block.at[k * kBlock + i + lane]);
        }
      }
    }
  }

  // A block of the scaled operand before its rounding. The words cost far less to read than `a` and its transpose.
  inline void read(View a, int64_t row, int64_t col, Block* block) const {
    if (!is_exact || row == col || row + kBlock > n) return read_symmetric(a, n, row, col, 1 / scale, block);
    for (int j = 0; j < kBlock; j += kWidth) {
      const Word* panel = rows_from(col + j) + row / Mode::kTerms * kWidth;
      for (int k = 0; k < kBlock; ++k) {
        for (int lane = 0; lane < kWidth; ++lane) {
          block->at[k * kBlock + j + lane] = Mode::load(panel[k / Mode::kTerms * kWidth + lane], k % Mode::kTerms);
        }
      }
    }
  }

  // Packs the part off the diagonal, and fills `sums` from kTrace to kTailError.
  void fill(View a, const Product& job, double* sums) {
    scale = scale_above(largest_entry(a, n));
    const int64_t strips = divide_up(n, kBlock);
    const Buffer buffer(4 * strips * sizeof(double));
    double* partial = static_cast<double*>(buffer.data());
    parallel(strips, [&](int64_t index) {
      const int64_t row = (strips - 1 - index) * kBlock;
      CarefulSum norm, head, tail;
      double rounded = 0;
      for (int64_t col = 0; col <= row; col += kBlock) {
        Block block, turned;
        read_symmetric(a, n, row, col, 1 / scale, &block);
        prefetch_block(a, n, row, col + kBlock);
        prefetch_block(a, n, col + kBlock, row);
        const double weight = row == col ? 1 : 2;
        norm.add(weight * dot(block, block));
        for (int i = 0; row == col && i < kBlock; ++i) {
          diagonal()[row + i] = block.at[i * kBlock + i];
          block.at[i * kBlock + i] = 0;
        }
        if (!job.multiply) continue;
        const bool is_rounded = !fits(block, job.precision);
        rounded += is_rounded;
        if (is_rounded && job.precision != Precision::kFloat32) {
          double head_error, tail_error;
          narrow_block(&block, job.precision, job.split, &head_error, &tail_error);
          head.add(weight * head_error), tail.add(weight * tail_error);
        }
        put(block, row, col);
        if (row == col) continue;
        copy_block(block.at, 1, kBlock, kBlock, kBlock, turned.at, kBlock);
        put(turned, col, row);
      }
      const double found[] = {norm.value(), head.value(), tail.value(), rounded};
      memcpy(partial + 4 * index, found, sizeof found);
    });
    sums[kTrace] = sum_strided(diagonal(), n, 1);
    for (int i = 0; i < 3; ++i) sums[kNorm + i] = sum_strided(partial + i, strips, 4);
    is_exact = sum_strided(partial + 3, strips, 4) == 0;
  }
};

// Multiplies tile number `index` of the lower triangle, and calls visit(sums, row, col) for each of its blocks.
template <class Mode, class Visit, class Real = typename Mode::Real>
inline void for_each_block_of_tile(const PackedOperand<Mode>& left, const PackedOperand<Mode>& right, int64_t index,
                                   const Visit& visit) {
  constexpr int tile = kTile<Real>;
  int64_t row, col;
  triangle_tile(index, &row, &col);
  row *= tile, col *= tile;
  const int64_t rows = smaller(tile, left.n - row), cols = smaller(tile, left.n - col);
  alignas(64) Real sums[tile * tile];
  multiply_tile<Mode>({left.rows_from(row), right.rows_from(col), rows, cols, left.steps, row == col, kNoZeros}, sums);
  for (int i = 0; i < rows; i += kBlock) {
    for (int j = 0; j < cols && col + j <= row + i; j += kBlock) visit(sums + i * tile + j, row + i, col + j);
  }
}

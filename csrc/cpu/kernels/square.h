// The `square` op's commonest case: a float32 matrix that is exactly symmetric, squared in float32.
//
// It needs no rounding and no traces, so it skips the passes in float64 that take more than half of a small matrix's
// time in product.h. The two give the same numbers.

inline const float* float_row(View a, int64_t row, int64_t col) {
  return static_cast<const float*>(a.data) + row * a.row_stride + col;
}

// Whether a strip of kBlock rows equals its transpose, as far as the diagonal. A NaN equals nothing.
inline bool is_symmetric_strip(View a, int64_t n, int64_t row) {
  const int64_t rows = smaller(kBlock, n - row);
  int differences = 0;
  for (int64_t col = 0; col <= row; col += kBlock) {
    const int64_t cols = smaller(kBlock, n - col);
    alignas(64) float turned[kBlock * kBlock];
    copy_block(float_row(a, col, row), 1, a.row_stride, rows, cols, turned, kBlock);
    for (int64_t i = 0; i < rows; ++i) {
      const float* own = float_row(a, row + i, col);
      for (int64_t j = 0; j < cols; ++j) differences |= own[j] != turned[i * kBlock + j];
    }
  }
  return !differences;
}

// Packs a strip's rows as terms. By symmetry, a term of a panel is a piece of a row, so nothing is transposed.
inline void pack_symmetric_strip(View a, int64_t first, const PackedOperand<Plain<float>>& packed) {
  constexpr int width = kPanel<float>;
  const int64_t n = packed.n;
  const float inverse = 1 / packed.scale;
  for (int64_t k = first; k < smaller(n, first + kBlock); ++k) {
    for (int64_t row = 0; row < n; row += width) {
      const float* __restrict source = float_row(a, k, row);
      float* __restrict term = packed.rows_from(row) + k * width;
      if (row + width <= n) {
        for (int i = 0; i < width; ++i) term[i] = source[i] * inverse;
      } else {
        for (int i = 0; i < width; ++i) term[i] = 0;
        for (int i = 0; i < n - row; ++i) term[i] = source[i] * inverse;
      }
    }
    packed.rows_from(k / width * width)[k * width + k % width] = 0;
    packed.diagonal()[k] = *float_row(a, k, k) / packed.scale;
  }
}

// Adds the diagonal's share to a block of sums, and stores the block and its transpose.
inline void finish_square_block(View a, const PackedOperand<Plain<float>>& packed, float* sums, int64_t row,
                                int64_t col, float* out) {
  constexpr int tile = kTile<float>;
  const int64_t n = packed.n, rows = smaller(kBlock, n - row), cols = smaller(kBlock, n - col);
  const double scale = packed.scale, inverse = 1 / scale;
  const double *down = packed.diagonal() + row, *across = packed.diagonal() + col;
  for (int64_t i = 0; i < rows; ++i) {
    const float* __restrict entries = float_row(a, row + i, col);
    float* __restrict sum = sums + i * tile;
    const double on_diagonal = row == col ? sum[i] + down[i] * across[i] : 0;
    for (int64_t j = 0; j < cols; ++j) {
      const double entry = entries[j] * inverse;
      sum[j] = (sum[j] + (down[i] * entry + entry * across[j])) * (scale * scale);
    }
    if (row == col) sum[i] = on_diagonal * (scale * scale);
  }
  copy_block(sums, 1, tile, cols, rows, out + col * n + row, n);
  if (row != col) return copy_block(sums, tile, 1, rows, cols, out + row * n + col, n);
  for (int64_t i = 0; i < rows; ++i) memcpy(out + (row + i) * n + col, sums + i * tile, i * sizeof(float));
}

// Squares one matrix of the job if it is such a case, and says whether it was.
inline bool square_directly(const Product& job, int64_t item) {
  constexpr int tile = kTile<float>;
  const View a = item_of(job.a, item);
  const int64_t n = job.n;
  if (!job.only_square || job.precision != Precision::kFloat32 || a.entry_bytes() != 4 || a.col_stride != 1)
    return false;
  const double largest = largest_entry(a, n);
  if (!(largest > 0x1p-120 && largest < 0x1p120)) return false;  // The scale's reciprocal must be a float32 too.

  PackedOperand<Plain<float>> packed(n, true);
  packed.scale = scale_above(largest);
  const int64_t strips = divide_up(n, kBlock);
  std::atomic<bool> is_symmetric{true};
  parallel(strips, [&](int64_t index) {
    const int64_t row = (strips - 1 - index) * kBlock;
    if (is_symmetric && is_symmetric_strip(a, n, row)) return pack_symmetric_strip(a, row, packed);
    is_symmetric = false;
  });
  if (!is_symmetric) return false;

  float* out = static_cast<float*>(job.out) + item * n * n;
  parallel(triangle_count(divide_up(n, tile)), [&](int64_t index) {
    for_each_block_of_tile(packed, packed, index, [&](float* sums, int64_t row, int64_t col) {
      finish_square_block(a, packed, sums, row, col, out);
    });
  });
  return true;
}

// A symmetric matrix times a few vectors, in float64, from its lower triangle and with no packing.

// `vectors` and `out` hold one vector to a row.
void apply(View a, int64_t n, const double* vectors, int64_t count, double* out) {
  constexpr int lanes = kLanes<double>, width = kBlock / lanes;
  parallel(divide_up(n, kBlock), [&](int64_t strip) {
    const int64_t col = strip * kBlock, cols = smaller(kBlock, n - col);
    for (int64_t v = 0; v < count; ++v) memset(out + v * n + col, 0, cols * sizeof(double));
    for (int64_t row = 0; row < n; row += kBlock) {
      Block block;
      read_block(row >= col ? a : transposed(a), n, row, col, &block);
      prefetch_block(row >= col ? a : transposed(a), n, row + kBlock, col);
      if (row == col) mirror_block(&block);
      for (int64_t v = 0; v < count; ++v) {
        Vector<double> sums[width] = {};
        for (int64_t k = 0; k < smaller(kBlock, n - row); ++k) {
#pragma GCC unroll 12
          for (int w = 0; w < width; ++w) {
            sums[w] += vectors[v * n + row + k] * load<Vector<double>>(block.at + k * kBlock + w * lanes);
          }
        }
        double run[kBlock];
#pragma GCC unroll 12
        for (int w = 0; w < width; ++w) store(run + w * lanes, sums[w]);
        for (int64_t j = 0; j < cols; ++j) out[v * n + col + j] += run[j];
      }
    }
  });
}

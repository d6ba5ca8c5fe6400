// A symmetric matrix times a few vectors, in float64, from its lower triangle and with no packing.

// Adds the first `terms` rows of a block, weighted, to kBlock sums.
inline void add_rows(const Block& block, const double* weights, int64_t terms, double* out) {
  constexpr int lanes = kLanes<double>, width = kBlock / lanes;
  Vector<double> sums[width] = {};
  for (int64_t k = 0; k < terms; ++k) {
#pragma GCC unroll 12
    for (int w = 0; w < width; ++w) sums[w] += weights[k] * load<Vector<double>>(block.at + k * kBlock + w * lanes);
  }
#pragma GCC unroll 12
  for (int w = 0; w < width; ++w) store(out + w * lanes, load<Vector<double>>(out + w * lanes) + sums[w]);
}

// `vectors` and `out` hold one vector to a row. Each block is read once and used on both sides of the diagonal.
void apply(View a, int64_t n, const double* vectors, int64_t count, double* out) {
  // Tile (I, J) adds to part I of layer J and to part J of layer I, so no two tasks meet.
  const int64_t side = kBlock * (n < 2048 ? 6 : divide_up(n, 8 * kBlock)), layers = divide_up(n, side);
  const int64_t stride = layers * side + 8;
  const Buffer buffer(layers * count * stride * sizeof(double));
  const auto sums = [&](int64_t layer, int64_t v) {
    return static_cast<double*>(buffer.data()) + (layer * count + v) * stride;
  };
  parallel(triangle_count(layers), [&](int64_t index) {
    int64_t down, across;
    triangle_tile(index, &down, &across);
    for (int64_t v = 0; v < count; ++v) {
      memset(sums(across, v) + down * side, 0, side * sizeof(double));
      memset(sums(down, v) + across * side, 0, side * sizeof(double));
    }
    for (int64_t row = down * side; row < smaller(n, (down + 1) * side); row += kBlock) {
      const int64_t end = smaller(row + 1, (across + 1) * side), rows = smaller(kBlock, n - row);
      for (int64_t col = across * side; col < end; col += kBlock) {
        Block block, turned;
        read_block(a, n, row, col, &block);
        prefetch_block(a, n, row, col + kBlock);
        if (row == col) mirror_block(&block);
        for (int64_t v = 0; v < count; ++v) add_rows(block, vectors + v * n + row, rows, sums(down, v) + col);
        if (row == col) continue;
        copy_block(block.at, 1, kBlock, kBlock, kBlock, turned.at, kBlock);
        for (int64_t v = 0; v < count; ++v) add_rows(turned, vectors + v * n + col, kBlock, sums(across, v) + row);
      }
    }
  });
  for (int64_t v = 0; v < count; ++v) {
    memcpy(out + v * n, sums(0, v), n * sizeof(double));
    for (int64_t layer = 1; layer < layers; ++layer) {
      for (int64_t i = 0; i < n; ++i) out[v * n + i] += sums(layer, v)[i];
    }
  }
}

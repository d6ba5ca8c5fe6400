// Stored tiles of the RBF and Matern kernels, singly or as a batch of small ones, and the gradients of their sums.

void kernel_tiles(const KernelTiles& job) {
  const int64_t d = job.table.dimensions, bands = divide_up(job.rows, kBlock), run = 16 * kBlock;
  const int64_t runs = divide_up(job.cols, run);
  parallel(job.batch * bands * runs, [&](int64_t task) {
    const FlushSubnormals flush;
    const int64_t item = task / (bands * runs), row = task / runs % bands * kBlock, first = task % runs * run;
    const int64_t rows = smaller(kBlock, job.rows - row);
    const Buffer buffer(2 * d * kBlock * sizeof(double));
    double *down = static_cast<double*>(buffer.data()), *across = down + d * kBlock;
    pack_points(job.left + (item * job.rows + row) * d, rows, d, down);
    for (int64_t col = first; col < smaller(job.cols, first + run); col += kBlock) {
      const int64_t cols = smaller(kBlock, job.cols - col);
      const View out = from(item_of(job.tiles, item), row, col);
      Block block;
      pack_points(job.right + (item * job.cols + col) * d, cols, d, across);
      kernel_block(job.table, down, across, rows, block.at);
      out.is_double ? write_view(block.at, kBlock, rows, cols, out)
                    : copy_block(block.at, kBlock, 1, rows, cols, static_cast<float*>(out.data), out.row_stride);
    }
  });
}

// A tile's bands go to a fixed number of parts. Each keeps its own sums, so their order ignores the threads.
void kernel_tile_gradients(const KernelTiles& job, const KernelGradients& out) {
  const int64_t d = job.table.dimensions, bands = divide_up(job.rows, kBlock), size = job.table.size();
  const int64_t parts = smaller(bands, divide_up(24, job.batch)), own = size + (out.of_left ? job.cols * d : 0);
  const Buffer buffer(job.batch * parts * own * sizeof(double));
  double* shares = static_cast<double*>(buffer.data());
  parallel(job.batch * parts, [&](int64_t task) {
    const FlushSubnormals flush;
    const int64_t item = task / parts;
    const Buffer packed(2 * d * kBlock * sizeof(double));
    double *down = static_cast<double*>(packed.data()), *across = down + d * kBlock;
    double* share = static_cast<double*>(memset(shares + task * own, 0, own * sizeof(double)));
    for (int64_t row = task % parts * kBlock; row < job.rows; row += parts * kBlock) {
      const int64_t rows = smaller(kBlock, job.rows - row), at = (item * job.rows + row) * d;
      pack_points(job.left + at, rows, d, down);
      for (int64_t col = 0; col < job.cols; col += kBlock) {
        const int64_t cols = smaller(kBlock, job.cols - col);
        Block weights;
        if (cols < kBlock) memset(&weights, 0, sizeof weights);
        copy_view(from(item_of(job.tiles, item), row, col), rows, cols, weights.at, kBlock);
        pack_points(job.right + (item * job.cols + col) * d, cols, d, across);
        const BlockGradients sums = out.of_left ? BlockGradients{share, out.of_left + at, share + size + col * d}
                                                : BlockGradients{share, nullptr, nullptr};
        block_gradients(job.table, down, across, rows, cols, weights.at, 1, sums);
      }
    }
  });
  for (int64_t task = 0; task < job.batch * parts; ++task) {
    for (int64_t i = 0; i < size; ++i) out.of_table[i] += shares[task * own + i];
    for (int64_t i = size; i < own; ++i) out.of_right[task / parts * job.cols * d + i - size] += shares[task * own + i];
  }
}

// Small systems of a native kernel, each made, factorised and used while it is in the cache.

// Some rows of the kernel's matrix, in memory that the caller owns.
struct GatheredRows {
  const NoisyKernel& kernel;
  double* packed;  // `size_for` numbers
  int64_t count;

  static inline int64_t size_for(const NoisyKernel& kernel, int64_t count) {
    return round_up(count, kBlock) * kernel.table.dimensions;
  }
  inline double* block(int64_t first) const { return packed + first * kernel.table.dimensions; }

  // As `pack_points` lays them out. `point(i)` gives the coordinates of the i-th.
  template <class Point>
  inline void pack(const Point& point) const {
    for (int64_t i = 0; i < round_up(count, kBlock); ++i) {
      const double* x = point(i < count ? i : 0);
      for (int64_t k = 0; k < kernel.table.dimensions; ++k) block(i / kBlock * kBlock)[k * kBlock + i % kBlock] = x[k];
    }
  }

  // The upper triangle, without the noise.
  inline void fill(const SmallTriangle& out) const {
    Block tile = {};
    for (int64_t col = 0; col < count; col += kBlock) {
      for (int64_t row = 0; row <= col; row += kBlock) {
        const int64_t rows = smaller(kBlock, count - row);
        kernel_block(kernel.table, block(row), block(col), rows, tile.at);
        copy_block(tile.at, kBlock, 1, rows, smaller(kBlock, count - col), out.at(row, col), out.stride);
      }
    }
  }
};

// With z = L^-1 y and U the members' columns of L^-T, the gradient by y is -b, for b = U z_members. That by the matrix
// is (b h^T + h b^T - U U^T) / 2, for h = L^-T (z_neighbours, z_members / 2).
inline void add_block_gradients(const BlockLikelihood& job, int64_t block, const GatheredRows& rows,
                                const SmallTriangle& r, int64_t neighbours, const int64_t* slots, double* work) {
  const int64_t count = rows.count, members = count - neighbours, k = job.outputs, d = job.kernel.table.dimensions;
  const int64_t terms = members + 2 * k, stride = round_up(terms, kLanes<double>), wide = round_up(count, kBlock);
  double *solved = work, *left = solved + r.size * stride, *right = left + terms * wide, *moved = right + terms * wide;
  memset(work, 0, (moved + count * d - work) * sizeof(double));
  for (int64_t i = 0; i < count; ++i) {
    double* row = solved + i * stride;
    if (i >= neighbours) row[i - neighbours] = 1;
    for (int64_t o = 0; o < k; ++o) {
      const double z = *r.at(i, r.size + o);
      row[members + o] = i < neighbours ? 0 : z, row[members + k + o] = i < neighbours ? z : z / 2;
    }
  }
  r.solve_backwards(solved, stride, terms);
  copy_block(solved, 1, stride, terms, count, left, wide);
  const double all = sum_strided(job.weights, k, 1);
  for (int64_t t = 0; t < terms; ++t) {
    const int64_t other = t < members ? t : t < members + k ? t + k : t - k;
    const double gain = t < members ? all / 2 : -job.weights[(t - members) % k] / 2;
    for (int64_t j = 0; j < count; ++j) right[t * wide + j] = gain * left[other * wide + j];
  }
  const auto of_slot = [&](int64_t i) { return job.of_slots + (block * job.width + slots[i]) * job.slot_size(); };
  double* of_table = job.of_table + block * job.kernel.table.size();
  for (int64_t col = 0; col < count; col += kBlock) {
    for (int64_t row = 0; row <= col; row += kBlock) {
      const int64_t height = smaller(kBlock, count - row), cols = smaller(kBlock, count - col);
      Block weights = {};
      for (int64_t i = 0; i < height; i += kStep) {
        eliminate<Finish::kNone>(weights.at + i * kBlock, kBlock, cols, {left + row + i, wide, 1}, right + col, wide,
                                 terms);
      }
      for (int64_t i = 0; row == col && i < height; ++i) of_slot(row + i)[0] += weights.at[i * kBlock + i];
      const BlockGradients out = job.by_points ? BlockGradients{of_table, moved + row * d, moved + col * d}
                                               : BlockGradients{of_table, nullptr, nullptr};
      block_gradients(job.kernel.table, rows.block(row), rows.block(col), height, cols, weights.at, row == col ? 1 : 2,
                      out);
    }
  }
  for (int64_t i = 0; i < count; ++i) {
    for (int64_t o = 0; o < k; ++o) of_slot(i)[1 + o] -= job.weights[o] * solved[i * stride + members + o];
    for (int64_t j = 0; job.by_points && j < d; ++j) of_slot(i)[1 + k + j] += moved[i * d + j];
  }
}

void block_likelihood(const BlockLikelihood& job) {
  const NoisyKernel& kernel = job.kernel;
  const int64_t d = kernel.table.dimensions, k = job.outputs, wide = round_up(job.width, kBlock);
  const int64_t most = round_up(job.width, kStep), stride = round_up(most + k, 16) + 8;
  const int64_t terms = round_up(job.width - job.neighbours + 2 * k, kLanes<double>);
  const int64_t size = most * stride + wide * d + (job.weights ? wide * (3 * terms + d) : 0);
  parallel(job.blocks, [&](int64_t block) {
    const FlushSubnormals flush;
    const Buffer buffer((size + job.width) * sizeof(double));
    double* memory = static_cast<double*>(memset(buffer.data(), 0, most * stride * sizeof(double)));
    int64_t *slots = reinterpret_cast<int64_t*>(memory + size), count = 0, neighbours = 0;
    const int64_t* index = job.index + block * job.width;
    for (int64_t slot = 0; slot < job.width; ++slot) {
      if (kernel.has(index[slot])) slots[count++] = slot, neighbours += slot < job.neighbours;
    }
    if (count == neighbours) return;
    const SmallTriangle r{memory, round_up(count, kStep), stride};
    const GatheredRows rows{kernel, memory + most * stride, count};
    rows.pack([&](int64_t i) { return kernel.points + index[slots[i]] * d; });
    rows.fill(r);
    r.pad(count, r.size);
    for (int64_t i = 0; i < count; ++i) {
      *r.at(i, i) += kernel.noise[index[slots[i]]];
      memcpy(r.at(i, r.size), job.targets + index[slots[i]] * k, k * sizeof(double));
    }
    const bool sound = r.factorise(r.size + k, kLeastPivotShare);
    double shared = sound ? 0 : NAN, *values = job.values + block * k;
    for (int64_t i = neighbours; sound && i < count; ++i) {
      shared += log(*r.at(i, i)) + kLogRootTwoPi;
      for (int64_t o = 0; o < k; ++o) values[o] -= *r.at(i, r.size + o) * *r.at(i, r.size + o) / 2;
    }
    for (int64_t o = 0; o < k; ++o) values[o] -= shared;
    if (sound && job.weights) add_block_gradients(job, block, rows, r, neighbours, slots, rows.packed + wide * d);
  });
}

void condition_points(const LocalConditioning& job) {
  const NoisyKernel& kernel = job.kernel;
  const int64_t d = kernel.table.dimensions, count = job.width, size = round_up(count, kStep);
  const int64_t stride = round_up(size + 1, 16) + 8, entries = (job.rank + size) * stride;
  const int64_t packed = GatheredRows::size_for(kernel, count);
  parallel(job.count, [&](int64_t point) {
    const FlushSubnormals flush;
    const Buffer buffer((entries + packed + kBlock * d + size) * sizeof(double));
    double* memory = static_cast<double*>(memset(buffer.data(), 0, entries * sizeof(double)));
    double *own = memory + entries + packed, *weights = own + kBlock * d, *out = job.out + point * (job.columns + 1);
    const int64_t* index = job.index + point * count;
    for (int64_t j = 0; j <= job.columns; ++j) out[j] = NAN;
    for (int64_t i = 0; i < count; ++i) {
      if (!kernel.has(index[i])) return;
    }
    const SmallTriangle r{memory + job.rank * stride, size, stride};
    const GatheredRows rows{kernel, memory + entries, count};
    rows.pack([&](int64_t i) { return kernel.points + index[i] * d; });
    rows.fill(r);
    r.pad(count, size);
    pack_points(job.fresh + point * d, 1, d, own);
    for (int64_t col = 0; col < count; col += kBlock) {
      alignas(64) double cross[2 * kBlock];
      kernel_block(kernel.table, own, rows.block(col), 1, cross);
      for (int64_t i = col; i < smaller(count, col + kBlock); ++i) *r.at(i, size) = cross[i - col];
    }
    for (int64_t i = 0; i < count; ++i) {
      *r.at(i, i) += kernel.noise[index[i]];
      for (int64_t k = 0; k < job.rank; ++k) memory[k * stride + i] = job.values[index[i] * job.columns + k];
    }
    for (int64_t k = 0; k < job.rank; ++k) memory[k * stride + size] = job.along[point * job.rank + k];
    if (!r.factorise(size + 1, kLeastPivotShare, job.rank)) return;
    memset(out, 0, (job.columns + 1) * sizeof(double));
    for (int64_t i = count - 1; i >= 0; --i) {
      const double half = *r.at(i, size), *values = job.values + index[i] * job.columns;
      Vector<double> sums = {};
      int64_t j = i + 1;
      for (; j + kLanes<double> <= count; j += kLanes<double>) {
        sums += load<Vector<double>>(r.at(i, j)) * load<Vector<double>>(weights + j);
      }
      double sum = half - total<double>(sums);
      for (; j < count; ++j) sum -= *r.at(i, j) * weights[j];
      const double weight = weights[i] = sum / *r.at(i, i);
      for (j = 0; j < job.columns; ++j) out[j] += weight * values[j];
      out[job.columns] += half * half;
    }
  });
}

// A sparse inverse factor: the small solves that make it, its products, and the norm of its inverse.
// Columns come in blocks that share their rows, so all the work is on small dense matrices.
static_assert(kBlock == kMembers, "add_block reads a block of weights where it lies.");

// The columns that are multiplied at a time, so that a run of such rows stays near the core. A task takes several
// strips side by side, because finding a row's page costs as much as the work on one.
template <class Real>
constexpr int64_t kStrip = 768 / sizeof(Real);
constexpr int64_t kStrips = 8;

template <class Real>
struct Slots {
  const int64_t* rows;
  const Real* weights;
  int64_t terms, members;

  inline Slots(const BlockFactor& u, int64_t block) {
    const int64_t first = u.spans[2 * block], end = u.spans[2 * block + 1], at = block * u.width + first;
    rows = u.index + at, weights = static_cast<const Real*>(u.weights) + at * kMembers;
    terms = end - first, members = end - (u.width - kMembers);
  }
};

// Solves L^T U = the last `members` columns of I, from the bottom up.
inline void last_columns_of_inverse(View l, int64_t terms, int64_t members, double* u) {
  constexpr int lanes = kLanes<double>, vectors = 24 / lanes;
  for (int64_t col = 0; col < members; col += 24) {
    for (int64_t j = terms - 1; j >= 0; --j) {
      const int64_t member = j - (terms - members);
      double* row = u + j * kMembers + col;
      if (member >= col && member < col + 24) row[member - col] = 1;
      Vector<double> sums[vectors];
      for (int v = 0; v < vectors; ++v) sums[v] = load<Vector<double>>(row + v * lanes);
      const double* weight = pointer(l, j, j);
      for (int64_t i = 1; i < terms - j; ++i) {
#pragma GCC unroll 6
        for (int v = 0; v < vectors; ++v) {
          sums[v] -= weight[i * l.row_stride] * load<Vector<double>>(row + i * kMembers + v * lanes);
        }
      }
      for (int v = 0; v < vectors; ++v) store(row + v * lanes, sums[v] / weight[0]);
    }
  }
}

inline View lower_entry(View a, int64_t i, int64_t j) { return i < j ? from(a, j, i) : from(a, i, j); }

void condition(const Condition& job) {
  const BlockFactor& u = job.factor;
  parallel(u.blocks, [&](int64_t block) {
    const FlushSubnormals flush;
    const Slots<double> slots(u, block);
    const int64_t terms = slots.terms, stride = padded_stride(terms), first = u.spans[2 * block];
    const Buffer buffer(terms * (stride + job.rank) * sizeof(double));
    const View c = view_of(static_cast<double*>(buffer.data()), stride);
    const View known = view_of(pointer(c, terms, 0), job.rank);
    for (int64_t i = 0; i < terms; ++i) {
      double* row = pointer(c, i, 0);
      copy_view(from(job.low_rank, slots.rows[i], 0), 1, job.rank, pointer(known, i, 0), job.rank);
      if (job.gathered) copy_view(from(item_of(job.entries, block), first + i, first), 1, i + 1, row, stride);
      for (int64_t j = 0; j <= i && !job.gathered; ++j) {
        row[j] = entry(lower_entry(job.entries, slots.rows[i], slots.rows[j]), 0, 0);
        if (i + 1 < terms) __builtin_prefetch(lower_entry(job.entries, slots.rows[i + 1], slots.rows[j]).data, 0, 2);
      }
    }
    gemm({c, known, known, terms, terms, job.rank, -1, true, false});
    job.failed[block] = factorise(c, terms);
    if (!job.failed[block]) last_columns_of_inverse(c, terms, slots.members, const_cast<double*>(slots.weights));
  });
}

template <class Real>
inline void copy_row(View row, int64_t count, Real* __restrict target) {
  if (row.col_stride != 1) return copy_view(row, 1, count, target, count);
  for (int64_t j = 0; row.is_double && j < count; ++j) target[j] = static_cast<const double*>(row.data)[j];
  for (int64_t j = 0; !row.is_double && j < count; ++j) target[j] = static_cast<const float*>(row.data)[j];
}

template <class Real>
inline void write_view(const Real* source, int64_t stride, int64_t rows, int64_t cols, View out) {
  Real* target = static_cast<Real*>(out.data);
  if (out.col_stride == 1) return copy_block(source, stride, 1, rows, cols, target, out.row_stride);
  copy_block(source, 1, stride, cols, rows, target, out.col_stride);
}

// out = U^T X. Sums are taken in runs of kRun terms.
template <class Real>
void gather_product(const FactorProduct& job) {
  constexpr int64_t strip = kStrip<Real>, panel = kStrips * strip, together = 4;
  const BlockFactor& u = job.factor;
  const int64_t runs = divide_up(u.blocks, together);
  parallel(runs * divide_up(job.count, panel), [&](int64_t task) {
    const FlushSubnormals flush;
    const int64_t first = task / runs * panel, width = smaller(panel, job.count - first),
                  start = task % runs * together;
    const int64_t stride = smaller(strip, divide_up(width, kLanes<Real>) * kLanes<Real>);
    const Buffer buffer((kRun + kStrips * kMembers) * strip * sizeof(Real));
    Real *rows = static_cast<Real*>(buffer.data()), *sums = rows + kRun * strip;
    if (width % kLanes<Real>) memset(rows, 0, kRun * stride * sizeof(Real));
    for (int64_t block = start; block < smaller(u.blocks, start + together); ++block) {
      const Slots<Real> slots(u, block);
      const int64_t size = slots.members * stride, run = divide_up(slots.terms, divide_up(slots.terms, kRun));
      memset(sums, 0, divide_up(width, strip) * size * sizeof(Real));
      for (int64_t k = 0; k < slots.terms; k += run) {
        const int64_t terms = smaller(run, slots.terms - k);
        for (int64_t col = 0; col < width; col += strip) {
          const int64_t cols = smaller(strip, width - col), next = col + strip < width ? col + strip : 0;
          for (int64_t i = 0; i < terms; ++i)
            copy_row(from(job.x, slots.rows[k + i], first + col), cols, rows + i * stride);
          int64_t ahead = next ? k : k + terms;
          const int64_t end = smaller(ahead + run, slots.terms);
          add_block<true>(slots.weights + k * kMembers, rows, terms, slots.members, cols, stride,
                          sums + col / strip * size, [&] {
                            for (int i = 0; i < 2 && ahead < end; ++i)
                              prefetch_row(from(job.x, slots.rows[ahead++], first + next), stride);
                          });
        }
      }
      for (int64_t col = 0; col < width; col += strip) {
        write_view(sums + col / strip * size, stride, slots.members, smaller(strip, width - col),
                   from(job.out, u.starts[block], first + col));
      }
    }
  });
}

// out += U X. Each task has columns of its own, so the order of the sums does not depend on the threads.
template <class Real>
void scatter_product(const FactorProduct& job) {
  constexpr int64_t lanes = kLanes<Real>, strip = kStrip<Real>;
  const BlockFactor& u = job.factor;
  const int64_t tasks = divide_up(job.count, thread_count() * kStrips * strip) * thread_count();
  const int64_t panel = divide_up(divide_up(job.count, tasks), 2 * lanes) * 2 * lanes;
  parallel(divide_up(job.count, panel), [&](int64_t task) {
    const FlushSubnormals flush;
    const int64_t first = task * panel, width = smaller(panel, job.count - first);
    const int64_t stride = smaller(strip, divide_up(width, lanes) * lanes), size = kMembers * stride;
    const size_t bytes = (kMembers * kMembers + (divide_up(width, strip) + 1) * size) * sizeof(Real);
    const Buffer buffer(bytes);
    Real *last = static_cast<Real*>(memset(buffer.data(), 0, bytes)), *sums = last + kMembers * kMembers,
         *rows = sums + size;
    for (int64_t block = 0; block < u.blocks; ++block) {
      const Slots<Real> slots(u, block);
      for (int64_t col = 0; col < width; col += strip) {
        copy_view(from(job.x, u.starts[block], first + col), slots.members, smaller(strip, width - col),
                  rows + col / strip * size, stride);
      }
      for (int64_t k = 0; k < slots.terms; k += kMembers / 2) {
        const int64_t terms = smaller(kMembers / 2, slots.terms - k);
        const Real* weights = slots.weights + k * kMembers;
        // The product reads whole groups of rows, which at the end would lie past the block.
        if (terms < kMembers / 2) weights = static_cast<Real*>(memcpy(last, weights, terms * sizeof(Real[kMembers])));
        for (int64_t col = 0; col < width; col += strip) {
          const int64_t cols = smaller(strip, width - col);
          int64_t fetched = 0;
          memset(sums, 0, terms * stride * sizeof(Real));
          add_block<false>(weights, rows + col / strip * size, slots.members, terms, cols, stride, sums, [&] {
            if (fetched < terms) prefetch_row(from(job.out, slots.rows[k + fetched++], first + col), cols);
          });
          for (int64_t i = 0; i < terms; ++i) {
            Real* __restrict target = pointer<Real>(job.out, slots.rows[k + i], first + col);
            for (int64_t j = 0; j < cols; ++j) target[j] += sums[i * stride + j];
          }
        }
      }
    }
  });
}

void factor_product(const FactorProduct& job) {
  if (job.transposed) return job.out.is_double ? gather_product<double>(job) : gather_product<float>(job);
  job.out.is_double ? scatter_product<double>(job) : scatter_product<float>(job);
}

// Solves U^T X = I for a strip of columns, by substitution. `place` says where a row of X is held, or is -1 while that
// row is zero. Most rows stay so where the data have few dimensions, and they cost nothing.
inline double mass_of_strip(const BlockFactor& u, const double* scales, int64_t col, int64_t* place, double* held) {
  constexpr int64_t strip = kStrip<double>;
  alignas(64) double rows[kRun * strip], weights[kRun * kMembers];
  CarefulSum mass;
  int64_t used = 0;
  for (int64_t block = 0; block < u.blocks; ++block) {
    if (u.starts[block + 1] <= col) continue;
    const Slots<double> slots(u, block);
    const int64_t neighbours = slots.terms - slots.members, own = u.starts[block] - col;
    double* x = held + used * strip;
    bool reached = false;
    const auto reach = [&] {
      if (!reached) memset(x, 0, slots.members * strip * sizeof(double));
      reached = true;
    };
    for (int64_t k = 0, terms = 0; k < neighbours; ++k) {
      if (const int64_t at = place[slots.rows[k]]; at >= 0) {
        memcpy(rows + terms * strip, held + at * strip, sizeof(double[strip]));
        memcpy(weights + terms++ * kMembers, slots.weights + k * kMembers, sizeof(double[kMembers]));
      }
      if (terms == kRun || (terms && k == neighbours - 1)) {
        reach();
        add_block<true>(weights, rows, terms, slots.members, strip, strip, x, [] {});
        terms = 0;
      }
    }
    if (own < strip) reach();
    for (int64_t i = 0; reached && i < slots.members; ++i) {
      double* row = x + i * strip;
      if (own + i >= 0 && own + i < strip) row[own + i] -= 1;
      const double* weight = slots.weights + neighbours * kMembers + i;
      for (int64_t k = 0; k < i; ++k) {
        for (int64_t j = 0; j < strip; ++j) row[j] += weight[k * kMembers] * x[k * strip + j];
      }
      const double reciprocal = -1 / weight[i * kMembers], scale = scales[slots.rows[neighbours + i]];
      for (int64_t j = 0; j < strip; ++j) row[j] *= reciprocal, rows[j] = row[j] * scale;
      mass.add(absolute_dot(rows, rows, strip));
      place[slots.rows[neighbours + i]] = used++;
    }
  }
  return mass.value();
}

double inverse_mass(const BlockFactor& u, const double* scales, int64_t n) {
  constexpr int64_t strip = kStrip<double>, together = 8;
  const int64_t strips = divide_up(u.starts[u.blocks], strip);
  const Buffer sums(strips * sizeof(double));
  parallel(divide_up(strips, together), [&](int64_t task) {
    const FlushSubnormals flush;
    const Buffer held(u.starts[u.blocks] * strip * sizeof(double)), place(n * sizeof(int64_t));
    for (int64_t i = task * together; i < smaller(strips, (task + 1) * together); ++i) {
      memset(place.data(), -1, n * sizeof(int64_t));
      static_cast<double*>(sums.data())[i] =
          mass_of_strip(u, scales, i * strip, static_cast<int64_t*>(place.data()), static_cast<double*>(held.data()));
    }
  });
  return sum_strided(static_cast<double*>(sums.data()), strips, 1);
}

// out += gain U U^T, on and below the diagonal. Each task has rows of its own.
template <class Real>
void add_gram_in(const BlockFactor& u, View out, double gain) {
  const int64_t parts = thread_count();
  parallel(parts, [&](int64_t part) {
    const FlushSubnormals flush;
    const int64_t stride = divide_up(u.width, kLanes<double>) * kLanes<double>;
    const Buffer buffer(2 * kMembers * stride * sizeof(double));
    double *turned = static_cast<double*>(buffer.data()), *sums = turned + kMembers * stride;
    memset(turned, 0, kMembers * stride * sizeof(double));
    Block mine = {};
    for (int64_t block = 0; block < u.blocks; ++block) {
      const Slots<double> slots(u, block);
      copy_block(slots.weights, 1, kMembers, slots.members, slots.terms, turned, stride);
      for (int64_t k = 0, count = 0, rows[kMembers]; k < slots.terms; ++k) {
        if (slots.rows[k] % parts == part) {
          memcpy(mine.at + count * kMembers, slots.weights + k * kMembers, sizeof(double[kMembers]));
          rows[count++] = slots.rows[k];
        }
        if (count < kMembers && k < slots.terms - 1) continue;
        memset(sums, 0, count * stride * sizeof(double));
        add_block<false>(mine.at, turned, slots.members, count, slots.terms, stride, sums, [] {});
        for (int64_t i = 0; i < count; ++i) {
          Real* row = pointer<Real>(out, rows[i], 0);
          for (int64_t j = 0; j < slots.terms; ++j) {
            if (slots.rows[j] <= rows[i]) row[slots.rows[j]] += gain * sums[i * stride + j];
          }
        }
        count = 0;
      }
    }
  });
}

void add_gram(const BlockFactor& u, View out, double gain) {
  out.is_double ? add_gram_in<double>(u, out, gain) : add_gram_in<float>(u, out, gain);
}

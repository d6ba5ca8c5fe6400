// The CPU's Worker for common/small_tasks.h. It holds one matrix at a time.

// What a band of rows adds to the findings. The last four are wanted only where the matrix is not symmetric.
struct BandFindings {
  double norm = 0, largest = 0, asymmetry = 0, worst = 0, relative = 0, worst_relative = 0;

  inline void join(const BandFindings& other) {
    norm += other.norm, asymmetry += other.asymmetry, relative += other.relative;
    largest = fmax(largest, other.largest), worst = fmax(worst, other.worst);
    worst_relative = fmax(worst_relative, other.worst_relative);
  }
};

// With a kSize, which is then n, the compiler unrolls the loops, and plain ones take the place of the vector kernels.
template <int kSize>
class DenseWorker {
 public:
  inline explicit DenseWorker(const SmallDense& job)
      : job_(job),
        size_(round_up(n(), kStep)),
        // An odd number of cache lines, so that a column's entries fall into different sets.
        stride_(n() > 16 ? (divide_up(n(), 8) | 1) * 8 : round_up(n(), 8)),
        buffer_((2 * size_ + 2) * stride_ * sizeof(double) + bands() * sizeof(BandFindings)),
        r_{static_cast<double*>(buffer_.data()), size_, stride_},
        x_(r_.at(size_, 0)),
        scales(x_ + size_ * stride_),
        of_rows_(scales + stride_),
        of_bands_(reinterpret_cast<BandFindings*>(of_rows_ + stride_)) {}

  inline void take(int64_t item) { item_ = item, a_ = item_of(job_.a, item); }

  template <class Visit>
  inline void for_each(int64_t count, const Visit& visit) const {
    for (int64_t i = 0; i < count; ++i) visit(i);
  }

  template <class Term>
  inline double sum(int64_t count, const Term& term) const {
    double total = 0;
    for (int64_t i = 0; i < count; ++i) total += term(i);
    return total;
  }

  // It fills the triangle too, while the entries are at hand.
  inline SmallFindings inspect() {
    double least = INFINITY, greatest = 0;
    for (int64_t i = 0; i < n(); ++i) {
      const double x = of_rows_[i] = entry(a_, i, i) + job_.jitter;
      least = x < least ? x : least, greatest = x > greatest ? x : greatest;
      scales[i] = unit_scale(x);
    }
    root_ = 1 / sqrt(greatest);
    fill(true);
    BandFindings all = of_bands_[0];
    for (int64_t band = 1; band < bands(); ++band) all.join(of_bands_[band]);
    const double diagonal = sum(n(), [&](int64_t i) { return relative(of_rows_[i]) * relative(of_rows_[i]); });
    const double largest = all.largest > 1 ? sqrt(all.largest) : 1;
    if (all.asymmetry == 0) return {least, greatest, largest, sqrt(2 * all.norm + diagonal), 0, 0, 0, 0};
    return {least,
            greatest,
            largest,
            sqrt(2 * all.norm + diagonal),
            sqrt(2 * all.asymmetry),
            sqrt(all.worst),
            sqrt(2 * all.relative),
            sqrt(all.worst_relative)};
  }

  inline SmallFactor factorise(double shift) {
    SmallFactor f{false, 0, 0, INFINITY, 0};
    if (shift) fill(false);
    for (int64_t i = 0; i < n(); ++i) f.norm += *r_.at(i, i) = of_rows_[i] * scales[i] * scales[i] + shift;
    if ((f.failed = !(kSize ? factorise_tiny() : factorise_shared(r_)))) return f;
    for (int64_t i = 0; i < n(); ++i) {
      const double pivot = *r_.at(i, i) / scales[i], term = 2 * log(pivot);
      f.logdet += term, f.log_mass += fabs(term);
      f.least_pivot = pivot * pivot < f.least_pivot ? pivot * pivot : f.least_pivot;
    }
    return f;
  }

  inline double invert() {
    kSize ? invert_tiny() : invert_shared(r_, x_);
    return sum_of_bands([&](int64_t top, int64_t end) {
      Chains squares;
      for (int64_t i = top; i < end; ++i) squares.add(x_ + i * stride_, x_ + i * stride_, i + 1);
      return squares.value();
    });
  }

  // M^T = X (X U)^T.
  __attribute__((noinline)) SmallAsymmetry measure() {
    const Buffer room(2 * size_ * stride_ * sizeof(double));
    double *u = static_cast<double*>(room.data()), *product = u + size_ * stride_;
    memset(u, 0, size_ * stride_ * sizeof(double));
    copy_view(a_, n(), n(), u, stride_), copy_view(transposed(a_), n(), n(), product, stride_);
    for (int64_t i = 0; i < n(); ++i) {
      double *row = u + i * stride_, *turned = product + i * stride_;
      for (int64_t j = 0; j < n(); ++j) row[j] = j > i ? (row[j] - turned[j]) * scales[i] * scales[j] : 0;
      for (int64_t j = i + 1; j < round_up(i + 1, kStep); ++j) x_[i * stride_ + j] = 0;
    }
    for (int64_t i = n(); i < size_; ++i) memset(x_ + i * stride_, 0, stride_ * sizeof(double));
    for (int turn = 0; turn < 2; ++turn) {
      if (turn) copy_block(product, 1, stride_, size_, size_, u, stride_);
      memset(product, 0, size_ * stride_ * sizeof(double));
      parallel_if(is_shared(), size_ / kStep, [&](int64_t step) {
        const int64_t i = step * kStep;
        eliminate<Finish::kNone>(product + i * stride_, stride_, size_, {x_ + i * stride_, 1, stride_}, u, stride_,
                                 i + kStep);
      });
    }
    const double squares =
        sum(n(), [&](int64_t i) { return absolute_dot(product + i * stride_, product + i * stride_, n()); });
    return {sum(n(), [&](int64_t i) { return product[i * stride_ + i]; }), sqrt(squares)};
  }

  inline void solve() {
    constexpr int64_t most = 3 * kSpan;
    parallel_if(job_.count * n() * n() >= kLeastShared / 4, divide_up(job_.count, most), [&](int64_t task) {
      const int64_t first = task * most, count = smaller(most, job_.count - first), width = round_up(count, kSpan);
      const Buffer room(size_ * width * sizeof(double));
      double* z = static_cast<double*>(memset(room.data(), 0, size_ * width * sizeof(double)));
      copy_view(transposed(from(item_of(job_.vectors, item_), first, 0)), n(), count, z, width);
      const auto rescale = [&] {
        for (int64_t i = 0; i < n(); ++i) {
          for (int64_t j = 0; j < count; ++j) z[i * width + j] *= scales[i];
        }
      };
      rescale();
      r_.solve_forwards(z, width, count);
      double squares[most] = {};
      for (int64_t i = 0; i < n(); ++i) {
        for (int64_t j = 0; j < count; ++j) squares[j] += z[i * width + j] * z[i * width + j];
      }
      memcpy(job_.lowers + item_ * job_.count + first, squares, count * sizeof(double));
      if (!job_.solutions) return;
      r_.solve_backwards(z, width, count);
      rescale();
      copy_block(z, 1, width, count, n(), job_.solutions + (item_ * job_.count + first) * n(), n());
    });
  }

  // C is symmetric, so A's columns serve as well as its rows. They take the place of L.
  inline double trace_with(const double* c) {
    const View a = a_.row_stride == 1 ? transposed(a_) : a_;
    double* y = of_rows_;
    copy_view(item_of(job_.vectors, item_), 1, n(), y, stride_);
    return sum_of_bands([&](int64_t top, int64_t end) {
      copy_view(from(a, top, 0), end - top, n(), r_.at(top, 0), stride_);
      double total = 0;
      for (int64_t i = top; i < end; ++i) {
        Chains with_a, with_y;
        *r_.at(i, i) += job_.jitter;
        with_a.add(c + i * n(), r_.at(i, 0), n()), with_y.add(c + i * n(), y, n());
        total += with_a.value() + y[i] * (job_.solutions[item_ * n() + i] = with_y.value());
      }
      return total;
    });
  }

  inline double write_slope(const SlopeTerms& terms) {
    const View out = item_of(job_.slopes, item_);
    return sqrt(sum_of_bands([&](int64_t top, int64_t end) {
      double squares = 0;
      for (int64_t col = 0; col <= top; col += kTaskSide) {
        const int64_t rows = end - top, cols = smaller(kTaskSide, n() - col);
        double* block = r_.at(top, col);
        kSize ? negated_gram_tiny() : negated_gram_block(x_, size_, stride_, top, col, block);
        Chains chains;
        for (int64_t i = top; i < end; ++i) {
          const int64_t count = col == top ? i - top + 1 : cols;
          if (job_.task == Task::kPrior) chains.add(r_.at(i, col), r_.at(i, col), count);
          finish_slope(terms, i, col, count);
        }
        squares += 2 * chains.value();
        if (col == top) mirror_block(block, stride_, rows);
        write_mirrored(block, stride_, out, n(), top, col);
      }
      return squares;
    }));
  }

  inline void write_triangle(bool is_inverse) {
    double* out = static_cast<double*>(item_of(job_.slopes, item_).data);
    sum_of_bands([&](int64_t top, int64_t end) {
      if (!is_inverse) copy_block(r_.at(0, top), 1, stride_, end - top, end, out + top * n(), n());
      for (int64_t i = top; i < end; ++i) {
        double* row = out + i * n();
        const double unit = 1 / scales[i];
        for (int64_t j = 0; j <= i; ++j) row[j] = is_inverse ? x_[i * stride_ + j] * scales[j] : row[j] * unit;
        for (int64_t j = i + 1; j < n(); ++j) row[j] = 0;
      }
      return 0.0;
    });
  }

 private:
  inline int64_t n() const { return kSize ? kSize : job_.n; }
  inline int64_t bands() const { return divide_up(n(), kTaskSide); }
  inline bool is_shared() const { return n() >= kLeastSharedFactor; }
  inline double relative(double x) const { return x * root_ * root_; }

  // Adds up what `term(top, end)` gives for each band of rows.
  template <class Term>
  inline double sum_of_bands(const Term& term) {
    parallel_if(is_shared(), bands(), [&](int64_t band) {
      of_bands_[band].norm = term(band * kTaskSide, smaller(n(), (band + 1) * kTaskSide));
    });
    return sum(bands(), [&](int64_t band) { return of_bands_[band].norm; });
  }

  // The triangle gets H, from A's lower triangle. Under the diagonal and past the last column, it gets finite numbers.
  inline void fill(bool inspects) {
    parallel_if(is_shared(), bands(), [&](int64_t band) {
      const int64_t top = band * kTaskSide, rows = smaller(kTaskSide, n() - top);
      BandFindings found;
      for (int64_t i = top; n() % 8 && i < top + rows; ++i) memset(r_.at(i, n() / 8 * 8), 0, 8 * sizeof(double));
      for (int64_t col = top; col < n(); col += kTaskSide) {
        const int64_t cols = smaller(kTaskSide, n() - col);
        prefetch_block(a_, n(), top, col + kTaskSide), prefetch_block(a_, n(), col + kTaskSide, top);
        copy_view(from(transposed(a_), top, col), rows, cols, r_.at(top, col), stride_);
        if (inspects) inspect_block(top, rows, col, cols, &found);
        for (int64_t i = top; i < top + rows; ++i) {
          double* __restrict row = r_.at(i, col);
          for (int64_t j = 0; j < cols; ++j) row[j] = row[j] * scales[i] * scales[col + j];
        }
      }
      of_bands_[band] = found;
    });
    for (int64_t i = n(); i < size_; ++i) memset(r_.at(i, 0), 0, stride_ * sizeof(double)), *r_.at(i, i) = 1;
  }

  // Compares the part above the diagonal with A's own.
  inline void inspect_block(int64_t top, int64_t rows, int64_t col, int64_t cols, BandFindings* found) const {
    constexpr int lanes = kSize ? 2 : kLanes<double>;  // A wide load would wait for the narrow stores before it.
    using Lanes = Vector<double, lanes>;
    alignas(64) double other[kTaskSide * kTaskSide];
    copy_view(from(a_, top, col), rows, cols, other, kTaskSide);
    Lanes places = {}, norm = {}, largest = {}, differences = {};
    for (int lane = 0; lane < lanes; ++lane) places[lane] = lane;
    for (int64_t i = 0; i < rows; ++i) {
      const double first = col == top ? i + 1 : 0;
      for (int64_t j = col == top ? (i + 1) / lanes * lanes : 0; j < cols; j += lanes) {
        const Lanes place = places + static_cast<double>(j), own = load<Lanes>(r_.at(top + i, col + j));
        const auto is_above = place >= first && place < static_cast<double>(cols);
        const Lanes x = is_above ? own * root_ * root_ : Lanes{};
        norm += x * x, largest = x * x > largest ? x * x : largest;
        differences = is_above && own != load<Lanes>(other + i * kTaskSide + j) ? Lanes{} + 1 : differences;
      }
    }
    double is_lopsided = 0;
    for (int lane = 0; lane < lanes; ++lane) {
      found->norm += norm[lane], is_lopsided += differences[lane];
      found->largest = largest[lane] > found->largest ? largest[lane] : found->largest;
    }
    if (is_lopsided) measure_gaps(top, rows, col, cols, other, found);
  }

  __attribute__((noinline)) void measure_gaps(int64_t top, int64_t rows, int64_t col, int64_t cols, const double* other,
                                              BandFindings* found) const {
    double roots[kTaskSide];
    for (int64_t j = 0; j < cols; ++j) roots[j] = 1 / sqrt(of_rows_[col + j]);
    BandFindings own;
    for (int64_t i = 0; i < rows; ++i) {
      const double root = 1 / sqrt(of_rows_[top + i]);
      for (int64_t j = col == top ? i + 1 : 0; j < cols; ++j) {
        const double gap = other[i * kTaskSide + j] - *r_.at(top + i, col + j);
        const double plain = relative(gap) * relative(gap), scaled = (gap * root * roots[j]) * (gap * root * roots[j]);
        own.asymmetry += plain, own.relative += scaled;
        own.worst = plain > own.worst ? plain : own.worst;
        own.worst_relative = scaled > own.worst_relative ? scaled : own.worst_relative;
      }
    }
    // Beside an uneven diagonal, a gap's square can vanish in the first unit and count in the second.
    if (own.asymmetry == 0) own.asymmetry = 0x1p-1022;
    found->join(own);
  }

  // Turns a piece of a row of -X^T X into the slope.
  inline void finish_slope(const SlopeTerms& terms, int64_t i, int64_t col, int64_t count) const {
    double* __restrict row = r_.at(i, col);
    const double gain = -terms.gain * scales[i];
    for (int64_t j = 0; j < count; ++j) row[j] = row[j] * gain * scales[col + j];
    for (int64_t j = 0; terms.base && j < count; ++j) row[j] += terms.base[i * n() + col + j] / 2;
    for (int64_t j = 0; terms.x && j < count; ++j) row[j] += terms.x[i] / 2 * terms.x[col + j];
  }

  inline bool factorise_tiny() const {
    for (int k = 0; k < kSize; ++k) {
      double reciprocal = 0;
      for (int j = k; j < kSize; ++j) {
        double rest = *r_.at(k, j);
        for (int p = 0; p < k; ++p) rest -= *r_.at(p, k) * *r_.at(p, j);
        if (j == k && !(rest > 0)) return false;
        *r_.at(k, j) = j == k ? sqrt(rest) : rest * reciprocal;
        if (j == k) reciprocal = 1 / *r_.at(k, k);
      }
    }
    return true;
  }

  inline void invert_tiny() const {
    for (int k = 0; k < kSize; ++k) {
      const double reciprocal = 1 / *r_.at(k, k);
      for (int j = 0; j < kSize; ++j) {
        double rest = j == k;
        for (int p = j; p < k; ++p) rest -= *r_.at(p, k) * x_[p * stride_ + j];
        x_[k * stride_ + j] = rest * reciprocal;
      }
    }
  }

  inline void negated_gram_tiny() const {
    for (int i = 0; i < kSize; ++i) {
      for (int j = 0; j <= i; ++j) {
        double rest = 0;
        for (int k = i; k < kSize; ++k) rest -= x_[k * stride_ + i] * x_[k * stride_ + j];
        *r_.at(i, j) = rest;
      }
    }
  }

  const SmallDense& job_;
  const int64_t size_, stride_;
  const Buffer buffer_;
  const SmallTriangle r_;
  double* const x_;

 public:
  double* const scales;

 private:
  double* const of_rows_;  // A's diagonal, with the jitter; and at the end, a divergence's vector
  BandFindings* const of_bands_;
  View a_ = {};
  int64_t item_ = 0;
  double root_ = 0;  // of the reciprocal of the greatest diagonal entry
};

template <int kSize>
__attribute__((flatten)) void visit_small(const SmallDense& job, int64_t first, int64_t end) {
  DenseWorker<kSize> worker(job);
  for (int64_t item = first; item < end; ++item) {
    worker.take(item);
    SmallTasks<DenseWorker<kSize>>(job, item, worker).run();
  }
}

void small_dense(const SmallDense& job) {
  const int64_t n = job.n, together = divide_up(1 << 15, n * n * (n + 3 * job.count) + 512);
  const auto visit = n == 1   ? visit_small<1>
                     : n == 2 ? visit_small<2>
                     : n == 3 ? visit_small<3>
                     : n == 4 ? visit_small<4>
                              : visit_small<0>;
  if (job.slopes.data) prefer_huge_pages(job.slopes.data, job.batch * n * n * job.slopes.entry_bytes());
  // The threads take whole matrices, unless there are too few to go round. Then they share each.
  const int64_t shared = n < kLeastSharedFactor ? 0 : job.batch % thread_count(), whole = job.batch - shared;
  if (whole) {
    parallel_if(whole > together, divide_up(whole, together),
                [&](int64_t run) { visit(job, run * together, smaller(whole, (run + 1) * together)); });
  }
  if (shared) visit(job, whole, job.batch);
}

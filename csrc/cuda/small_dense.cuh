// The GPU's Worker for common/small_tasks.h. A block of threads holds one matrix at a time, so a call is one launch.
#pragma once

#include "common/small_tasks.h"
#include "cuda/small_systems.cuh"

namespace tld::gpu {

// `reduce_block`, with the result for every thread.
template <bool kGreatest = false>
TLD_DEVICE double share_block(double value) {
  reduce_block<kGreatest>(value);
  sync_block();
  return load_shared<double>(0);
}

// Each row holds R, then L^-1, then L^-1 y for each vector that is solved for, then X U. After the rows come the
// scales.
TLD_ANYWHERE int64_t solved_count(const SmallDense& job) {
  return job.task == Task::kLogProb || job.task == Task::kSolve ? job.count : 0;
}
TLD_ANYWHERE int64_t dense_size(const SmallDense& job) { return job.n * (3 * job.n + solved_count(job) + 1); }

class DenseWorker {
  const SmallDense& job_;
  const int64_t item_;
  const int n_, count_;
  const Matrix a_, y_;
  const SmallTriangle r_;

 public:
  double* const scales;

  TLD_DEVICE DenseWorker(const SmallDense& job, int64_t item, double* memory)
      : job_(job),
        item_(item),
        n_(job.n),
        count_(solved_count(job)),
        a_{job.a, item, job.n, job.n},
        y_{job.vectors, item, job.count, job.n},
        r_{memory, n_, 3 * n_ + count_},
        scales(&r_.at(n_, 0)) {}

  template <class Visit>
  TLD_DEVICE void for_each(int count, const Visit& visit) const {
    for (int i = thread_index(); i < count; i += kThreads) visit(i);
    sync_block();
  }

  template <class Term>
  TLD_DEVICE double sum(int count, const Term& term) const {
    double total = 0;
    for (int i = thread_index(); i < count; i += kThreads) total += term(i);
    return share_block(total);
  }

  TLD_DEVICE SmallFindings inspect() const {
    double least = INFINITY, greatest = 0, largest = 0, norm = 0, asymmetry = 0, worst = 0;
    double relative = 0, worst_relative = 0;
    sync_block();
    for (int i = thread_index(); i < n_; i += kThreads) {
      int exponent = 0;
      frexp(entry(i, i), &exponent);
      scales[i] = ldexp(1.0, -(exponent >> 1));
      least = fmin(least, entry(i, i)), greatest = fmax(greatest, entry(i, i));
    }
    least = -share_block<true>(-least), greatest = share_block<true>(greatest);
    const double root = 1 / sqrt(greatest);
    for (int at = thread_index(); at < n_ * n_; at += kThreads) {
      const int i = at / n_, j = at % n_;
      const double own = entry(i, j), difference = own - entry(j, i), x = own * root * root,
                   gap = difference * root * root;
      norm += x * x, largest = fmax(largest, fabs(x));
      if (difference == 0) continue;
      const double scaled = difference / sqrt(entry(i, i)) / sqrt(entry(j, j));
      // Beside an uneven diagonal, a gap's square can vanish in the first unit and count in the second.
      asymmetry += gap * gap + 0x1p-1022, worst = fmax(worst, gap);
      relative += scaled * scaled, worst_relative = fmax(worst_relative, scaled);
    }
    largest = share_block<true>(largest), norm = share_block(norm), asymmetry = share_block(asymmetry);
    if (asymmetry == 0) return {least, greatest, largest, sqrt(norm), 0, 0, 0, 0};
    worst = share_block<true>(worst), relative = share_block(relative),
    worst_relative = share_block<true>(worst_relative);
    return {least, greatest, largest, sqrt(norm), sqrt(asymmetry), worst, sqrt(relative), worst_relative};
  }

  // Without a shift, the same sweep inverts the factor, and whitens the vectors.
  TLD_DEVICE SmallFactor factorise(double shift) const {
    SmallFactor f{false, 0, 0, INFINITY, 0};
    sync_block();
    for (int at = thread_index(); at < n_ * n_; at += kThreads) {
      const int i = at % n_, j = at / n_;
      r_.at(i, j) = entry(j, i) * scales[i] * scales[j] + (i == j ? shift : 0);
      if (i == j) f.norm += r_.at(i, j);
      if (!shift) x(j, i) = i == j;
    }
    for (int at = thread_index(); at < n_ * count_; at += kThreads)
      z(at % n_, at / n_) = y_.at(at / n_, at % n_) * scales[at % n_];
    if ((f.failed = !r_.factorise(shift ? n_ : 2 * n_ + count_, 0))) return f;
    for (int i = thread_index(); i < n_; i += kThreads) {
      const double pivot = r_.at(i, i) / scales[i], term = 2 * log(pivot);
      f.logdet += term, f.log_mass += fabs(term), f.least_pivot = fmin(f.least_pivot, pivot * pivot);
    }
    f.logdet = share_block(f.logdet), f.log_mass = share_block(f.log_mass), f.norm = share_block(f.norm);
    f.least_pivot = -share_block<true>(-f.least_pivot);
    return f;
  }

  TLD_DEVICE double invert() const {
    return sum(n_ * n_, [&](int at) { return x(at / n_, at % n_) * x(at / n_, at % n_); });
  }

  TLD_DEVICE SmallAsymmetry measure() const {
    const int first = 2 * n_ + count_;
    for_each(n_ * n_, [&](int at) {
      const int i = at / n_, j = at % n_;
      double total = 0;
      for (int k = 0; k <= i && k < j; ++k) total += x(i, k) * ((a_.at(k, j) - a_.at(j, k)) * scales[k] * scales[j]);
      r_.at(i, first + j) = total;
    });
    double trace = 0;
    const double squares = sum(n_ * n_, [&](int at) {
      const int i = at / n_, j = at % n_;
      double total = 0;
      for (int k = 0; k <= j; ++k) total += r_.at(i, first + k) * x(j, k);
      if (i == j) trace += total;
      return total * total;
    });
    return {share_block(trace), sqrt(squares)};
  }

  TLD_DEVICE void solve() const {
    for_each(count_, [&](int vector) {
      double squares = 0;
      for (int i = 0; i < n_; ++i) squares += z(i, vector) * z(i, vector);
      job_.lowers[item_ * count_ + vector] = squares;
    });
    for (int i = n_ - 1; job_.solutions && i >= 0; --i) {
      for_each((i + 1) * count_, [&](int at) {
        const int row = at / count_, vector = at % count_;
        const double solved = z(i, vector) / r_.at(i, i);
        if (row < i) z(row, vector) -= r_.at(row, i) * solved;
        if (row == i) job_.solutions[(item_ * count_ + vector) * n_ + i] = solved * scales[i];
      });
    }
  }

  // C is symmetric, so a thread reads its row as a column.
  TLD_DEVICE double trace_with(const double* c) const {
    return sum(n_, [&](int i) {
      double with_a = 0, with_y = 0;
      for (int j = 0; j < n_; ++j) with_a += c[j * n_ + i] * entry(j, i), with_y += c[j * n_ + i] * y_.at(0, j);
      job_.solutions[item_ * n_ + i] = with_y;
      return with_a + y_.at(0, i) * with_y;
    });
  }

  TLD_DEVICE double write_slope(const SlopeTerms& terms) const {
    return sqrt(sum(n_ * n_, [&](int at) {
      const int i = at / n_, j = at % n_, low = i < j ? i : j, high = i + j - low;
      double total = 0;
      for (int k = high; k < n_; ++k) total += x(k, i) * x(k, j);
      double slope = total * (terms.gain * scales[high]) * scales[low];
      if (terms.base) slope += terms.base[at] / 2;
      if (terms.x) slope += terms.x[high] / 2 * terms.x[low];
      write_entry(job_.slopes, item_ * n_ + i, j, slope);
      return total * total;
    }));
  }

  TLD_DEVICE void write_triangle(bool is_inverse) const {
    for_each(n_ * n_, [&](int at) {
      const int i = at / n_, j = at % n_;
      write_entry(job_.slopes, item_ * n_ + i, j,
                  j > i        ? 0
                  : is_inverse ? x(i, j) * scales[j]
                               : r_.at(j, i) / scales[i]);
    });
  }

 private:
  TLD_DEVICE double entry(int i, int j) const { return a_.at(i, j) + (i == j ? job_.jitter : 0); }
  TLD_DEVICE double& x(int i, int j) const { return r_.at(i, n_ + j); }
  TLD_DEVICE double& z(int i, int vector) const { return r_.at(i, 2 * n_ + vector); }
};

static TLD_KERNEL(kThreads) void small_dense_kernel(SmallWork<SmallDense> work) {
  for (int64_t item = block_index(); item < work.job.batch; item += work.groups) {
    DenseWorker worker(work.job, item, work.own());
    SmallTasks<DenseWorker>(work.job, item, worker).run();
  }
}

}  // namespace tld::gpu

// The log det of small matrices, with their checks, their intervals and their inverses, in one launch.
#pragma once

#include "common/small_certificate.h"
#include "cuda/small_systems.cuh"

namespace tld::gpu {

// `reduce_block`, with the result for every thread.
template <bool kGreatest = false>
TLD_DEVICE double share_block(double value) {
  reduce_block<kGreatest>(value);
  sync_block();
  return load_shared<double>(0);
}

TLD_DEVICE SmallFindings inspect_small(const Matrix& a) {
  const int n = a.rows;
  double least = INFINITY, greatest = 0, largest = 0, norm = 0, asymmetry = 0, worst = 0;
  double relative = 0, worst_relative = 0;
  for (int i = thread_index(); i < n; i += kThreads)
    least = fmin(least, a.at(i, i)), greatest = fmax(greatest, a.at(i, i));
  least = -share_block<true>(-least), greatest = share_block<true>(greatest);
  for (int at = thread_index(); at < n * n; at += kThreads) {
    const double entry = a.at(at / n, at % n), x = entry / greatest, gap = (entry - a.at(at % n, at / n)) / greatest;
    norm += x * x, asymmetry += gap * gap, largest = fmax(largest, fabs(x)), worst = fmax(worst, gap);
    if (gap == 0) continue;
    const double scaled = gap * greatest / sqrt(a.at(at / n, at / n)) / sqrt(a.at(at % n, at % n));
    relative += scaled * scaled, worst_relative = fmax(worst_relative, scaled);
  }
  largest = share_block<true>(largest), worst = share_block<true>(worst);
  norm = share_block(norm), asymmetry = share_block(asymmetry);
  relative = share_block(relative), worst_relative = share_block<true>(worst_relative);
  return {least, greatest, largest, sqrt(norm), sqrt(asymmetry), worst, sqrt(relative), worst_relative};
}

// Each row holds R, and then L^-1. After the rows come the scales.
TLD_ANYWHERE int64_t logdet_size(const SmallLogdet& job) { return job.n * (2 * job.n + 1); }

// X U takes the place of R.
TLD_DEVICE SmallAsymmetry measure_asymmetry(const Matrix& a, const SmallTriangle& r, const double* scales) {
  const int n = a.rows;
  sync_block();
  for (int at = thread_index(); at < n * n; at += kThreads) {
    const int i = at / n, j = at % n;
    double sum = 0;
    for (int k = 0; k <= i && k < j; ++k) sum += r.at(i, n + k) * ((a.at(k, j) - a.at(j, k)) * scales[k] * scales[j]);
    r.at(i, j) = sum;
  }
  sync_block();
  double trace = 0, squares = 0;
  for (int at = thread_index(); at < n * n; at += kThreads) {
    const int i = at / n, j = at % n;
    double sum = 0;
    for (int k = 0; k <= j; ++k) sum += r.at(i, k) * r.at(j, n + k);
    squares += sum * sum;
    if (i == j) trace += sum;
  }
  trace = share_block(trace);
  return {trace, sqrt(share_block(squares))};
}

static TLD_KERNEL(kThreads) void small_logdet_kernel(SmallWork<SmallLogdet> work) {
  const SmallLogdet& job = work.job;
  const int n = job.n;
  const SmallTriangle r{work.own(), n, 2 * n};
  double* scales = &r.at(n, 0);
  for (int64_t item = block_index(); item < job.batch; item += work.groups) {
    const Matrix a{job.a, item, n, n};
    const SmallFindings findings = inspect_small(a);
    for (int i = thread_index(); i < n; i += kThreads) {
      int exponent = 0;
      frexp(a.at(i, i), &exponent);
      scales[i] = ldexp(1.0, -(exponent >> 1));
    }
    const auto factorise = [&](double shift) {
      SmallFactor f{false, 0, 0, INFINITY, 0, 0};
      sync_block();
      for (int at = thread_index(); at < n * n; at += kThreads) {
        const int i = at % n, j = at / n;
        r.at(i, j) = a.at(j, i) * scales[i] * scales[j] + (i == j ? shift : 0);
        if (i == j) f.norm += r.at(i, j);
        if (!shift) r.at(j, n + i) = i == j;
      }
      if ((f.failed = !r.factorise(shift ? n : 2 * n, 0))) return f;
      for (int i = thread_index(); i < n; i += kThreads) {
        const double pivot = r.at(i, i) / scales[i], term = 2 * log(pivot);
        f.logdet += term, f.log_mass += fabs(term), f.least_pivot = fmin(f.least_pivot, pivot * pivot);
        for (int k = i; k < n; ++k) f.inverse_norm += r.at(k, n + i) * r.at(k, n + i);
      }
      f.logdet = share_block(f.logdet), f.log_mass = share_block(f.log_mass), f.norm = share_block(f.norm);
      f.least_pivot = -share_block<true>(-f.least_pivot), f.inverse_norm = share_block(f.inverse_norm);
      return f;
    };
    const auto measure = [&] { return measure_asymmetry(a, r, scales); };
    const bool good = certify(job, item, findings, thread_index() == 0, factorise, measure);
    for (int at = thread_index(); job.inverse.data && at < n * n; at += kThreads) {
      const int i = at / n, j = at % n, low = i < j ? i : j, high = i + j - low;
      double sum = 0;
      for (int k = high; good && k < n; ++k) sum += r.at(k, n + i) * r.at(k, n + j);
      write_entry(job.inverse, item * n + i, j, good ? sum * scales[low] * scales[high] : 0);
    }
  }
}

}  // namespace tld::gpu

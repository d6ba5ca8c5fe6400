// Small systems of a native kernel. A block of threads takes one at a time, whole, in a workspace of its own that
// stays in the cache. common/small_systems.h describes the jobs.
#pragma once

#include "common/small_systems.h"
#include "cuda/stationary.cuh"

namespace tld::gpu {

constexpr int kSmallBytes = kThreads * sizeof(double);

template <class Job>
struct SmallWork {
  Job job;
  int64_t groups, size;  // the blocks of threads, and the numbers in the workspace of each
  double* memory;
  TLD_DEVICE double* own() const { return memory + block_index() * size; }
};

// The upper factor R = L^T by rows, so that neighbouring threads take neighbouring words.
struct SmallTriangle {
  double* r;
  int size, stride;

  TLD_DEVICE double& at(int64_t row, int col) const { return r[row * stride + col]; }

  // In place. Columns past `size` are multiplied by L^-1. The `known` rows before the first are taken as earlier rows
  // of the factor, which subtracts a low-rank part. False if a squared pivot is not above `least` times its entry.
  TLD_DEVICE bool factorise(int columns, double least, int known = 0) const {
    for (int i = 0; i < size; ++i) {
      sync_block();
      for (int j = i + thread_index(); j < columns; j += kThreads) {
        double sum = at(i, j);
        const double limit = least * fabs(sum);
        for (int k = -known; k < i; ++k) sum -= at(k, i) * at(k, j);
        at(i, j) = sum;
        if (j == i) store_shared(0, sum > limit ? sqrt(sum) : 0.0);
      }
      sync_block();  // The pivot is there.
      const double pivot = load_shared<double>(0);
      if (!(pivot > 0)) return sync_block(), false;
      for (int j = i + thread_index(); j < columns; j += kThreads) at(i, j) = j == i ? pivot : at(i, j) / pivot;
    }
    sync_block();
    return true;
  }
};

TLD_DEVICE double entry_between(const NoisyKernel& kernel, const double* point, int64_t row) {
  double entry[1];
  kernel_entries(kernel.table, {point}, kernel.points, row, row, entry);
  return entry[0];
}

// The upper triangle, with the noise. A slot that has no row is cut off from the others.
TLD_DEVICE void fill_system(const NoisyKernel& kernel, const int64_t* index, const SmallTriangle& out) {
  for (int64_t at = thread_index(); at < int64_t{out.size} * out.size; at += kThreads) {
    const int i = at / out.size, j = at % out.size;
    const int64_t a = load_global(index + i), b = load_global(index + j);
    if (j < i) continue;
    const bool used = kernel.has(a) && kernel.has(b);
    const double entry = used ? entry_between(kernel, kernel.points + a * kernel.table.dimensions, b) : i == j;
    out.at(i, j) = entry + (used && i == j ? load_global(kernel.noise + a) : 0);
  }
}

// A row holds R, then z = L^-1 y, and for the gradients L^-1. After the rows come b and h, which
// cpu/kernels/small_systems.h defines.
TLD_ANYWHERE int64_t likelihood_stride(const BlockLikelihood& job) {
  return job.width * (job.weights ? 2 : 1) + job.outputs;
}
TLD_ANYWHERE int64_t likelihood_size(const BlockLikelihood& job) {
  return job.width * (likelihood_stride(job) + 2 * job.outputs);
}

// Overwrites R with the gradient by the matrix.
TLD_DEVICE void weigh_entries(const BlockLikelihood& job, const int64_t* index, const SmallTriangle& r,
                              double* of_slots) {
  const int w = r.size, k = job.outputs, inverse = w + k;
  double *b = &r.at(w, 0), *h = b + int64_t{k} * w;
  for (int64_t at = thread_index(); at < int64_t{k} * w; at += kThreads) {
    const int o = at / w, j = at % w;
    double near = 0, own = 0;
    for (int t = j; t < w; ++t) {
      const double term = r.at(t, inverse + j) * r.at(t, w + o);
      near += t < job.neighbours ? term : 0, own += t < job.neighbours ? 0 : term;
    }
    b[at] = own, h[at] = near + own / 2;
    of_slots[j * job.slot_size() + 1 + o] -= load_global(job.weights + o) * own;
  }
  sync_block();  // b and h are whole.
  for (int64_t at = thread_index(); at < int64_t{w} * w; at += kThreads) {
    const int i = at / w, j = at % w;
    double shared = 0, sum = 0;
    for (int t = job.neighbours; t < w; ++t) shared += r.at(t, inverse + i) * r.at(t, inverse + j);
    for (int64_t o = 0; o < k; ++o) {
      sum += load_global(job.weights + o) * (b[o * w + i] * h[o * w + j] + h[o * w + i] * b[o * w + j] - shared);
    }
    const bool used = job.kernel.has(load_global(index + i)) && job.kernel.has(load_global(index + j));
    r.at(i, j) = used ? sum / 2 : 0;
    if (i == j) of_slots[i * job.slot_size()] += r.at(i, j);
  }
}

// From the gradient by the matrix, to those by the table and the points. The slopes take the place of L^-1.
TLD_DEVICE void pull_back_entries(const BlockLikelihood& job, const int64_t* index, const SmallTriangle& r,
                                  double* of_table, double* of_slots) {
  const NoisyKernel& kernel = job.kernel;
  const int w = r.size, slopes = w + job.outputs;
  const int64_t d = kernel.table.dimensions;
  const auto row_of = [&](int slot) { return kernel.has(load_global(index + slot)) ? load_global(index + slot) : 0; };
  for (int64_t t = 0; t < kernel.table.terms; ++t, of_table += kInverseLengthscales + d) {
    const double *term = kernel.table.term(t), scale = load_global(term + kScaleOf);
    double plain = 0;
    sync_block();
    for (int64_t at = thread_index(); at < int64_t{w} * w; at += kThreads) {
      const int i = at / w, j = at % w;
      double square[1];
      squared_distances(term, d, {kernel.points + row_of(i) * d}, kernel.points, row_of(j), row_of(j), square);
      const Profiles<double, 1> profile(load_global(term + kSmoothnessOf), square);
      plain += r.at(i, j) * profile.values[0], r.at(i, slopes + j) = r.at(i, j) * profile.slopes[0];
    }
    plain = reduce_block(plain);
    if (thread_index() == 0) of_table[kScaleOf] += plain;
    for (int64_t k = 0; k < d; ++k) {
      const double inverse = load_global(term + kInverseLengthscales + k);
      double squares = 0;
      for (int j = thread_index(); j < w; j += kThreads) {
        const double x = load_global(kernel.points + row_of(j) * d + k);
        double gaps = 0;
        for (int i = 0; i < w; ++i) {
          const double gap = x - load_global(kernel.points + row_of(i) * d + k), pull = r.at(i, slopes + j) * gap;
          gaps += pull, squares += pull * gap;
        }
        if (job.by_points) of_slots[j * job.slot_size() + 1 + job.outputs + k] -= 2 * scale * inverse * gaps * inverse;
      }
      squares = reduce_block(squares);
      if (thread_index() == 0) of_table[kInverseLengthscales + k] -= scale * inverse * squares;
    }
  }
}

static TLD_KERNEL(kThreads) void block_likelihood_kernel(SmallWork<BlockLikelihood> work) {
  const BlockLikelihood& job = work.job;
  const int w = job.width, k = job.outputs, columns = likelihood_stride(job);
  const SmallTriangle r{work.own(), w, columns};
  for (int64_t block = block_index(); block < job.blocks; block += work.groups) {
    const int64_t* index = job.index + block * w;
    sync_block();
    fill_system(job.kernel, index, r);
    for (int64_t at = thread_index(); at < int64_t{w} * (columns - w); at += kThreads) {
      const int i = at / (columns - w), j = at % (columns - w);
      const int64_t row = load_global(index + i);
      r.at(i, w + j) = j >= k ? j - k == i : job.kernel.has(row) ? load_global(job.targets + row * k + j) : 0;
    }
    const bool sound = r.factorise(columns, kLeastPivotShare);
    for (int o = 0; o < k; ++o) {
      double sum = sound ? 0 : NAN;
      for (int i = job.neighbours + thread_index(); sound && i < w; i += kThreads) {
        const double z = r.at(i, w + o);
        if (job.kernel.has(load_global(index + i))) sum -= z * z / 2 + log(r.at(i, i)) + kLogRootTwoPi;
      }
      sum = reduce_block(sum);
      if (thread_index() == 0) job.values[block * k + o] = sum;
    }
    if (!sound || !job.weights) continue;
    double* of_slots = job.of_slots + block * w * job.slot_size();
    weigh_entries(job, index, r, of_slots);
    pull_back_entries(job, index, r, job.of_table + block * job.kernel.table.size(), of_slots);
  }
}

// The low-rank factor's rows, and then R, each with a last column for the new point; and then the weights.
TLD_ANYWHERE int64_t conditioning_size(const LocalConditioning& job) {
  return (job.rank + job.width + 1) * (job.width + 1);
}

static TLD_KERNEL(kThreads) void condition_points_kernel(SmallWork<LocalConditioning> work) {
  const LocalConditioning& job = work.job;
  const NoisyKernel& kernel = job.kernel;
  const int w = job.width, rank = job.rank;
  const SmallTriangle r{work.own() + int64_t{rank} * (w + 1), w, w + 1};
  double* weights = &r.at(w, 0);
  for (int64_t point = block_index(); point < job.count; point += work.groups) {
    const int64_t* index = job.index + point * w;
    const auto value = [&](int slot, int64_t col) {
      const int64_t row = load_global(index + slot);
      return kernel.has(row) ? load_global(job.values + row * job.columns + col) : NAN;
    };
    sync_block();
    fill_system(kernel, index, r);
    for (int i = thread_index(); i < w; i += kThreads) {
      const int64_t row = load_global(index + i);
      r.at(i, w) = kernel.has(row) ? entry_between(kernel, job.fresh + point * kernel.table.dimensions, row) : NAN;
    }
    for (int64_t at = thread_index(); at < int64_t{rank} * (w + 1); at += kThreads) {
      const int i = at / rank, k = at % rank;
      r.at(k - rank, i) = i < w ? value(i, k) : load_global(job.along + point * rank + k);
    }
    const bool sound = r.factorise(w + 1, kLeastPivotShare, rank);
    double explained = sound ? 0 : NAN;
    for (int i = thread_index(); i < w; i += kThreads) explained += r.at(i, w) * r.at(i, w);
    explained = reduce_block(explained);
    double* out = job.out + point * (job.columns + 1);
    if (thread_index() == 0) out[job.columns] = explained;
    for (int i = w - 1; i >= 0; --i) {
      const double weight = sound ? r.at(i, w) / r.at(i, i) : NAN;
      for (int j = thread_index(); j < i; j += kThreads) r.at(j, w) -= r.at(j, i) * weight;
      if (thread_index() == 0) weights[i] = weight;
      sync_block();
    }
    for (int64_t col = thread_index(); col < job.columns; col += kThreads) {
      double sum = 0;
      for (int i = 0; i < w; ++i) sum += weights[i] * value(i, col);
      out[col] = sum;
    }
  }
}

}  // namespace tld::gpu

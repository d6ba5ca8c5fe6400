// A sparse inverse factor: its small solves, and its products. `BlockFactor` in common/block_factor.h describes it.
// All sums are float64, and each has one owner, so none needs atomics.
#pragma once

#include "common/block_factor.h"
#include "cuda/tiles.cuh"

namespace tld::gpu {

// The slots that one block uses.
struct Slots {
  int64_t first, end, members;

  TLD_DEVICE Slots(const BlockFactor& u, int64_t block)
      : first(load_global(u.spans + 2 * block)),
        end(load_global(u.spans + 2 * block + 1)),
        members(end - u.width + kMembers) {}
};

// The weights have the dtype of the result.
TLD_DEVICE Matrix weights_of(const BlockFactor& u, bool is_double) {
  return {{u.weights, is_double, 0, kMembers, 1}, 0, u.blocks * u.width, kMembers};
}

struct Conditioning {
  Condition job;
  int64_t n;
  double* triangles;  // for each block, width x width
};

constexpr int kConditionBytes = sizeof(double);

// A block of threads takes one small system. Its factor is held by columns, so that neighbouring threads, which take
// neighbouring rows, read neighbouring words.
static TLD_KERNEL(kThreads) void condition_kernel(Conditioning work) {
  const Condition& job = work.job;
  const BlockFactor& u = job.factor;
  const int64_t block = block_index();
  const Slots slots(u, block);
  const int size = slots.end - slots.first;
  const int64_t* rows = u.index + block * u.width + slots.first;
  const Matrix known{job.low_rank, 0, work.n, job.rank};
  double* l = work.triangles + block * u.width * u.width;
  for (int j = 0; j < size; ++j) {
    const int64_t other = load_global(rows + j);
    for (int i = j + thread_index(); i < size; i += kThreads) {
      const int64_t own = load_global(rows + i), low = smaller(own, other);
      double sum = job.gathered ? read_entry(job.entries, block, u.width, slots.first + i, slots.first + j)
                                : read_entry(job.entries, 0, work.n, own + other - low, low);
      for (int64_t k = 0; k < job.rank; ++k) sum -= known.at(own, k) * known.at(other, k);
      for (int k = 0; k < j; ++k) sum -= l[k * size + i] * l[k * size + j];
      l[j * size + i] = sum;
      if (i == j) store_shared(0, sum);
    }
    sync_block();
    const double square = load_shared<double>(0), pivot = sqrt(square);
    if (!(square > 0)) {
      if (thread_index() == 0) job.failed[block] = j + 1;
      return;
    }
    for (int i = j + thread_index(); i < size; i += kThreads)
      l[j * size + i] = i == j ? pivot : l[j * size + i] / pivot;
    sync_block();
  }
  if (thread_index() == 0) job.failed[block] = 0;
  if (thread_index() >= slots.members) return;
  // One column of L^-T for each member, from the bottom up.
  double* column = static_cast<double*>(u.weights) + (block * u.width + slots.first) * kMembers + thread_index();
  const int last = size - slots.members + thread_index();
  for (int j = last; j >= 0; --j) {
    double sum = j == last;
    for (int i = j + 1; i <= last; ++i) sum -= l[j * size + i] * column[i * kMembers];
    column[j * kMembers] = sum / l[j * size + j];
  }
}

struct Multiplying {
  FactorProduct job;
  int64_t n;
};

constexpr int kGathered = 32, kMembersEach = kMembers * kGathered / kThreads;

// out = U^T x. A thread has one column of x, and kMembersEach members of one block.
static TLD_KERNEL(kThreads) void gather_kernel(Multiplying work) {
  const FactorProduct& job = work.job;
  const BlockFactor& u = job.factor;
  const int64_t chunks = divide_up(job.count, kGathered), block = block_index() / chunks;
  const int64_t col = block_index() % chunks * kGathered + thread_index() % kGathered;
  const int member = thread_index() / kGathered * kMembersEach;
  const Slots slots(u, block);
  if (col >= job.count || member >= slots.members) return;
  const Matrix weights = weights_of(u, job.out.is_double), x{job.x, 0, work.n, job.count};
  double sums[kMembersEach] = {};
  for (int64_t slot = block * u.width + slots.first; slot < block * u.width + slots.end; ++slot) {
    const double entry = x.at(load_global(u.index + slot), col);
#pragma unroll
    for (int m = 0; m < kMembersEach; ++m) sums[m] += weights.at(slot, member + m) * entry;
  }
  const int64_t start = load_global(u.starts + block);
#pragma unroll
  for (int m = 0; m < kMembersEach; ++m) {
    if (member + m < slots.members) write_entry(job.out, start + member + m, col, sums[m]);
  }
}

// out += U x. A thread has one entry of the result, and visits the slots that hold its row.
static TLD_KERNEL(kThreads) void scatter_kernel(Multiplying work) {
  const FactorProduct& job = work.job;
  const BlockFactor& u = job.factor;
  const int64_t at = block_index() * kThreads + thread_index(), row = at / job.count, col = at % job.count;
  if (row >= work.n) return;
  const int64_t begin = load_global(u.row_starts + row), end = load_global(u.row_starts + row + 1);
  const Matrix weights = weights_of(u, job.out.is_double), x{job.x, 0, INT64_MAX, job.count};
  double total = 0;
  for (int64_t i = begin; i < end; ++i) {
    const int64_t slot = load_global(u.by_row + i), block = slot / u.width, start = load_global(u.starts + block);
    const Slots slots(u, block);
    if (slot % u.width < slots.first || slot % u.width >= slots.end) continue;
    double sum = 0;
    for (int m = 0; m < slots.members; ++m) sum += weights.at(slot, m) * x.at(start + m, col);
    total += sum;
  }
  if (begin < end) write_entry(job.out, row, col, read_own(job.out, row, col) + total);
}

struct AddingGram {
  BlockFactor factor;
  View out;
  double gain;
};

// out += gain U U^T, on and below the diagonal. A block of threads has one row, and takes its slots in turn.
static TLD_KERNEL(kThreads) void add_gram_kernel(AddingGram work) {
  const BlockFactor& u = work.factor;
  const int64_t row = block_index();
  const Matrix weights = weights_of(u, true);
  for (int64_t i = load_global(u.row_starts + row); i < load_global(u.row_starts + row + 1); ++i) {
    const int64_t slot = load_global(u.by_row + i), base = slot - slot % u.width;
    const Slots slots(u, slot / u.width);
    if (slot - base < slots.first || slot - base >= slots.end) continue;
    for (int64_t other = base + slots.first + thread_index(); other < base + slots.end; other += kThreads) {
      const int64_t col = load_global(u.index + other);
      if (col > row) continue;
      double sum = 0;
      for (int m = 0; m < slots.members; ++m) sum += weights.at(slot, m) * weights.at(other, m);
      write_entry(work.out, row, col, read_own(work.out, row, col) + work.gain * sum);
    }
    sync_block();
  }
}

}  // namespace tld::gpu

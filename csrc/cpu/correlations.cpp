#include "cpu/correlations.h"

#include <math.h>

#include "cpu/neighbour_choice.h"

namespace tld {
namespace {

template <class Real>
void choose(const CorrelatedCells& rows, int64_t cell, int64_t count, int64_t* out) {
  const int64_t start = rows.starts[cell], members = rows.starts[cell + 1] - start, *order = rows.order;
  // Of two places in the order: minus their correlation.
  const auto distance = [&](int64_t from, int64_t to) {
    const int64_t i = order[from], j = order[to];
    const double entry = static_cast<const Real*>(rows.a.data)[i * rows.a.row_stride + j * rows.a.col_stride];
    return comparable(-fabs(entry) * rows.scales[i] * rows.scales[j]);
  };
  const int64_t size = std::min(start, kCandidates * count);
  std::vector<Near> near(start);
  for (int64_t place = 0; place < start; ++place) near[place] = {distance(start, place), place};
  if (size < start) {
    std::vector<Near> from_all = near;
    std::nth_element(near.begin(), near.begin() + size - 1, near.end());
    bool is_spread = false;
    for (int64_t member = start + 1; member < start + members; ++member) {
      if (distance(start, member) < std::min(near[size - 1].first, -rows.out_of_sight)) continue;
      for (Near& one : from_all) one.first = std::min(one.first, distance(member, one.second));
      is_spread = true;
    }
    if (is_spread) {
      near.swap(from_all);
      std::nth_element(near.begin(), near.begin() + size - 1, near.end());
    }
  }
  std::vector<int64_t> candidates(size);
  for (int64_t c = 0; c < size; ++c) candidates[c] = near[c].second;
  std::sort(candidates.begin(), candidates.end(), [&](int64_t a, int64_t b) { return order[a] < order[b]; });
  std::vector<double> distances(members * size);
  for (int64_t m = 0; m < members; ++m) {
    for (int64_t c = 0; c < size; ++c) distances[m * size + c] = distance(start + m, candidates[c]);
  }
  take_turns(distances, members, candidates, count, out);
}

}  // namespace

void neighbours_by_correlation(const CorrelatedCells& rows, const int64_t* cells, int64_t wanted, int64_t count,
                               int64_t* out) {
  const auto one = rows.a.is_double ? choose<double> : choose<float>;
  for_each(wanted, [&](int64_t i) { one(rows, cells[i], count, out + i * count); });
}

}  // namespace tld

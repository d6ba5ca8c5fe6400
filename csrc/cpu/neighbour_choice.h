// What the searches by position and by correlation share: how a cell picks its neighbours from some candidates.
#pragma once

#include <algorithm>
#include <vector>

#include "cpu/engine.h"

namespace tld {

// For each neighbour, found from the cell's centre. It is `CANDIDATES_PER_NEIGHBOUR` in neighbours/choice.py.
constexpr int64_t kCandidates = 3;

using Near = std::pair<double, int64_t>;  // any measure of distance, and whose it is

template <class Task>
void for_each(int64_t count, const Task& task) {
  run_tasks(count, [](const void* context, int64_t index) { (*static_cast<const Task*>(context))(index); }, &task);
}

// Too far counts as the farthest, and so does a NaN, which would otherwise break the ordering.
inline double comparable(double x) { return x < 1e300 ? x : 1e300; }

// The members take turns to choose, so that those in a crowd do not take all the places. `distances` has a row for
// each.
inline void take_turns(const std::vector<double>& distances, int64_t members, const std::vector<int64_t>& candidates,
                       int64_t count, int64_t* out) {
  const int64_t size = candidates.size();
  // Each member's candidates, as a heap from which it takes its next nearest.
  std::vector<Near> heaps(members * size), turn;
  for (int64_t m = 0; m < members; ++m) {
    for (int64_t c = 0; c < size; ++c) heaps[m * size + c] = {-distances[m * size + c], c};
    std::make_heap(heaps.begin() + m * size, heaps.begin() + (m + 1) * size);
  }
  std::vector<bool> taken(size);
  int64_t chosen = 0;
  for (int64_t left = size; left > 0 && chosen < count; --left) {
    turn.clear();
    for (int64_t m = 0; m < members; ++m) {
      std::pop_heap(heaps.begin() + m * size, heaps.begin() + m * size + left);
      const auto [nearness, c] = heaps[m * size + left - 1];
      if (!taken[c]) turn.push_back({-nearness, c});
    }
    std::sort(turn.begin(), turn.end());
    for (const auto& [distance, c] : turn) {
      if (chosen < count && !taken[c]) taken[c] = true, out[chosen++] = candidates[c];
    }
  }
  std::fill(out + chosen, out + count, -1);
}

}  // namespace tld

#include "cpu/point_tree.h"

#include <algorithm>
#include <numeric>
#include <vector>

#include "cpu/neighbour_choice.h"

namespace tld {
namespace {

// These were tuned on the spatial and the slow cases, against the variance that the search by correlations leaves.
constexpr int64_t kScanned = 16, kLeastScan = 6144;  // A search stops after so many points for each, or so many in all.
constexpr int64_t kFewDimensions = 24;               // In more, a node's promise says too little of its cells.
// There, points may all be about as far from each other, and then it matters little which are found. A search whose
// squared reach is still this share of the points' variance stops once it has read as many numbers as in few
// dimensions.
constexpr double kLeastFlatReach = 0.7;
constexpr int kDirectionSteps = 3;  // of the power method, for the direction that a node is cut across

// The sum of gap(k)^2. Four sums side by side do not wait for each other, and the compiler makes vectors of them.
template <class Gap>
inline double sum_of_squares(int64_t d, const Gap& gap) {
  double sums[4] = {};
  int64_t k = 0;
  for (; k + 4 <= d; k += 4) {
    for (int lane = 0; lane < 4; ++lane) sums[lane] += gap(k + lane) * gap(k + lane);
  }
  double sum = (sums[0] + sums[2]) + (sums[1] + sums[3]);
  for (; k < d; ++k) sum += gap(k) * gap(k);
  return comparable(sum);
}

inline double squared_distance(const double* a, const double* b, int64_t d) {
  return sum_of_squares(d, [&](int64_t k) { return a[k] - b[k]; });
}

struct Node {
  int64_t first, end;  // its cells
  bool is_cell() const { return end - first == 1; }
  int64_t middle() const { return (first + end) / 2; }
  // Inner nodes are numbered by the boundary that they cut at.
  int64_t number() const { return is_cell() ? 2 * first + 1 : 2 * middle(); }
};

// Cuts the node across its points' longest direction, as a sample of them shows it.
void cut(const PointTree& tree, Node node, int64_t* order) {
  const int64_t d = tree.d, begin = tree.starts[node.first], size = tree.starts[node.end] - begin;
  const int64_t stride = divide_up(size, 256), samples = divide_up(size, stride);
  const auto point = [&](int64_t i) { return tree.points + order[begin + i] * d; };
  std::vector<double> mean(d), direction(d), next(d);
  const auto along = [&](const double* x) {
    double sum = 0;
    for (int64_t k = 0; k < d; ++k) sum += (x[k] - mean[k]) * direction[k];
    return sum;
  };
  for (int64_t i = 0; i < size; i += stride) {
    for (int64_t k = 0; k < d; ++k) mean[k] += point(i)[k] / samples;
  }
  for (int64_t i = 0; i < size; i += stride) {
    for (int64_t k = 0; k < d; ++k) next[k] += (point(i)[k] - mean[k]) * (point(i)[k] - mean[k]);
  }
  direction[std::max_element(next.begin(), next.end()) - next.begin()] = 1;
  // In a few dimensions, cuts along the axes do as well, and their boxes are tight.
  for (int step = 0; d > 3 && step < kDirectionSteps; ++step) {
    std::fill(next.begin(), next.end(), 0);
    for (int64_t i = 0; i < size; i += stride) {
      const double weight = along(point(i));
      for (int64_t k = 0; k < d; ++k) next[k] += weight * (point(i)[k] - mean[k]);
    }
    const double norm = sqrt(std::inner_product(next.begin(), next.end(), next.begin(), 0.0));
    for (int64_t k = 0; norm > 0 && norm < INFINITY && k < d; ++k) direction[k] = next[k] / norm;
  }
  std::vector<Near> keys(size);
  for (int64_t i = 0; i < size; ++i) keys[i] = {comparable(along(point(i))), order[begin + i]};
  std::nth_element(keys.begin(), keys.begin() + (tree.starts[node.middle()] - begin), keys.end());
  for (int64_t i = 0; i < size; ++i) order[begin + i] = keys[i].second;
}

class Search {
 public:
  explicit Search(const PointTree& tree) : tree_(tree), d_(tree.d), boxes_(2 * tree.cells * 3 * tree.d) {
    for (int64_t level = 0; level < tree.level_count; ++level) measure({tree.levels[level], tree.levels[level + 1]});
    const double* mean = centre({tree.levels[tree.level_count - 1], tree.cells});
    const int64_t sample = smaller(256, tree.starts[tree.cells]);  // The first levels are in random order.
    for (int64_t i = 0; i < sample; ++i) variance_ += squared_distance(tree.points + i * d_, mean, d_) / sample;
  }

  const double* centre(Node node) const { return boxes_.data() + (3 * node.number() + 2) * d_; }

  // Up to `count` of the points in the cells before `limit`, in no order but with the farthest last.
  std::vector<Near> nearest(const double* point, int64_t limit, int64_t count, int64_t scan) const {
    struct Visit {
      double promise, bound;
      Node node;
      bool operator<(const Visit& other) const { return promise > other.promise; }
    };
    std::vector<Visit> pending;
    std::vector<Near> best;
    double reach = INFINITY;
    const int64_t spare = d_ > kFewDimensions ? scan - scan * kFewDimensions / d_ : 0;
    const auto visit_to = [&](Node node) -> Visit {
      if (node.first >= limit) return {INFINITY, INFINITY, node};
      const double *low = boxes_.data() + 3 * node.number() * d_, *high = low + d_;
      const double bound =
          sum_of_squares(d_, [&](int64_t k) { return std::min(std::max(point[k], low[k]), high[k]) - point[k]; });
      // In many dimensions most boxes hold the point, and their centres say more.
      return {bound < reach ? bound + squared_distance(point, centre(node), d_) / 8 : INFINITY, bound, node};
    };
    const auto postpone = [&](const Visit& visit) {
      if (visit.bound >= reach) return;
      pending.push_back(visit);
      std::push_heap(pending.begin(), pending.end());
    };
    const auto trim = [&] {
      const int64_t kept = smaller(count, best.size());
      if (kept) std::nth_element(best.begin(), best.begin() + kept - 1, best.end());
      best.resize(kept);
      if (kept == count) reach = best.back().first;
    };
    for (int64_t level = 0; level < tree_.level_count; ++level)
      postpone(visit_to({tree_.levels[level], tree_.levels[level + 1]}));
    const auto is_flat = [&] { return reach < INFINITY && reach > kLeastFlatReach * variance_; };
    while (!pending.empty() && scan > (is_flat() ? spare : 0)) {
      std::pop_heap(pending.begin(), pending.end());
      Visit visit = pending.back();
      pending.pop_back();
      // In many dimensions a large node's centre is nearer than its cells' are, so a search by promise alone would open
      // most of the tree. There it goes straight down to a cell (Beis and Lowe, 1997).
      while (visit.bound < reach && !visit.node.is_cell()) {
        const Node node = visit.node;
        Visit better = visit_to({node.first, node.middle()}), worse = visit_to({node.middle(), node.end});
        if (d_ <= kFewDimensions) {
          postpone(better), postpone(worse);
          break;
        }
        if (better < worse) std::swap(better, worse);
        postpone(worse);
        visit = better;
      }
      const Node node = visit.node;
      if (visit.bound >= reach || !node.is_cell()) continue;
      const int64_t first = tree_.starts[node.first], end = tree_.starts[node.end];
      int64_t size = best.size();
      best.resize(size + end - first);
      for (int64_t i = first; i < end; ++i) {  // with no branch, which would often be mispredicted
        const double distance = squared_distance(point, tree_.points + i * d_, d_);
        best[size] = {distance, i};
        size += distance < reach;
      }
      best.resize(size);
      scan -= end - first;
      if (static_cast<int64_t>(best.size()) >= count + (reach < INFINITY ? count / 2 + 1 : 0)) trim();
    }
    trim();
    return best;
  }

 private:
  // Each node's least and greatest coordinates, and their means.
  void measure(Node node) {
    double *low = boxes_.data() + 3 * node.number() * d_, *high = low + d_, *mean = high + d_;
    std::fill(low, high, INFINITY), std::fill(high, mean, -INFINITY);
    const double size = tree_.starts[node.end] - tree_.starts[node.first];
    const auto include = [&](const double* least, const double* greatest, const double* middle, double count) {
      for (int64_t k = 0; k < d_; ++k) {
        low[k] = std::min(low[k], least[k]), high[k] = std::max(high[k], greatest[k]);
        mean[k] += middle[k] * (count / size);
      }
    };
    if (node.is_cell()) {
      for (int64_t i = tree_.starts[node.first]; i < tree_.starts[node.end]; ++i) {
        include(tree_.points + i * d_, tree_.points + i * d_, tree_.points + i * d_, 1);
      }
      return;
    }
    for (const Node child : {Node{node.first, node.middle()}, Node{node.middle(), node.end}}) {
      measure(child);
      include(centre(child) - 2 * d_, centre(child) - d_, centre(child),
              tree_.starts[child.end] - tree_.starts[child.first]);
    }
  }

  const PointTree& tree_;
  const int64_t d_;
  std::vector<double> boxes_;
  double variance_ = 0;
};

void choose(const PointTree& tree, const Search& search, int64_t cell, int64_t count, int64_t* out) {
  const int64_t d = tree.d, members = tree.starts[cell + 1] - tree.starts[cell];
  const double *own = tree.points + tree.starts[cell] * d, *centre = search.centre({cell, cell + 1});
  const int64_t scan = std::max(kScanned * count, kLeastScan);
  const std::vector<Near> near = search.nearest(centre, cell, kCandidates * count, scan);
  std::vector<int64_t> candidates;
  for (const Near& one : near) candidates.push_back(one.second);
  // A member that lies beyond all of them has neighbours that the centre cannot see.
  for (int64_t m = 0; static_cast<int64_t>(near.size()) == kCandidates * count && m < members; ++m) {
    if (squared_distance(own + m * d, centre, d) <= near.back().first) continue;
    for (const Near& one : search.nearest(own + m * d, cell, count / 8 + 2, scan / 8)) candidates.push_back(one.second);
  }
  std::sort(candidates.begin(), candidates.end());
  candidates.erase(std::unique(candidates.begin(), candidates.end()), candidates.end());
  const int64_t size = candidates.size();
  std::vector<double> columns(d * size), distances(members * size);
  for (int64_t c = 0; c < size; ++c) {
    for (int64_t k = 0; k < d; ++k) columns[k * size + c] = tree.points[candidates[c] * d + k];
  }
  for (int64_t m = 0; m < members; ++m) {
    double* row = distances.data() + m * size;
    for (int64_t k = 0; k < d; ++k) {
      const double x = own[m * d + k], *column = columns.data() + k * size;
      for (int64_t c = 0; c < size; ++c) row[c] += (x - column[c]) * (x - column[c]);
    }
    for (int64_t c = 0; c < size; ++c) row[c] = comparable(row[c]);
  }
  take_turns(distances, members, candidates, count, out);
}

}  // namespace

void sort_into_cells(const PointTree& tree, int64_t* order) {
  std::vector<Node> nodes, next;
  for (int64_t level = 0; level < tree.level_count; ++level)
    next.push_back({tree.levels[level], tree.levels[level + 1]});
  while (!next.empty()) {
    nodes.clear();
    for (const Node& node : next) {
      if (!node.is_cell()) nodes.push_back(node);
    }
    for_each(nodes.size(), [&](int64_t i) { cut(tree, nodes[i], order); });
    next.clear();
    for (const Node& node : nodes)
      next.push_back({node.first, node.middle()}), next.push_back({node.middle(), node.end});
  }
}

void neighbours_of_cells(const PointTree& tree, const int64_t* cells, int64_t wanted, int64_t count, int64_t* out) {
  const Search search(tree);
  for_each(wanted, [&](int64_t i) { choose(tree, search, cells[i], count, out + i * count); });
}

void neighbours_of_points(const PointTree& tree, const double* points, int64_t wanted, int64_t count, int64_t* out) {
  const Search search(tree);
  for_each(wanted, [&](int64_t i) {
    std::vector<Near> near =
        search.nearest(points + i * tree.d, tree.cells, count, std::max(kScanned * count, kLeastScan));
    std::sort(near.begin(), near.end());
    for (int64_t j = 0; j < count; ++j) out[i * count + j] = near[j].second;
  });
}

}  // namespace tld

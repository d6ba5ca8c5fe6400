// Sorts points into cells of near ones, and finds their neighbours, in O(n log n). The search is approximate.
#pragma once

#include <stdint.h>

namespace tld {

// Points of shape (n, d), cell by cell. Cells come in levels, and each level is a binary tree: a node is a run of
// cells, and its children are the halves of that run.
struct PointTree {
  const double* points;
  int64_t n, d;
  const int64_t *starts, *levels;  // each cell's first point, and each level's first cell; then the totals
  int64_t cells, level_count;
};

// Reorders `order`, which lists rows of `tree.points`, within each level, so that every node's points lie together.
void sort_into_cells(const PointTree& tree, int64_t* order);

// For each of these cells, the places of up to `count` points of earlier cells, the best first, and then -1.
void neighbours_of_cells(const PointTree& tree, const int64_t* cells, int64_t wanted, int64_t count, int64_t* out);

// For each new point, the places of `count` near points, the nearest first. There must be so many.
void neighbours_of_points(const PointTree& tree, const double* points, int64_t wanted, int64_t count, int64_t* out);

}  // namespace tld

// The ops of the neighbour search. `PointTree` in point_tree.h describes the first three tensors of a tree.
#include "cpu/correlations.h"
#include "cpu/in_use.h"
#include "cpu/point_tree.h"

namespace tld {
namespace {

const int64_t* integers(const Tensor& list) {
  STD_TORCH_CHECK(list.dim() == 1 && list.is_contiguous() && list.scalar_type() == ScalarType::Long,
                  "Pass a contiguous list of int64.");
  return static_cast<const int64_t*>(list.const_data_ptr());
}

const int64_t* boundaries(const Tensor& list, int64_t most) {
  const int64_t *at = integers(list), count = list.numel();
  bool sound = count > 1 && at[0] == 0 && at[count - 1] <= most;
  for (int64_t i = 1; i < count; ++i) sound = sound && at[i - 1] < at[i];
  STD_TORCH_CHECK(sound, "The boundaries must rise from 0, and stay in range.");
  return at;
}

PointTree checked(const Tensor& points, const Tensor& starts, const Tensor& levels) {
  STD_TORCH_CHECK(points.dim() == 2 && points.size(1) > 0, "Pass points of shape (n, d).");
  const int64_t cells = starts.numel() - 1, *firsts = boundaries(levels, cells);
  STD_TORCH_CHECK(firsts[levels.numel() - 1] == cells, "The levels must hold all the cells.");
  return {contiguous_doubles(points), points.size(0), points.size(1), boundaries(starts, points.size(0)), firsts, cells,
          levels.numel() - 1};
}

void require_under(const Tensor& list, int64_t limit) {
  const int64_t* at = integers(list);
  for (int64_t i = 0, n = list.numel(); i < n; ++i)
    STD_TORCH_CHECK(at[i] >= 0 && at[i] < limit, "An index is out of range.");
}

void sort(Tensor order, Tensor points, Tensor starts, Tensor levels) {
  const PointTree tree = checked(points, starts, levels);
  require_under(order, tree.n);
  STD_TORCH_CHECK(order.numel() == tree.starts[tree.cells], "The cells must hold all of the order.");
  sort_into_cells(tree, static_cast<int64_t*>(order.mutable_data_ptr()));
}

// `of` lists cells, or holds new points.
Tensor nearest(Tensor points, Tensor starts, Tensor levels, Tensor of, int64_t count) {
  const PointTree tree = checked(points, starts, levels);
  STD_TORCH_CHECK(count > 0 && of.dim() > 0, "Ask for at least one neighbour, of a list.");
  Tensor out = torch::stable::new_empty(starts, {of.size(0), count});
  auto* places = static_cast<int64_t*>(out.mutable_data_ptr());
  if (of.dim() == 1) {
    require_under(of, tree.cells);
    neighbours_of_cells(tree, integers(of), of.size(0), count, places);
  } else {
    STD_TORCH_CHECK(of.dim() == 2 && of.size(1) == tree.d && count <= tree.starts[tree.cells],
                    "The new points do not fit the tree.");
    neighbours_of_points(tree, contiguous_doubles(of), of.size(0), count, places);
  }
  return out;
}

Tensor most_correlated(Tensor A, Tensor scales, Tensor order, Tensor starts, Tensor cells, int64_t count,
                       double out_of_sight) {
  const View a = matrix_view(A, false);
  STD_TORCH_CHECK(A.size(0) == A.size(1) && scales.numel() == A.size(0) && count > 0,
                  "Pass a square matrix with a scale for each row, and ask for at least one neighbour.");
  require_under(order, A.size(0));
  const CorrelatedCells rows{a, contiguous_doubles(scales), integers(order), boundaries(starts, order.numel()),
                             out_of_sight};
  require_under(cells, starts.numel() - 1);
  Tensor out = torch::stable::new_empty(starts, {cells.numel(), count});
  neighbours_by_correlation(rows, integers(cells), cells.numel(), count, static_cast<int64_t*>(out.mutable_data_ptr()));
  return out;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(tracelogdet, m) {
  m.def("_sort_into_cells(Tensor(a!) order, Tensor points, Tensor starts, Tensor levels) -> ()");
  m.def("_nearest(Tensor points, Tensor starts, Tensor levels, Tensor of, int count) -> Tensor");
  m.def(
      "_most_correlated(Tensor A, Tensor scales, Tensor order, Tensor starts, Tensor cells, int count,"
      " float out_of_sight) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  m.impl("_sort_into_cells", TLD_BOX(sort));
  m.impl("_nearest", TLD_BOX(nearest));
  m.impl("_most_correlated", TLD_BOX(most_correlated));
}

}  // namespace tld

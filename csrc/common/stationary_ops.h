// The ops on RBF and Matern kernels, for every backend: argument checks and allocation.
#pragma once

#include "common/stationary.h"
#include "common/tile_ops.h"

namespace tld {

inline KernelTable checked_table(const Tensor& table, const Tensor& points) {
  STD_TORCH_CHECK(
      table.dim() == 2 && table.size(0) > 0 && points.dim() >= 2 &&
          table.size(1) == kInverseLengthscales + points.size(points.dim() - 1) && table.size(1) > kInverseLengthscales,
      "Pass a row for each term: its smoothness, its scale, and an inverse lengthscale for each coordinate.");
  return {contiguous_doubles(table), table.size(0), table.size(1) - kInverseLengthscales};
}

inline KernelTiles checked_tiles(const Tensor& tiles, const Tensor& left, const Tensor& right, const Tensor& table) {
  const ScalarType type = tiles.scalar_type();
  STD_TORCH_CHECK(tiles.dim() == 3 && left.dim() == 3 && right.dim() == 3 && left.size(2) == right.size(2) &&
                      left.size(0) == tiles.size(0) && right.size(0) == tiles.size(0) &&
                      left.size(1) == tiles.size(1) && right.size(1) == tiles.size(2) &&
                      (type == ScalarType::Float || type == ScalarType::Double),
                  "The tiles do not fit the points.");
  const View view{const_cast<void*>(tiles.const_data_ptr()), type == ScalarType::Double, tiles.stride(0),
                  tiles.stride(1), tiles.stride(2)};
  return {checked_table(table, left),
          contiguous_doubles(left),
          contiguous_doubles(right),
          tiles.size(0),
          tiles.size(1),
          tiles.size(2),
          view};
}

// A Backend is built from a tensor on its device, and has a function for each of these.
template <class Backend>
struct StationaryOps {
  static void tiles(Tensor out, Tensor left, Tensor right, Tensor table) {
    STD_TORCH_CHECK(out.is_contiguous(), "The tiles are not contiguous.");
    const KernelTiles job = checked_tiles(out, left, right, table);
    if (out.numel()) Backend(table).kernel_tiles(job);
  }

  static std::tuple<Tensor, Tensor, Tensor> tile_gradients(Tensor weights, Tensor left, Tensor right, Tensor table,
                                                           bool points) {
    const KernelTiles job = checked_tiles(weights, left, right, table);
    const int64_t batch = points ? job.batch : 0, d = job.table.dimensions;
    Tensor of_left = torch::stable::new_zeros(table, {batch, job.rows, d});
    Tensor of_right = torch::stable::new_zeros(table, {batch, job.cols, d});
    Tensor of_table = torch::stable::new_zeros(table, {job.table.terms, kInverseLengthscales + d});
    const KernelGradients out{doubles(of_table), points ? doubles(of_left) : nullptr,
                              points ? doubles(of_right) : nullptr};
    if (weights.numel()) Backend(table).kernel_tile_gradients(job, out);
    return {of_left, of_right, of_table};
  }

  static Tensor fused_pass(Tensor left, std::optional<Tensor> right, Tensor table, Tensor vectors) {
    const View given = matrix_view(vectors, false);
    const Tensor& columns = right ? *right : left;
    const int64_t multiple = kApplyWidth * (given.is_double ? 1 : 2);
    STD_TORCH_CHECK(left.dim() == 2 && columns.dim() == 2 && columns.size(1) == left.size(1) &&
                        vectors.is_contiguous() && vectors.size(0) == columns.size(0) &&
                        vectors.size(1) % multiple == 0,
                    "Pass contiguous vectors with a row for each point, and a multiple of ", multiple, " columns.");
    Tensor out = torch::stable::new_zeros(vectors, {left.size(0), vectors.size(1)});
    const FusedPass job{checked_table(table, left),
                        contiguous_doubles(left),
                        right ? contiguous_doubles(*right) : nullptr,
                        left.size(0),
                        columns.size(0),
                        given.data,
                        out.mutable_data_ptr(),
                        vectors.size(1),
                        given.is_double};
    if (out.numel() && vectors.numel()) Backend(table).fused_pass(job);
    return out;
  }

  static std::tuple<Tensor, Tensor> fused_gradients(Tensor X, Tensor table, Tensor left, Tensor right, bool points) {
    const KernelTable checked = checked_table(table, X);
    STD_TORCH_CHECK(X.dim() == 2 && left.dim() == 2 && right.dim() == 2 && left.size(0) == X.size(0) &&
                        right.size(0) == X.size(0) && left.size(1) == right.size(1),
                    "The factors of the weights do not fit the points.");
    Tensor of_points = torch::stable::new_zeros(table, {points ? X.size(0) : 0, checked.dimensions});
    Tensor of_table = torch::stable::new_zeros(table, {checked.terms, kInverseLengthscales + checked.dimensions});
    const FusedGradients job{
        checked,   contiguous_doubles(X), contiguous_doubles(left), contiguous_doubles(right),
        X.size(0), left.size(1),          doubles(of_table),        points ? doubles(of_points) : nullptr};
    if (left.numel()) Backend(table).fused_gradients(job);
    return {of_points, of_table};
  }

  template <class Library>
  static void implement(Library& m) {
    m.impl("_kernel_tiles", TLD_BOX(tiles));
    m.impl("_kernel_tile_gradients", TLD_BOX(tile_gradients));
    m.impl("_fused_pass", TLD_BOX(fused_pass));
    m.impl("_fused_gradients", TLD_BOX(fused_gradients));
  }
};

}  // namespace tld

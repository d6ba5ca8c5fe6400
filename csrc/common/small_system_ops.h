// The ops on many small systems, for every backend: argument checks and allocation.
#pragma once

#include "common/small_systems.h"
#include "common/stationary_ops.h"

namespace tld {

inline NoisyKernel checked_kernel(const Tensor& X, const Tensor& table, const Tensor& noise) {
  STD_TORCH_CHECK(X.dim() == 2 && noise.dim() == 1 && noise.size(0) == X.size(0), "Pass a noise for each point.");
  return {checked_table(table, X), contiguous_doubles(X), contiguous_doubles(noise), X.size(0)};
}

inline const int64_t* checked_index(const Tensor& index) {
  STD_TORCH_CHECK(
      index.dim() == 2 && index.size(1) > 0 && index.is_contiguous() && index.scalar_type() == ScalarType::Long,
      "Pass contiguous lists of rows, in int64.");
  return static_cast<const int64_t*>(index.const_data_ptr());
}

// A Backend is built from a tensor on its device, and has a function for each of these.
template <class Backend>
struct SmallSystemOps {
  static std::tuple<Tensor, Tensor, Tensor> block_likelihood(Tensor X, Tensor table, Tensor noise, Tensor targets,
                                                             Tensor index, int64_t neighbours,
                                                             std::optional<Tensor> weights, bool points) {
    const NoisyKernel kernel = checked_kernel(X, table, noise);
    const int64_t* rows = checked_index(index);
    STD_TORCH_CHECK(targets.dim() == 2 && targets.size(0) == kernel.n && neighbours >= 0 &&
                        neighbours < index.size(1) && (!weights || weights->numel() == targets.size(1)),
                    "The targets, the blocks and the weights do not fit each other.");
    const int64_t blocks = index.size(0), width = index.size(1), outputs = targets.size(1), d = X.size(1);
    Tensor values = torch::stable::new_zeros(table, {blocks, outputs});
    Tensor of_table = torch::stable::new_zeros(table, {weights ? blocks : 0, table.size(0), table.size(1)});
    Tensor of_slots = torch::stable::new_zeros(table, {weights ? blocks : 0, width, 1 + outputs + points * d});
    if (values.numel()) {
      Backend(table).block_likelihood({kernel, contiguous_doubles(targets), outputs, rows, blocks, width, neighbours,
                                       doubles(values), weights ? contiguous_doubles(*weights) : nullptr, points,
                                       doubles(of_table), doubles(of_slots)});
    }
    return {values, of_table, of_slots};
  }

  static Tensor condition_points(Tensor X, Tensor table, Tensor noise, Tensor values, Tensor fresh, Tensor along,
                                 Tensor index) {
    const NoisyKernel kernel = checked_kernel(X, table, noise);
    const int64_t *rows = checked_index(index), count = index.size(0);
    STD_TORCH_CHECK(values.dim() == 2 && values.size(0) == kernel.n && fresh.dim() == 2 && fresh.size(0) == count &&
                        fresh.size(1) == X.size(1) && along.dim() == 2 && along.size(0) == count &&
                        along.size(1) <= values.size(1),
                    "The values and the new points do not fit the kernel.");
    Tensor out = torch::stable::new_empty(table, {count, values.size(1) + 1});
    if (count) {
      Backend(table).condition_points({kernel, contiguous_doubles(values), values.size(1), along.size(1),
                                       contiguous_doubles(fresh), contiguous_doubles(along), rows, count, index.size(1),
                                       doubles(out)});
    }
    return out;
  }

  template <class Library>
  static void implement(Library& m) {
    m.impl("_block_likelihood", TLD_BOX(block_likelihood));
    m.impl("_condition_points", TLD_BOX(condition_points));
  }
};

}  // namespace tld

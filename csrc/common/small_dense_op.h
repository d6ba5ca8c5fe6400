// The op that takes a batch of small dense matrices whole, for every backend: argument checks and allocation.
#pragma once

#include "common/small_dense.h"
#include "common/tile_ops.h"

namespace tld {

// Vectors of shape (*batch, ..., n), as so many rows for each matrix. Half precision is widened.
struct Vectors {
  Tensor tensor;
  std::vector<int64_t> own_shape;  // between the batch's dimensions and the last
  int64_t count = 1;

  Vectors(const Tensor& given, const Matrices& a) : tensor(given) {
    const int64_t dim = given.dim(), shared = std::ssize(a.batch_shape);
    bool fits = dim > shared && given.size(dim - 1) == a.n;
    for (int64_t d = 0; fits && d < shared; ++d) fits = given.size(d) == a.batch_shape[d];
    STD_TORCH_CHECK(fits, "The vectors do not fit the matrices.");
    for (int64_t d = shared; d < dim - 1; ++d) own_shape.push_back(given.size(d)), count *= given.size(d);
    const ScalarType type = given.scalar_type();
    if (type != ScalarType::Double && type != ScalarType::Float) tensor = torch::stable::to(tensor, ScalarType::Double);
    const bool is_flat = shared <= 1 && own_shape.size() <= 1;
    if (!is_flat) tensor = torch::stable::reshape(tensor, {a.batch, count, a.n});
    view = {const_cast<void*>(tensor.const_data_ptr()), tensor.scalar_type() == ScalarType::Double,
            !is_flat || shared ? tensor.stride(0) : 0,
            !is_flat || own_shape.size() ? tensor.stride(tensor.dim() - 2) : 0, tensor.stride(tensor.dim() - 1)};
  }

  View view;
};

// Float64 numbers that come `size` for each matrix, or once for all.
inline View for_each_item(const std::optional<Tensor>& numbers, int64_t size, int64_t batch) {
  if (!numbers) return {};
  STD_TORCH_CHECK(numbers->numel() == size || numbers->numel() == size * batch, "Pass one for each matrix, or one.");
  return {const_cast<double*>(contiguous_doubles(*numbers)), true, numbers->numel() == size ? 0 : size};
}

// A Backend is built from a tensor on its device, and has `small_dense`.
template <class Backend>
struct SmallDenseOp {
  // The values, the two ends, the slopes, the solutions, and whether it declined. What is not wanted is empty.
  using Results = std::tuple<Tensor, Tensor, Tensor, Tensor, Tensor, Tensor>;

  static Results run(Tensor A, int64_t number, bool gradient, bool narrow, double tol, double jitter, double floor,
                     std::optional<Tensor> floors, std::optional<Tensor> vectors, double limit,
                     std::optional<Tensor> prior_inverse, std::optional<Tensor> prior_record, double roundings,
                     double offset) {
    const Matrices a(A);
    const Task task = static_cast<Task>(number);
    const bool is_divergence = task == Task::kDivergence;
    const bool has_vectors = task == Task::kLogProb || task == Task::kSolve || is_divergence;
    STD_TORCH_CHECK(a.n > 0 && task >= Task::kLogdet && task <= Task::kDivergence && has_vectors == bool(vectors) &&
                        is_divergence == (prior_inverse && prior_record),
                    "Pass some rows, and what the task takes.");
    std::optional<Vectors> y;
    if (vectors) y.emplace(*vectors, a);
    const int64_t count = y ? y->count : 1;
    STD_TORCH_CHECK(count == 1 || !is_divergence, "Pass one vector for each matrix.");

    const bool is_double = A.scalar_type() == ScalarType::Double;
    const bool has_slopes = gradient || task == Task::kFactor || task == Task::kPrior;
    const bool is_final_slope = task == Task::kLogdet || is_divergence || (task == Task::kLogProb && count == 1);
    const bool has_solutions = task == Task::kPrior || (has_vectors && (gradient || task != Task::kLogProb));
    const auto real = [](bool is_wide) { return is_wide ? ScalarType::Double : ScalarType::Float; };
    std::vector<int64_t> shape = y ? y->own_shape : std::vector<int64_t>{};
    Tensor values = a.allocate(shape, real(!narrow));
    Tensor lowers = a.allocate(shape, ScalarType::Double), uppers = a.allocate(shape, ScalarType::Double);
    const int64_t side = has_slopes ? a.n : 0;
    Tensor slopes = a.allocate({side, side}, real(is_double || !is_final_slope));
    shape.push_back(has_solutions ? a.n + kPriorNumbers * (task == Task::kPrior) : 0);
    Tensor solutions = a.allocate(shape, ScalarType::Double);
    Tensor declined = new_tensor(A, {}, ScalarType::Int, true);

    const int bits = is_double                              ? 53
                     : A.scalar_type() == ScalarType::Float ? 24
                     : A.scalar_type() == ScalarType::Half  ? 11
                                                            : 8;
    const SmallDense job{.task = task,
                         .a = a.view(),
                         .batch = a.batch,
                         .n = a.n,
                         .roundoff = ldexp(1.0, -bits),
                         .floors = for_each_item(floors, 1, a.batch),
                         .floor = floor,
                         .tol = tol,
                         .jitter = jitter,
                         .vectors = y ? y->view : View{},
                         .count = count,
                         .prior_inverse = for_each_item(prior_inverse, a.n * a.n, a.batch),
                         .prior_record = for_each_item(prior_record, kPriorNumbers + a.n, a.batch),
                         .roundings = roundings,
                         .offset = offset,
                         .limit = has_solutions ? limit : INFINITY,
                         .values = {values.mutable_data_ptr(), !narrow},
                         .lowers = doubles(lowers),
                         .uppers = doubles(uppers),
                         .slopes = {has_slopes ? slopes.mutable_data_ptr() : nullptr, is_double || !is_final_slope,
                                    side * side, side, 1},
                         .solutions = has_solutions ? doubles(solutions) : nullptr,
                         .declined = static_cast<int32_t*>(declined.mutable_data_ptr())};
    if (a.batch) Backend(A).small_dense(job);
    return {values, lowers, uppers, slopes, solutions, declined};
  }

  template <class Library>
  static void implement(Library& m) {
    m.impl("_small_dense", TLD_BOX(run));
  }
};

}  // namespace tld

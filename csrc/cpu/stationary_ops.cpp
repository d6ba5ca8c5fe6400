// The ops on tiles of the RBF and Matern kernels. `Stationary` in engine.h describes them.
#include "cpu/in_use.h"

namespace tld {
namespace {

Stationary checked(View tile, const Tensor& entries, const Tensor& left, const Tensor& right, const Tensor& rates,
                   int64_t smoothness) {
  const View rows = matrix_view(left, false), columns = matrix_view(right, false);
  STD_TORCH_CHECK(rates.dim() == 1 && rates.is_contiguous() && rates.scalar_type() == ScalarType::Double &&
                      left.size(1) == rates.size(0) && right.size(1) == rates.size(0),
                  "Pass one float64 rate for each coordinate of the points.");
  STD_TORCH_CHECK(entries.size(0) == left.size(0) && entries.size(1) == right.size(0),
                  "The tile does not fit the points.");
  STD_TORCH_CHECK(smoothness == 0 || smoothness == 1 || smoothness == 3 || smoothness == 5,
                  "The smoothness is 0, 1, 3 or 5.");
  const auto* numbers = static_cast<const double*>(rates.const_data_ptr());
  return {tile, rows, columns, left.size(0), right.size(0), rates.size(0), numbers, static_cast<int>(smoothness)};
}

void stationary(Tensor out, Tensor left, Tensor right, Tensor rates, int64_t smoothness, double scale) {
  Stationary job = checked(matrix_view(out, true), out, left, right, rates, smoothness);
  job.scale = scale;
  if (out.numel()) kernels().stationary(job);
}

Tensor stationary_sums(Tensor weights, Tensor left, Tensor right, Tensor rates, int64_t smoothness) {
  Stationary job = checked(matrix_view(weights, false), weights, left, right, rates, smoothness);
  Tensor sums = torch::stable::new_zeros(rates, {job.rows, 2 * job.dimensions + 1});
  job.sums = doubles(sums);
  if (weights.numel()) kernels().stationary(job);
  return sums;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(tracelogdet, m) {
  m.def("_stationary(Tensor(a!) out, Tensor left, Tensor right, Tensor rates, int smoothness, float scale) -> ()");
  m.def("_stationary_sums(Tensor weights, Tensor left, Tensor right, Tensor rates, int smoothness) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  m.impl("_stationary", TORCH_BOX(&stationary));
  m.impl("_stationary_sums", TORCH_BOX(&stationary_sums));
}

}  // namespace tld

// The ops on many small systems, on the CPU.
#include "common/small_system_ops.h"

#include "common/small_dense_op.h"
#include "cpu/in_use.h"

namespace tld {
namespace {

std::tuple<Tensor, Tensor> inverse_forms(Tensor X, Tensor rows, bool with_solutions) {
  const Matrices x(X);
  const Vectors v(rows, x);
  std::vector<int64_t> shape = v.own_shape;
  Tensor forms = x.allocate(shape, ScalarType::Double);
  shape.push_back(with_solutions ? x.n : 0);
  Tensor solutions = x.allocate(shape, ScalarType::Double);
  STD_TORCH_CHECK(x.n > 0, "Pass some rows.");
  const InverseForms job{contiguous_doubles(X),
                         v.view,
                         x.batch,
                         v.count,
                         x.n,
                         doubles(forms),
                         with_solutions ? doubles(solutions) : nullptr};
  if (forms.numel()) kernels().inverse_forms(job);
  return {forms, solutions};
}

Tensor solve_slope(Tensor adjoints, Tensor solutions, bool narrow) {
  const int64_t dim = adjoints.dim();
  STD_TORCH_CHECK(dim >= 2 && adjoints.numel() > 0 && adjoints.numel() == solutions.numel(),
                  "Pass an adjoint for each solution.");
  const int64_t count = adjoints.size(dim - 2), n = adjoints.size(dim - 1);
  std::vector<int64_t> shape(dim, n);
  for (int64_t d = 0; d < dim - 2; ++d) shape[d] = adjoints.size(d);
  Tensor slopes = new_tensor(adjoints, shape, narrow ? ScalarType::Float : ScalarType::Double);
  kernels().solve_slope({contiguous_doubles(adjoints),
                         contiguous_doubles(solutions),
                         adjoints.numel() / (count * n),
                         count,
                         n,
                         {slopes.mutable_data_ptr(), !narrow, n * n, n, 1}});
  return slopes;
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(tracelogdet, m) {
  m.def(
      "_block_likelihood(Tensor X, Tensor table, Tensor noise, Tensor targets, Tensor index, int neighbours,"
      " Tensor? weights, bool points) -> (Tensor, Tensor, Tensor)");
  m.def(
      "_condition_points(Tensor X, Tensor table, Tensor noise, Tensor values, Tensor fresh, Tensor along,"
      " Tensor index) -> Tensor");
  m.def(
      "_small_dense(Tensor A, int task, bool gradient, bool narrow, float tol, float jitter, float floor,"
      " Tensor? floors=None, Tensor? vectors=None, float limit=0., Tensor? prior_inverse=None,"
      " Tensor? prior_record=None, float roundings=0., float offset=0.)"
      " -> (Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)");
  // On the CPU alone.
  m.def("_inverse_forms(Tensor X, Tensor rows, bool with_solutions) -> (Tensor, Tensor)");
  m.def("_solve_slope(Tensor adjoints, Tensor solutions, bool narrow) -> Tensor");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  SmallSystemOps<KernelsInUse>::implement(m);
  SmallDenseOp<KernelsInUse>::implement(m);
  m.impl("_inverse_forms", TLD_BOX(inverse_forms));
  m.impl("_solve_slope", TLD_BOX(solve_slope));
}

}  // namespace tld

// The ops on many small systems, on the CPU.
#include "common/small_system_ops.h"

#include "common/small_dense_op.h"
#include "cpu/in_use.h"

namespace tld {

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
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  SmallSystemOps<KernelsInUse>::implement(m);
  SmallDenseOp<KernelsInUse>::implement(m);
}

}  // namespace tld

// The ops on many small systems, on the CPU.
#include "common/small_system_ops.h"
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
      "_small_logdet(Tensor A, Tensor? floors, float floor, float tol, bool invert)"
      " -> (Tensor, Tensor, Tensor, Tensor)");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) { SmallSystemOps<KernelsInUse>::implement(m); }

}  // namespace tld

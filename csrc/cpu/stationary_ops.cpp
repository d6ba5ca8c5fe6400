// The ops on the RBF and Matern kernels, on the CPU.
#include "common/stationary_ops.h"
#include "cpu/in_use.h"

namespace tld {

STABLE_TORCH_LIBRARY_FRAGMENT(tracelogdet, m) {
  m.def("_kernel_tiles(Tensor(a!) out, Tensor left, Tensor right, Tensor table) -> ()");
  m.def(
      "_kernel_tile_gradients(Tensor weights, Tensor left, Tensor right, Tensor table, bool points)"
      " -> (Tensor, Tensor, Tensor)");
  m.def("_fused_pass(Tensor left, Tensor? right, Tensor table, Tensor vectors) -> Tensor");
  m.def("_fused_gradients(Tensor X, Tensor table, Tensor left, Tensor right, bool points) -> (Tensor, Tensor)");
  // These two run on CUDA alone.
  m.def("_paired_pass(Tensor(a!) out, Tensor points, int smoothness, Tensor vectors, Tensor offsets) -> ()");
  m.def(
      "_paired_gradients(Tensor(a!) out, Tensor points, int smoothness, Tensor factors, Tensor norms, bool by_points)"
      " -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) { StationaryOps<KernelsInUse>::implement(m); }

}  // namespace tld

// The ops for CUDA tensors, on torch's current device, stream and allocator. Importing the module registers them.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/stable/accelerator.h>

#include "common/tile_ops.h"
#include "cuda/launch.h"

namespace tld {
namespace {

class Cuda {
 public:
  explicit Cuda(const Tensor& like) : like_(like), guard_(like.get_device_index()) {
    STD_TORCH_CHECK(aoti_torch_get_current_cuda_stream(like.get_device_index(), &stream_) == AOTI_TORCH_SUCCESS,
                    "Could not get the current CUDA stream.");
  }

  void product(const Product& job) const {
    gpu::launch_product(job, workspace(gpu::product_workspace(job)).mutable_data_ptr(), stream_);
  }

  void trace_product(View a, View b, int64_t batch, int64_t n, double* out) const {
    const Tensor memory = workspace(gpu::trace_product_workspace(batch, n));
    gpu::launch_trace_product(a, b, batch, n, out, memory.mutable_data_ptr(), stream_);
  }

  void record(const double* sums, int64_t batch, int64_t power, int64_t order, double* units, double* traces) const {
    gpu::launch_record(sums, batch, power, order, units, traces, stream_);
  }

  void inspect(View a, int64_t batch, int64_t n, double* findings) const {
    gpu::launch_inspect(a, batch, n, findings, workspace(gpu::inspect_workspace(batch, n)).mutable_data_ptr(), stream_);
  }

  void update(const Gemm& job, double* square = nullptr) const {
    gpu::launch_update(job, square, workspace(gpu::update_workspace(job)).mutable_data_ptr(), stream_);
  }

  void apply(const Apply& job) const {
    gpu::launch_apply(job, workspace(gpu::apply_workspace(job)).mutable_data_ptr(), stream_);
  }

  void mirror(View a, int64_t n, double gain) const { gpu::launch_mirror(a, n, gain, stream_); }

 private:
  // It can be let go once the kernels are queued: the allocator reuses it only for later work on this stream.
  Tensor workspace(int64_t bytes) const { return torch::stable::new_empty(like_, {bytes}, ScalarType::Byte); }

  Tensor like_;
  torch::stable::accelerator::DeviceGuard guard_;
  void* stream_ = nullptr;
};

Tensor update_symmetric(Tensor C, Tensor A, Tensor B, double alpha) {
  const View c = matrix_view(C, true), a = matrix_view(A, false), b = matrix_view(B, false);
  const int64_t n = C.size(0);
  STD_TORCH_CHECK(n > 0 && C.size(1) == n && A.size(0) == n && B.size(0) == n && A.size(1) == B.size(1),
                  "The shapes do not fit C += alpha A B^T.");
  Tensor square = torch::stable::new_empty(C, {1}, ScalarType::Double);
  Cuda(C).update({c, a, b, n, n, A.size(1), alpha, true, false}, doubles(square));
  return square;
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CUDA, m) {
  Ops<Cuda>::implement(m);
  TileOps<Cuda>::implement(m);
  m.impl("_update_symmetric", TORCH_BOX(&update_symmetric));
}

}  // namespace tld

PYBIND11_MODULE(_cuda, module) { module.def("architectures", tld::gpu::architectures); }

// The ops for CUDA tensors, on torch's current device, stream and allocator. Importing the module registers them.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/stable/accelerator.h>

#include "common/ops.h"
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

 private:
  // It can be let go once the kernels are queued: the allocator reuses it only for later work on this stream.
  Tensor workspace(int64_t bytes) const { return torch::stable::new_empty(like_, {bytes}, ScalarType::Byte); }

  Tensor like_;
  torch::stable::accelerator::DeviceGuard guard_;
  void* stream_ = nullptr;
};

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CUDA, m) { Ops<Cuda>::implement(m); }

}  // namespace tld

PYBIND11_MODULE(_cuda, module) { module.def("architectures", tld::gpu::architectures); }

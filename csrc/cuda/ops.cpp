// The ops for CUDA tensors, on torch's current device, stream and allocator. Importing the module registers them.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>
#include <torch/csrc/stable/accelerator.h>

#include "common/small_dense_op.h"
#include "common/small_system_ops.h"
#include "cuda/launch.h"

namespace tld {
namespace {

class Cuda {
 public:
  static constexpr Halves kProductReads = Halves::kBoth, kPassReads = Halves::kBoth;

  explicit Cuda(const Tensor& like) : like_(like), guard_(like.get_device_index()) {
    STD_TORCH_CHECK(aoti_torch_get_current_cuda_stream(like.get_device_index(), &stream_) == AOTI_TORCH_SUCCESS,
                    "Could not get the current CUDA stream.");
  }

  void product(const Product& job) const {
    gpu::launch_product(job, workspace(gpu::product_workspace(job)).mutable_data_ptr(), stream_);
  }

  void convert(const Product& job, const gpu::Operand& out) const {
    gpu::launch_convert(job, out, workspace(gpu::convert_workspace(job)).mutable_data_ptr(), stream_);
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

  void kernel_tiles(const KernelTiles& job) const { gpu::launch_kernel_tiles(job, stream_); }

  void kernel_tile_gradients(const KernelTiles& job, const KernelGradients& out) const {
    gpu::launch_tile_gradients(job, out, workspace(gpu::tile_gradients_workspace(job)).mutable_data_ptr(), stream_);
  }

  void fused_pass(const FusedPass& job) const {
    gpu::launch_fused_pass(job, workspace(gpu::fused_pass_workspace(job)).mutable_data_ptr(), stream_);
  }

  void fused_gradients(const FusedGradients& job) const {
    gpu::launch_fused_gradients(job, workspace(gpu::fused_gradients_workspace(job)).mutable_data_ptr(), stream_);
  }

  void condition(const Condition& job, int64_t n) const {
    gpu::launch_condition(job, n, workspace(gpu::condition_workspace(job)).mutable_data_ptr(), stream_);
  }

  void block_likelihood(const BlockLikelihood& job) const {
    gpu::launch_block_likelihood(job, workspace(gpu::block_likelihood_workspace(job)).mutable_data_ptr(), stream_);
  }

  void condition_points(const LocalConditioning& job) const {
    gpu::launch_condition_points(job, workspace(gpu::condition_points_workspace(job)).mutable_data_ptr(), stream_);
  }

  void small_dense(const SmallDense& job) const {
    gpu::launch_small_dense(job, workspace(gpu::small_dense_workspace(job)).mutable_data_ptr(), stream_);
  }

  void* stream() const { return stream_; }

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

// The indices are on the device, so only the shapes can be checked. For a factor of n rows, the plan lists each block's
// first column, then all the slots by their rows, then where each row's begin. A gather needs only the first.
BlockFactor factor_of(const Tensor& index, const Tensor& weights, const Tensor& spans, bool is_double,
                      const std::optional<Tensor>& plan = {}, int64_t n = -1) {
  require_factor_shapes(index, weights, spans, is_double);
  const int64_t blocks = index.size(0), width = index.size(1);
  const auto integers = [](const Tensor& list) { return static_cast<const int64_t*>(list.const_data_ptr()); };
  BlockFactor factor{blocks,          width,  integers(index), const_cast<void*>(weights.const_data_ptr()),
                     integers(spans), nullptr};
  if (!plan) return factor;
  STD_TORCH_CHECK(plan->is_contiguous() && plan->scalar_type() == ScalarType::Long &&
                      plan->numel() == blocks + (n < 0 ? 0 : blocks * width + n + 1),
                  "The plan does not fit the factor.");
  factor.starts = integers(*plan);
  if (n >= 0) factor.by_row = factor.starts + blocks, factor.row_starts = factor.by_row + blocks * width;
  return factor;
}

Tensor condition(Tensor weights, Tensor index, Tensor spans, Tensor entries, Tensor low_rank) {
  const BlockFactor factor = factor_of(index, weights, spans, true);
  const bool gathered = entries.dim() == 3;
  const Matrices a(entries);
  STD_TORCH_CHECK(gathered ? a.batch == factor.blocks && a.n == factor.width : a.n == low_rank.size(0),
                  "Pass the whole matrix, or its entries for each block.");
  Tensor failed = torch::stable::new_empty(weights, {factor.blocks});
  const Condition job{factor, a.view(), gathered, matrix_view(low_rank, false), low_rank.size(1), doubles(failed)};
  if (factor.blocks) Cuda(weights).condition(job, low_rank.size(0));
  return failed;
}

void factor_product(Tensor out, Tensor index, Tensor weights, Tensor spans, Tensor X, bool transposed,
                    std::optional<Tensor> plan) {
  STD_TORCH_CHECK(plan && out.dim() == 2 && X.dim() == 2 && out.size(1) == X.size(1),
                  "Pass matrices that fit, and a plan.");
  const View result = matrix_view(out, false);
  const BlockFactor factor = factor_of(index, weights, spans, result.is_double, plan, transposed ? -1 : out.size(0));
  if (!X.numel() || !out.numel()) return;
  const Cuda device(out);
  gpu::launch_factor_product({factor, result, matrix_view(X, false), X.size(1), transposed},
                             (transposed ? X : out).size(0), device.stream());
}

void add_gram(Tensor out, Tensor index, Tensor weights, Tensor spans, double gain, std::optional<Tensor> plan) {
  const View result = matrix_view(out, true);
  STD_TORCH_CHECK(plan && out.size(0) == out.size(1), "Pass a square matrix, and a plan.");
  const BlockFactor factor = factor_of(index, weights, spans, true, plan, out.size(0));
  const Cuda device(out);
  if (out.numel()) gpu::launch_add_gram(factor, result, out.size(0), gain, device.stream());
}

// Checks a contiguous tensor of this shape, which starts where a load of four floats may.
void* laid_out(const Tensor& tensor, ScalarType type, std::initializer_list<int64_t> shape) {
  bool fits = tensor.is_contiguous() && tensor.scalar_type() == type && tensor.dim() == std::ssize(shape);
  for (int64_t dim = 0; fits && dim < tensor.dim(); ++dim) fits = tensor.size(dim) == shape.begin()[dim];
  void* data = const_cast<void*>(tensor.const_data_ptr());
  STD_TORCH_CHECK(fits && tensor.numel() && reinterpret_cast<uintptr_t>(data) % 16 == 0,
                  "The tensors do not have the shapes, the dtypes or the layout that the kernel takes.");
  return data;
}

float* floats(const Tensor& tensor, std::initializer_list<int64_t> shape) {
  return static_cast<float*>(laid_out(tensor, ScalarType::Float, shape));
}

// The parts of a `gpu::Operand`: the head, the entries, the diagonal, and the sums that hold the scale.
std::tuple<Tensor, Tensor, Tensor, Tensor> convert(Tensor A, std::string precision) {
  const Matrices a(A, Halves::kBoth);
  const Precision parsed = parse_precision(precision);
  STD_TORCH_CHECK(A.dim() == 3 && !a.empty() && (parsed == Precision::kFloat16 || parsed == Precision::kBFloat16),
                  "Pass a batch of matrices that is not empty, and a half precision.");
  const int64_t side = gpu::converted_side(a.n);
  Tensor head = a.allocate({side, side}, parsed == Precision::kFloat16 ? ScalarType::Half : ScalarType::BFloat16);
  Tensor entries = a.allocate({side, side}, ScalarType::Float), diagonal = a.allocate({side}, ScalarType::Double);
  Tensor sums = a.allocate({kSums}, ScalarType::Double);
  Cuda(A).convert({a.view(), View{}, a.batch, a.n, parsed, false, false, false, 0, 1, nullptr, doubles(sums), true},
                  {static_cast<uint16_t*>(head.mutable_data_ptr()), nullptr,
                   static_cast<float*>(entries.mutable_data_ptr()), doubles(diagonal), doubles(sums) + kScaleA});
  return {head, entries, diagonal, sums};
}

void finish_band(Tensor out, Tensor band, Tensor entries, Tensor diagonal, Tensor sums) {
  const int64_t batch = out.size(0), n = out.size(1), side = gpu::converted_side(n);
  const int64_t end = band.size(2), top = end - band.size(1);
  STD_TORCH_CHECK(top >= 0 && end <= side && gpu::converted_side(top) == top && gpu::converted_side(end) == end,
                  "The band is not made of whole patches of the matrix.");
  const gpu::Operand a{nullptr, nullptr, floats(entries, {batch, side, side}),
                       static_cast<double*>(laid_out(diagonal, ScalarType::Double, {batch, side})),
                       static_cast<double*>(laid_out(sums, ScalarType::Double, {batch, kSums})) + kScaleA};
  gpu::launch_finish_band(
      {a, batch, n, side, top, end, floats(band, {batch, end - top, end}), floats(out, {batch, n, n})},
      Cuda(out).stream());
}

PairedPoints paired_points(const Tensor& points, int64_t smoothness) {
  const int64_t d = points.size(0), n = points.size(1) / kPairedBand * kPairedBand;
  return {floats(points, {d, n, 2}), n, static_cast<int>(d), static_cast<int>(smoothness)};
}

void paired_pass(Tensor out, Tensor points, int64_t smoothness, Tensor vectors, Tensor offsets) {
  const PairedPoints checked = paired_points(points, smoothness);
  const int64_t n = checked.n, chunks = vectors.size(0), segments = out.size(0);
  const PairedPass job{checked,
                       floats(vectors, {chunks, n, kPairedWidth, 2}),
                       floats(offsets, {chunks, n / kPairedRun, kPairedWidth}),
                       chunks,
                       segments,
                       static_cast<double*>(laid_out(out, ScalarType::Double, {segments, chunks * kPairedWidth, n}))};
  gpu::launch_paired_pass(job, Cuda(out).stream());
}

void paired_gradients(Tensor out, Tensor points, int64_t smoothness, Tensor factors, Tensor norms, bool by_points) {
  const PairedPoints checked = paired_points(points, smoothness);
  const int64_t n = checked.n, rank = factors.size(1), segments = out.size(0), sums = 1 + 2 * checked.dimensions;
  const PairedGradients job{checked,
                            floats(factors, {2, rank, n, 2}),
                            floats(norms, {n}),
                            static_cast<int>(rank),
                            by_points,
                            segments,
                            static_cast<double*>(laid_out(out, ScalarType::Double, {segments, sums, n}))};
  gpu::launch_paired_gradients(job, Cuda(out).stream());
}

}  // namespace

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CUDA, m) {
  Ops<Cuda>::implement(m);
  TileOps<Cuda>::implement(m);
  StationaryOps<Cuda>::implement(m);
  SmallSystemOps<Cuda>::implement(m);
  SmallDenseOp<Cuda>::implement(m);
  m.impl("_condition", TLD_BOX(condition));
  m.impl("_factor_product", TLD_BOX(factor_product));
  m.impl("_add_gram", TLD_BOX(add_gram));
  m.impl("_paired_pass", TLD_BOX(paired_pass));
  m.impl("_paired_gradients", TLD_BOX(paired_gradients));
  m.impl("_convert", TLD_BOX(convert));
  m.impl("_finish_band", TLD_BOX(finish_band));
  m.impl("_update_symmetric", TLD_BOX(update_symmetric));
}

}  // namespace tld

PYBIND11_MODULE(_cuda, module) {
  module.def("architectures", tld::gpu::architectures);
  module.def("float64_cost", tld::gpu::float64_cost);
  module.def("cuda_versions", tld::gpu::cuda_versions);
}

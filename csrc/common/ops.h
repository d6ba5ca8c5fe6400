// The ops that every backend offers: argument checks, allocation, and the schedule of products.
#pragma once

#include <torch/csrc/stable/library.h>
#include <torch/csrc/stable/ops.h>
#include <torch/csrc/stable/tensor.h>

#include <algorithm>
#include <cstring>
#include <optional>
#include <string>
#include <tuple>
#include <vector>

#include "common/arguments.h"

namespace tld {

using torch::headeronly::ScalarType;
using torch::stable::Tensor;

constexpr int64_t kMaxOrder = 64;

// Wraps an op, so that no kernel is handed a pointer from another device.
template <auto kOp>
struct OnOneDevice;

template <class Result, class... Rest, Result (*kOp)(Tensor, Rest...)>
struct OnOneDevice<kOp> {
  static void check(const Tensor& first, const Tensor& other) {
    STD_TORCH_CHECK(first.is_cpu() == other.is_cpu() && first.is_cuda() == other.is_cuda() &&
                        (first.is_cpu() || first.get_device_index() == other.get_device_index()),
                    "The tensors are on different devices. Move them to one.");
  }
  static void check(const Tensor& first, const std::optional<Tensor>& other) {
    if (other) check(first, *other);
  }
  template <class NotATensor>
  static void check(const Tensor&, const NotATensor&) {}

  static Result call(Tensor first, Rest... rest) {
    (check(first, rest), ...);
    return kOp(std::move(first), std::move(rest)...);
  }
};
#define TLD_BOX(op) TORCH_BOX(&OnOneDevice<&op>::call)

inline Precision parse_precision(const std::string& name) {
  if (name == "float64") return Precision::kFloat64;
  if (name == "float32") return Precision::kFloat32;
  if (name == "float16") return Precision::kFloat16;
  STD_TORCH_CHECK(name == "bfloat16", "precision is '", name, "'. Pass 'float64', 'float32', 'float16' or 'bfloat16'.");
  return Precision::kBFloat16;
}

inline ScalarType result_type(Precision precision) {
  return precision == Precision::kFloat64 ? ScalarType::Double : ScalarType::Float;
}

// A contiguous tensor on the same device. It passes by the dispatcher where it can, which a small op would feel.
inline Tensor new_tensor(const Tensor& like, const std::vector<int64_t>& shape, ScalarType type, bool zeroed = false) {
  if (!like.is_cpu()) {
    return zeroed ? torch::stable::new_zeros(like, shape, type) : torch::stable::new_empty(like, shape, type);
  }
  std::vector<int64_t> strides(shape.size(), 1);
  for (int64_t d = std::ssize(shape) - 1; d > 0; --d) strides[d - 1] = strides[d] * std::max<int64_t>(shape[d], 1);
  const int32_t dtype = torch::stable::detail::to<int32_t>(torch::stable::detail::from(type));
  AtenTensorHandle handle = nullptr;
  STD_TORCH_CHECK(aoti_torch_empty_strided(shape.size(), shape.data(), strides.data(), dtype,
                                           aoti_torch_device_type_cpu(), 0, &handle) == AOTI_TORCH_SUCCESS,
                  "There is not enough memory for the result.");
  Tensor made(handle);
  if (zeroed && made.numel()) memset(made.mutable_data_ptr(), 0, made.numel() * made.element_size());
  return made;
}

// The half-precision dtypes that a kernel reads as they are.
enum class Halves { kNone, kBFloat16, kBoth };

// A checked (..., n, n) argument, flattened to (batch, n, n) or (n, n). Half-precision entries that the kernel does not
// read are widened, which is exact.
struct Matrices {
  Tensor tensor;
  std::vector<int64_t> batch_shape;
  int64_t batch = 1, n = 0;

  explicit Matrices(const Tensor& given, Halves reads = Halves::kNone) : tensor(given) {
    const int64_t dim = given.dim();
    STD_TORCH_CHECK(dim >= 2, "Got a tensor with ", dim, " dimensions. Pass square matrices, of shape (..., n, n).");
    n = given.size(dim - 1);
    STD_TORCH_CHECK(given.size(dim - 2) == n, "The matrix is ", given.size(dim - 2), " by ", n,
                    ". Pass square matrices, of shape (..., n, n).");
    const ScalarType type = given.scalar_type();
    const bool half = type == ScalarType::Half || type == ScalarType::BFloat16;
    STD_TORCH_CHECK(half || type == ScalarType::Float || type == ScalarType::Double,
                    "The dtype is not supported. Pass float64, float32, float16 or bfloat16.");
    for (int64_t d = 0; d < dim - 2; ++d) {
      batch_shape.push_back(given.size(d));
      batch *= given.size(d);
    }
    const bool is_read = reads == Halves::kBoth || (reads == Halves::kBFloat16 && type == ScalarType::BFloat16);
    if (half && !is_read) tensor = torch::stable::to(tensor, ScalarType::Float);
    if (dim > 3) tensor = torch::stable::reshape(tensor, {batch, n, n});
  }

  View view() const {
    const int64_t rows = tensor.dim() - 2;
    return {const_cast<void*>(tensor.const_data_ptr()),
            tensor.scalar_type() == ScalarType::Double,
            rows ? tensor.stride(0) : 0,
            tensor.stride(rows),
            tensor.stride(rows + 1),
            tensor.scalar_type() == ScalarType::BFloat16,
            tensor.scalar_type() == ScalarType::Half};
  }

  // A new contiguous tensor of shape (..., *trailing).
  Tensor allocate(const std::vector<int64_t>& trailing, ScalarType type, bool zeroed = false) const {
    std::vector<int64_t> shape = batch_shape;
    shape.insert(shape.end(), trailing.begin(), trailing.end());
    return new_tensor(tensor, shape, type, zeroed);
  }

  void require_match(const Matrices& other) const {
    STD_TORCH_CHECK(n == other.n && batch_shape == other.batch_shape, "A and B differ in shape. Pass equal shapes.");
  }

  bool empty() const { return batch == 0 || n == 0; }
};

inline double* doubles(const Tensor& tensor) { return static_cast<double*>(tensor.mutable_data_ptr()); }

// A Backend is built from a tensor on its device, and has `product`, `trace_product` and `record`. Its `kProductReads`
// and `kPassReads` say which `Halves` its products and its `inspect` read.
template <class Backend>
struct Ops {
  static std::tuple<Tensor, Tensor> product(Tensor A, std::optional<Tensor> B, std::string precision, bool split,
                                            double alpha, double beta, bool store) {
    const Matrices a(A, Backend::kProductReads);
    std::optional<Matrices> b;
    if (B) a.require_match(b.emplace(*B, Backend::kProductReads));
    const Precision parsed = parse_precision(precision);
    const int64_t side = store ? a.n : 0;
    Tensor out = a.allocate({side, side}, result_type(parsed));
    Tensor sums = a.allocate({kSums}, ScalarType::Double, true);
    if (!a.empty()) {
      Backend(a.tensor).product({a.view(), b ? b->view() : View{}, a.batch, a.n, parsed, split, true, false, alpha,
                                 beta, store ? out.mutable_data_ptr() : nullptr, doubles(sums)});
    }
    return {out, sums};
  }

  static Tensor square(Tensor A, std::string precision) {
    const Matrices a(A, Backend::kProductReads);
    const Precision parsed = parse_precision(precision);
    Tensor out = a.allocate({a.n, a.n}, result_type(parsed));
    Tensor sums = a.allocate({kSums}, ScalarType::Double);
    if (!a.empty()) {
      Backend(a.tensor).product({a.view(), View{}, a.batch, a.n, parsed, false, true, false, 0, 1,
                                 out.mutable_data_ptr(), doubles(sums), true});
    }
    return out;
  }

  static Tensor trace_product(Tensor A, Tensor B) {
    const Matrices a(A, Backend::kProductReads), b(B, Backend::kProductReads);
    a.require_match(b);
    Tensor out = a.allocate({}, ScalarType::Double, a.empty());
    if (!a.empty()) Backend(a.tensor).trace_product(a.view(), b.view(), a.batch, a.n, doubles(out));
    return out;
  }

  static Tensor trace_powers(Tensor A, int64_t order, std::string precision) {
    STD_TORCH_CHECK(order >= 1 && order <= kMaxOrder, "order is ", order, ". Pass 1 to ", kMaxOrder, ".");
    const Matrices a(A, Backend::kProductReads);
    const Precision parsed = parse_precision(precision);
    Tensor traces = a.allocate({order}, ScalarType::Double, true);
    if (a.empty()) return traces;
    Backend backend(a.tensor);
    Tensor sums = a.allocate({kSums}, ScalarType::Double, true), units = a.allocate({}, ScalarType::Double);
    const int64_t last = order <= 4 ? 2 : (order + 1) / 2;
    Matrices previous = a;
    for (int64_t power = 2; power <= last; ++power) {
      const int64_t side = power < last ? a.n : 0;
      Tensor next = a.allocate({side, side}, result_type(parsed));
      backend.product({previous.view(), power == 2 ? View{} : a.view(), a.batch, a.n, parsed, false, order > 2, true, 0,
                       1, side ? next.mutable_data_ptr() : nullptr, doubles(sums)});
      backend.record(doubles(sums), a.batch, power, order, doubles(units), doubles(traces));
      previous = Matrices(next);
    }
    return traces;
  }

  template <class Library>
  static void implement(Library& library) {
    library.impl("square", TLD_BOX(square));
    library.impl("trace_product", TLD_BOX(trace_product));
    library.impl("trace_powers", TLD_BOX(trace_powers));
    library.impl("_product", TLD_BOX(product));
  }
};

}  // namespace tld

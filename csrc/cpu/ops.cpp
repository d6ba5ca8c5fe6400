// The schemas, and their implementations for the CPU.
#include "cpu/in_use.h"

namespace tld {
namespace {

void prefer_huge_pages_for(const Tensor& fresh) {
  prefer_huge_pages(fresh.mutable_data_ptr(), fresh.numel() * fresh.element_size());
}

struct Cpu {
  static constexpr Halves kProductReads = Halves::kBFloat16, kPassReads = Halves::kNone;

  explicit Cpu(const Tensor&) {}

  void product(const Product& job) const {
    if (job.out) prefer_huge_pages(job.out, job.batch * job.n * job.n * (job.precision == Precision::kFloat64 ? 8 : 4));
    if (!job.only_square) return kernels().product(job);
    kernels().symmetric_product({job.a, View{}, nullptr, 0, job.batch, job.n, job.precision, job.out});
  }

  void trace_product(View a, View b, int64_t batch, int64_t n, double* out) const {
    kernels().trace_product(a, b, batch, n, out);
  }

  void inspect(View a, int64_t batch, int64_t n, double* findings) const { kernels().inspect(a, batch, n, findings); }
  void update(const Gemm& job) const { kernels().gemm(job); }
  void apply(const Apply& job) const { kernels().apply(job); }
  void mirror(View a, int64_t n, double gain) const { kernels().mirror(a, n, gain); }

  void record(const double* sums, int64_t batch, int64_t power, int64_t order, double* units, double* traces) const {
    for (int64_t i = 0; i < batch; ++i) record_traces(sums + i * kSums, power, order, units + i, traces + i * order);
  }
};

std::tuple<Tensor, Tensor, Tensor, Tensor> factor(Tensor A, int64_t number, double shift) {
  const Stage stage = static_cast<Stage>(number);
  STD_TORCH_CHECK(stage >= Stage::kFactor && stage <= Stage::kFloat32Inverse, "There is no stage ", number, ".");
  const bool narrow = stage == Stage::kFloat32Inverse;
  const Matrices a(A);
  const int64_t side = narrow || stage == Stage::kInverse ? a.n : 0;
  Tensor triangle = a.allocate({a.n, a.n}, ScalarType::Double), scales = a.allocate({a.n}, ScalarType::Double);
  Tensor inverse = a.allocate({side, side}, narrow ? ScalarType::Float : a.tensor.scalar_type());
  Tensor reports = a.allocate({kReports}, ScalarType::Double, true);
  if (!a.empty()) {
    prefer_huge_pages_for(triangle), prefer_huge_pages_for(inverse);
    const View input = a.view(), output{inverse.mutable_data_ptr(), input.is_double && !narrow, side * side, side, 1};
    kernels().factor({input, a.batch, a.n, stage, shift, doubles(triangle), doubles(scales), output, doubles(reports)});
  }
  return {triangle, scales, inverse, reports};
}

// The results of `factor`. The triangle is empty unless it is to be kept, and the inverse unless it is asked for.
std::tuple<Tensor, Tensor, Tensor, Tensor> factor_mixed(Tensor A, double limit, bool keep, bool invert) {
  const Matrices a(A);
  STD_TORCH_CHECK(A.dim() == 2 && !a.empty(), "Pass a single matrix that is not empty.");
  const int64_t side = keep || !invert ? a.n : 0, inverse_side = invert ? a.n : 0;
  Tensor triangle = a.allocate({side, side}, ScalarType::Float), scales = a.allocate({a.n}, ScalarType::Double);
  Tensor inverse = a.allocate({inverse_side, inverse_side}, ScalarType::Float);
  Tensor reports = a.allocate({kReports}, ScalarType::Double, true);
  prefer_huge_pages_for(triangle), prefer_huge_pages_for(inverse);
  const View output{invert ? inverse.mutable_data_ptr() : nullptr, false, 0, a.n, 1};
  kernels().factor_mixed({a.view(), 1, a.n, Stage::kFactor, 0, (side ? triangle : inverse).mutable_data_ptr(),
                          doubles(scales), output, doubles(reports), limit});
  return {keep ? triangle : a.allocate({0, 0}, ScalarType::Float), scales, inverse, reports};
}

Tensor symmetric_product(const Matrices& a, View b, const double* coefficients, int64_t degree, Precision precision) {
  Tensor out = a.allocate({a.n, a.n}, result_type(precision));
  prefer_huge_pages_for(out);
  if (!a.empty())
    kernels().symmetric_product({a.view(), b, coefficients, degree, a.batch, a.n, precision, out.mutable_data_ptr()});
  return out;
}

Tensor anticommutator(Tensor A, Tensor B, std::string precision) {
  const Matrices a(A, Cpu::kProductReads), b(B, Cpu::kProductReads);
  a.require_match(b);
  return symmetric_product(a, b.view(), nullptr, 0, parse_precision(precision));
}

// The gradient of the traces of A to A^order, with these weights.
Tensor powers_gradient(Tensor A, Tensor weights, std::string precision) {
  const Matrices a(A, Cpu::kProductReads);
  const int64_t order = weights.dim() ? weights.size(weights.dim() - 1) : 0;
  STD_TORCH_CHECK(order > 2 && weights.numel() == a.batch * order, "Pass three weights or more for each matrix.");
  const double* given = contiguous_doubles(weights);
  std::vector<double> coefficients(weights.numel());
  for (int64_t i = 0; i < weights.numel(); ++i) coefficients[i] = given[i] * (i % order + 1);
  return symmetric_product(a, View{}, coefficients.data(), order - 1, parse_precision(precision));
}

void advise(Tensor A) {
  if (A.is_contiguous()) prefer_huge_pages_for(A);
}

}  // namespace

STABLE_TORCH_LIBRARY(tracelogdet, m) {
  m.def("square(Tensor A, str precision) -> Tensor");
  m.def("trace_product(Tensor A, Tensor B) -> Tensor");
  m.def("trace_powers(Tensor A, int order, str precision) -> Tensor");
  m.def(
      "_product(Tensor A, Tensor? B, str precision, bool split, float alpha, float beta, bool store)"
      " -> (Tensor, Tensor)");
  m.def("_inspect(Tensor A) -> Tensor");
  m.def("_factor(Tensor A, int stage, float shift) -> (Tensor, Tensor, Tensor, Tensor)");
  m.def("_factor_mixed(Tensor A, float limit, bool keep, bool invert) -> (Tensor, Tensor, Tensor, Tensor)");
  m.def("_update(Tensor(a!) C, Tensor A, Tensor B, float alpha, bool lower, Tensor? source, float scale) -> ()");
  m.def("_apply(Tensor(a!) out, Tensor A, Tensor vectors, int row, int col) -> ()");
  m.def("_mirror(Tensor(a!) A, float gain=0.0) -> ()");
  m.def("_prefer_huge_pages(Tensor(a!) A) -> ()");
  m.def("_anticommutator(Tensor A, Tensor B, str precision) -> Tensor");
  m.def("_powers_gradient(Tensor A, Tensor weights, str precision) -> Tensor");
  // On CUDA alone.
  m.def("_update_symmetric(Tensor(a!) C, Tensor A, Tensor B, float alpha) -> Tensor");
  m.def("_convert(Tensor A, str precision) -> (Tensor, Tensor, Tensor, Tensor)");
  m.def("_finish_band(Tensor(a!) out, Tensor band, Tensor entries, Tensor diagonal, Tensor sums) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  Ops<Cpu>::implement(m);
  TileOps<Cpu>::implement(m);
  m.impl("_anticommutator", TLD_BOX(anticommutator));
  m.impl("_powers_gradient", TLD_BOX(powers_gradient));
  m.impl("_factor", TLD_BOX(factor));
  m.impl("_factor_mixed", TLD_BOX(factor_mixed));
  m.impl("_prefer_huge_pages", TLD_BOX(advise));
}

}  // namespace tld

// The schemas, and their implementations for the CPU.
#include "cpu/views.h"

namespace tld {
namespace {

void prefer_huge_pages_for(const Tensor& fresh) {
  prefer_huge_pages(fresh.mutable_data_ptr(), fresh.numel() * fresh.element_size());
}

struct Cpu {
  explicit Cpu(const Tensor&) {}

  void product(const Product& job) const {
    if (job.out) prefer_huge_pages(job.out, job.batch * job.n * job.n * (job.precision == Precision::kFloat64 ? 8 : 4));
    kernels().product(job);
  }

  void trace_product(View a, View b, int64_t batch, int64_t n, double* out) const {
    kernels().trace_product(a, b, batch, n, out);
  }

  void record(const double* sums, int64_t batch, int64_t power, int64_t order, double* units, double* traces) const {
    for (int64_t i = 0; i < batch; ++i) record_traces(sums + i * kSums, power, order, units + i, traces + i * order);
  }
};

Tensor inspect(Tensor A) {
  const Matrices a(A);
  Tensor findings = a.allocate({kFindings}, ScalarType::Double, a.empty());
  if (!a.empty()) kernels().inspect(a.view(), a.batch, a.n, doubles(findings));
  return findings;
}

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

void update(Tensor C, Tensor A, Tensor B, double alpha, bool lower, std::optional<Tensor> source, double scale) {
  const View c = matrix_view(C, true), a = matrix_view(A, false), b = matrix_view(B, false);
  const View given = source ? matrix_view(*source, false) : View{};
  STD_TORCH_CHECK(C.size(0) == A.size(0) && C.size(1) == B.size(0) && A.size(1) == B.size(1) &&
                      (!source || (source->size(0) == C.size(0) && source->size(1) == C.size(1))),
                  "The shapes do not fit C += alpha A B^T.");
  kernels().gemm({c, a, b, C.size(0), C.size(1), A.size(1), alpha, lower, false, given, scale});
}

// out += S vectors, where S is symmetric, and is zero but for the tile A at (row, col) and its mirror image.
void apply(Tensor out, Tensor A, Tensor vectors, int64_t row, int64_t col) {
  const View a = matrix_view(A, false), given = matrix_view(vectors, false), sums = matrix_view(out, true);
  const int64_t m = A.size(0), n = A.size(1), count = out.size(1);
  STD_TORCH_CHECK(given.is_double && sums.is_double && vectors.is_contiguous() && out.is_contiguous() &&
                      vectors.size(0) == out.size(0) && vectors.size(1) == count && count % kApplyWidth == 0,
                  "Pass contiguous float64 vectors of one shape, with a multiple of ", kApplyWidth, " columns.");
  STD_TORCH_CHECK(col >= 0 && row + m <= out.size(0) && (row == col ? m == n : col + n <= row),
                  "The tile does not lie in the lower triangle.");
  if (A.numel() == 0 || count == 0) return;
  const double* x = static_cast<const double*>(given.data);
  kernels().apply({a, m, n, row == col, x + row * count, x + col * count, doubles(out) + row * count,
                   doubles(out) + col * count, count});
}

void mirror(Tensor A, double gain) {
  const View a = matrix_view(A, true);
  STD_TORCH_CHECK(A.size(0) == A.size(1), "The matrix is not square.");
  kernels().mirror(a, A.size(0), gain);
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
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  Ops<Cpu>::implement(m);
  m.impl("_inspect", TORCH_BOX(&inspect));
  m.impl("_factor", TORCH_BOX(&factor));
  m.impl("_factor_mixed", TORCH_BOX(&factor_mixed));
  m.impl("_update", TORCH_BOX(&update));
  m.impl("_apply", TORCH_BOX(&apply));
  m.impl("_mirror", TORCH_BOX(&mirror));
  m.impl("_prefer_huge_pages", TORCH_BOX(&advise));
}

}  // namespace tld

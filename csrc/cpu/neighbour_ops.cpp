// The ops on a sparse inverse factor. `BlockFactor` in common/block_factor.h describes its three tensors.
#include <vector>

#include "cpu/in_use.h"

namespace tld {
namespace {

// Checks the tensors, for a factor of n rows.
class Checked {
 public:
  Checked(const Tensor& index, const Tensor& weights, const Tensor& spans, int64_t n, bool is_double) {
    require_factor_shapes(index, weights, spans, is_double);
    const int64_t blocks = index.size(0), width = index.size(1);
    const auto *rows = static_cast<const int64_t*>(index.const_data_ptr()),
               *ends = static_cast<const int64_t*>(spans.const_data_ptr());
    starts_.assign(blocks + 1, 0);
    for (int64_t block = 0; block < blocks; ++block) {
      const int64_t first = ends[2 * block], end = ends[2 * block + 1], members = end - (width - kMembers);
      bool sound = first >= 0 && first <= width - kMembers && members > 0 && members <= kMembers;
      for (int64_t slot = first; sound && slot < end; ++slot) {
        sound = rows[block * width + slot] >= 0 && rows[block * width + slot] < n;
      }
      STD_TORCH_CHECK(sound, "Block ", block, " has a slot or a row that is out of range.");
      starts_[block + 1] = starts_[block] + members;
    }
    factor = {blocks, width, rows, const_cast<void*>(weights.const_data_ptr()), ends, starts_.data()};
  }
  int64_t columns() const { return starts_.back(); }
  BlockFactor factor;

 private:
  std::vector<int64_t> starts_;
};

Tensor condition(Tensor weights, Tensor index, Tensor spans, Tensor entries, Tensor low_rank) {
  const Checked u(index, weights, spans, low_rank.size(0), true);
  const bool gathered = entries.dim() == 3;
  const Matrices a(entries);
  STD_TORCH_CHECK(gathered ? a.batch == u.factor.blocks && a.n == u.factor.width : a.n == low_rank.size(0),
                  "Pass the whole matrix, or its entries for each block.");
  Tensor failed = torch::stable::new_zeros(weights, {u.factor.blocks});
  kernels().condition({u.factor, a.view(), gathered, matrix_view(low_rank, false), low_rank.size(1), doubles(failed)});
  return failed;
}

void factor_product(Tensor out, Tensor index, Tensor weights, Tensor spans, Tensor X, bool transposed,
                    std::optional<Tensor>) {
  // A result that is gathered may also be stored by columns.
  const bool turned = transposed && out.dim() == 2 && out.stride(1) != 1 && out.stride(0) == 1;
  const View x = matrix_view(X, false), result = matrix_view(out, !turned);
  const Checked u(index, weights, spans, (transposed ? X : out).size(0), result.is_double);
  STD_TORCH_CHECK((transposed ? out : X).size(0) == u.columns() && out.size(1) == X.size(1),
                  "The shapes do not fit the factor.");
  if (X.size(1) && u.columns()) kernels().factor_product({u.factor, result, x, X.size(1), transposed});
}

double inverse_mass(Tensor index, Tensor weights, Tensor spans, Tensor scales) {
  STD_TORCH_CHECK(scales.dim() == 1 && scales.is_contiguous() && scales.scalar_type() == ScalarType::Double,
                  "Pass one float64 scale for each row.");
  const Checked u(index, weights, spans, scales.size(0), true);
  return kernels().inverse_mass(u.factor, static_cast<const double*>(scales.const_data_ptr()), scales.size(0));
}

void add_gram(Tensor out, Tensor index, Tensor weights, Tensor spans, double gain, std::optional<Tensor>) {
  const View result = matrix_view(out, true);
  STD_TORCH_CHECK(out.size(0) == out.size(1), "The matrix is not square.");
  kernels().add_gram(Checked(index, weights, spans, out.size(0), true).factor, result, gain);
}

}  // namespace

STABLE_TORCH_LIBRARY_FRAGMENT(tracelogdet, m) {
  m.def("_condition(Tensor(a!) weights, Tensor index, Tensor spans, Tensor entries, Tensor low_rank) -> Tensor");
  // Only CUDA reads the plan.
  m.def(
      "_factor_product(Tensor(a!) out, Tensor index, Tensor weights, Tensor spans, Tensor X, bool transposed,"
      " Tensor? plan=None) -> ()");
  m.def("_inverse_mass(Tensor index, Tensor weights, Tensor spans, Tensor scales) -> float");
  m.def("_add_gram(Tensor(a!) out, Tensor index, Tensor weights, Tensor spans, float gain, Tensor? plan=None) -> ()");
}

STABLE_TORCH_LIBRARY_IMPL(tracelogdet, CPU, m) {
  m.impl("_condition", TLD_BOX(condition));
  m.impl("_factor_product", TLD_BOX(factor_product));
  m.impl("_inverse_mass", TLD_BOX(inverse_mass));
  m.impl("_add_gram", TLD_BOX(add_gram));
}

}  // namespace tld

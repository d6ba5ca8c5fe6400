// The ops that the routes are built from, for every backend: argument checks, and views of single matrices.
#pragma once

#include "common/block_factor.h"
#include "common/ops.h"

namespace tld {

inline View matrix_view(const Tensor& matrix, bool written) {
  const ScalarType type = matrix.scalar_type();
  STD_TORCH_CHECK(matrix.dim() == 2 && (type == ScalarType::Float || type == ScalarType::Double),
                  "Pass single matrices of float32 or float64.");
  STD_TORCH_CHECK(!written || matrix.numel() == 0 ||
                      ((matrix.size(1) == 1 || matrix.stride(1) == 1) &&
                       (matrix.size(0) == 1 || matrix.stride(0) >= matrix.size(1))),
                  "The result's rows are not contiguous. Pass a row-major matrix.");
  return {written ? matrix.mutable_data_ptr() : const_cast<void*>(matrix.const_data_ptr()), type == ScalarType::Double,
          0, matrix.stride(0), matrix.stride(1)};
}

inline const double* contiguous_doubles(const Tensor& tensor) {
  STD_TORCH_CHECK(tensor.is_contiguous() && tensor.scalar_type() == ScalarType::Double, "Pass contiguous float64.");
  return static_cast<const double*>(tensor.const_data_ptr());
}

inline void require_factor_shapes(const Tensor& index, const Tensor& weights, const Tensor& spans, bool is_double) {
  STD_TORCH_CHECK(index.dim() == 2 && weights.dim() == 3 && spans.dim() == 2 && index.size(1) >= kMembers &&
                      weights.size(0) == index.size(0) && weights.size(1) == index.size(1) &&
                      weights.size(2) == kMembers && spans.size(0) == index.size(0) && spans.size(1) == 2 &&
                      index.is_contiguous() && weights.is_contiguous() && spans.is_contiguous() &&
                      index.scalar_type() == ScalarType::Long && spans.scalar_type() == ScalarType::Long &&
                      weights.scalar_type() == (is_double ? ScalarType::Double : ScalarType::Float),
                  "The tensors do not make a block factor.");
}

// A Backend is built from a tensor on its device, and has `inspect`, `update`, `apply` and `mirror`.
template <class Backend>
struct TileOps {
  static Tensor inspect(Tensor A) {
    const Matrices a(A, Backend::kPassReads);
    Tensor findings = a.allocate({kFindings}, ScalarType::Double, a.empty());
    if (!a.empty()) Backend(A).inspect(a.view(), a.batch, a.n, doubles(findings));
    return findings;
  }

  static void update(Tensor C, Tensor A, Tensor B, double alpha, bool lower, std::optional<Tensor> source,
                     double scale) {
    const View c = matrix_view(C, true), a = matrix_view(A, false), b = matrix_view(B, false);
    const View given = source ? matrix_view(*source, false) : View{};
    STD_TORCH_CHECK(C.size(0) == A.size(0) && C.size(1) == B.size(0) && A.size(1) == B.size(1) &&
                        (!source || (source->size(0) == C.size(0) && source->size(1) == C.size(1))),
                    "The shapes do not fit C += alpha A B^T.");
    if (C.numel()) Backend(C).update({c, a, b, C.size(0), C.size(1), A.size(1), alpha, lower, false, given, scale});
  }

  // out += S vectors, where S is symmetric, and is zero but for the tile A at (row, col) and its mirror image.
  static void apply(Tensor out, Tensor A, Tensor vectors, int64_t row, int64_t col) {
    const View a = matrix_view(A, false), given = matrix_view(vectors, false), sums = matrix_view(out, true);
    const int64_t m = A.size(0), n = A.size(1), count = out.size(1);
    STD_TORCH_CHECK(given.is_double && sums.is_double && vectors.is_contiguous() && out.is_contiguous() &&
                        vectors.size(0) == out.size(0) && vectors.size(1) == count && count % kApplyWidth == 0,
                    "Pass contiguous float64 vectors of one shape, with a multiple of ", kApplyWidth, " columns.");
    STD_TORCH_CHECK(col >= 0 && row + m <= out.size(0) && (row == col ? m == n : col + n <= row),
                    "The tile does not lie in the lower triangle.");
    if (A.numel() == 0 || count == 0) return;
    const double* x = static_cast<const double*>(given.data);
    Backend(A).apply({a, m, n, row == col, x + row * count, x + col * count, doubles(out) + row * count,
                      doubles(out) + col * count, count});
  }

  static void mirror(Tensor A, double gain) {
    const View a = matrix_view(A, true);
    STD_TORCH_CHECK(A.size(0) == A.size(1), "The matrix is not square.");
    if (A.numel()) Backend(A).mirror(a, A.size(0), gain);
  }

  template <class Library>
  static void implement(Library& library) {
    library.impl("_inspect", TLD_BOX(inspect));
    library.impl("_update", TLD_BOX(update));
    library.impl("_apply", TLD_BOX(apply));
    library.impl("_mirror", TLD_BOX(mirror));
  }
};

}  // namespace tld

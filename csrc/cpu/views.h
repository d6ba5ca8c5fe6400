// What the CPU's ops share: the kernels in use, and checked views of single matrices.
#pragma once

#include "common/ops.h"
#include "cpu/engine.h"

namespace tld {

inline const Kernels& kernels() {
  const Kernels* active = active_kernels();
  STD_TORCH_CHECK(active, "This processor has no native kernels. Import torch_tracelogdet, which then uses torch's.");
  return *active;
}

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

}  // namespace tld

// What the CPU's ops share: the kernels in use, and a check of their arguments.
#pragma once

#include "common/tile_ops.h"
#include "cpu/engine.h"

namespace tld {

inline const Kernels& kernels() {
  const Kernels* active = active_kernels();
  STD_TORCH_CHECK(active, "This processor has no native kernels. Import torch_tracelogdet, which then uses torch's.");
  return *active;
}

inline const double* contiguous_doubles(const Tensor& tensor) {
  STD_TORCH_CHECK(tensor.is_contiguous() && tensor.scalar_type() == ScalarType::Double, "Pass contiguous float64.");
  return static_cast<const double*>(tensor.const_data_ptr());
}

}  // namespace tld

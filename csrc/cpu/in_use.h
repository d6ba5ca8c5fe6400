// What the CPU's ops share: the kernels in use.
#pragma once

#include "common/tile_ops.h"
#include "cpu/engine.h"

namespace tld {

inline const Kernels& kernels() {
  const Kernels* active = active_kernels();
  STD_TORCH_CHECK(active, "This processor has no native kernels. Import torch_tracelogdet, which then uses torch's.");
  return *active;
}

// The same, as a Backend of the ops in common/.
struct KernelsInUse : Kernels {
  explicit KernelsInUse(const Tensor&) : Kernels(kernels()) {}
};

}  // namespace tld

// The kernels, written once. Each instruction set includes them in a namespace of its own, after it has defined
// kVectorBytes and kKernelRows. Each file uses those before it.
// clang-format off
#include "cpu/kernels/vectors.h"
#include "cpu/kernels/blocks.h"
#include "cpu/kernels/microkernel.h"
#include "cpu/kernels/traces.h"
#include "cpu/kernels/inspect.h"
#include "cpu/kernels/apply.h"
#include "cpu/kernels/packing.h"
#include "cpu/kernels/symmetric.h"
#include "cpu/kernels/product.h"
#include "cpu/kernels/gemm.h"
#include "cpu/kernels/cholesky.h"
#include "cpu/kernels/factor.h"
#include "cpu/kernels/mixed.h"
#include "cpu/kernels/neighbours.h"
#include "cpu/kernels/stationary.h"
#include "cpu/kernels/kernel_tiles.h"
#include "cpu/kernels/fused_pass.h"
#include "cpu/kernels/small_cholesky.h"
#include "cpu/kernels/small_systems.h"
#include "cpu/kernels/shared_cholesky.h"
#include "cpu/kernels/small_dense.h"
#include "cpu/kernels/inverse_factor.h"
// clang-format on

template <class BFloat16Mode>
constexpr Kernels table(const char* name) {
  return {name,
          product<BFloat16Mode>,
          symmetric_product<BFloat16Mode>,
          trace_product,
          inspect,
          gemm,
          factor,
          factor_mixed,
          mirror,
          apply,
          spin,
          condition,
          factor_product,
          inverse_mass,
          add_gram,
          kernel_tiles,
          kernel_tile_gradients,
          fused_pass,
          fused_gradients,
          block_likelihood,
          condition_points,
          small_dense,
          inverse_forms,
          solve_slope};
}

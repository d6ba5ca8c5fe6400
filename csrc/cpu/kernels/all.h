// The kernels, written once. Each instruction set includes them in a namespace of its own, after it has defined
// kVectorBytes and kKernelRows. Each file uses those before it.
// clang-format off
#include "cpu/kernels/blocks.h"
#include "cpu/kernels/microkernel.h"
#include "cpu/kernels/traces.h"
#include "cpu/kernels/apply.h"
#include "cpu/kernels/packing.h"
#include "cpu/kernels/product.h"
#include "cpu/kernels/gemm.h"
#include "cpu/kernels/cholesky.h"
#include "cpu/kernels/factor.h"
#include "cpu/kernels/mixed.h"
// clang-format on

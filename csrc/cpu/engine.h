// The CPU kernels as a table of functions, one table for each instruction set, and the services that they share.
#pragma once

#include <stddef.h>
#include <string.h>

#include <atomic>
#include <optional>
#include <type_traits>
#include <utility>

#include "common/arguments.h"
#include "common/block_factor.h"
#include "common/small_tasks.h"

#if defined(__x86_64__) && defined(__GNUC__)
#define TLD_X86 1
#include <immintrin.h>
#elif defined(__aarch64__) && defined(__GNUC__)
#define TLD_NEON 1
#include <arm_neon.h>
#endif

namespace tld {

// What `factor` reports. H = S A S + shift I, where the powers of two in S bring the diagonal into [1/2, 2).
enum Report {
  kFailedAt,     // the first pivot that was not positive, counted from 1, or 0
  kLogDet,       // log det H - 2 log det S
  kLogMass,      // the sum of the magnitudes of that sum's terms
  kLeastPivot,   // the least squared pivot, in A's units
  kGrowth,       // the greatest row sum of |L| |L|^T
  kInverseNorm,  // |L^-1|^2, in the Frobenius norm, where that is formed in float64
  kTailTrace,    // of |T| |T|^T, in A's units, where T is the float32 corner of a mixed factor
  kTailNorm,     // a bound on the Frobenius norm of the same
  kReports
};

// How far `factor` goes. The last keeps L, and forms A^-1 from a float32 copy of it.
enum class Stage { kFactor, kInverseFactor, kInverse, kFloat32Inverse };

// The Cholesky factorisation of the lower triangle, in float64.
struct Factor {
  View a;
  int64_t batch, n;
  Stage stage;
  double shift;
  void* factor;    // L, or L^-T where that is formed in float64; the other triangle is not defined
  double* scales;  // S
  View inverse;
  double* reports;
  // `factor_mixed` takes one matrix, and turns to float32 once the trace that remains is at most this. It ignores
  // `stage` and `shift`, and gives every row the same scale. L and the inverse are float32; the inverse may be null,
  // or take L's place. kFailedAt is 1 if it gave up.
  double limit = 0;
};

// A product of the symmetric parts of matrices, with no sums: A A; or A B + B A; or a polynomial in A, of degree 2 or
// more. Its diagonals are kept out of the low precision, as a `Product`'s are.
struct SymmetricProduct {
  View a, b;                   // b.data may be null
  const double* coefficients;  // from degree 0 up, for each matrix; or null
  int64_t degree, batch, n;
  Precision precision;
  void* out;  // contiguous; float64 for that precision and float32 otherwise
};

// For each of an item's `count` rows v, |X v|^2 and X^T X v. X is lower triangular, with its zeros stored.
struct InverseForms {
  const double* inverse_factor;  // contiguous, like the results
  View vectors;
  int64_t batch, count, n;
  double *forms, *solutions;  // The last may be null.
};

// The gradient of a solve by its matrix: the sum of -(u x^T + x u^T) / 2 over an item's `count` contiguous rows.
struct SolveSlope {
  const double *adjoints, *solutions;
  int64_t batch, count, n;
  View slopes;
};

struct Kernels {
  const char* name;
  void (*product)(const Product&);
  void (*symmetric_product)(const SymmetricProduct&);
  void (*trace_product)(View a, View b, int64_t batch, int64_t n, double* out);
  void (*inspect)(View a, int64_t batch, int64_t n, double* findings);
  void (*gemm)(const Gemm&);
  void (*factor)(const Factor&);
  void (*factor_mixed)(const Factor&);
  void (*mirror)(View a, int64_t n, double gain);
  void (*apply)(const Apply&);
  double (*spin)(int64_t rounds);
  void (*condition)(const Condition&);
  void (*factor_product)(const FactorProduct&);
  double (*inverse_mass)(const BlockFactor&, const double* scales, int64_t n);  // |diag(scales) U^-T|^2
  void (*add_gram)(const BlockFactor&, View out, double gain);
  void (*kernel_tiles)(const KernelTiles&);
  void (*kernel_tile_gradients)(const KernelTiles&, const KernelGradients&);
  void (*fused_pass)(const FusedPass&);
  void (*fused_gradients)(const FusedGradients&);
  void (*block_likelihood)(const BlockLikelihood&);
  void (*condition_points)(const LocalConditioning&);
  void (*small_dense)(const SmallDense&);
  void (*inverse_forms)(const InverseForms&);
  void (*solve_slope)(const SolveSlope&);
};

extern const Kernels kAvx2, kAvx512, kAvx512Bf16, kNeon;

// The table in use, or null where this processor has none. Defined in dispatch.cpp.
const Kernels* active_kernels();
int supported_kernels(const Kernels** list);
void activate(const Kernels* kernels);

// Runs tasks 0 to count - 1 on torch's threads, in any order. A call from within a task runs on that task's thread.
void run_tasks(int64_t count, void (*task)(const void*, int64_t), const void* context);
int64_t thread_count();

// Asked between tasks, on the calling thread, whether to give up. Set by the Python module.
extern bool (*interrupt_requested)();

// Aligned working memory. Blocks of modest size are reused, because first touching a page costs more than filling it.
class Buffer {
 public:
  explicit Buffer(size_t bytes);
  ~Buffer();
  Buffer(const Buffer&) = delete;
  Buffer& operator=(const Buffer&) = delete;
  void* data() const { return data_; }

 private:
  void* data_;
  size_t bytes_;
};

// Asks for huge pages behind a large block that has not been touched yet.
void prefer_huge_pages(void* data, size_t bytes);

}  // namespace tld

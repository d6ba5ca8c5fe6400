// The CPU kernels as a table of functions, one table for each instruction set, and the services that they share.
#pragma once

#include <stddef.h>
#include <string.h>

#include <type_traits>

#include "common/arguments.h"

#if defined(__x86_64__) && defined(__GNUC__)
#define TLD_X86 1
#include <immintrin.h>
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

// A sparse triangular matrix U, whose columns come in blocks of up to kMembers that share their rows. A block has
// `width` slots, and uses those from spans[0] up to spans[1]. The last kMembers slots are for the columns' own rows.
constexpr int64_t kMembers = 48;
struct BlockFactor {
  int64_t blocks, width;
  const int64_t* index;   // blocks x width: each slot's row
  void* weights;          // blocks x width x kMembers
  const int64_t* spans;   // blocks x 2
  const int64_t* starts;  // each block's first column, and then the number of columns
};

// Fills weights that are zero, so that U^T C U has identity blocks on its diagonal, for C = A - low_rank low_rank^T.
struct Condition {
  BlockFactor factor;
  View entries;  // the lower triangle of A; or if `gathered`, its entries for each block's slots
  bool gathered;
  View low_rank;
  int64_t rank;
  double* failed;  // for each block, the first pivot that was not positive, from 1, or 0
};

// out = U^T x if `transposed`, and otherwise out += U x. The weights have the dtype of `out`.
struct FactorProduct {
  BlockFactor factor;
  View out, x;
  int64_t count;
  bool transposed;
};

// A sum of terms scale k(s), where s is the sum over the dimensions of (rate gap)^2, and a gap is one point's coordinate
// less the other's. With t = sqrt(s), k is exp(-s / 2), exp(-t), (1 + t) exp(-t) or (1 + t + s / 3) exp(-t), for a
// smoothness of 0, 1, 3 or 5. Each term is a row of the table. All points are contiguous rows of float64.
enum TableColumn { kSmoothnessOf, kScaleOf, kRates };
struct KernelTable {
  const double* numbers;
  int64_t terms, dimensions;
  inline const double* term(int64_t t) const { return numbers + t * (kRates + dimensions); }
  inline int64_t size() const { return terms * (kRates + dimensions); }
};

// A batch of tiles between two batches of points. For gradients, the tiles are read as the weights of a sum.
struct KernelTiles {
  KernelTable table;
  const double *left, *right;
  int64_t batch, rows, cols;
  View tiles;
};

// Each is added to. Those of the points may both be null.
struct KernelGradients {
  double *of_table, *of_left, *of_right;
};

// out += K(left, right) vectors. With no `right`, K is that of `left` with itself, and one triangle is evaluated. The
// vectors' dtype is that of all the arithmetic, and their `count` columns fill a whole number of cache lines.
struct FusedPass {
  KernelTable table;
  const double *left, *right;
  int64_t rows, cols;
  const void* vectors;
  void* out;
  int64_t count;
  bool is_double;
};

// The gradients of the sum of K(points, points) times left right^T + right left^T. `of_points` may be null.
struct FusedGradients {
  KernelTable table;
  const double *points, *left, *right;
  int64_t n, rank;
  double *of_table, *of_points;
};

struct Kernels {
  const char* name;
  void (*product)(const Product&);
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
};

extern const Kernels kAvx2, kAvx512, kAvx512Bf16;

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

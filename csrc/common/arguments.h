// What the ops hand to a backend: plain pointers and strides, with nothing from torch.
#pragma once

#include <math.h>
#include <stdint.h>

#ifdef __CUDACC__
#define TLD_ANYWHERE __host__ __device__ __forceinline__
#define TLD_MEMBER TLD_ANYWHERE
#define TLD_IN_WORKER __device__ __forceinline__  // for a member that calls back into a kernel's own code
#else
#define TLD_ANYWHERE static inline
#define TLD_IN_WORKER inline
#ifdef _MSC_VER
#define TLD_MEMBER __forceinline
#else
#define TLD_MEMBER inline __attribute__((always_inline))
#endif
#endif

namespace tld {

enum class Precision { kFloat64, kFloat32, kFloat16, kBFloat16 };

// Products are summed in runs of this many terms, and the runs are then added up. That makes the worst-case error
// grow like kRun + n / kRun and not like n. ops/rounding.py relies on it.
constexpr int kRun = 64;

// A batch of matrices. Strides count elements.
struct View {
  void* data;
  bool is_double;
  int64_t item_stride, row_stride, col_stride;
  // It is float32 if it is nothing else. Only some kernels read half precision: see `Halves` in ops.h.
  bool is_bfloat16 = false, is_float16 = false;

  TLD_MEMBER int entry_bytes() const { return is_double ? 8 : is_bfloat16 || is_float16 ? 2 : 4; }
};

// What a product reports for each matrix. With a = A / scale_a and b = B / scale_b:
enum Sum {
  kScaleA,     // a power of two above every |A_ij|
  kScaleB,     // the same for B
  kTrace,      // tr a
  kNorm,       // |a|^2, in the Frobenius norm
  kHeadError,  // |a - head|^2 off the diagonal, where head is a, rounded to the precision
  kTailError,  // |a - head - tail|^2, where tail is the rounded remainder, or zero without a split
  kCross,      // tr(a a b)
  kSquare,     // |a b|^2
  kSums
};

// out = alpha A + beta A B, for the symmetric parts of A and B. The lower triangle is computed, and mirrored.
// The diagonals of A and B are kept out of the low-precision product, and applied exactly in the epilogue.
struct Product {
  View a, b;  // b.data is null for A A
  int64_t batch, n;
  Precision precision;
  bool split;      // hold each half-precision operand as a head and a tail
  bool multiply;   // if false, only the sums up to kTailError are wanted
  bool normalise;  // store a b, so that high powers cannot overflow; alpha and beta are ignored
  double alpha, beta;
  void* out;                 // contiguous; float64 for that precision and float32 otherwise; null to store nothing
  double* sums;              // batch x kSums
  bool only_square = false;  // out = A A is all that is wanted, so a backend may leave `sums` unwritten
};

// C += alpha A B^T, with A of m x k and B of n x k. C has contiguous rows, and its dtype is that of the arithmetic.
struct Gemm {
  View c, a, b;
  int64_t m, n, k;
  double alpha;
  bool lower;    // update only the lower triangle of C
  bool upper_a;  // A is upper triangular, with zeros stored below the diagonal
  // If given, C = source_scale * source + alpha A B^T instead: in float64 whatever C's dtype, and rounded once.
  View source = {};
  double source_scale = 0;
};

// down += A right, and across += A^T left, for a tile A of m x n that lies under the diagonal of a symmetric matrix.
// The vectors have `count` contiguous columns, which is a multiple of kApplyWidth.
struct Apply {
  View a;
  int64_t m, n;
  bool lower;  // the tile lies on the diagonal: only its lower triangle is read, and the diagonal counts once
  const double *left, *right;
  double *down, *across;
  int64_t count;
};
constexpr int64_t kApplyWidth = 8;

// What `inspect` reports for each matrix.
enum Finding { kLargest, kFrobenius, kAsymmetry, kLeastDiagonal, kGreatestDiagonal, kLargestAsymmetry, kFindings };

// A power of two above `largest` whose reciprocal is finite too.
TLD_ANYWHERE double scale_above(double largest) {
  if (!(largest > 0 && largest <= 1.7976931348623157e308)) return 1;
  int exponent;
  frexp(largest, &exponent);
  return ldexp(1.0, exponent < -1000 ? -1000 : exponent > 1023 ? 1023 : exponent);
}

// Records the traces that forming A^power = A^(power - 1) A yields. `unit` carries the scale of the stored power.
TLD_ANYWHERE void record_traces(const double* sums, int64_t power, int64_t order, double* unit, double* traces) {
  const double left = power == 2 ? sums[kScaleA] : *unit * sums[kScaleA];
  *unit = left * sums[kScaleB];
  if (power == 2) traces[0] = sums[kTrace] * left;
  if (power == 2 && order >= 2) traces[1] = sums[kNorm] * left * left;
  if (order >= 2 * power - 1) traces[2 * power - 2] = sums[kCross] * left * *unit;
  if (order >= 2 * power) traces[2 * power - 1] = sums[kSquare] * *unit * *unit;
}

// Tile number `index` of a lower triangle that is counted row by row.
TLD_ANYWHERE void triangle_tile(int64_t index, int64_t* row, int64_t* col) {
  int64_t i = static_cast<int64_t>((sqrt(8.0 * index + 1) - 1) / 2);
  while (i * (i + 1) / 2 > index) --i;
  while ((i + 1) * (i + 2) / 2 <= index) ++i;
  *row = i;
  *col = index - i * (i + 1) / 2;
}

TLD_ANYWHERE int64_t triangle_count(int64_t side) { return side * (side + 1) / 2; }
TLD_ANYWHERE int64_t divide_up(int64_t a, int64_t b) { return (a + b - 1) / b; }
TLD_ANYWHERE int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

}  // namespace tld

// Queues the kernels on a stream. Nothing here allocates or waits, so a CUDA graph can capture all of it.
#pragma once

#include <utility>
#include <vector>

#include "common/block_factor.h"
#include "common/pairs.h"
#include "common/small_dense.h"
#include "common/small_systems.h"

namespace tld::gpu {

// `workspace` is device memory of the size that the matching function gives, aligned to 256 bytes.
int64_t product_workspace(const Product& product);
void launch_product(const Product& product, void* workspace, void* stream);

// A converted batch. Each matrix is square, and padded with zeros so that a product needs no edge cases.
struct Operand {
  uint16_t* head;
  uint16_t* tail;  // null without a split
  float* entries;  // the lower triangle, for the epilogue
  double* diagonal;
  double* scale;  // kSums apart
};

// For a square by another's product: converts `job.a` into an operand of side `converted_side`, with no tail.
int64_t converted_side(int64_t n);
int64_t convert_workspace(const Product& job);
void launch_convert(const Product& job, const Operand& out, void* workspace, void* stream);

// Rows `top` to `end` of head head^T, up to column `end`. Both are multiples of 64.
struct Band {
  Operand a;
  int64_t batch, n, padded, top, end;
  float *sums, *out;
};
void launch_finish_band(const Band& band, void* stream);

int64_t trace_product_workspace(int64_t batch, int64_t n);
void launch_trace_product(View a, View b, int64_t batch, int64_t n, double* out, void* workspace, void* stream);

void launch_record(const double* sums, int64_t batch, int64_t power, int64_t order, double* units, double* traces,
                   void* stream);

int64_t inspect_workspace(int64_t batch, int64_t n);
void launch_inspect(View a, int64_t batch, int64_t n, double* findings, void* workspace, void* stream);

// With a source, the arithmetic is float64. Without one, C is float32 and the product runs on tensor cores. If `square`
// is given, the lower triangle is then mirrored, and `square` gets the squared norm of the whole.
int64_t update_workspace(const Gemm& job);
void launch_update(const Gemm& job, double* square, void* workspace, void* stream);

int64_t apply_workspace(const Apply& job);
void launch_apply(const Apply& job, void* workspace, void* stream);

void launch_mirror(View a, int64_t n, double gain, void* stream);

void launch_kernel_tiles(const KernelTiles& job, void* stream);

int64_t tile_gradients_workspace(const KernelTiles& job);
void launch_tile_gradients(const KernelTiles& job, const KernelGradients& out, void* workspace, void* stream);

int64_t fused_pass_workspace(const FusedPass& job);
void launch_fused_pass(const FusedPass& job, void* workspace, void* stream);

int64_t fused_gradients_workspace(const FusedGradients& job);
void launch_fused_gradients(const FusedGradients& job, void* workspace, void* stream);

void launch_paired_pass(const PairedPass& job, void* stream);
void launch_paired_gradients(const PairedGradients& job, void* stream);

// `n` is the number of rows of the factor.
int64_t condition_workspace(const Condition& job);
void launch_condition(const Condition& job, int64_t n, void* workspace, void* stream);
void launch_factor_product(const FactorProduct& job, int64_t n, void* stream);
void launch_add_gram(const BlockFactor& factor, View out, int64_t n, double gain, void* stream);

int64_t block_likelihood_workspace(const BlockLikelihood& job);
void launch_block_likelihood(const BlockLikelihood& job, void* workspace, void* stream);

int64_t condition_points_workspace(const LocalConditioning& job);
void launch_condition_points(const LocalConditioning& job, void* workspace, void* stream);

int64_t small_dense_workspace(const SmallDense& job);
void launch_small_dense(const SmallDense& job, void* workspace, void* stream);

// As `float64_cost_of` and `runtime_and_driver` in ptx.cuh.
int float64_cost(int device);
std::pair<int, int> cuda_versions();

// Such as 800 for sm_80.
std::vector<int> architectures();

}  // namespace tld::gpu

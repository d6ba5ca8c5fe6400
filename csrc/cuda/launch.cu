#include <algorithm>
#include <stdexcept>

#include "cuda/apply.cuh"
#include "cuda/block_factor.cuh"
#include "cuda/finish_band.cuh"
#include "cuda/fused_pass.cuh"
#include "cuda/inspect.cuh"
#include "cuda/kernel_gradients.cuh"
#include "cuda/largest.cuh"
#include "cuda/launch.h"
#include "cuda/mirror.cuh"
#include "cuda/paired_gradients.cuh"
#include "cuda/paired_pass.cuh"
#include "cuda/product.cuh"
#include "cuda/record.cuh"
#include "cuda/reduce.cuh"
#include "cuda/residual.cuh"
#include "cuda/small_dense.cuh"
#include "cuda/trace_product.cuh"

namespace tld::gpu {
namespace {

constexpr int kReduceBytes = kParts * kThreads * sizeof(double);
// A batch is taken in parts whose workspace is about this large. That is enough to fill any GPU.
constexpr int64_t kBatchBytes = 32 << 20;
// So many tiles keep a GPU busy. With fewer, an update cuts its sum into slices, of at least so many runs.
constexpr int64_t kEnoughTiles = 128, kLeastRuns = 4;

template <class Arguments>
void launch(void (*kernel)(Arguments), int64_t blocks, int shared_bytes, void* stream, const Arguments& arguments) {
  if (blocks > INT32_MAX) throw std::runtime_error("The batch needs more than 2^31 blocks. Pass it in parts.");
  start_kernel(kernel, static_cast<unsigned>(blocks), kThreads, shared_bytes, stream, arguments);
}

View transposed(View view) {
  std::swap(view.row_stride, view.col_stride);
  return view;
}

// Hands out a workspace in aligned pieces. Without a workspace it only measures.
struct Pieces {
  void* workspace;
  int64_t bytes = 0;

  template <class T>
  T* take(int64_t count) {
    const int64_t offset = divide_up(bytes, 256) * 256;
    bytes = offset + count * sizeof(T);
    return workspace ? reinterpret_cast<T*>(static_cast<char*>(workspace) + offset) : nullptr;
  }
};

template <bool kBFloat16, class Job>
void launch_tiles(const Job& job, int64_t batch, void* stream) {
  const int64_t blocks = batch * job.schedule.tiles();
  const int architecture = architecture_of(record_kernel);
  if (architecture < 80) return launch(product_kernel<Job, false, true>, blocks, kTuringBytes, stream, job);
  launch(product_kernel<Job, kBFloat16, false>, blocks, architecture == 90 ? kHopperBytes : kProductBytes, stream, job);
}

// What converting a batch needs, besides its operand.
struct Scratch : Pieces {
  int64_t padded, patches;
  double *parts, *largest, *guesses;

  Scratch(int64_t batch, int64_t side, void* workspace)
      : Pieces{workspace}, padded(side), patches(triangle_count(side / kPatch)) {
    parts = take<double>(batch * 4 * patches);
    largest = take<double>(batch * patches);
    guesses = take<double>(batch);
  }
};

void convert(const Product& job, const View& view, const Operand& out, const Scratch& scratch, void* stream) {
  const bool is_bfloat16 = job.precision == Precision::kBFloat16;
  // Bfloat16 has float32's range, so a rough scale will do where no bound reads it.
  const double slack = is_bfloat16 && job.only_square ? 1 << 20 : 1;
  double* other_scale = job.b.data ? nullptr : job.sums + kScaleB;
  Convert work{view,          job.n,           scratch.padded,  scratch.patches, out,
               scratch.parts, scratch.largest, scratch.guesses, other_scale,     slack};
  const auto kernel = is_bfloat16 ? convert_kernel<true> : convert_kernel<false>;
  launch(guess_scale_kernel, job.batch, kReduceBytes, stream, work);
  launch(kernel, job.batch * scratch.patches, kPatchBytes, stream, work);
  launch(settle_scale_kernel, job.batch, kReduceBytes, stream, work);
  work.is_second_pass = true;
  launch(kernel, job.batch * scratch.patches, kPatchBytes, stream, work);
}

// Where everything lies in a product's workspace.
struct Layout : Scratch {
  int64_t tiles;
  Operand left, right;

  Layout(const Product& job, void* workspace) : Scratch(job.batch, divide_up(job.n, kTile) * kTile, workspace) {
    tiles = triangle_count(padded / kTile);
    // Float32 is run as split float16, which has 22 bits.
    const bool split = job.split || job.precision == Precision::kFloat32;
    const int64_t plane = job.batch * padded * padded;
    const auto operand = [&](Sum scale) {
      return Operand{take<uint16_t>(plane), split ? take<uint16_t>(plane) : nullptr, take<float>(plane),
                     take<double>(job.batch * padded), workspace ? job.sums + scale : nullptr};
    };
    left = operand(kScaleA);
    right = job.b.data ? operand(kScaleB) : left;
  }
};

template <bool kBFloat16>
void launch_in(const Product& job, const Layout& layout, void* stream) {
  const auto add_up = [&](int64_t count, int quantities, Sum first) {
    if (job.only_square) return;
    launch(reduce_kernel<false>, job.batch * quantities, kReduceBytes, stream,
           Reduce{layout.parts, count, quantities, job.sums + first, kSums});
  };
  if (job.b.data) convert(job, job.b, layout.right, layout, stream);
  convert(job, job.a, layout.left, layout, stream);
  add_up(layout.patches, 4, kTrace);
  if (!job.multiply) return;
  const Operand &left = layout.left, &right = layout.right;
  const Planes planes{left.head, left.tail, right.head, right.tail, layout.padded, layout.padded * layout.padded,
                      job.n};
  const Schedule schedule{layout.padded / kTile, layout.padded / kTile, true};
  launch_tiles<kBFloat16>(Multiply{planes, schedule, job, left, right, layout.parts}, job.batch, stream);
  add_up(layout.tiles, 2, kCross);
}

struct UpdateLayout : Pieces {
  Schedule schedule;
  int64_t slices, stride;
  float* sliced;
  uint16_t* planes[2][2];  // the head and tail of A, and of B
  double *scales, *parts;

  UpdateLayout(const Gemm& job, void* workspace) : Pieces{workspace} {
    schedule = {divide_up(job.m, kTile), divide_up(job.n, kTile), job.lower && job.m == job.n};
    const int64_t runs = divide_up(job.k, kRun), wanted = smaller(kEnoughTiles / schedule.tiles(), runs / kLeastRuns);
    slices = wanted > 1 ? wanted : 1;
    stride = divide_up(runs, slices) * slices * kRun;
    sliced = take<float>(slices > 1 ? slices * job.m * job.n : 0);
    for (int plane = 0; plane < 4; ++plane) {
      planes[plane / 2][plane % 2] = take<uint16_t>((plane < 2 ? schedule.down : schedule.across) * kTile * stride);
    }
    scales = take<double>(2);
    parts = take<double>(schedule.tiles() + (schedule.down + schedule.across) * runs);
  }
};

Applying plan_apply(const Apply& job, void* workspace) {
  const int64_t down = divide_up(job.m, kPatch);
  return {job, down, down + (job.lower ? 0 : divide_up(job.n, kPatch)), static_cast<double*>(workspace)};
}

// The part of a batch that starts at this item.
Product part_of(Product job, int64_t first) {
  const int64_t left = job.batch - first;
  job.batch = 1;
  job.batch = smaller(left, divide_up(kBatchBytes, Layout(job, nullptr).bytes));
  for (View* view : {&job.a, &job.b}) {
    if (view->data) view->data = static_cast<char*>(view->data) + first * view->item_stride * view->entry_bytes();
  }
  if (job.out) job.out = static_cast<float*>(job.out) + first * job.n * job.n;
  if (job.sums) job.sums += first * kSums;
  return job;
}

template <class Job>
SmallWork<Job> plan_small(const Job& job, int64_t count, int64_t size, void* workspace = nullptr) {
  const int64_t groups = smaller(smaller(count, 1024), divide_up(kBatchBytes, size * sizeof(double)));
  return {job, groups, size, static_cast<double*>(workspace)};
}

template <class Job>
int64_t bytes_of(const SmallWork<Job>& work) {
  return work.groups * work.size * sizeof(double);
}

}  // namespace

int64_t product_workspace(const Product& product) { return Layout(part_of(product, 0), nullptr).bytes; }

void launch_product(const Product& product, void* workspace, void* stream) {
  if (product.precision == Precision::kFloat64) {
    throw std::runtime_error("There is no float64 kernel. Import torch_tracelogdet, which then uses torch's product.");
  }
  if (product.precision == Precision::kBFloat16 && architecture_of(record_kernel) < 80) {
    throw std::runtime_error("Code for sm_75 has no bfloat16. Use float16, or build for this GPU.");
  }
  for (int64_t first = 0; first < product.batch;) {
    const Product part = part_of(product, first);
    (part.precision == Precision::kBFloat16 ? launch_in<true> : launch_in<false>)(part, Layout(part, workspace),
                                                                                  stream);
    first += part.batch;
  }
}

int64_t converted_side(int64_t n) { return divide_up(n, kPatch) * kPatch; }

int64_t convert_workspace(const Product& job) { return Scratch(job.batch, converted_side(job.n), nullptr).bytes; }

void launch_convert(const Product& job, const Operand& out, void* workspace, void* stream) {
  convert(job, job.a, out, Scratch(job.batch, converted_side(job.n), workspace), stream);
}

void launch_finish_band(const Band& band, void* stream) {
  launch(finish_band_kernel, band.batch * patches_in(band), kPatchBytes, stream, band);
}

int64_t trace_product_workspace(int64_t batch, int64_t n) {
  return batch * divide_up(n, kPatch) * divide_up(n, kPatch) * sizeof(double);
}

void launch_trace_product(View a, View b, int64_t batch, int64_t n, double* out, void* workspace, void* stream) {
  const int64_t side = divide_up(n, kPatch);
  double* parts = static_cast<double*>(workspace);
  const int bytes = a.entry_bytes() == b.entry_bytes() ? a.entry_bytes() : 0;
  const auto kernel = bytes == 2   ? trace_product_kernel<2>
                      : bytes == 4 ? trace_product_kernel<4>
                                   : trace_product_kernel<0>;
  launch(kernel, batch * side * side, kPatchBytes, stream, TraceProduct{a, b, n, side, parts});
  launch(reduce_kernel<false>, batch, kReduceBytes, stream, Reduce{parts, side * side, 1, out, 1});
}

void launch_record(const double* sums, int64_t batch, int64_t power, int64_t order, double* units, double* traces,
                   void* stream) {
  launch(record_kernel, divide_up(batch, kThreads), 0, stream, Record{sums, batch, power, order, units, traces});
}

int64_t inspect_workspace(int64_t batch, int64_t n) {
  return kParts * batch * triangle_count(divide_up(n, kPatch)) * sizeof(double);
}

void launch_inspect(View a, int64_t batch, int64_t n, double* findings, void* workspace, void* stream) {
  const Inspect job{a, n, triangle_count(divide_up(n, kPatch)), findings, static_cast<double*>(workspace)};
  launch(inspect_diagonal_kernel, batch, kReduceBytes, stream, job);
  launch(inspect_kernel, batch * job.patches, kPatchBytes, stream, job);
  launch(inspect_total_kernel, batch, kReduceBytes, stream, job);
}

int64_t update_workspace(const Gemm& job) { return job.source.data ? 1 : UpdateLayout(job, nullptr).bytes; }

void launch_update(const Gemm& job, double* square, void* workspace, void* stream) {
  if (job.source.data)
    return launch(residual_kernel, divide_up(job.m, kPatch) * divide_up(job.n, kPatch), kPatchBytes, stream, job);
  if (job.c.is_double || job.k == 0)
    throw std::runtime_error("Tensor cores take a float32 result, and at least one term.");
  const UpdateLayout layout(job, workspace);
  for (int side = 0; side < 2; ++side) {
    const Matrix a{side ? job.b : job.a, 0, side ? job.n : job.m, job.k};
    const Largest largest{a, layout.parts};
    launch(largest_kernel, largest.blocks(), kReduceBytes, stream, largest);
    launch(reduce_kernel<true>, 1, kReduceBytes, stream,
           Reduce{layout.parts, largest.blocks(), 1, layout.scales + side, 1});
    const int64_t patches = divide_up(a.rows, kTile) * (kTile / kPatch) * (layout.stride / kPatch);
    launch(split_kernel, patches, kPatchBytes, stream,
           Split{a, layout.stride, layout.planes[side][0], layout.planes[side][1], layout.scales + side});
  }
  const int64_t slices = square ? 1 : layout.slices, terms = layout.stride / slices;
  const Planes planes{
      layout.planes[0][0], layout.planes[0][1], layout.planes[1][0], layout.planes[1][1], layout.stride, terms, terms};
  launch_tiles<false>(Update{planes, layout.schedule, job, layout.scales, square ? layout.parts : nullptr,
                             slices > 1 ? layout.sliced : nullptr},
                      slices, stream);
  if (slices > 1)
    launch(add_slices_kernel, divide_up(job.m * job.n, kThreads), 0, stream, AddingSlices{job, layout.sliced, slices});
  if (square)
    launch(reduce_kernel<false>, 1, kReduceBytes, stream, Reduce{layout.parts, layout.schedule.tiles(), 1, square, 1});
}

int64_t apply_workspace(const Apply& job) {
  return kSegments * plan_apply(job, nullptr).strips * kPatch * job.count * sizeof(double);
}

void launch_apply(const Apply& job, void* workspace, void* stream) {
  const Applying work = plan_apply(job, workspace);
  const int64_t blocks = work.strips * kSegments;
  static_assert(2 * (kApplyBytes<8> + 1024) <= 100 * 1024, "two blocks must fit an SM of sm_86, sm_89 and sm_120");
  if (job.count <= 4 * kPatchRows) {
    launch(apply_kernel<4>, blocks, kApplyBytes<4>, stream, work);
  } else {
    launch(apply_kernel<8>, blocks * divide_up(job.count, 8 * kPatchRows), kApplyBytes<8>, stream, work);
  }
  launch(apply_total_kernel, divide_up(work.strips * kPatch * job.count, kThreads), 0, stream, work);
}

void launch_mirror(View a, int64_t n, double gain, void* stream) {
  launch(mirror_kernel, triangle_count(divide_up(n, kPatch)), kPatchBytes, stream, Mirror{a, n, gain});
}

void launch_kernel_tiles(const KernelTiles& job, void* stream) {
  launch(kernel_tiles_kernel, divide_up(job.batch * job.rows * job.cols, kThreads), 0, stream, job);
}

namespace {

// So many blocks keep a GPU busy, and leave little of it idle at the end.
constexpr int64_t kEnoughBlocks = 2048;

// Cuts the columns into segments, where the rows alone would not fill a GPU.
struct GradientLayout : Pieces {
  int64_t segments, blocks, coordinates;
  double *parts, *of_points;

  GradientLayout(const KernelTiles& job, void* workspace) : Pieces{workspace} {
    const int64_t bands = job.batch * divide_up(job.rows, kThreads);
    coordinates = job.batch * job.rows * job.table.dimensions;
    segments = smaller(divide_up(job.cols, kPatch),
                       divide_up(kEnoughBlocks, bands * divide_up(job.table.dimensions, kMostDimensions)));
    blocks = bands * segments;
    parts = take<double>(blocks * job.table.size());
    of_points = take<double>(segments * coordinates);
  }
};

KernelTiles turned(const KernelTiles& job) {
  return {job.table, job.right, job.left, job.batch, job.cols, job.rows, transposed(job.tiles)};
}

// Adds the gradients by the left points, if they are wanted. Writes those by the table, if they are.
template <bool kLowRank>
void launch_gradients(Differentiating work, double* of_points, double* of_table, void* workspace, void* stream) {
  const KernelTable& table = work.job.table;
  const GradientLayout layout(work.job, workspace);
  work.segments = layout.segments, work.parts = layout.parts, work.of_points = of_points ? layout.of_points : nullptr;
  const auto kernel = table.dimensions <= kFewDimensions ? gradients_kernel<kLowRank, kFewDimensions>
                                                         : gradients_kernel<kLowRank, kMostDimensions>;
  launch(kernel, layout.blocks * divide_up(table.dimensions, kMostDimensions), kLowRank ? kGradientBytes : kReduceBytes,
         stream, work);
  if (of_points) {
    launch(add_segments_kernel<double>, divide_up(layout.coordinates, kThreads), 0, stream,
           AddingSegments{layout.of_points, layout.segments, layout.coordinates, of_points});
  }
  if (!of_table) return;
  launch(reduce_kernel<false>, table.size(), kReduceBytes, stream, Reduce{layout.parts, layout.blocks, 1, of_table, 1});
}

KernelTiles whole_of(const FusedGradients& job) { return {job.table, job.points, job.points, 1, job.n, job.n, {}}; }

int64_t copy_size(int64_t rows, int64_t cols) { return ByColumns{nullptr, rows, cols, nullptr}.size(); }

// The copy takes the start of the workspace, and moves that on.
ByColumns by_columns(const double* source, int64_t rows, int64_t cols, void** workspace, void* stream) {
  const ByColumns job{source, rows, cols, static_cast<double*>(*workspace)};
  launch(by_columns_kernel, divide_up(rows * cols, kThreads), 0, stream, job);
  *workspace = job.copy + job.size();
  return job;
}

// Enough segments of the columns to fill a GPU, where the rows alone would not.
int64_t pass_segments(const FusedPass& job) {
  return smaller(divide_up(job.cols, 8 * kPatch), divide_up(kEnoughBlocks / 2, divide_up(job.rows, kThreads)));
}

template <class Real>
void launch_pass(const Passing& work, void* stream) {
  const int64_t blocks = divide_up(work.job.rows, kThreads) * work.segments, count = work.job.count;
  if (count <= 16) {
    launch(fused_pass_kernel<Real, 16>, blocks, kPassBytes<Real, 16>, stream, work);
  } else {
    launch(fused_pass_kernel<Real, 48>, blocks * divide_up(count, 48), kPassBytes<Real, 48>, stream, work);
  }
  const int64_t size = work.job.rows * count;
  launch(add_segments_kernel<Real>, divide_up(size, kThreads), 0, stream,
         AddingSegments{work.parts, work.segments, size, work.job.out});
}

}  // namespace

int64_t tile_gradients_workspace(const KernelTiles& job) {
  return std::max(GradientLayout(job, nullptr).bytes, GradientLayout(turned(job), nullptr).bytes);
}

void launch_tile_gradients(const KernelTiles& job, const KernelGradients& out, void* workspace, void* stream) {
  launch_gradients<false>({job}, out.of_left, out.of_table, workspace, stream);
  if (out.of_right) launch_gradients<false>({turned(job)}, out.of_right, nullptr, workspace, stream);
}

int64_t fused_pass_workspace(const FusedPass& job) {
  return copy_size(job.rows, job.table.dimensions) * sizeof(double) +
         pass_segments(job) * job.rows * job.count * (job.is_double ? 8 : 4);
}

void launch_fused_pass(const FusedPass& job, void* workspace, void* stream) {
  const ByColumns left = by_columns(job.left, job.rows, job.table.dimensions, &workspace, stream);
  Passing work{job, left, pass_segments(job), workspace};
  if (!job.right) work.job.right = job.left;
  job.is_double ? launch_pass<double>(work, stream) : launch_pass<float>(work, stream);
}

int64_t fused_gradients_workspace(const FusedGradients& job) {
  return copy_size(job.n, job.table.dimensions + 2 * job.rank) * sizeof(double) +
         GradientLayout(whole_of(job), nullptr).bytes;
}

void launch_fused_gradients(const FusedGradients& job, void* workspace, void* stream) {
  const ByColumns points = by_columns(job.points, job.n, job.table.dimensions, &workspace, stream);
  const ByColumns left = by_columns(job.left, job.n, job.rank, &workspace, stream);
  const ByColumns right = by_columns(job.right, job.n, job.rank, &workspace, stream);
  launch_gradients<true>({whole_of(job), points, left, right}, job.of_points, job.of_table, workspace, stream);
}

static_assert(kPairedBand == kThreads, "a block takes one band of the points");

void launch_paired_pass(const PairedPass& job, void* stream) {
  const int smoothness = job.points.smoothness;
  const auto kernel = smoothness == 0   ? paired_pass_kernel<0>
                      : smoothness == 1 ? paired_pass_kernel<1>
                      : smoothness == 3 ? paired_pass_kernel<3>
                                        : paired_pass_kernel<5>;
  launch(kernel, job.points.n / kThreads * job.chunks * job.segments, kPowersBytes, stream, job);
}

void launch_paired_gradients(const PairedGradients& job, void* stream) {
  const int smoothness = job.points.smoothness;
  const auto kernel = smoothness == 0   ? paired_gradients_kernel<0>
                      : smoothness == 1 ? paired_gradients_kernel<1>
                      : smoothness == 3 ? paired_gradients_kernel<3>
                                        : paired_gradients_kernel<5>;
  const int64_t chunks = divide_up(job.points.dimensions, kPairedDimensions);
  launch(kernel, job.points.n / kThreads * job.segments * chunks, kPowersBytes, stream, job);
}

int64_t condition_workspace(const Condition& job) {
  return job.factor.blocks * job.factor.width * job.factor.width * sizeof(double);
}

void launch_condition(const Condition& job, int64_t n, void* workspace, void* stream) {
  launch(condition_kernel, job.factor.blocks, kConditionBytes, stream,
         Conditioning{job, n, static_cast<double*>(workspace)});
}

void launch_factor_product(const FactorProduct& job, int64_t n, void* stream) {
  if (job.transposed) {
    launch(gather_kernel, job.factor.blocks * divide_up(job.count, kGathered), 0, stream, Multiplying{job, n});
  } else {
    launch(scatter_kernel, divide_up(n * job.count, kThreads), 0, stream, Multiplying{job, n});
  }
}

void launch_add_gram(const BlockFactor& factor, View out, int64_t n, double gain, void* stream) {
  launch(add_gram_kernel, n, 0, stream, AddingGram{factor, out, gain});
}

int64_t block_likelihood_workspace(const BlockLikelihood& job) {
  return bytes_of(plan_small(job, job.blocks, likelihood_size(job)));
}

void launch_block_likelihood(const BlockLikelihood& job, void* workspace, void* stream) {
  const auto work = plan_small(job, job.blocks, likelihood_size(job), workspace);
  launch(block_likelihood_kernel, work.groups, kSmallBytes, stream, work);
}

int64_t condition_points_workspace(const LocalConditioning& job) {
  return bytes_of(plan_small(job, job.count, conditioning_size(job)));
}

void launch_condition_points(const LocalConditioning& job, void* workspace, void* stream) {
  const auto work = plan_small(job, job.count, conditioning_size(job), workspace);
  launch(condition_points_kernel, work.groups, kSmallBytes, stream, work);
}

int64_t small_dense_workspace(const SmallDense& job) { return bytes_of(plan_small(job, job.batch, dense_size(job))); }

void launch_small_dense(const SmallDense& job, void* workspace, void* stream) {
  const auto work = plan_small(job, job.batch, dense_size(job), workspace);
  launch(small_dense_kernel, work.groups, kSmallBytes, stream, work);
}

int float64_cost(int device) { return float64_cost_of(device); }
std::pair<int, int> cuda_versions() { return runtime_and_driver(); }

std::vector<int> architectures() {
#ifdef __CUDA_ARCH_LIST__
  return {__CUDA_ARCH_LIST__};
#else
  return {};
#endif
}

}  // namespace tld::gpu

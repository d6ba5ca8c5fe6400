#include <stdexcept>

#include "cuda/largest.cuh"
#include "cuda/launch.h"
#include "cuda/product.cuh"
#include "cuda/record.cuh"
#include "cuda/reduce.cuh"
#include "cuda/trace_product.cuh"

namespace tld::gpu {
namespace {

constexpr int kReduceBytes = kThreads * sizeof(double);

template <class Arguments>
void launch(void (*kernel)(Arguments), int64_t blocks, int shared_bytes, void* stream, const Arguments& arguments) {
  if (blocks > INT32_MAX) throw std::runtime_error("The batch needs more than 2^31 blocks. Pass it in parts.");
  start_kernel(kernel, static_cast<unsigned>(blocks), kThreads, shared_bytes, stream, arguments);
}

View transposed(const View& view) {
  return {view.data, view.is_double, view.item_stride, view.col_stride, view.row_stride};
}

bool runs_along_rows(const View& view) { return view.col_stride <= view.row_stride; }

// A product reads only symmetric parts, so it may take each operand the way round that is faster.
View oriented(const View& view) { return runs_along_rows(view) ? view : transposed(view); }

// Where everything lies in a product's workspace. Without a workspace it only measures.
struct Layout {
  int64_t padded, bands, patches, tiles, bytes = 0;
  Operand left, right;
  double* parts;

  Layout(const Product& job, void* workspace) {
    padded = divide_up(job.n, kTile) * kTile;
    bands = divide_up(job.n, kLargestRows);
    patches = triangle_count(padded / kPatch);
    tiles = triangle_count(padded / kTile);
    const auto take = [&](int64_t size) {
      const int64_t offset = bytes;
      bytes = divide_up(offset, 256) * 256 + size;
      return workspace ? static_cast<void*>(static_cast<char*>(workspace) + (bytes - size)) : nullptr;
    };
    // Float32 is run as split float16, which has 22 bits.
    const bool split = job.split || job.precision == Precision::kFloat32;
    const int64_t plane = job.batch * padded * padded * sizeof(uint16_t);
    const auto operand = [&](Sum scale) {
      return Operand{static_cast<uint16_t*>(take(plane)), static_cast<uint16_t*>(split ? take(plane) : nullptr),
                     static_cast<double*>(take(job.batch * padded * sizeof(double))),
                     workspace ? job.sums + scale : nullptr};
    };
    left = operand(kScaleA);
    right = job.b.data ? operand(kScaleB) : left;
    parts = static_cast<double*>(take(job.batch * (bands > 4 * patches ? bands : 4 * patches) * sizeof(double)));
  }
};

template <bool kBFloat16>
void launch_in(Product job, const Layout& layout, void* stream) {
  job.a = oriented(job.a), job.b = oriented(job.b);
  const auto scale = [&](Sum slot) {
    launch(reduce_kernel<true>, job.batch, kReduceBytes, stream,
           Reduce{layout.parts, layout.bands, 1, job.sums + slot, kSums});
  };
  const auto convert = [&](const View& view, const Operand& operand, Sum slot) {
    launch(largest_kernel, job.batch * layout.bands, kReduceBytes, stream,
           Largest{view, job.n, layout.bands, layout.parts});
    scale(slot);
    if (!job.b.data) scale(kScaleB);
    launch(convert_kernel<kBFloat16>, job.batch * layout.patches, kPatchBytes, stream,
           Convert{view, job.n, layout.padded, layout.patches, operand, layout.parts});
  };
  const auto add_up = [&](int64_t count, int quantities, Sum first) {
    launch(reduce_kernel<false>, job.batch * quantities, kReduceBytes, stream,
           Reduce{layout.parts, count, quantities, job.sums + first, kSums});
  };
  if (job.b.data) convert(job.b, layout.right, kScaleB);
  convert(job.a, layout.left, kScaleA);
  add_up(layout.patches, 4, kTrace);
  if (!job.multiply) return;
  launch(product_kernel<kBFloat16>, job.batch * layout.tiles, kProductBytes, stream,
         Multiply{job, layout.left, layout.right, layout.padded, layout.tiles, layout.parts});
  add_up(layout.tiles, 2, kCross);
}

}  // namespace

int64_t product_workspace(const Product& product) { return Layout(product, nullptr).bytes; }

void launch_product(const Product& product, void* workspace, void* stream) {
  if (product.precision == Precision::kFloat64) {
    throw std::runtime_error("There is no float64 kernel. Import torch_tracelogdet, which then uses torch's product.");
  }
  const Layout layout(product, workspace);
  (product.precision == Precision::kBFloat16 ? launch_in<true> : launch_in<false>)(product, layout, stream);
}

int64_t trace_product_workspace(int64_t batch, int64_t n) {
  return batch * divide_up(n, kPatch) * divide_up(n, kPatch) * sizeof(double);
}

void launch_trace_product(View a, View b, int64_t batch, int64_t n, double* out, void* workspace, void* stream) {
  const int64_t side = divide_up(n, kPatch);
  double* parts = static_cast<double*>(workspace);
  const bool turn = runs_along_rows(a) == runs_along_rows(b);
  launch(trace_product_kernel, batch * side * side, kPatchBytes, stream,
         TraceProduct{oriented(a), oriented(b), turn, n, side, parts});
  launch(reduce_kernel<false>, batch, kReduceBytes, stream, Reduce{parts, side * side, 1, out, 1});
}

void launch_record(const double* sums, int64_t batch, int64_t power, int64_t order, double* units, double* traces,
                   void* stream) {
  launch(record_kernel, divide_up(batch, kThreads), 0, stream, Record{sums, batch, power, order, units, traces});
}

std::vector<int> architectures() {
#ifdef __CUDA_ARCH_LIST__
  return {__CUDA_ARCH_LIST__};
#else
  return {};
#endif
}

}  // namespace tld::gpu

// Runs csrc/cuda/launch.cu on NumPy arrays of shape (batch, n, n), through the model in machine.h.
#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <memory>

#include "cuda/launch.h"
#include "cuda/schedule.cuh"
#include "machine.h"

namespace py = pybind11;
using namespace tld;

namespace {

// NumPy has no bfloat16, so that comes as 16-bit integers.
View view_of(const py::array& a) {
  const auto size = a.itemsize();
  const bool is_integer = a.dtype().kind() != 'f';
  return {const_cast<void*>(a.data()), size == 8,  a.strides(0) / size,     a.strides(1) / size,
          a.strides(2) / size,         is_integer, size == 2 && !is_integer};
}

// Of exactly the size asked for, and poisoned.
std::shared_ptr<void> workspace(int64_t bytes) {
  void* memory = nullptr;
  if (posix_memalign(&memory, 256, bytes)) throw std::bad_alloc();
  return {memset(memory, 0xff, bytes), free};
}

template <class T>
py::array_t<T> poisoned(std::vector<py::ssize_t> shape) {
  py::array_t<T> out(shape);
  memset(out.mutable_data(), 0xff, out.nbytes());
  return out;
}

Precision parse(const std::string& name) {
  return name == "float16" ? Precision::kFloat16 : name == "bfloat16" ? Precision::kBFloat16 : Precision::kFloat32;
}

py::tuple product(py::array a, std::optional<py::array> b, std::string precision, bool split, double alpha, double beta,
                  bool store, bool normalise, bool only_square) {
  const py::ssize_t batch = a.shape(0), n = a.shape(1);
  auto out = poisoned<float>({batch, store ? n : 0, store ? n : 0});
  auto sums = poisoned<double>({batch, kSums});
  const Product job{view_of(a),
                    b ? view_of(*b) : View{},
                    batch,
                    n,
                    parse(precision),
                    split,
                    true,
                    normalise,
                    alpha,
                    beta,
                    store ? out.mutable_data() : nullptr,
                    sums.mutable_data(),
                    only_square};
  gpu::launch_product(job, workspace(gpu::product_workspace(job)).get(), nullptr);
  return py::make_tuple(out, sums);
}

py::tuple convert(py::array a, std::string precision) {
  const py::ssize_t batch = a.shape(0), side = gpu::converted_side(a.shape(1));
  auto head = poisoned<uint16_t>({batch, side, side});
  auto entries = poisoned<float>({batch, side, side});
  auto diagonal = poisoned<double>({batch, side}), sums = poisoned<double>({batch, kSums});
  const Product job{view_of(a), View{}, batch, a.shape(1), parse(precision),    false, false,
                    false,      0,      1,     nullptr,    sums.mutable_data(), true};
  gpu::launch_convert(job, {head.mutable_data(), nullptr, entries.mutable_data(), diagonal.mutable_data(), job.sums},
                      workspace(gpu::convert_workspace(job)).get(), nullptr);
  return py::make_tuple(head, entries, diagonal, sums);
}

void finish_band(py::array_t<float> out, py::array_t<float> band, py::array_t<float> entries,
                 py::array_t<double> diagonal, py::array_t<double> sums) {
  const gpu::Operand a{nullptr, nullptr, entries.mutable_data(), diagonal.mutable_data(), sums.mutable_data()};
  gpu::launch_finish_band({a, out.shape(0), out.shape(1), entries.shape(1), band.shape(2) - band.shape(1),
                           band.shape(2), band.mutable_data(), out.mutable_data()},
                          nullptr);
}

py::array trace_product(py::array a, py::array b) {
  const py::ssize_t batch = a.shape(0), n = a.shape(1);
  auto out = poisoned<double>({batch});
  gpu::launch_trace_product(view_of(a), view_of(b), batch, n, out.mutable_data(),
                            workspace(gpu::trace_product_workspace(batch, n)).get(), nullptr);
  return out;
}

View matrix_of(const py::array& a) {
  return {const_cast<void*>(a.data()), a.itemsize() == 8, 0, a.strides(0) / a.itemsize(), a.strides(1) / a.itemsize()};
}

py::array inspect(py::array a) {
  const py::ssize_t batch = a.shape(0), n = a.shape(1);
  auto findings = poisoned<double>({batch, kFindings});
  gpu::launch_inspect(view_of(a), batch, n, findings.mutable_data(), workspace(gpu::inspect_workspace(batch, n)).get(),
                      nullptr);
  return findings;
}

double update(py::array c, py::array a, py::array b, double alpha, bool lower, std::optional<py::array> source,
              double scale, bool mirrored) {
  const Gemm job{matrix_of(c), matrix_of(a), matrix_of(b), c.shape(0), c.shape(1),
                 a.shape(1),   alpha,        lower,        false,      source ? matrix_of(*source) : View{},
                 scale};
  double square = 0;
  gpu::launch_update(job, mirrored ? &square : nullptr, workspace(gpu::update_workspace(job)).get(), nullptr);
  return square;
}

void apply(py::array_t<double> out, py::array a, py::array_t<double> vectors, int64_t row, int64_t col) {
  const Apply job{matrix_of(a),
                  a.shape(0),
                  a.shape(1),
                  row == col,
                  vectors.data(row),
                  vectors.data(col),
                  out.mutable_data(row),
                  out.mutable_data(col),
                  out.shape(1)};
  gpu::launch_apply(job, workspace(gpu::apply_workspace(job)).get(), nullptr);
}

// The rest take contiguous arrays of the right dtypes, or None, and write into those that they are given.
using Maybe = std::optional<py::array>;

template <class T = double>
T* data_of(const Maybe& a) {
  return a ? static_cast<T*>(const_cast<void*>(a->data())) : nullptr;
}

KernelTable table_of(const py::array& table) {
  return {data_of(table), table.shape(0), table.shape(1) - kInverseLengthscales};
}

KernelTiles tiles_of(py::array tiles, py::array left, py::array right, py::array table) {
  return {table_of(table), data_of(left),  data_of(right), tiles.shape(0),
          tiles.shape(1),  tiles.shape(2), view_of(tiles)};
}

void kernel_tiles(py::array tiles, py::array left, py::array right, py::array table) {
  gpu::launch_kernel_tiles(tiles_of(tiles, left, right, table), nullptr);
}

void tile_gradients(py::array weights, py::array left, py::array right, py::array table, Maybe of_left, Maybe of_right,
                    py::array of_table) {
  const KernelTiles job = tiles_of(weights, left, right, table);
  gpu::launch_tile_gradients(job, {data_of(of_table), data_of(of_left), data_of(of_right)},
                             workspace(gpu::tile_gradients_workspace(job)).get(), nullptr);
}

void fused_pass(py::array left, Maybe right, py::array table, py::array vectors, py::array out) {
  const FusedPass job{table_of(table), data_of(left),      data_of(right),   left.shape(0),          vectors.shape(0),
                      vectors.data(),  out.mutable_data(), vectors.shape(1), vectors.itemsize() == 8};
  gpu::launch_fused_pass(job, workspace(gpu::fused_pass_workspace(job)).get(), nullptr);
}

void fused_gradients(py::array X, py::array table, py::array left, py::array right, Maybe of_points,
                     py::array of_table) {
  const FusedGradients job{table_of(table), data_of(X),    data_of(left),     data_of(right),
                           X.shape(0),      left.shape(1), data_of(of_table), data_of(of_points)};
  gpu::launch_fused_gradients(job, workspace(gpu::fused_gradients_workspace(job)).get(), nullptr);
}

PairedPoints paired_points(py::array points, int smoothness) {
  return {data_of<float>(points), points.shape(1), static_cast<int>(points.shape(0)), smoothness};
}

void paired_pass(py::array out, py::array points, int smoothness, py::array vectors, py::array offsets) {
  gpu::launch_paired_pass({paired_points(points, smoothness), data_of<float>(vectors), data_of<float>(offsets),
                           vectors.shape(0), out.shape(0), data_of(out)},
                          nullptr);
}

void paired_gradients(py::array out, py::array points, int smoothness, py::array factors, py::array norms,
                      bool by_points) {
  gpu::launch_paired_gradients({paired_points(points, smoothness), data_of<float>(factors), data_of<float>(norms),
                                static_cast<int>(factors.shape(1)), by_points, out.shape(0), data_of(out)},
                               nullptr);
}

BlockFactor factor_of(py::array index, py::array weights, py::array spans, Maybe plan = {}) {
  BlockFactor u{index.shape(0),   index.shape(1),          data_of<int64_t>(index),
                data_of(weights), data_of<int64_t>(spans), data_of<int64_t>(plan)};
  if (plan && plan->size() > u.blocks) u.by_row = u.starts + u.blocks, u.row_starts = u.by_row + index.size();
  return u;
}

py::array condition(py::array weights, py::array index, py::array spans, py::array entries, py::array low_rank) {
  auto failed = poisoned<double>({index.shape(0)});
  const bool gathered = entries.ndim() == 3;
  const Condition job{factor_of(index, weights, spans),
                      gathered ? view_of(entries) : matrix_of(entries),
                      gathered,
                      matrix_of(low_rank),
                      low_rank.shape(1),
                      failed.mutable_data()};
  gpu::launch_condition(job, low_rank.shape(0), workspace(gpu::condition_workspace(job)).get(), nullptr);
  return failed;
}

void factor_product(py::array out, py::array index, py::array weights, py::array spans, py::array X, bool transposed,
                    py::array plan) {
  const FactorProduct job{factor_of(index, weights, spans, plan), matrix_of(out), matrix_of(X), X.shape(1), transposed};
  gpu::launch_factor_product(job, (transposed ? X : out).shape(0), nullptr);
}

void add_gram(py::array out, py::array index, py::array weights, py::array spans, double gain, py::array plan) {
  gpu::launch_add_gram(factor_of(index, weights, spans, plan), matrix_of(out), out.shape(0), gain, nullptr);
}

NoisyKernel kernel_of(py::array X, py::array table, py::array noise) {
  return {table_of(table), data_of(X), data_of(noise), X.shape(0)};
}

py::array zeros(std::vector<py::ssize_t> shape) { return py::module_::import("numpy").attr("zeros")(shape); }

py::tuple block_likelihood(py::array X, py::array table, py::array noise, py::array targets, py::array index,
                           int64_t neighbours, Maybe weights, bool points) {
  const py::ssize_t blocks = index.shape(0), width = index.shape(1), outputs = targets.shape(1);
  const py::array values = poisoned<double>({blocks, outputs});
  const py::array of_table = zeros({weights ? blocks : 0, table.shape(0), table.shape(1)});
  const py::array of_slots = zeros({weights ? blocks : 0, width, 1 + outputs + points * X.shape(1)});
  const BlockLikelihood job{kernel_of(X, table, noise),
                            data_of(targets),
                            outputs,
                            data_of<int64_t>(index),
                            blocks,
                            width,
                            neighbours,
                            data_of(values),
                            data_of(weights),
                            points,
                            data_of(of_table),
                            data_of(of_slots)};
  gpu::launch_block_likelihood(job, workspace(gpu::block_likelihood_workspace(job)).get(), nullptr);
  return py::make_tuple(values, of_table, of_slots);
}

py::array condition_points(py::array X, py::array table, py::array noise, py::array values, py::array fresh,
                           py::array along, py::array index) {
  const py::array out = poisoned<double>({index.shape(0), values.shape(1) + 1});
  const LocalConditioning job{
      kernel_of(X, table, noise), data_of(values), values.shape(1), along.shape(1), data_of(fresh), data_of(along),
      data_of<int64_t>(index),    index.shape(0),  index.shape(1),  data_of(out)};
  gpu::launch_condition_points(job, workspace(gpu::condition_points_workspace(job)).get(), nullptr);
  return out;
}

// The arrays that are read have the shape (batch, rows, columns). So have the slopes. An empty result is not wanted.
void small_dense(py::array a, int task, double roundoff, double tol, double jitter, double floor, Maybe floors,
                 Maybe vectors, double limit, Maybe prior_inverse, Maybe prior_record, double roundings, double offset,
                 std::vector<py::array> results) {
  const auto given = [](const Maybe& array) { return array ? view_of(*array) : View{}; };
  const auto wanted = [&](int place) { return results[place].size() ? results[place].mutable_data() : nullptr; };
  const SmallDense job{static_cast<Task>(task),
                       view_of(a),
                       a.shape(0),
                       a.shape(1),
                       roundoff,
                       given(floors),
                       floor,
                       tol,
                       jitter,
                       given(vectors),
                       vectors ? vectors->shape(1) : 1,
                       given(prior_inverse),
                       given(prior_record),
                       roundings,
                       offset,
                       wanted(4) ? limit : INFINITY,
                       View{wanted(0), results[0].itemsize() == 8},
                       static_cast<double*>(wanted(1)),
                       static_cast<double*>(wanted(2)),
                       wanted(3) ? view_of(results[3]) : View{},
                       static_cast<double*>(wanted(4)),
                       static_cast<int32_t*>(wanted(5))};
  gpu::launch_small_dense(job, workspace(gpu::small_dense_workspace(job)).get(), nullptr);
}

std::vector<std::pair<int64_t, int64_t>> tile_order(int64_t down, int64_t across, bool triangle) {
  const gpu::Schedule schedule{down, across, triangle};
  std::vector<std::pair<int64_t, int64_t>> order(schedule.tiles());
  for (size_t tile = 0; tile < order.size(); ++tile) schedule.place(tile, &order[tile].first, &order[tile].second);
  return order;
}

py::dict take_counts() {
  using namespace py::literals;
  const host::Counts c = std::exchange(host::counts, {});
  return py::dict("copies"_a = c.copies, "matrix_loads"_a = c.matrix_loads, "multiplies"_a = c.multiplies,
                  "pipeline_conflicts"_a = c.pipeline_conflicts, "pipeline_uncoalesced"_a = c.pipeline_uncoalesced,
                  "plain_conflicts"_a = c.plain_conflicts, "plain_uncoalesced"_a = c.plain_uncoalesced,
                  "shared_bytes"_a = c.shared_bytes, "launches"_a = c.launches);
}

}  // namespace

PYBIND11_MODULE(host_gpu, module) {
  module.def("product", product, py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(), py::arg(),
             py::arg("only_square") = false);
  module.def("convert", convert);
  module.def("finish_band", finish_band);
  module.def("trace_product", trace_product);
  module.def("record", [](py::array_t<double> sums, int power, py::array_t<double> units, py::array_t<double> traces) {
    gpu::launch_record(sums.data(), sums.shape(0), power, traces.shape(1), units.mutable_data(), traces.mutable_data(),
                       nullptr);
  });
  module.def("workspace_bytes", [](int64_t batch, int64_t n) {
    return gpu::product_workspace({View{}, View{}, batch, n, Precision::kFloat16});
  });
  module.def("inspect", inspect);
  module.def("update", update);
  module.def("apply", apply);
  module.def("mirror", [](py::array a, double gain) { gpu::launch_mirror(matrix_of(a), a.shape(0), gain, nullptr); });
  module.def("kernel_tiles", kernel_tiles);
  module.def("tile_gradients", tile_gradients);
  module.def("fused_pass", fused_pass);
  module.def("fused_gradients", fused_gradients);
  module.def("paired_pass", paired_pass);
  module.def("paired_gradients", paired_gradients);
  module.def("condition", condition);
  module.def("factor_product", factor_product);
  module.def("add_gram", add_gram);
  module.def("block_likelihood", block_likelihood);
  module.def("condition_points", condition_points);
  module.def("small_dense", small_dense);
  module.def("tile_order", tile_order);
  module.def("stop_counting", [] { host::settings.counting = false; });
  module.def("take_counts", take_counts);
  // The coarsest core is that of sm_75, and the finest that of sm_90. Each brings the rest of its architecture.
  module.def("configure", [](int block, int bits, int order) {
    host::settings = {{block, bits}, order, bits < 24 ? 75 : bits > 24 ? 90 : 80};
  });
  module.def("tensor_core_sum", [](bool bfloat16, std::vector<float> a, std::vector<float> b, float c) {
    return host::tensor_core_sum(host::settings.core, bfloat16, a.data(), b.data(), a.size(), c);
  });
  module.def("round_to_half",
             [](bool bfloat16, float x) { return host::from_half(bfloat16, host::to_half(bfloat16, x)); });
}

// Runs every CPU kernel, of every instruction set, against plain loops. Built with sanitizers and without torch.
#include <cstdio>
#include <cstdlib>
#include <random>
#include <set>
#include <vector>

#include "cpu/correlations.h"
#include "cpu/engine.h"
#include "cpu/point_tree.h"

namespace tld {
void run_tasks(int64_t count, void (*task)(const void*, int64_t), const void* context) {
  while (count > 0) task(context, --count);
}
int64_t thread_count() { return 2; }
}  // namespace tld

using namespace tld;
using Numbers = std::vector<double>;

static void expect(double found, double wanted, double allowed, const char* what, int n) {
  if (fabs(found - wanted) <= allowed) return;
  std::printf("%s at n = %d: found %.17g, wanted %.17g\n", what, n, found, wanted);
  std::exit(1);
}

static void check(const Kernels& kernels, int n) {
  std::mt19937 random(n);
  // Entries of 8 bits, which every precision holds exactly, and a diagonal that dominates.
  std::vector<float> narrow(n * n);
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j)
      narrow[i * n + j] = narrow[j * n + i] = i == j ? n : (int(random() % 256) - 128) / 128.0;
  }
  Numbers wide(narrow.begin(), narrow.end()), square(n * n);
  double norm = 0;
  for (double x : wide) norm += x * x;
  const auto times = [&](const double* matrix, const Numbers& v) {
    Numbers out(n);
    for (int i = 0; i < n * n; ++i) out[i / n] += matrix[i] * v[i % n];
    return out;
  };
  Numbers v(n);
  for (double& x : v) x = random() % 7 + 1;
  const Numbers once = times(wide.data(), v), twice = times(wide.data(), once);
  const auto expect_same = [&](const Numbers& found, const Numbers& wanted, double share, const char* what) {
    // An entry of a product can cancel, so errors are judged against the largest.
    double largest = 0;
    for (double x : wanted) largest = fmax(largest, fabs(x));
    for (int i = 0; i < n; ++i) expect(found[i], wanted[i], share * largest, what, n);
  };

  const View a{narrow.data(), false, 0, n, 1}, b{wide.data(), true, 0, 1, n};
  for (int variant = 0; variant < (n < 300 ? 8 : 0); ++variant) {
    const Precision precision = static_cast<Precision>(variant / 2);
    std::vector<float> out(n * n);
    double sums[kSums];
    kernels.product({a, variant % 2 ? b : View{}, 1, n, precision, variant == 5, true, false, 0, 1,
                     variant < 2 ? static_cast<void*>(square.data()) : out.data(), sums});
    if (variant >= 2) square.assign(out.begin(), out.end());
    expect_same(times(square.data(), v), twice, variant < 2 ? 1e-13 : 1e-6, "product");
    expect(sums[kNorm] * sums[kScaleA] * sums[kScaleA], norm, 1e-13 * norm, "norm", n);
  }
  if (n < 300) {
    std::vector<float> out(n * n);
    const double only_square[] = {0, 0, 1, 0};
    for (const Precision precision : {Precision::kFloat32, Precision::kBFloat16}) {
      kernels.symmetric_product({a, {}, nullptr, 0, 1, n, precision, out.data()});
      expect_same(times(Numbers(out.begin(), out.end()).data(), v), twice, 1e-6, "square");
      kernels.symmetric_product({a, {}, only_square, 3, 1, n, precision, out.data()});
      expect_same(times(Numbers(out.begin(), out.end()).data(), v), twice, 1e-6, "polynomial");
      kernels.symmetric_product({a, b, nullptr, 0, 1, n, precision, out.data()});
      for (float& x : out) x /= 2;
      expect_same(times(Numbers(out.begin(), out.end()).data(), v), twice, 1e-6, "anticommutator");
    }
  }
  if (n <= 256) {  // Bfloat16 holds the diagonal too.
    std::vector<uint16_t> halves(n * n);
    for (int i = 0; i < n * n; ++i) memcpy(&halves[i], reinterpret_cast<const char*>(&narrow[i]) + 2, 2);
    std::vector<float> out(n * n);
    double sums[kSums];
    kernels.product({{halves.data(), false, 0, n, 1, true},
                     {},
                     1,
                     n,
                     Precision::kBFloat16,
                     false,
                     true,
                     false,
                     0,
                     1,
                     out.data(),
                     sums});
    expect_same(times(Numbers(out.begin(), out.end()).data(), v), twice, 1e-6, "product of bfloat16");
  }
  const View transposed_a{narrow.data(), false, 0, 1, n};
  double trace, findings[kFindings], reports[kReports] = {};
  kernels.trace_product(a, b, 1, n, &trace);
  expect(trace, norm, 1e-13 * norm, "trace_product", n);
  for (const View other : {a, transposed_a}) {
    kernels.trace_product(transposed_a, other, 1, n, &trace);
    expect(trace, norm, 1e-13 * norm, "trace_product by columns", n);
  }
  kernels.inspect(a, 1, n, findings);
  expect(findings[kFrobenius] + findings[kAsymmetry], sqrt(norm), 1e-13 * norm, "inspect", n);
  Numbers applied(n), factor(n * n), scales(n), inverse(n * n);
  for (const int count : {8, 40}) {
    for (const View view : {a, b}) {
      Numbers vectors(n * count), out(n * count);
      for (int i = 0; i < n; ++i) vectors[(i + 1) * count - 1] = v[i];
      for (const bool lower : {true, false}) {
        kernels.apply({view, n, n, lower, vectors.data(), vectors.data(), out.data(), out.data(), count});
      }
      for (int i = 0; i < n; ++i) applied[i] = out[(i + 1) * count - 1] / 3;
      expect_same(applied, once, 1e-13, "apply");
    }
  }
  kernels.factor({a, 1, n, Stage::kInverse, 0, factor.data(), scales.data(), {inverse.data(), true, 0, n, 1}, reports});
  expect_same(times(inverse.data(), once), v, 1e-12, "factor");
  std::vector<float> rough(n * n);
  kernels.factor(
      {a, 1, n, Stage::kFloat32Inverse, 0, factor.data(), scales.data(), {rough.data(), false, 0, n, 1}, reports});
  expect_same(times(Numbers(rough.begin(), rough.end()).data(), once), v, 1e-5, "float32 inverse");
  for (const bool in_place : {true, false}) {
    std::vector<float> triangle(n * n);
    double mixed[kReports] = {};
    kernels.factor_mixed({a,
                          1,
                          n,
                          Stage::kFactor,
                          0,
                          in_place ? rough.data() : triangle.data(),
                          scales.data(),
                          {rough.data(), false, 0, n, 1},
                          mixed,
                          0.9 * n * n});
    expect(mixed[kFailedAt], n < 4, 0, "giving up", n);
    if (n < 4) break;
    expect(mixed[kLogDet], reports[kLogDet], 1e-6 * n, "mixed factor", n);
    expect_same(times(Numbers(rough.begin(), rough.end()).data(), once), v, 1e-5, "mixed inverse");
  }
  if (n >= 300) return;

  // A A - A, then that plus A A in float32: each on one triangle, and mirrored.
  const View c{narrow.data(), false, 0, n, 1};
  kernels.gemm({c, b, b, n, n, n, 1, true, false, b, -1});
  kernels.gemm({c, b, b, n, n, n, 1, true, false});
  kernels.mirror(c, n, 0), kernels.mirror(c, n, 0.5);
  Numbers wanted(n);
  for (int i = 0; i < n; ++i) wanted[i] = 2 * twice[i] - once[i];
  expect_same(times(Numbers(narrow.begin(), narrow.end()).data(), v), wanted, 1e-6, "gemm");
}

// Blocks of `members` columns, each conditioned on all the rows before it, make U^T A U = I.
void check_factor(const Kernels& kernels, int n, int members, int count) {
  const int64_t blocks = (n + members - 1) / members, width = n + kMembers;
  std::vector<int64_t> index(blocks * width), spans, starts{0};
  for (int64_t block = 0; block < blocks; ++block) {
    const int64_t first = block * members, end = std::min<int64_t>(first + members, n);
    for (int64_t row = 0; row < end; ++row) index[block * width + n - first + row] = row;
    spans.insert(spans.end(), {n - first, n + end - first}), starts.push_back(end);
  }
  Numbers a(n * n), weights(blocks * width * kMembers), failed(blocks), ones(n * count, 1), whitened(n * count),
      solved(n * count), gram(n * n);
  for (int i = 0; i < n * n; ++i) a[i] = i / n == i % n ? 2 : 1;
  const BlockFactor u{blocks, width, index.data(), weights.data(), spans.data(), starts.data()};
  const auto view = [](Numbers& numbers, int stride) { return View{numbers.data(), true, 0, stride, 1}; };
  kernels.condition({u, view(a, n), false, view(ones, 0), 0, failed.data()});
  kernels.factor_product({u, view(whitened, count), view(ones, count), count, true});
  kernels.factor_product({u, view(solved, count), view(whitened, count), count, false});
  kernels.add_gram(u, view(gram, n), 1);
  expect(solved.back(), 1.0 / (n + 1), 1e-12, "sparse factor", n);
  expect(gram.back(), 1 - 1.0 / (n + 1), 1e-12, "sparse gram", n);
  expect(kernels.inverse_mass(u, ones.data(), n), 2 * n, 1e-10, "sparse inverse", n);
}

// Points on a line, in every dimension alike, under weights of 1.
void check_stationary(const Kernels& kernels, int rows, int cols, int d) {
  Numbers left(rows * d), right(cols * d), numbers(kInverseLengthscales + d, 1 / sqrt(d));
  Numbers of_table(kInverseLengthscales + d), of_left(rows * d), of_right(cols * d), ones(cols * 16, 1),
      sums(rows * 16);
  numbers[kSmoothnessOf] = 3, numbers[kScaleOf] = 2;
  for (int i = 0; i < rows * d; ++i) left[i] = i / d;
  for (int i = 0; i < cols * d; ++i) right[i] = 0.5 * (i / d);
  std::vector<float> tile(rows * cols), narrow_ones(std::max(rows, 16) * cols, 1), narrow(cols * 16);
  const KernelTable table{numbers.data(), 1, d};
  kernels.kernel_tiles({table, left.data(), right.data(), 1, rows, cols, {tile.data(), false, 0, cols, 1}});
  kernels.kernel_tile_gradients(
      {table, left.data(), right.data(), 1, rows, cols, {narrow_ones.data(), false, 0, 1, rows}},
      {of_table.data(), of_left.data(), of_right.data()});
  kernels.fused_pass({table, left.data(), right.data(), rows, cols, ones.data(), sums.data(), 16, true});
  long double plain = 0, squares = 0, last = 0;  // In float64, so long a sum would round more than the kernels do.
  for (int i = 0; i < rows * cols; ++i) {
    const double t = fabs(i / cols - 0.5 * (i % cols)), k = (1 + t) * exp(-t);
    if (t < 60) expect(tile[i], 2 * k, 2e-7, "kernel tile", cols);
    plain += k, squares += t * t * exp(-t), last += i / cols == rows - 1 ? 2 * k : 0;
  }
  expect(of_table[kScaleOf], plain, 1e-14 * plain, "kernel sum", cols);
  expect(of_table.back(), -2 * squares / sqrt(d), 1e-14 * squares, "kernel slope", cols);
  expect(sums.back(), last, 1e-12, "fused product", cols);

  // The same points with themselves.
  Numbers whole(cols * 16), moved(cols * d);
  kernels.fused_pass({table, right.data(), nullptr, cols, cols, ones.data(), whole.data(), 16, true});
  kernels.fused_pass({table, right.data(), nullptr, cols, cols, narrow_ones.data(), narrow.data(), 16, false});
  kernels.fused_gradients({table, right.data(), ones.data(), ones.data(), cols, 16, of_table.data(), moved.data()});
  plain = last = 0;
  for (int j = 0; j < cols; ++j) plain += whole[16 * j], last += 2 * (1 + 0.5 * j) * exp(-0.5 * j);
  expect(whole.back(), last, 1e-12, "fused pass", cols);
  expect(narrow.back(), last, 1e-5, "fused pass in float32", cols);
  expect(of_table[kScaleOf], 16 * plain, 16e-14 * plain, "fused gradient", cols);
}

// All the points coincide, so the matrix is I + 1 1^T, and its inverse is I - 1 1^T / (n + 1).
void check_small_systems(const Kernels& kernels, int n, int neighbours) {
  Numbers points(2 * n, 3), numbers{3, 1, 1, 1}, ones(n, 1), of_table(4), of_slots(4 * n), a(n * n), inverse(n * n);
  std::vector<int64_t> index(n);
  for (int i = 0; i < n; ++i) index[i] = i;
  for (int i = 0; i < n * n; ++i) a[i] = 1 + (i / n == i % n);
  const NoisyKernel kernel{{numbers.data(), 1, 2}, points.data(), ones.data(), n};
  const auto log_prob = [](double m) { return -(log(m + 1) + m / (m + 1)) / 2 - m * kLogRootTwoPi; };
  double value = 0, out[2], ends[3];
  kernels.block_likelihood({kernel, ones.data(), 1, index.data(), 1, n, neighbours, &value, ones.data(), true,
                            of_table.data(), of_slots.data()});
  expect(value, log_prob(n) - log_prob(neighbours), 1e-11, "block likelihood", n);
  expect(of_slots[4 * n - 3], -1.0 / (n + 1), 1e-12, "its gradient", n);
  kernels.condition_points({kernel, ones.data(), 1, 0, points.data(), ones.data(), index.data(), 1, n, out});
  expect(out[0] + out[1], 2.0 * n / (n + 1), 1e-12, "conditioning", n);
  int32_t declined = 0;
  SmallDense job{.task = Task::kLogdet,
                 .a = {a.data(), true, 0, n, 1},
                 .batch = 1,
                 .n = n,
                 .roundoff = 0x1p-53,
                 .tol = 0.01,
                 .count = 1,
                 .limit = 0.01,
                 .values = {ends, true},
                 .lowers = ends + 1,
                 .uppers = ends + 2,
                 .slopes = {inverse.data(), true, 0, n, 1},
                 .declined = &declined};
  kernels.small_dense(job);
  expect(ends[0], log(n + 1), 1e-12, "small log det", n);
  expect(inverse.back(), 1 - 1.0 / (n + 1), 1e-12, "small inverse", n);
  job.task = Task::kSolve, job.vectors = {ones.data(), true, 0, 0, 1}, job.solutions = points.data();
  kernels.small_dense(job);
  expect(points[n - 1] + declined, 1.0 / (n + 1), 1e-11, "small solve", n);
  Numbers forms(5), solutions(5 * n);
  kernels.inverse_forms({inverse.data(), {ones.data(), true, 0, 0, 1}, 1, 5, n, forms.data(), solutions.data()});
  expect(forms[0] + forms[4], 2.0 * n / (n + 1), 1e-11, "forms of an inverse factor", n);
  kernels.solve_slope({solutions.data(), solutions.data(), 1, 5, n, {a.data(), true, 0, n, 1}});
  expect(a[n - 1] * (n + 1) * (n + 1), -5, 1e-9, "the slope of a solve", n);
}

// What ops/rounding.py and ops/stationary.py assume of the processor.
void check_rounding_model(const Kernels& kernels) {
  const auto product = [&](Numbers left, Numbers right) {
    double out = 0;
    kernels.gemm({{&out, true, 0, 1, 1}, {left.data(), true, 0, 2, 1}, {right.data(), true, 0, 2, 1}, 1, 1, 2, 1});
    return out;
  };
#ifndef TLD_EMULATE_AVX512
  expect(product({-1 - 0x1p-29, 1 + 0x1p-30}, {1, 1 + 0x1p-30}), 0x1p-60, 0, "a fused multiply-add", 2);
#endif
  expect(product({0x1p-520, 0}, {0x1p-520, 0}), 0, 0, "a subnormal result is flushed", 2);
  expect(product({0x1p-511, 0}, {0x1p-511, 0}), 0x1p-1022, 0, "the least normal result is kept", 2);
  volatile double least = 0x1p-1022;
  expect(least / 4 > 0, 1, 0, "the caller's subnormals are restored", 2);

  // These distances, their squares and their roots are all exact.
  constexpr int count = 44'800;
  Numbers origin{0}, points(count), tile(count), numbers{1, 1, 1};
  for (int i = 0; i < count; ++i) points[i] = i / 64.0;
  kernels.kernel_tiles(
      {{numbers.data(), 1, 1}, origin.data(), points.data(), 1, 1, count, {tile.data(), true, 0, count, 1}});
  for (int i = 0; i < count; ++i) expect(tile[i] * expl(points[i]) - 1, 0, 3 * 0x1p-53, "the exponential", i);
}

// Every cell's neighbours are distinct, and lie in earlier cells.
void check_tree(int n, int d) {
  Numbers points(n * d), sorted(n * d);
  for (int i = 0; i < n * d; ++i) points[i] = sin(0.37 * (i % 701) * (i % 701));
  std::vector<int64_t> order(n), starts, cells;
  for (int i = 0; i < n; ++i) order[i] = i;
  for (int i = 0; i < n; i += 29) cells.push_back(starts.size()), starts.push_back(i);
  const int64_t count = cells.size(), levels[] = {0, 1, count};
  starts.push_back(n);
  sort_into_cells({points.data(), n, d, starts.data(), levels, count, count > 1 ? 2 : 1}, order.data());
  for (int i = 0; i < n * d; ++i) sorted[i] = points[order[i / d] * d + i % d];
  const PointTree tree{sorted.data(), n, d, starts.data(), levels, count, count > 1 ? 2 : 1};
  std::vector<int64_t> near(2 * count * 40), own(n);
  Numbers matrix(n * n), scales(n, 1);
  for (int i = 0; i < n * n; ++i) matrix[i] = exp(-30 * fabs(points[i / n * d] - points[i % n * d]));
  const CorrelatedCells rows{{matrix.data(), true, 0, n, 1}, scales.data(), order.data(), starts.data(), 0.01};
  neighbours_of_cells(tree, cells.data(), count, 40, near.data());
  neighbours_by_correlation(rows, cells.data(), count, 40, near.data() + count * 40);
  for (int64_t at = 0; at < 2 * count; ++at) {
    const int64_t cell = at % count;
    const std::set<int64_t> distinct(near.begin() + 40 * at, near.begin() + 40 * at + smaller(40, starts[cell]));
    expect(distinct.size(), smaller(40, starts[cell]), 0, "distinct neighbours", n);
    if (cell) expect(*distinct.begin() >= 0 && *distinct.rbegin() < starts[cell], 1, 0, "earlier neighbours", n);
  }
  neighbours_of_points(tree, sorted.data(), n, 1, own.data());
  for (int i = 0; i < n; ++i) expect(sorted[own[i] * d], sorted[i * d], 0, "nearest point", n);
}

int main() {
  check_tree(1, 1), check_tree(1500, 2), check_tree(900, 7);
  const Kernels* list[3];
  for (int i = 0, count = supported_kernels(list); i < count; ++i) {
    for (int n : {1, 2, 13, 47, 48, 49, 97, 145, 199, 661}) check(*list[i], n);
    check_factor(*list[i], 1, 1, 1), check_factor(*list[i], 101, 48, 811), check_factor(*list[i], 75, 7, 13);
    check_stationary(*list[i], 1, 1, 1), check_stationary(*list[i], 53, 1601, 5);
    for (int n : {1, 7, 48, 101}) check_small_systems(*list[i], n, n / 2);
    check_rounding_model(*list[i]);
    std::printf("%s\n", list[i]->name);
  }
}

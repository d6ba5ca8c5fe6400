// Runs every CPU kernel, of every instruction set, against plain loops. Built with sanitizers and without torch.
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

#include "cpu/engine.h"

namespace tld {
void run_tasks(int64_t count, void (*task)(const void*, int64_t), const void* context) {
  while (count > 0) task(context, --count);
}
int64_t thread_count() { return 1; }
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
  double trace, findings[kFindings], reports[kReports] = {};
  kernels.trace_product(a, b, 1, n, &trace);
  expect(trace, norm, 1e-13 * norm, "trace_product", n);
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
  Numbers left(rows * d), right(cols * d), rates(d, 1 / sqrt(d)), sums(rows * (2 * d + 1));
  for (int i = 0; i < rows * d; ++i) left[i] = i / d;
  for (int i = 0; i < cols * d; ++i) right[i] = 0.5 * (i / d);
  std::vector<float> tile(rows * cols), ones(rows * cols, 1);
  const View l{left.data(), true, 0, d, 1}, r{right.data(), true, 0, d, 1};
  kernels.stationary({{tile.data(), false, 0, cols, 1}, l, r, rows, cols, d, rates.data(), 3, 2});
  kernels.stationary({{ones.data(), false, 0, 1, rows}, l, r, rows, cols, d, rates.data(), 3, 1, sums.data()});
  double plain = 0, squares = 0;
  for (int j = 0; j < cols; ++j) {
    const double t = fabs(rows - 1 - 0.5 * j);
    expect(tile[(rows - 1) * cols + j], 2 * (1 + t) * exp(-t), 2e-7, "stationary", cols);
    plain += (1 + t) * exp(-t), squares += t * t * exp(-t);
  }
  expect(sums.back(), plain, 1e-12, "stationary sum", cols);
  expect(sums[sums.size() - 2], squares, 1e-12, "stationary slope", cols);
}

int main() {
  const Kernels* list[3];
  for (int i = 0, count = supported_kernels(list); i < count; ++i) {
    for (int n : {1, 2, 13, 47, 48, 49, 97, 145, 199, 661}) check(*list[i], n);
    check_factor(*list[i], 1, 1, 1), check_factor(*list[i], 101, 48, 811), check_factor(*list[i], 75, 7, 13);
    check_stationary(*list[i], 1, 1, 1), check_stationary(*list[i], 19, 2101, 5);
    std::printf("%s\n", list[i]->name);
  }
}

// What each `Task` makes of one matrix's factor, with its interval, for every backend. docs/method/rounding.md derives
// the bounds.
#pragma once

#include "common/small_certificate.h"
#include "common/small_systems.h"

namespace tld {

// Beside what `Proof` calls, a Worker has:
//   scales                  the powers of two that turn A into H
//   for_each(count, f)      calls f with each index, and waits for all
//   sum(count, f)           the same, and returns the sum of the results
//   solve()                 writes each |L^-1 y|^2 to `lowers`, and each solution if those are wanted
//   trace_with(C)           writes C y as the solution, and returns tr(C (A + y y^T))
//   write_slope(terms)      returns the Frobenius norm of X^T X. It uses up L.
//   write_triangle(inverse) writes L or L^-1 as the slope, in A's own units
template <class Worker>
class SmallTasks {
 public:
  TLD_IN_WORKER SmallTasks(const SmallDense& job, int64_t item, Worker& worker)
      : job_(job), item_(item), worker_(worker), proof_(job, item, worker) {}

  TLD_IN_WORKER void run() {
    const bool is_served = job_.task == Task::kFactor ? proof_.norm > 0 : proof_.is_within(allowed() / 2);
    if (!is_served) *job_.declined = 1;
    if (job_.task == Task::kPrior) worker_.for_each(1, [&](int64_t) { solution(0)[kPriorValue] = NAN; });
    if (!is_served && job_.task != Task::kLogdet) return;
    if (job_.task == Task::kFactor) return worker_.write_triangle(false);
    if (job_.slopes.data && proof_.is_good()) proof_.invert();

    SlopeTerms terms{1, nullptr, nullptr};
    if (job_.task == Task::kLogdet) logdet();
    if (job_.task == Task::kLogProb || job_.task == Task::kSolve) worker_.solve();
    if (job_.task == Task::kLogProb) log_probs(), terms = {-0.5, nullptr, job_.count == 1 ? solution(0) : nullptr};
    if (job_.task == Task::kSolve) solve_errors();
    if (job_.task == Task::kDivergence) divergence(), terms = {-0.5, of_prior(job_.prior_inverse), nullptr};

    if (!job_.slopes.data) return;
    if (job_.task == Task::kSolve) return worker_.write_triangle(true);
    if (!proof_.is_good()) return clear_slope();
    const double inverse_size = worker_.write_slope(terms);
    if (job_.task == Task::kPrior) record_prior(inverse_size);
  }

 private:
  // A fit ends with y^T A^-1 y near n. `_MISFIT` in api/float32_warning.py is the same.
  static constexpr double kMisfit = 4;
  // Outside this range, a sum of squares may have lost its digits.
  static constexpr double kLeastSquare = 1e-200, kGreatestSquare = 1e200;

  TLD_IN_WORKER double allowed() const { return job_.tol * job_.n; }
  TLD_IN_WORKER double* solution(int64_t vector) const {
    const int64_t length = job_.task == Task::kPrior ? kPriorNumbers + job_.n : job_.n;
    return job_.solutions ? job_.solutions + (item_ * job_.count + vector) * length : nullptr;
  }
  TLD_IN_WORKER const double* of_prior(const View& view) const {
    return static_cast<const double*>(view.data) + item_ * view.item_stride;
  }

  TLD_IN_WORKER double entry_of(const View& view, int64_t row, int64_t col) const {
    const int64_t at = item_ * view.item_stride + row * view.row_stride + col * view.col_stride;
    return view.is_double ? static_cast<const double*>(view.data)[at] : static_cast<const float*>(view.data)[at];
  }
  TLD_IN_WORKER static void put(const View& view, int64_t at, double value) {
    if (view.is_double) static_cast<double*>(view.data)[at] = value;
    if (!view.is_double) static_cast<float*>(view.data)[at] = static_cast<float>(value);
  }

  // `mass` is the sum of the magnitudes of the value's terms. It returns how far the interval reaches.
  TLD_IN_WORKER double write(int64_t vector, double value, double below, double above, double mass) const {
    const int64_t at = item_ * job_.count + vector;
    put(job_.values, at, value);
    job_.lowers[at] = value - below - 16 * kUnit * mass, job_.uppers[at] = value + above + 16 * kUnit * mass;
    return below + above < INFINITY ? fmax(below, above) + 16 * kUnit * mass : INFINITY;
  }

  TLD_IN_WORKER void clear_slope() {
    worker_.for_each(job_.n * job_.n, [&](int64_t at) { put(job_.slopes, item_ * job_.n * job_.n + at, 0); });
  }

  TLD_IN_WORKER void logdet() {
    const double value = proof_.is_good() ? proof_.value + job_.offset : NAN;
    const double mass = fabs(proof_.value) + fabs(job_.offset);
    worker_.for_each(1,
                     [&](int64_t) { write(0, value, proof_.value - proof_.lower, proof_.upper - proof_.value, mass); });
  }

  // With L L^T within the first share of H, and H within the second of the scaled A.
  TLD_IN_WORKER static double both(double first, double second) { return first + second * (1 + first); }

  TLD_IN_WORKER void log_probs() {
    const double n = job_.n, constant = n * kLogRootTwoPi;
    const double rounding = proof_.rounding_share(), share = both(rounding, proof_.lopsided);
    const double drift = proof_.share * sqrt(proof_.norm / (proof_.floor - proof_.backward));
    const double relative = kRoundUp * (share + drift * (2 + drift)) / (1 - share) + proof_.share;
    worker_.for_each(job_.count, [&](int64_t vector) {
      const double form = job_.lowers[item_ * job_.count + vector], error = relative * form + kLeastSquare;
      const double below = (proof_.upper - proof_.value + error) / 2, above = (proof_.value - proof_.lower + error) / 2;
      write(vector, -constant - (proof_.value + form) / 2, below, above, constant + fabs(proof_.value) + form);
      double squares = 0;
      for (int64_t i = 0; job_.limit < INFINITY && i < job_.n; ++i)
        squares += solution(vector)[i] * solution(vector)[i];
      const double pull = squares / fmax(form / (kMisfit * n), 1.0) * proof_.a.norm * proof_.a.greatest_diagonal / n;
      // The general path measures its residual, and so is the tighter where rounding counts.
      const bool is_tight = share < 0.5 && rounding * form <= allowed() / 100 && error <= allowed() / 4;
      if (!(is_tight && pull <= job_.limit)) *job_.declined = 1;
    });
  }

  TLD_IN_WORKER void solve_errors() {
    const double perturbation = 3 * proof_.backward + 1.5 * proof_.a.relative_asymmetry;
    const double relative = kRoundUp * perturbation / (proof_.floor * fmax(1 - proof_.lopsided, 0.0));
    worker_.for_each(job_.count, [&](int64_t vector) {
      double scaled = 0, squares = 0, heaviest = 0;
      bool is_zero = true;
      for (int64_t i = 0; i < job_.n; ++i) {
        const double x = solution(vector)[i], scale = worker_.scales[i];
        scaled += (x / scale) * (x / scale), squares += x * x, heaviest = scale > heaviest ? scale : heaviest;
        is_zero = is_zero && entry_of(job_.vectors, vector, i) == 0;
      }
      const double error = job_.lowers[item_ * job_.count + vector] = relative * sqrt(scaled) * heaviest;
      const bool is_in_range = is_zero || (fmin(scaled, squares) > kLeastSquare && scaled + squares < kGreatestSquare);
      if (!(is_in_range && error <= job_.limit * (sqrt(squares) - error))) *job_.declined = 1;
    });
  }

  // The Frobenius norm of the inverse bounds its greatest eigenvalue far more closely than its trace does.
  TLD_IN_WORKER void record_prior(double inverse_size) {
    const double residual = proof_.residual(), summing = (3 * job_.n + 16) * kUnit * kRoundUp * proof_.inverse_norm;
    const double greatest = kRoundUp * (inverse_size + summing) / ((1 - residual) * (1 - residual));
    const double share = both(proof_.backward * greatest, proof_.lopsided);
    double* record = solution(0);
    worker_.for_each(job_.n, [&](int64_t i) { record[kPriorNumbers + i] = worker_.scales[i] * worker_.scales[i]; });
    worker_.for_each(1, [&](int64_t) {
      record[kPriorValue] = residual < 0.5 && share < 0.01 ? proof_.value : NAN;
      record[kPriorLower] = proof_.lower, record[kPriorUpper] = proof_.upper;
      record[kPriorShare] = share, record[kPriorDrift] = residual * sqrt(greatest), record[kPriorRounding] = summing;
    });
  }

  TLD_IN_WORKER void divergence() {
    const double* prior = of_prior(job_.prior_record);
    if (prior[kPriorValue] != prior[kPriorValue]) return void(*job_.declined = 1);
    const double trace = worker_.trace_with(of_prior(job_.prior_inverse));
    const double mass = worker_.sum(job_.n, [&](int64_t i) {
      const double y = entry_of(job_.vectors, 0, i);
      return (entry_of(job_.a, i, i) + job_.jitter + y * y) * prior[kPriorNumbers + i];
    });
    const double summing = prior[kPriorRounding] * mass, drift = prior[kPriorDrift] * sqrt(mass);
    const double root = sqrt(fabs(trace) + summing) + drift;
    const double of_share = prior[kPriorShare] / (1 - prior[kPriorShare]) / (1 - 2 * proof_.lopsided);
    const double error = kRoundUp * (summing + 2 * root * drift + of_share * root * root);
    const double below = (prior[kPriorValue] - prior[kPriorLower] + proof_.upper - proof_.value + error) / 2;
    const double above = (prior[kPriorUpper] - prior[kPriorValue] + proof_.value - proof_.lower + error) / 2;
    const double value = (prior[kPriorValue] - proof_.value + trace - job_.n) / 2;
    const double terms = fabs(prior[kPriorValue]) + fabs(proof_.value) + fabs(trace) + job_.n;
    worker_.for_each(1, [&](int64_t) {
      if (!(write(0, value, below, above, terms) <= allowed() && proof_.lopsided < 0.25)) *job_.declined = 1;
    });
  }

  const SmallDense& job_;
  const int64_t item_;
  Worker& worker_;
  Proof<Worker> proof_;
};

}  // namespace tld

// The checks and the log det's interval of `SmallDense`, for every backend.
//
// These are the rules of matrices/dense.py, matrices/floors.py, routes/cholesky/bounds.py and planning/asymmetry.py,
// which derive them. They are repeated here so that a GPU need not be waited for. tests/api/test_logdet_op.py holds the
// two together.
#pragma once

#include "common/small_dense.h"

namespace tld {

// Of one matrix. All but the first two are in units of the greatest diagonal entry, but for the last two: those
// are the norm and the greatest entry of A - A^T, once A is scaled to a unit diagonal.
struct SmallFindings {
  double least_diagonal, greatest_diagonal, largest, norm, asymmetry, largest_asymmetry;
  double relative_asymmetry, largest_relative;
};

// Of the factor L of H + shift I, where H is the lower triangle, scaled by powers of two to a diagonal in [1/2, 2).
struct SmallFactor {
  bool failed;
  double logdet, log_mass, least_pivot;  // in the matrix's own units
  double norm;                           // the squared Frobenius norm of L
};

// Of M = X U X^T, where X is the inverse factor that was last formed, and U is the scaled matrix less H.
struct SmallAsymmetry {
  double trace, norm;
};

TLD_ANYWHERE bool is_sound(const SmallFindings& a, double roundoff) {
  const double limit = roundoff < 1e-5 ? fmax(sqrt(roundoff), 3e-7) : 4 * roundoff;
  return a.least_diagonal > 0 && a.largest <= 2 && a.norm * a.greatest_diagonal < INFINITY &&
         a.asymmetry <= limit * a.norm && a.largest_asymmetry <= (roundoff > 1e-5 ? 1 : 3) * limit * a.largest &&
         a.largest_relative <= fmax(3 * limit, 0.01);
}

constexpr double kUnit = 0x1p-53, kRoundUp = 1.001;

// The floor of H that follows from the caller's, less what the rounding of the entries may have taken from that; or 0.
TLD_ANYWHERE double scaled_floor(const SmallDense& job, const SmallFindings& a, double promised) {
  const double root = sqrt(static_cast<double>(job.n)), worst = 8 * job.roundoff * a.norm * a.greatest_diagonal;
  const double slack = fmin(worst, fmax(worst / root, promised / 32)) + 4 * a.asymmetry * a.greatest_diagonal / root;
  return slack < promised / 2 ? (promised - slack) / a.greatest_diagonal / 2 : 0;
}

// What is proven of one matrix. A Worker holds that, and has these. On a GPU, all the threads of a block call each.
//   inspect()          returns its `SmallFindings`
//   factorise(shift)   returns a `SmallFactor`
//   invert()           forms X, with L X - I small, and returns its squared Frobenius norm
//   measure()          returns a `SmallAsymmetry`
template <class Worker>
struct Proof {
  const SmallDense& job;
  Worker& worker;
  const double n = job.n, share = (n + 10 + job.roundings) * kUnit * kRoundUp;
  SmallFindings a = {};
  double value = NAN, lower = NAN, upper = NAN;
  double norm = 0, backward = 0;  // |L|^2, and a bound on |L L^T - H|
  double floor = 0;               // of H
  double lopsided = 0;            // bounds |H^-1/2 U H^-1/2|
  double inverse_norm = 0;        // |X|^2, once that is formed

  TLD_IN_WORKER Proof(const SmallDense& given, int64_t item, Worker& holder) : job(given), worker(holder) {
    const auto* floors = static_cast<const double*>(job.floors.data);
    const double stated = floors ? floors[item * job.floors.item_stride] : job.floor;
    const double promised = stated > 0 ? stated + job.jitter : stated;
    a = worker.inspect();
    if (!is_sound(a, job.roundoff) || !(promised >= 0)) return;
    const SmallFactor f = worker.factorise(0);
    const double leeway = (64 * job.roundoff * a.norm + a.asymmetry) * a.greatest_diagonal;
    if (f.failed || f.least_pivot < promised * (job.roundoff > 1e-10 ? 0.75 : 1 - 1e-6) - leeway) return;
    value = f.logdet, norm = f.norm, backward = backward_error(f);
    if (job.task == Task::kFactor) return;
    bound_rounding(f, promised > 0 ? scaled_floor(job, a, promised) : 0);
    if (a.asymmetry > 0 && is_good()) cover_asymmetry(fmax(1.5 * promised - 2 * leeway, 0.0));
  }

  TLD_IN_WORKER bool is_good() const { return lower <= upper; }
  TLD_IN_WORKER bool is_within(double reach) const { return value - lower <= reach && upper - value <= reach; }

  // H is within this share of L L^T.
  TLD_IN_WORKER double rounding_share() const {
    return floor > 2 * backward ? backward / (floor - backward) : INFINITY;
  }

  TLD_IN_WORKER void invert() {
    if (!inverse_norm) inverse_norm = worker.invert();
  }
  // Once X is formed, these bound |L X - I| and tr (L L^T)^-1.
  TLD_IN_WORKER double residual() const { return share * sqrt(norm * inverse_norm); }
  TLD_IN_WORKER double trace() const {
    return residual() < 0.5 ? kRoundUp * inverse_norm / ((1 - residual()) * (1 - residual())) : INFINITY;
  }

 private:
  TLD_IN_WORKER double backward_error(const SmallFactor& f) const { return share * f.norm + 4 * kUnit; }
  TLD_IN_WORKER double log_error(const SmallFactor& f) const { return kUnit * ((n + 8) * f.log_mass + 8 * n); }

  // The floor alone decides wherever it can, so that asking for the gradient does not change the interval.
  TLD_IN_WORKER void bound_rounding(const SmallFactor& f, double promised) {
    floor = promised;
    double error = kRoundUp * n * rounding_share();
    if (error > job.tol * n / 100) {
      invert();
      const double moved = backward * trace();
      if (moved < 0.5) error = fmin(error, moved / (1 - moved)), floor = fmax(floor, 1 / trace() - backward);
    }
    if (error < INFINITY) {
      lower = value - error - log_error(f), upper = value + error + log_error(f);
    } else if (job.task == Task::kLogdet) {
      bracket();
    }
  }

  // H lies between what two shifted matrices factorise to, once the shift covers the error.
  TLD_IN_WORKER void bracket() {
    const double shift = 1.5 * backward;
    for (int sign = 1; sign >= -1; sign -= 2) {
      const SmallFactor f = worker.factorise(sign * shift);
      if (f.failed || !(backward_error(f) < shift)) return;
      if (sign > 0) upper = f.logdet + log_error(f);
      if (sign < 0) lower = f.logdet - log_error(f), floor = shift - backward_error(f);
    }
  }

  // H's diagonal is under 2, so half its floor is one for a unit diagonal. Where the asymmetry is too great to bound,
  // the interval is the whole line. `promised` is twice a floor of A.
  TLD_IN_WORKER void cover_asymmetry(double promised) {
    const double by_promise = a.asymmetry * a.greatest_diagonal / promised;
    const double distortion = kRoundUp * fmin(floor > 0 ? a.relative_asymmetry / floor : INFINITY, by_promise);
    const double of_floor = distortion / (1 - distortion);
    const double cover = distortion < 1 ? sqrt(n) * of_floor + of_floor * of_floor / 2 : INFINITY;
    double below = cover, above = cover;
    lopsided = 1.5 * distortion;
    // Where that is wide, log det (I + M) is bounded by its first term: |log(1 + z) - z| <= |z|^2 / (2 (1 - |z|)).
    const bool has_forms = job.task == Task::kLogProb || job.task == Task::kPrior;
    if (cover > job.tol * n / 32 || (has_forms && lopsided > job.tol / 32)) {
      invert();
      const double moved = backward * trace(), doubt = 8 * residual() * trace() * a.relative_asymmetry;
      const SmallAsymmetry m = moved < 0.5 ? worker.measure() : SmallAsymmetry{0, INFINITY};
      const double size = kRoundUp * (m.norm + doubt) / (1 - moved);
      const double error = kRoundUp * (sqrt(n) * (doubt + moved * size) + size * size / (2 * (1 - size)));
      if (moved < 0.5 && size < 1) {
        below = fmin(cover, fmax(error - m.trace, 0.0)), above = fmin(cover, fmax(error + m.trace, 0.0));
        lopsided = fmin(lopsided, size);
      }
    }
    lower -= below, upper += above;
  }
};

}  // namespace tld

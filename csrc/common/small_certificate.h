// The checks and the interval of `SmallLogdet`, for every backend.
//
// These are the rules of matrices/dense.py, matrices/floors.py, routes/cholesky/bounds.py and planning/asymmetry.py,
// which derive them. They are repeated here so that a GPU need not be waited for. tests/api/test_logdet_op.py holds the
// two together.
#pragma once

#include "common/small_systems.h"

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
  double norm, inverse_norm;             // the squared Frobenius norms of L and, for no shift, of its inverse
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

// Writes the item's three numbers, and says whether it was good. `factorise(shift)` gives a `SmallFactor`,
// and `measure()` a `SmallAsymmetry`.
template <class Factorise, class Measure>
TLD_WORKER bool certify(const SmallLogdet& job, int64_t item, const SmallFindings& a, bool writes,
                        const Factorise& factorise, const Measure& measure) {
  constexpr double unit = 0x1p-53, round_up = 1.001;
  const double n = job.n, share = (n + 10) * unit * round_up, promised = job.floors ? job.floors[item] : job.floor;
  const double leeway = (64 * job.roundoff * a.norm + a.asymmetry) * a.greatest_diagonal;
  double value = NAN, lower = NAN, upper = NAN, floor = 0, shift = 0;
  double moved = INFINITY, doubt = 0;  // how far the factor's rounding moves H, as a share; and a bound on M's error
  // After the matrix itself, and only where its inverse bounds nothing, come two shifted ones that bracket it.
  for (int turn = 0; turn < 3 && is_sound(a, job.roundoff) && promised >= 0; ++turn) {
    const SmallFactor f = factorise(turn == 2 ? -shift : shift);
    const double backward = share * f.norm + 4 * unit, logs = unit * ((n + 8) * f.log_mass + 8 * n);
    if (f.failed || (turn && !(backward < shift))) break;
    if (turn == 1) upper = f.logdet + logs;
    if (turn == 2) lower = f.logdet - logs, floor = shift - backward;
    if (turn) continue;
    if (f.least_pivot < promised * (job.roundoff > 1e-10 ? 0.75 : 1 - 1e-6) - leeway) break;
    const double residual = share * sqrt(f.norm * f.inverse_norm);
    const double trace = f.inverse_norm / ((1 - residual) * (1 - residual)) * round_up;
    value = f.logdet, shift = 1.5 * backward;
    if (!(residual < 0.5 && backward * trace < 0.5)) continue;
    moved = backward * trace, doubt = 8 * residual * trace * a.relative_asymmetry;
    lower = value - moved / (1 - moved) - logs, upper = value + moved / (1 - moved) + logs;
    floor = 1 / trace - backward;
    break;
  }
  const bool good = lower <= upper;
  // H's diagonal is under 2, so half its floor is one for a unit diagonal. No warning can be given, so where the
  // asymmetry is too great to bound, the interval is the whole line.
  const double by_promise = a.asymmetry * a.greatest_diagonal / fmax(1.5 * promised - 2 * leeway, 0.0);
  const double distortion = round_up * fmin(floor > 0 ? a.relative_asymmetry / floor : INFINITY, by_promise);
  const double share_of_floor = distortion / (1 - distortion);
  const double bounded = sqrt(n) * share_of_floor + share_of_floor * share_of_floor / 2;
  const double cover = a.asymmetry > 0 ? (distortion < 1 ? bounded : INFINITY) : 0;
  double below = cover, above = cover;
  // Where that is wide, log det (I + M) is bounded by its first term: |log(1 + z) - z| <= |z|^2 / (2 (1 - |z|)).
  if (good && moved < 1 && cover > job.tol * n / 32) {
    const SmallAsymmetry m = measure();
    const double norm = round_up * (m.norm + doubt) / (1 - moved);
    const double error = round_up * (sqrt(n) * (doubt + moved * norm) + norm * norm / (2 * (1 - norm)));
    if (norm < 1) below = fmin(cover, fmax(error - m.trace, 0.0)), above = fmin(cover, fmax(error + m.trace, 0.0));
  }
  if (writes) {
    job.values[item] = good ? value : NAN;
    job.lowers[item] = good ? lower - below : NAN, job.uppers[item] = good ? upper + above : NAN;
  }
  return good;
}

}  // namespace tld

"""Intervals for the rounding of a factorisation.

The computed factor is exact for H + D, where H is A scaled to a unit diagonal and |D| is at most `backward` in the
2-norm. That moves log det by at most backward * tr(H^-1), to first order. The trace is bounded from the floor, or
from the inverse factor; where neither is enough, two shifted factorisations bracket the value.
"""

import math

import torch

from ...matrices.floors import usable_floor
from ...ops.factorisation import Report
from ...ops.margins import ROUND_UP
from ...ops.rounding import U64, cholesky_error, narrow_cholesky_error
from ..solution import Solution


def scaled_floor(floor: float, n: int, roundoff: float, norm: float, asymmetry: float, greatest: float) -> float:
    """The floor of the matrix that the factorisation works on, whose diagonal is at least 1/2; or 0."""
    return (usable_floor(floor, n, roundoff, norm, asymmetry) or 0.0) / greatest / 2 if floor > 0 else 0.0


def log_error(report: Report, n: int) -> float:
    """Of taking the logs and adding them up."""
    return U64 * ((n + 8) * report.log_mass + 8 * n)


def backward_error(report: Report, share: float) -> float:
    """|D|_2, from |D| <= share |L| |L|^T. The last term is for a shift or jitter rounded into the diagonal."""
    return share * report.growth * ROUND_UP + 4 * U64


def _inverse_trace(report: Report, n: int, share: float) -> float:
    """Bounds tr (L L^T)^-1 = |L^-1|^2. The computed inverse X has |X L - I| <= share |X| |L|, and |L|^2 <= 2n."""
    size = math.sqrt(report.inverse_norm)
    residual = share * size * math.sqrt(2 * n)
    return (size / (1 - residual)) ** 2 * ROUND_UP if residual < 0.5 else math.inf


def certify(report: Report, n: int, share: float, floor: float, tol: float) -> Solution | None:
    """The interval, if this report is enough for one. `floor` is H's, and `share` is `cholesky_error`."""
    if report.failed_at:
        return None
    backward, error = backward_error(report, share), math.inf
    if floor > 2 * backward:
        error = n * backward / (floor - backward)
    # The floor alone decides wherever it can, so that asking for the gradient does not change the interval.
    if error > tol * n / 100:
        if not report.inverse_norm:
            return None
        trace = _inverse_trace(report, n, share)
        if backward * trace < 0.5:
            error = min(error, backward * trace / (1 - backward * trace))
            floor = max(floor, 1 / trace - backward)
    value, error = report.logdet, error + log_error(report, n)
    return Solution(value, value - error, value + error, "cholesky", floor=floor) if error < math.inf else None


def mixed_error(report: Report, n: int, floor: float, trace_of_A: float, device: torch.device) -> float:
    """For a factor in two precisions, which is exact for A + D. With a floor a, A^-1 lies within I / 2a of I / 2a, so

    |log det (A + D) - log det A| <= (sqrt(n) |D| + |tr D|) / 2a + b^2 / 2 (1 - b),   where b = |D| / a < 1.
    """
    narrow = narrow_cholesky_error(n)
    # The trace of A bounds both the trace and the norm of |L| |L|^T. This also covers all that underflowed.
    wide = 4 * cholesky_error(n, device) * trace_of_A
    size, trace = (ROUND_UP * (narrow * part + wide) / floor for part in (report.tail_norm, report.tail_trace))
    if not size < 0.99:
        return math.inf
    return (math.sqrt(n) * size + trace + size * size / (1 - size)) / 2 + log_error(report, n)

"""Intervals for the rounding of a factorisation.

The computed factor is exact for H + D, where H is A scaled to a unit diagonal and |D| is at most `backward` in the
2-norm. That moves log det by at most backward * tr(H^-1), to first order. The trace is bounded from the floor, or
from the inverse factor; where neither is enough, two shifted factorisations bracket the value.
"""

import math
from typing import Any

import numpy as np
import torch

from ...matrices.floors import floor_slack
from ...ops.arguments import PerItem
from ...ops.factorisation import FactorDiagnostics
from ...ops.margins import ROUND_UP
from ...ops.rounding import U64, cholesky_error, narrow_cholesky_error


def scaled_floor(
    floor: PerItem, n: int, roundoff: float, norm: PerItem, asymmetry: PerItem, greatest: PerItem
) -> PerItem:
    """Returns the floor of the matrix that the factorisation works on, whose diagonal is at least 1/2; or 0."""
    slack = floor_slack(floor, n, roundoff, norm, asymmetry)
    return np.where(slack < floor / 2, floor - slack, 0.0) / greatest / 2


def log_error(diagnostics: FactorDiagnostics, n: int) -> float:
    """Bounds the error of taking the logs and adding them up."""
    return U64 * ((n + 8) * diagnostics.log_mass + 8 * n)


def backward_error(diagnostics: FactorDiagnostics, share: float) -> float:
    """Bounds |D|_2, from |D| <= share |L| |L|^T. The last term is for a shift or jitter rounded into the diagonal."""
    return share * diagnostics.growth * ROUND_UP + 4 * U64


def inverse_residual(diagnostics: FactorDiagnostics, n: int, share: float) -> PerItem:
    """Bounds |X L - I| for the computed inverse X of L. It is at most share |X| |L|, and |L|^2 <= 2n."""
    return share * np.sqrt(2 * n * diagnostics.inverse_norm)


@np.errstate(all="ignore")
def error_and_floor(
    diagnostics: FactorDiagnostics, n: int, share: float, floor: PerItem, tol: float
) -> tuple[Any, Any]:
    """Returns the error of the log det, and the best floor of H that is known.

    The error is inf where this report is not enough for one.

    `floor` is H's, and `share` is `cholesky_error`. The report's fields are numbers, or arrays over a batch.
    """
    backward = backward_error(diagnostics, share)
    error = np.where(floor > 2 * backward, np.divide(n * backward, floor - backward), np.inf)
    # The floor alone decides wherever it can, so that asking for the gradient does not change the interval.
    loose = error > tol * n / 100
    if np.count_nonzero(loose):
        residual = inverse_residual(diagnostics, n, share)
        trace = diagnostics.inverse_norm / (1 - residual) ** 2 * ROUND_UP  # of (L L^T)^-1
        moved = backward * trace
        helps = loose & (residual < 0.5) & (moved < 0.5) & (trace > 0)
        error = np.where(helps, np.minimum(error, moved / (1 - moved)), np.where(loose & (trace == 0), np.inf, error))
        floor = np.where(helps, np.maximum(floor, 1 / trace - backward), floor)
    return np.where(diagnostics.failed_at == 0, error + log_error(diagnostics, n), np.inf), floor


def mixed_error(diagnostics: FactorDiagnostics, n: int, floor: float, trace_of_A: float, device: torch.device) -> float:
    """Bounds the error for a factor in two precisions, which is exact for A + D.

    With a floor a, A^-1 lies within I / 2a of I / 2a, so

    |log det (A + D) - log det A| <= (sqrt(n) |D| + |tr D|) / 2a + b^2 / 2 (1 - b),   where b = |D| / a < 1.
    """
    narrow = narrow_cholesky_error(n, device)
    # The trace of A bounds both the trace and the norm of |L| |L|^T. This also covers all that underflowed.
    wide = 4 * cholesky_error(n, device) * trace_of_A
    size, trace = (
        ROUND_UP * (narrow * part + wide) / floor for part in (diagnostics.tail_norm, diagnostics.tail_trace)
    )
    if not size < 0.99:
        return math.inf
    return (math.sqrt(n) * size + trace + size * size / (1 - size)) / 2 + log_error(diagnostics, n)

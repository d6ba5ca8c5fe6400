"""What a fit loses where the covariance is built in float32, and so is differentiated in float32.

The derivative by a hyperparameter is a sum of G_ij dA_ij that nearly cancels. A likelihood's G holds x x^T, for
x = A^-1 y, so rounding the terms moves the sum by about m = u |x|^2 times the size of an entry. A parameter may scale
the largest entries and still have a Fisher information of only 1/2, as a constant or a trend does. On sums of such
kernels a fit lost 0.3 m^2 nats in the median, and up to 5 m^2. No route can help: the sum is the caller's.
"""

import math

import numpy as np
import torch

from ..autograd.request import Request
from ..common.goal import LEAST_NATS, NATS_PER_TOL
from ..common.options import Options
from ..errors import for_item, warn
from ..ops.arguments import PerItem
from ..ops.rounding import U32

# A fit ends with y^T A^-1 y near n. Beyond this many times that, the gradient dwarfs its rounding.
_MISFIT = 4.0  # guard
# Streamed, the terms of A^-1 cancel between tiles too. They count for this share of its trace.
_TRACE_SHARE = 0.15  # guard


def _nats_lost(mass: PerItem, entry: PerItem) -> PerItem:
    return 4 * (U32 * mass * entry) ** 2


def most_nats_lost(n: int, entry: float, floor: float) -> float:
    """Returns the most nats that a fit may lose, whatever y is, for entries no larger than this."""
    return _nats_lost((_MISFIT + _TRACE_SHARE) * n / floor, entry + floor)


def most_pull(options: Options) -> float:
    """Returns the greatest |x|^2 times the size of an entry that calls for no warning."""
    return math.sqrt(max(NATS_PER_TOL * options.tol, LEAST_NATS) / _nats_lost(1.0, 1.0))


def warn_if_rounded(request: Request) -> None:
    """Warns where that may be more than `tol` allows."""
    certificates = request.certificates
    source = request.source
    assert certificates
    if not (
        request.goal.gradient
        and source.roundoff == U32
        and source.n
        and (certificates.quadratic or not source.is_dense)
    ):
        return
    value, norm = np.moveaxis(certificates.numbers("value", "norm"), -1, 0)
    with np.errstate(all="ignore"):
        mass = 0.0 if source.is_dense else _TRACE_SHARE * source.n * np.exp(-value / source.n)
        if (forms := certificates.quadratic) and forms.solution.numel():
            misfit = (forms.value / (_MISFIT * source.n)).clamp_min(1)
            mass += (torch.linalg.vector_norm(forms.solution, dim=-2).square() / misfit).mean(-1).cpu().numpy()
        lost = _nats_lost(mass, norm / source.n)
        allowed = max(request.goal.total_nats, LEAST_NATS)
    if np.any(lost > allowed):
        index = np.argwhere(lost > allowed)[0].tolist()
        warn(
            f"A fit may lose more than {allowed:.2g} nats to the gradient{for_item(tuple(index))}: with so little "
            "noise for its size, float32 cannot hold it. Build the covariance in float64."
        )

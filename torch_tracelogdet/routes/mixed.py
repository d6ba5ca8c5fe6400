"""The factorisation route in two precisions: float64 for the leading columns, and float32 once the rest is small.

The computed factor is exact for A + D. With a floor a, A^-1 lies within I / 2a of I / 2a, and so

    |log det (A + D) - log det A| <= (sqrt(n) |D| + |tr D|) / 2a + b^2 / 2 (1 - b),   where b = |D| / a < 1.
"""

import math

from torch import Tensor

from ..matrices.base import TiledMatrix
from ..ops.factorisation import Report, factor_mixed
from ..ops.rounding import cholesky_error, narrow_cholesky_error
from .common import Options, Solution
from .factor import Factorisation, log_error

# The norm of |T| |T|^T for the float32 corner T, as a share of its trace. Seen at 0.16 to 0.43 on the GP benchmark.
_TYPICAL_NORM = 0.45
# A float32 factor takes a step or two more to solve with, which for many vectors costs more than it saves.
_MAX_COLUMNS = 24


def factorise_mixed(matrix: TiledMatrix, A: Tensor, floor: float, options: Options) -> Solution | None:
    """The solution, or None if it would not meet `tol` or casts doubt on the floor. `floor` is A's, and is sure."""
    n, narrow = matrix.n, narrow_cholesky_error(matrix.n)
    limit = floor * min(0.9, 1.8 * options.tol * math.sqrt(n)) / narrow / _TYPICAL_NORM
    # What remains never falls under the floor.
    if options.solve > _MAX_COLUMNS or limit < n * floor:
        return None
    found = Factorisation(matrix, factor_mixed(A, limit, bool(options.solve), options.gradient), 0)
    (report,) = found.reports
    if report[Report.FAILED_AT] or report[Report.LEAST_PIVOT] < floor:
        return None
    # The trace of A bounds both the trace and the norm of |L| |L|^T. This also covers all that underflowed.
    wide = 4 * cholesky_error(n, A.device) * matrix.diagonal().sum().item()
    size, trace = (1.001 * (narrow * report[key] + wide) / floor for key in (Report.TAIL_NORM, Report.TAIL_TRACE))
    if not size < 0.99:
        return None
    error = (math.sqrt(n) * size + trace + size * size / (1 - size)) / 2 + log_error(report, n)
    if error > options.tol * n:
        return None
    value, scale = report[Report.LOGDET], found.system.weights[0].item()
    return Solution(value, value - error, value + error, "cholesky", floor=floor * scale * scale, inverse=found)

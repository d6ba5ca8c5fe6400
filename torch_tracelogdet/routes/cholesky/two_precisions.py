"""Cholesky in two precisions: float64 for the leading columns, and float32 once the rest is small."""

import math

from torch import Tensor

from ...common.goal import Goal
from ...linalg.certificate import Certificate
from ...matrices.base import TiledMatrix
from ...ops.devices import corner_norm_share
from ...ops.factorisation import Stage, factor_mixed
from ...ops.rounding import narrow_cholesky_error
from .bounds import mixed_error
from .float64 import Factorisation

_MOST_MIXED_COLUMNS = 24  # Past this, the extra steps of solving with a float32 factor cost more than it saves.


def factorise_mixed(matrix: TiledMatrix, A: Tensor, floor: float, goal: Goal) -> Certificate | None:
    """Returns the solution, or None if it would not meet `tol` or casts doubt on the floor.

    `floor` is A's, and is sure.
    """
    n = matrix.n
    narrow = narrow_cholesky_error(matrix.n, A.device)
    limit = floor * min(0.9, 1.8 * goal.tol * math.sqrt(n)) / narrow / corner_norm_share(A.device)
    # What remains never falls under the floor.
    if goal.columns > _MOST_MIXED_COLUMNS or limit < n * floor:
        return None
    factors = Factorisation(matrix, factor_mixed(A, limit, goal.solves, goal.gradient), Stage.FACTOR)
    diagnostics = factors.single_diagnostics()
    if diagnostics.failed_at or diagnostics.least_pivot < floor:
        return None
    error = mixed_error(diagnostics, n, floor, matrix.diagonal().sum().item(), A.device)
    if error > goal.tol * n:
        return None
    value = diagnostics.logdet
    scale = factors.system.weights[0].item()
    return Certificate(value, value - error, value + error, "cholesky", floor=floor * scale * scale, inverse=factors)

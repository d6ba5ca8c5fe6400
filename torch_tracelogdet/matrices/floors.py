"""How far a promised floor is relied on.

A kernel matrix that was computed or stored in low precision is not quite above noise * I, and users will pass the
noise all the same. So the routes rely on a little less than was promised.
"""

import math

import numpy as np
from torch import Tensor

from ..ops.arguments import PerItem
from ..ops.margins import ROUND_UP
from ..ops.rounding import gamma
from .base import TiledMatrix
from .scaled import Scaled


def floor_slack(floor: PerItem, n: int, roundoff: float, norm: PerItem, asymmetry: PerItem) -> PerItem:
    """Returns what the rounding of the entries may have taken from the floor. It takes numbers or arrays."""
    # Eight roundings of every entry, all conspiring; and the same if their signs are random.
    worst = 8 * roundoff * norm
    return np.minimum(worst, np.maximum(worst / math.sqrt(n), floor / 32)) + 4 * asymmetry / math.sqrt(n)


def usable_floor(
    floor: float, n: int, roundoff: float, norm: float, asymmetry: float, least_share: float = 0.5
) -> float | None:
    """Returns the floor less that slack, or None where that leaves under this share of it."""
    slack = float(floor_slack(floor, n, roundoff, norm, asymmetry))
    return floor - slack if slack < floor * (1 - least_share) else None


def is_violated(floor: float, eigenvalue: float, roundoff: float, norm: float, asymmetry: float) -> bool:
    """Says whether an eigenvalue lies so far under the floor that the caller is mistaken, and not the rounding."""
    leeway = 0.25 if roundoff > 1e-10 else 1e-6
    return eigenvalue < floor * (1 - leeway) - 64 * roundoff * norm - asymmetry


def rounding_margin(system: Scaled) -> float:
    """Returns the share by which a deflated system with a floor of 1 may still lie under its preconditioner.

    Distances found by a product lose half their digits, and leave no trace of it in a symmetric matrix. So this allows
    each entry 2^14 roundings of random sign, up to the leeway of `is_violated`.
    """
    return min(2**15 * system.matrix.roundoff * float(system.norm) / math.sqrt(system.n), 0.25)


def divided_by(matrix: TiledMatrix, variances: Tensor) -> Scaled:
    """Returns the matrix divided through by these variances, row and column."""
    weights = variances.cpu().rsqrt()
    by_norm = matrix.norm * weights.max().item() * weights.max().item()
    # Twice the trace also bounds the norm: of any matrix that is positive definite, or near enough to matter.
    by_trace = 2 * (matrix.host_diagonal * weights * weights).sum().item()
    return Scaled(matrix, weights, min(by_norm, by_trace) * ROUND_UP)


def with_unit_floor(matrix: TiledMatrix, floor: Tensor, rank: int, least_share: float = 0.5) -> Scaled | None:
    """Returns the system whose floor is surely 1, or None.

    That allows for the rounding of a pivoted factor of up to this rank.
    """
    nominal = divided_by(matrix, floor)
    asymmetry = matrix.asymmetry * min(1 / floor.min().item(), float(nominal.norm) / matrix.norm * 4)
    share = usable_floor(1.0, matrix.n, matrix.roundoff, float(nominal.norm), asymmetry, least_share)
    margin = gamma(rank + 32) * 2 * nominal.diagonal().sum().item()
    return divided_by(matrix, floor * (share - margin)) if share and margin < share / 4 else None

"""Bounds on the rounding of the Vecchia route, in the units of a system whose floor is near 1.

L is a pivoted partial factor, C = A - L L^T on the other rows, and B = U^T C U. All three are defined by the numbers
that were stored. Column j of U has the reach a_j = sum_i |U_ij| sqrt(A_ii). Since |A_ij| and (|L| |L|^T)_ij are at most
sqrt(A_ii A_jj), a sum for B_ij with relative errors of g is off by at most g a_i a_j.
"""

import math
from typing import NamedTuple

from torch import Tensor

from ..ops.margins import TWO_TERMS
from ..ops.rounding import gamma


def elimination_error(rank: int, trace: float) -> float:
    """Bounds |D|, in the Frobenius norm, where L is exact for A + D. D lies in the pivots' rows and columns.

    Higham's Theorem 10.3, with a few roundings for the scaling into and out of the system.
    """
    return TWO_TERMS * gamma(rank + 16) * trace if rank else 0.0


def logdet_error(rank: int, of_elimination: float, floor: float) -> float:
    """Bounds what D does to the log det.

    D has a rank of at most 2k, so it moves log det by at most sqrt(2k) |D| / (floor - |D|).
    """
    return math.sqrt(2 * rank) * of_elimination / (floor - of_elimination)


def entries_error(width: int, rank: int, reach: float) -> float:
    """Bounds the error of B's trace, and of B in the Frobenius norm.

    `reach` is sum(a_j^2), and a column has `width` entries.

    The pass takes two products with U for A, two for L L^T, and one of k terms. A small solve takes the last, a
    factorisation, and a substitution that counts twice: so its diagonal of B is 1 to within as much.
    """
    return TWO_TERMS * gamma(4 * width + 2 * rank + 16) * reach


def floor_of_whitened(floor: float, mass: float, width: int, factor_mass: float) -> float:
    """Returns a floor of B. B lies above floor U^T U, and so above floor / |U^-1|^2.

    The computed X has |U^T X - I| <= gamma |U| |X| (Higham, Theorem 8.5). `mass` is |X|^2 and `factor_mass` is |U|^2.
    """
    residual = gamma(width + 8) * math.sqrt(factor_mass * mass)
    return floor * (1 - residual) ** 2 / mass / TWO_TERMS if residual < 0.5 else 0.0


class ResidualNorms(NamedTuple):
    """The norms of a vector r, and of what is computed in writing it as L k + s."""

    whole: Tensor
    known: Tensor  # k
    whitened: Tensor  # U^T s
    at_pivots: Tensor  # those entries of s


def energy(
    norms: ResidualNorms, of_update: float, of_gather: float, rank: int, trace: float, floor: float, floor_of_B: float
) -> Tensor:
    """Bounds r^T A^-1 r. For A + D, and an s that is zero at the pivots, it would be |k|^2 + |U^T s|^2 in B^-1's norm.

    What that leaves of r is charged by the floor. `of_update` is the relative error of forming s, and `of_gather` that
    of U^T s for a unit s. Last, A + D lies under A (1 + |D| / floor).
    """
    size = norms.whole + math.sqrt(trace) * norms.known
    inside = norms.known.hypot((norms.whitened + of_gather * size) / math.sqrt(floor_of_B))
    outside = (norms.at_pivots + of_update * size) / math.sqrt(floor)
    return TWO_TERMS * (1 + elimination_error(rank, trace) / floor) * (inside + outside).square()


def factor_error(depth: int, stretch: float, core_trace: float, whitened_trace: float) -> float:
    """Bounds the error of the products with U and U^T, over `stretch`, which bounds the 2-norm of |U|.

    `depth` counts both sums' terms.

    The first one's error is multiplied by U^T C, and the second acts on C times a rounded U v. C is definite, so
    |C U|^2 <= |C| |B| in the 2-norm, and their traces bound those.
    """
    coupling = min(stretch * core_trace, math.sqrt(core_trace * whitened_trace))
    return gamma(depth) * (coupling + gamma(depth) * stretch * core_trace)


def product_error(stretch: float, spread_norm: float, of_factor: float, of_matrix: float, of_pivots: float) -> float:
    """Bounds the error of B v, for a unit v. `spread_norm` is |U v|.

    Args:
        of_factor: From `factor_error`.
        of_matrix, of_pivots: The errors of the products with A and with L L^T, for a unit vector.
    """
    return TWO_TERMS * stretch * (of_factor + spread_norm * (of_matrix + of_pivots))

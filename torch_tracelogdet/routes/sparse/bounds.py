"""Bounds on the rounding of sparse arithmetic."""

import math

import numpy as np
import scipy.linalg

from ...matrices.sparse import Csr, absolute_row_sums, longest_row
from ...ops.margins import ROUND_UP
from ...ops.rounding import gamma


def lu_error(L: Csr, U: Csr) -> float:
    """|A - L D L^T|_2, with D the diagonal of U.

    L U is within gamma |L| |U| of A (Higham, Theorem 9.3), and U is D L^T up to a difference that can be measured. The
    2-norm is at most the geometric mean of the greatest row sum and column sum.
    """
    off = abs(U - scipy.sparse.diags_array(U.diagonal()) @ L.T) * ROUND_UP + gamma(longest_row(L) + 12) * abs(U)
    ones, size = np.ones(L.shape[0]), abs(L)
    return ROUND_UP * math.sqrt((size @ (off @ ones)).max() * (off.T @ (size.T @ ones)).max())


def trace_errors(X: Csr, reach: float, traces: list[float]) -> list[float]:
    """Of tr X to tr X^2h as computed, where |X|_2 <= `reach`. Each is the dot of two powers, off by `off` in norm."""
    half = len(traces) // 2
    # Forming X rounded its diagonal. Each product adds its own rounding, and carries on what came before.
    summing, multiplying = gamma(280), gamma(longest_row(X) + 2) * float(absolute_row_sums(X).max())
    sizes = [math.sqrt(X.shape[0])] + [math.sqrt(trace) * (1 + summing) + 1e-150 for trace in traces[1::2]]
    off = [0.0, gamma(1) * sizes[1]]
    for power in range(2, half + 1):
        off.append(reach * off[-1] + multiplying * sizes[power - 1])
    errors = []
    for k in range(1, 2 * half + 1):
        a, b = k // 2, (k + 1) // 2
        errors.append(sizes[a] * off[b] + off[a] * (sizes[b] + off[b]) + summing * sizes[a] * sizes[b])
    return errors

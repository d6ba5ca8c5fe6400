"""A sparse factorisation L D L^T by SciPy's LU, with a bound on its backward error."""

import math

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from ..errors import BudgetError
from ..matrices.sparse import Csr, absolute_row_sums, longest_row
from ..ops.margins import ROUND_UP
from ..ops.rounding import gamma

_CHEAP_SPARSE_FLOPS = 1e9  # about a second, for a factorisation that only proves a floor


def lu_error(L: Csr, U: Csr) -> float:
    """Bounds |A - L D L^T|_2, with D the diagonal of U.

    L U is within gamma |L| |U| of A (Higham, Theorem 9.3), and U is D L^T up to a difference that can be measured. The
    2-norm is at most the geometric mean of the greatest row sum and column sum.
    """
    off = abs(U - scipy.sparse.diags_array(U.diagonal()) @ L.T) * ROUND_UP + gamma(longest_row(L) + 12) * abs(U)
    ones = np.ones(L.shape[0])
    size = abs(L)
    return ROUND_UP * math.sqrt((size @ (off @ ones)).max() * (off.T @ (size.T @ ones)).max())


def trace_errors(X: Csr, reach: float, traces: list[float]) -> list[float]:
    """Bounds the errors of tr X to tr X^2h as computed, where |X|_2 <= `reach`.

    Each is the dot of two powers, off by `off` in norm.
    """
    half = len(traces) // 2
    # Forming X rounded its diagonal. Each product adds its own rounding, and carries on what came before.
    summing = gamma(280)
    multiplying = gamma(longest_row(X) + 2) * float(absolute_row_sums(X).max())
    sizes = [math.sqrt(X.shape[0])] + [math.sqrt(trace) * (1 + summing) + 1e-150 for trace in traces[1::2]]
    off = [0.0, gamma(1) * sizes[1]]
    for power in range(2, half + 1):
        off.append(reach * off[-1] + multiplying * sizes[power - 1])
    errors = []
    for k in range(1, 2 * half + 1):
        a = k // 2
        b = (k + 1) // 2
        errors.append(sizes[a] * off[b] + off[a] * (sizes[b] + off[b]) + summing * sizes[a] * sizes[b])
    return errors


SYMMETRIC_LU = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Ldl:
    """A factorisation L D L^T that is exact for a matrix within `backward` of A, in the 2-norm."""

    def __init__(self, A: Csr) -> None:
        try:
            self.lu: SuperLU = splu(A.tocsc(), **SYMMETRIC_LU)
            L = Csr(self.lu.L)
            U = Csr(self.lu.U)
        except (RuntimeError, MemoryError, SystemError) as error:
            # SuperLU reports a failed allocation in any of these ways, depending on where it happens.
            if "singular" not in str(error):
                raise BudgetError(
                    'The sparse factorisation ran out of memory. Free some, or use method="traces".'
                ) from error
            self.definite = False
            return
        self.pivots = U.diagonal()
        self.definite = bool((self.lu.perm_r == self.lu.perm_c).all() and (self.pivots > 0).all())
        self.backward = lu_error(L, U)


def is_above(A: Csr, floor: float) -> bool | None:
    """Says whether a factorisation shows A - floor I to be positive definite; None unless one is sure to be cheap."""
    order = reverse_cuthill_mckee(A, symmetric_mode=True)
    banded = Csr(A[order][:, order])
    widths = np.arange(A.shape[0]) - np.minimum.reduceat(banded.indices, banded.indptr[:-1])
    if (widths.astype(float) ** 2).sum() > _CHEAP_SPARSE_FLOPS:
        return None
    try:
        return Ldl(Csr(A - floor * scipy.sparse.eye_array(A.shape[0], format="csr"))).definite
    except BudgetError:
        return None

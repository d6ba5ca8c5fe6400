"""Bounds on the rounding of the deflation's pass. Norms are Frobenius norms, and |Q|_2 <= ONE_TERM.

The pass forms tiles of R = A - I - L L^T, and from them |R|^2 and Y = R Q. Then M = Q^T Y.
"""

import math
from functools import cached_property

import torch

from ...linalg.nystrom import NystromPreconditioner
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...ops.margins import ONE_TERM, ROUND_UP, TWO_TERMS
from ...ops.rounding import F64, gamma, unit_roundoff, update_error


class PassErrors:
    """The errors of a pass, from the squared norms of R, Y and M as computed.

    The first `head` columns of L were taken in float64.
    """

    def __init__(
        self,
        pivots: PivotedCholesky,
        P: NystromPreconditioner,
        head: int,
        dtype: torch.dtype,
        R2: float,
        Y2: float,
        M2: float,
    ) -> None:
        self._pivots = pivots
        self._P = P
        self._head = head
        self._dtype = dtype
        self._R2 = R2
        self._Y2 = Y2
        self._M2 = M2
        self._system = pivots.system
        self._n = pivots.system.n
        self._unit = unit_roundoff(dtype)
        self._tile = min(self._n, pivots.system.tiled.tile)
        self._R = math.sqrt(R2 + self.of_squared_norm)
        self._Y = math.sqrt(Y2) * ROUND_UP
        self._M = math.sqrt(M2) * ROUND_UP

    @cached_property
    def of_squared_norm(self) -> float:
        """The error of |R|^2: a tile's rows are summed in its dtype, and the rows in float64.

        The last term is underflow.
        """
        n = self._n
        return gamma(self._tile + 8, self._unit) * self._R2 + gamma(n + 8) * self._R2 + n * n * 1e-36

    @cached_property
    def of_tiles(self) -> float:
        """The norm |D|, where the tiles that were used are those of R + D.

        A is scaled, and then loses I and a product of k terms, whose magnitudes have a norm of at most |L|^2. In
        float32, the tile is rounded, and loses the product of the last columns, whose squared norm is `tail`.
        """
        system = self._system
        k = self._P.rank
        root = math.sqrt(self._n)
        D = system.error + update_error(k, F64, system.device) * (float(system.norm) + self._P.factor_mass + root)
        if self._dtype != F64:
            tail = self._P.gram.diagonal()[self._head :].sum().item()
            D += update_error(k, self._dtype, system.device) * (self._R + 2 * tail) * ONE_TERM + 2 * self._unit * root
        return D

    @cached_property
    def of_Y(self) -> float:
        """The error of Y.

        It takes a product with each tile, and then an addition for each chunk of 512 terms of each tile, and each rank.
        """
        system = self._system
        tile = self._tile
        additions = gamma(self._n / tile * (1 + tile / 512) + system.matrix.team.size, self._unit)
        return (update_error(tile, self._dtype, system.device) + additions) * self._R * self._P.basis_norm * ONE_TERM

    @cached_property
    def of_M(self) -> float:
        """The error of M: Q^T times the error of Y, and one product of n terms."""
        return TWO_TERMS * self.of_Y + update_error(self._n, F64, self._system.device) * self._P.basis_norm * self._Y

    def of_trace(self) -> float:
        """Bounds the error of tr X, in three parts.

        tr R comes from the diagonal, less k squares in each row. The trace of a k x k error is at most sqrt(k) times
        its norm. And I - Q Q^T stands in for P^-1, where |tr(E R)| <= |E| |R|.
        """
        n = self._n
        k = self._P.rank
        D = self.of_tiles
        of_diagonal = gamma(n + 2 * k + 16) * 2 * (self._pivots.traces[0][1] + n)
        return of_diagonal + math.sqrt(k) * TWO_TERMS * (D + self.of_M) + self._P.inverse_error * (self._R + D)

    def of_square(self, computed: float) -> float:
        """Bounds the error of tr X^2. A norm x that is off by e has a square that is off by at most e (2x + e)."""
        in_Y = self.of_Y
        in_M = self.of_M
        in_P = self._P.inverse_error
        D = self.of_tiles
        summing = gamma(self._n * self._P.rank + 8) * (2 * self._Y2 + self._M2)
        error = self.of_squared_norm + 2 * in_Y * (2 * self._Y + in_Y) + in_M * (2 * self._M + in_M) + summing
        error += in_P * (2 + in_P) * self._R * self._R + gamma(4) * self._R2
        # tr X^2 is the squared norm of P^-1/2 R P^-1/2, which D moves by at most |D|, since P >= I.
        return error + D * (2 * math.sqrt(max(computed, 0) + error) + D)

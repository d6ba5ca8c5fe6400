"""Bounds on the rounding of W = I - Q V^T, with J = (C + I)^-1. Norms are Frobenius norms unless named."""

import math
from typing import NamedTuple

from torch import Tensor

from ...ops.margins import FOUR_WIDE_TERMS, ONE_TERM, ROUND_UP, TWO_TERMS, TWO_WIDE_TERMS
from ...ops.rounding import gamma, norm


def _two_norm(x: Tensor) -> float:
    """Bounds the 2-norm, by the Frobenius norm and by the geometric mean of the 1-norm and the max-norm."""
    return min(norm(x), ROUND_UP * math.sqrt(x.abs().sum(0).max().item() * x.abs().sum(1).max().item()))


def substitution_error(inverse: Tensor, triangle: Tensor) -> float:
    """Bounds the relative error of a triangular solve, by Skeel's condition number.

    The grading of C keeps that small.
    """
    return ONE_TERM * gamma(len(triangle) + 4) * norm(inverse.abs() @ triangle.abs())


def root_error(of_gram: float, J: Tensor) -> float:
    """Bounds |W^T P W - I|, however ill-conditioned P is. docs/method/rounding.md derives it."""
    return FOUR_WIDE_TERMS * of_gram * (1 + (1 + ONE_TERM * _two_norm(J)) ** 2)


class RootSizes(NamedTuple):
    q: float  # |Q|
    v: float  # |V|
    v2: float  # |V|_2
    rounding: float  # of Q V^T, from the two solves that made it

    @classmethod
    def of(cls, q: float, v: float, J: Tensor, of_q: float, of_v: float) -> "RootSizes":
        """Bounds the sizes. V = Q C^T J^T = Q (I - J^T), so |V|_2 <= 1 + |J|_2."""
        v2 = min(v, TWO_TERMS * (1 + ONE_TERM * _two_norm(J)))
        return cls(q, v, v2, TWO_TERMS * (of_q * q * v2 + of_v * v))

    def whitening_error(self, share: float, R: float, Y: float, M: float, Z: float) -> float:
        """Bounds the error of R - V Z^T - Z V^T, where Y = R Q, M = Q^T Y and Z = Y - V M / 2. Takes their norms.

        Each product errs by `share` of its operands' norms, and carries on the errors before it. The rounding of W
        only ever multiplies R, which is small.
        """
        in_Y = share * R * self.q
        in_M = TWO_TERMS * in_Y + share * self.q * Y
        in_Z = in_Y + self.v2 * in_M / 2 + share * (Y + self.v * M)
        arithmetic = 2 * self.v2 * in_Z + share * (R + 2 * self.v * Z)
        return arithmetic + self.rounding * (2 * TWO_WIDE_TERMS + self.rounding) * R

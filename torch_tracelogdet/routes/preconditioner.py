"""P = I + L L^T: its log det, its inverse and a square root of that, each with a bound on its rounding.

With C C^T = I + L^T L, Q = L C^-T and V = L (C + I)^-T, the inverse is I - Q Q^T, and W = I - Q V^T has
W W^T = P^-1. docs/method.md derives the bounds. Norms are Frobenius norms unless named.
"""

import math

import torch
from torch import Tensor

from ..ops.products import mirror, times_transpose, update
from ..ops.rounding import gamma, update_error
from .pivots import PivotedCholesky

F64 = torch.float64


def norm(x: Tensor) -> float:
    """Rounded up."""
    rows = torch.linalg.vector_norm(x, dim=-1 if x.stride(-1) == 1 else 0).double() if x.numel() else x.double()
    unit = torch.finfo(x.dtype).eps
    return torch.linalg.vector_norm(rows).item() * (1 + gamma(max(x.shape) + 4, unit))


def gram_factor(pivots: PivotedCholesky) -> Tensor:
    gram = pivots.gram()
    return torch.linalg.cholesky_ex(gram + torch.eye(len(gram), dtype=F64, device=gram.device))[0]


def _two_norm(x: Tensor) -> float:
    return min(norm(x), 1.001 * math.sqrt(x.abs().sum(0).max().item() * x.abs().sum(1).max().item()))


class Preconditioner:
    """The inverse of P, by its basis Q.

    Attributes:
        gram_error: |C C^T - I - L^T L|. Nothing here is valid unless `usable`.
        basis_error: Of Q, against L C^-T for the C that was computed.
        inverse_error: Of I - Q Q^T, against P^-1.
    """

    def __init__(self, pivots: PivotedCholesky) -> None:
        L, self.rank = pivots.factor, pivots.rank
        self.triangle = gram_factor(pivots)
        self.basis = torch.linalg.solve_triangular(self.triangle, L.T, upper=False).T
        self.factor_mass = pivots.gram().trace().item() * (1 + 1e-9)  # |L|^2
        share = update_error(len(L), F64, L.device) + gamma(self.rank + 4)
        self.gram_error = 1.01 * share * (self.factor_mass + self.rank)
        logs = 2 * self.triangle.diagonal().log()
        self.usable = self.gram_error < 0.01 and bool(logs.isfinite().all())
        self.logdet = logs.sum().item()
        self.logdet_error = (
            1.02 * math.sqrt(self.rank) * self.gram_error + gamma(self.rank + 4) * logs.abs().sum().item()
        )
        self.basis_norm = norm(self.basis)
        self.basis_error = 1.02 * gamma(self.rank + 4) * self.basis_norm * norm(self.triangle)
        self.inverse_error = 1.02 * self.gram_error + self.basis_error * (2.02 + self.basis_error)
        self.usable &= self.inverse_error < 0.01
        # Of r^T apply(r) against r^T P^-1 r, for each unit of |r|^2.
        self.slack = self.inverse_error + 4 * gamma(len(L) + self.rank + 4) * (1 + self.basis_norm**2)

    def apply(self, vectors: Tensor) -> Tensor:
        return vectors - self.basis @ (self.basis.T @ vectors)


def sandwich(X: Tensor, inner: Tensor, outer: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Z with (I - outer inner^T) X (I - inner outer^T) = X - outer Z^T - Z outer^T; and X inner, inner^T X inner."""
    Y = times_transpose(X, inner.T, dtype)
    M = times_transpose(inner.T, Y.T)
    return update(Y.to(F64, copy=True), outer, M.T, -0.5), Y, M


class SquareRoot:
    """W = I - Q V^T. In exact arithmetic from the computed C, W^T P W is within `error` of I."""

    def __init__(self, P: Preconditioner, L: Tensor) -> None:
        k, self.left = P.rank, P.basis
        identity = torch.eye(k, dtype=F64, device=L.device)
        shifted = P.triangle + identity
        self.right = torch.linalg.solve_triangular(shifted, L.T, upper=False).T
        inverse, J = (torch.linalg.solve_triangular(T, identity, upper=False) for T in (P.triangle, shifted))
        # Substitution errs by the Skeel condition number, which the grading of C keeps small.
        skeel = [1.01 * gamma(k + 4) * norm(a.abs() @ b.abs()) for a, b in ((inverse, P.triangle), (J, shifted))]
        j = 1.01 * _two_norm(J)
        self.error = 1.1 * P.gram_error * (1 + (1 + j) ** 2)
        self.usable = P.usable and self.error < 0.02 and max(skeel) < 1e-3
        self._q, self._v = P.basis_norm, norm(self.right)
        self._v2 = min(self._v, 1.02 * (1 + j))
        self._rounding = 1.02 * (skeel[0] * self._q * self._v2 + skeel[1] * self._v)

    def whiten(self, R: Tensor) -> float:
        """Replaces R by W^T R W, and bounds the error of doing so."""
        size, n = norm(R), len(R)
        Z, Y, M = sandwich(R, self.left, self.right, F64)
        mirror(update(update(R, self.right, Z, -1, lower=True), Z, self.right, -1, lower=True))
        share = 2 * update_error(n, F64, R.device)
        in_Y = share * size * self._q
        in_M = 1.02 * in_Y + share * self._q * norm(Y)
        in_Z = in_Y + self._v2 * in_M / 2 + share * (norm(Y) + self._v * norm(M))
        arithmetic = 2 * self._v2 * in_Z + share * (size + 2 * self._v * norm(Z))
        return arithmetic + self._rounding * (2.1 + self._rounding) * size

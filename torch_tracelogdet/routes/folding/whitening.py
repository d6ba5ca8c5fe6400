"""The first matrix of a fold: B = W^T A W, where W W^T is the inverse of a deflation's preconditioner.

With C and Q as there, and V = L (C + I)^-T, W = I - Q V^T.
"""

import math

import torch
from torch import Tensor

from ...linalg.certificate import Certificate
from ...linalg.nystrom import NystromPreconditioner
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...matrices.scaled import Scaled
from ...ops.margins import TWO_WIDE_TERMS
from ...ops.products import allocate, mirror, times_transpose, update
from ...ops.rounding import F64, gamma, norm, update_error
from . import whitening_bounds as bounds

# Up to this relative error, the factors of ops/margins.py cover the terms that the bounds leave out.
_MOST_ERROR = 0.02


def sandwich(X: Tensor, inner: Tensor, outer: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
    """Returns Z, X inner, and inner^T X inner.

    Z is such that (I - outer inner^T) X (I - inner outer^T) = X - outer Z^T - Z outer^T.
    """
    Y = times_transpose(X, inner.T, dtype)
    M = times_transpose(inner.T, Y.T)
    return update(Y.to(F64, copy=True), outer, M.T, -0.5), Y, M


class SquareRoot:
    """W = I - Q V^T. In exact arithmetic from the computed C, W^T P W is within `error` of I."""

    def __init__(self, P: NystromPreconditioner, L: Tensor) -> None:
        self.left = P.basis
        identity = torch.eye(P.rank, dtype=F64, device=L.device)
        shifted = P.triangle + identity
        self.right = torch.linalg.solve_triangular(shifted, L.T, upper=False).T
        inverse, J = (torch.linalg.solve_triangular(T, identity, upper=False) for T in (P.triangle, shifted))
        of_left = bounds.substitution_error(inverse, P.triangle)
        of_right = bounds.substitution_error(J, shifted)
        self.error = bounds.root_error(P.gram_error, J)
        self.usable = P.usable and self.error < _MOST_ERROR and max(of_left, of_right) < 1e-3
        self._sizes = bounds.RootSizes.of(P.basis_norm, norm(self.right), J, of_left, of_right)

    def whiten(self, R: Tensor) -> float:
        """Replaces R by W^T R W, and bounds the error of doing so."""
        size = norm(R)
        Z, Y, M = sandwich(R, self.left, self.right, F64)
        mirror(update(update(R, self.right, Z, -1, lower=True), Z, self.right, -1, lower=True))
        return self._sizes.whitening_error(2 * update_error(len(R), F64, R.device), size, norm(Y), norm(M), norm(Z))


def whitened(system: Scaled, pivots: PivotedCholesky | None) -> tuple[Tensor, float, Certificate, SquareRoot | None]:
    """Returns X for B = I + X = W^T A W, its error, and log det A - log det B."""
    n = system.n
    device = system.device
    root = None
    offset = Certificate(0.0, 0.0, 0.0).shifted(*system.offset)
    X = allocate(n, n, dtype=F64, device=device)
    for rows, columns, tile in system.tiled.tiles():
        X[rows, columns] = system.weigh(tile, rows, columns)
    X.diagonal().sub_(1)
    error = system.error + gamma(2) * (float(system.norm) + math.sqrt(n))
    if pivots and pivots.rank:
        P = NystromPreconditioner(pivots)
        root = SquareRoot(P, pivots.factor) if P.usable else None
        if root and root.usable:
            mirror(update(X, pivots.factor, pivots.factor, -1, lower=True))
            error += update_error(P.rank, F64, device) * (float(system.norm) + P.factor_mass + math.sqrt(n))
            error = TWO_WIDE_TERMS * error + root.whiten(X) + root.error
            offset = offset.shifted(P.logdet, P.logdet_error + TWO_WIDE_TERMS * math.sqrt(P.rank) * root.error)
            offset.rank = P.rank
            return X, error, offset, root
    return mirror(X), error, offset, None

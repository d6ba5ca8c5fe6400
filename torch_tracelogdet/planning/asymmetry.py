"""Widens an interval for the lower triangle, mirrored, so that it also holds for a matrix that is not symmetric.

Call the mirrored matrix L, and write A = S + K for its symmetric and skew parts. Both S - L and K have the Frobenius
norm e = |A - A^T| / 2. If L has a floor a and b = e / a < 1, then S is within a share b of L, and its log det within
sqrt(n) b / (1 - b). The eigenvalues of S^-1 K are imaginary, so K adds between 0 and |S^-1/2 K S^-1/2|^2 / 2 to that.
All this holds as well once the rows and columns are scaled.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.certificate import Certificate
from ..linalg.inverse import Quadratic
from ..matrices.base import Matrix
from ..matrices.dense import DenseMatrix
from ..matrices.floors import usable_floor
from ..matrices.sparse import SparseMatrix
from ..ops.arguments import PerItem
from ..ops.cholesky import checked_cholesky
from ..ops.factorisation import Stage, factor
from ..ops.margins import ONE_TERM, ROUND_UP
from ..ops.rounding import cholesky_error, gamma
from .problem import Problem

ADVICE = "The matrix is too far from symmetric for that, at its condition number. Pass (A + A.mT) / 2."
# The shares of `tol` that the cover may take: without any further work, and at most.
CHEAP_SHARE = 0.05
MOST_SHARE = 0.5
_BAND = 512


class Cover(NamedTuple):
    """What an interval must be widened by, to cover a matrix's asymmetry.

    The fields are numbers, or arrays over a batch.

    Attributes:
        distortion: b.
        floor: Of L, in A's own units; or 0.
    """

    distortion: Any
    floor: Any

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, asymmetry: PerItem, floor: PerItem, relative_asymmetry: PerItem, relative_floor: PerItem) -> "Cover":
        """Builds a cover. The relative numbers are of the matrix scaled to a unit diagonal. Either floor may be 0."""
        both = np.fmin(np.divide(asymmetry, 2 * floor), np.divide(relative_asymmetry, 2 * relative_floor))
        return cls(np.where(np.equal(asymmetry, 0), 0.0, ROUND_UP * both), floor)

    @np.errstate(all="ignore")
    def error(self, n: int) -> PerItem:
        """Bounds how far the asymmetry moves the log det."""
        share = np.where(self.distortion < 1, self.distortion / (1 - self.distortion), np.inf)
        return math.sqrt(n) * share + share * share / 2

    def widened(self, certificate: Certificate, n: int) -> Certificate:
        error = self.error(n)
        error = error if np.ndim(error) else float(error)
        with np.errstate(all="ignore"):
            return replace(
                certificate.shifted(0.0, error), floor_of_symmetric=self.floor * (1 - self.distortion).clip(0)
            )


def _distortion_for(nats: float, n: int) -> float:
    """Returns a b whose error is under so many nats."""
    return min(nats / math.sqrt(n), math.sqrt(nats), 1.0) / 3


def _shows_floor(A: Tensor, relative_floor: float) -> bool:
    """Says whether a shifted factorisation shows that L, scaled to a unit diagonal, has this floor."""
    # The factorisation scales the diagonal to under 2, and its own rounding comes off the shift.
    shift = 2 * relative_floor + 4 * A.shape[-1] * cholesky_error(A.shape[-1], A.device)
    return not factor(A, Stage.FACTOR, -shift).diagnostics()[0].failed_at


def _measured(A: Tensor, certificate: Certificate) -> Certificate | None:
    """Joins an interval for A itself, from a float64 factor of S, to that for L. None if S is nearly singular."""
    n = len(A)
    diagonal = A.diagonal().double()
    scales = torch.exp2(-(diagonal.log2() / 2).round())
    scaled = A.double() * scales * scales[:, None]
    triangle, failed = checked_cholesky((scaled + scaled.T) / 2)
    X = torch.linalg.solve_triangular(triangle, torch.eye(n, dtype=torch.float64, device=A.device), upper=False)
    K = (scaled - scaled.T) / 2
    logs = 2 * (triangle.diagonal() / scales).log()
    numbers = [X.square().sum(), (X @ K @ X.T).norm(), K.norm(), logs.sum(), logs.abs().sum(), failed.double()]
    trace, skew, size, value, mass, has_failed = torch.stack(numbers).tolist()
    # The factor is exact for S + D, with |D| <= gamma(n + 4) tr S (Higham, Theorem 10.3), and tr S < 2n.
    moved = ONE_TERM * gamma(n + 4) * 2 * n * trace
    if has_failed or not moved < 0.01:
        return None
    error = ONE_TERM * moved + gamma(n + 8) * (mass + n)
    skew = ONE_TERM * (skew + gamma(4 * n) * trace * size)
    lower = value - error
    upper = value + error + n / 2 * math.log1p(skew * skew / n)
    floor = diagonal.min().item() / (2 * ONE_TERM * trace)
    return replace(
        certificate, lower=min(lower, certificate.lower), upper=max(upper, certificate.upper), floor_of_symmetric=floor
    )


def covered_forms(forms: Quadratic, A: Tensor, floor: Tensor) -> Quadratic:
    """Widens y^T L^-1 y and its solve likewise, given a floor of S for each matrix.

    With U = A - L and x = L^-1 y, A^-1 y = x - A^-1 U x, and y^T A^-1 y = y^T x - x^T U x + (U^T x)^T A^-1 U x.
    """
    x = forms.solution
    image = torch.zeros_like(x)
    turned_image = torch.zeros_like(x)
    size = torch.zeros_like(floor)
    for start in range(0, A.shape[-1], _BAND):
        rows = slice(start, start + _BAND)
        columns = slice(start, None)
        U = (A[..., rows, columns].double() - A[..., columns, rows].mT).triu_()
        image[..., rows, :] = U @ x[..., columns, :]
        turned_image[..., columns, :] += U.mT @ x[..., rows, :]
        size += U.square().sum((-2, -1))
    # What the error of x itself may add to each of the two images.
    doubt = size.sqrt()[..., None] * forms.error.nan_to_num(posinf=0.0)
    lengths = [torch.linalg.vector_norm(part, dim=-2) + doubt for part in (image, turned_image)]
    moved = torch.where(lengths[0] > 0, lengths[0] / floor[..., None], 0.0)
    first_order = (x * image).sum(-2).abs() + forms.error.nan_to_num(posinf=0.0) * (lengths[0] + lengths[1])
    error = ONE_TERM * (first_order + (moved * lengths[1]).nan_to_num(posinf=math.inf))
    return forms._replace(
        lower=(forms.lower - error).clamp_min(0), upper=forms.upper + error, error=forms.error + moved
    )


def promised_cover(matrix: Matrix, floor: Tensor | None) -> Cover:
    """Returns the cover by the floor that the caller gave, less what rounding may have taken from it."""
    if floor is None or not isinstance(matrix, DenseMatrix | SparseMatrix):
        return Cover.of(matrix.asymmetry, 0.0, math.inf, 0.0)
    least = floor.min().item()
    share = (usable_floor(least, matrix.n, matrix.roundoff, matrix.norm, matrix.asymmetry) or 0.0) / least * 0.75
    relative = (floor / matrix.host_diagonal).min().item()
    return Cover.of(matrix.asymmetry, share * least, matrix.relative_asymmetry, share * relative)


def covered(certificate: Certificate, problem: Problem, cover: Cover, allowed: float) -> Certificate:
    """Widens a certificate so that it holds for A itself.

    Each way of doing that costs more than the last, and is tighter.
    """
    matrix = problem.matrix
    n = problem.matrix.n
    if not isinstance(matrix, DenseMatrix | SparseMatrix):
        # A kernel is symmetric by its contract. This allows for its rounding, which has random signs.
        worst = 4 * math.sqrt(n) * matrix.asymmetry / (problem.least_floor or 5e-324)
        return certificate.shifted(0.0, min(worst, CHEAP_SHARE * allowed))
    if certificate.inverse and certificate.floor:
        roots = math.sqrt(certificate.floor) / certificate.inverse.system.host_weights
        floors = roots.square().min().item(), (roots / matrix.host_diagonal.sqrt()).square().min().item()
        proven = Cover.of(matrix.asymmetry, floors[0], matrix.relative_asymmetry, floors[1])
        cover = min(cover, proven, key=lambda one: one.distortion)
    spare = allowed - (certificate.upper - certificate.lower) / 2
    if cover.error(n) <= max(spare, CHEAP_SHARE * allowed):
        return cover.widened(certificate, n)
    if isinstance(matrix, DenseMatrix) and 48 * n * n <= problem.budget:
        wanted = matrix.relative_asymmetry / (2 * _distortion_for(max(spare, 1e-300), n))
        if wanted < 1 and _shows_floor(matrix.tensor, wanted):
            least = wanted * matrix.host_diagonal.min().item()
            return Cover.of(matrix.asymmetry, least, matrix.relative_asymmetry, wanted).widened(certificate, n)
        if measured := _measured(matrix.tensor, certificate):
            return replace(measured, advice=ADVICE if spare > 0 else certificate.advice)
    return replace(cover.widened(certificate, n), advice=ADVICE)

"""Exact prediction, from a float64 Cholesky factor."""

import torch
from torch import Tensor

from ..matrices.streamed import StreamedKernel
from ..routes.cholesky.float64 import Factorisation
from .points import Marginals, cross_covariance, prior_variance, variance_slopes


class FactoredPredictor:
    """Predicts from a factor of the whole matrix.

    Attributes:
        solution: A^-1 y.
        step: How many points it can hold the weights of.
    """

    def __init__(self, matrix: StreamedKernel, factors: Factorisation, targets: Tensor, room: float) -> None:
        self._matrix = matrix
        self._factors = factors
        self._scales = factors.system.weights[:, None]
        self.solution = factors.apply(targets * self._scales) * self._scales
        self.step = int(min(max(room / (40 * len(targets)), 1), 1024))

    def weights(self, new: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Returns v = A^-1 k* for k* of shape (n, points), and the residual k* - A v."""
        return self._factors.apply(cross * self._scales) * self._scales, torch.zeros_like(cross)

    def _marginals(self, new: Tensor, with_slopes: bool) -> Marginals:
        cross = cross_covariance(self._matrix, new).T
        mean = cross.T @ self.solution
        half = self._factors.whiten(cross.mul_(self._scales))
        slopes = (
            variance_slopes(self._matrix, new, self._factors.unwhiten(half) * self._scales) if with_slopes else None
        )
        return Marginals(mean, prior_variance(self._matrix, new) - half.square().sum(0), slopes)

    def marginals(self, new: Tensor, with_slopes: bool) -> Marginals:
        return Marginals.in_runs(self._marginals, new, self.step, self.solution.shape[1], with_slopes)

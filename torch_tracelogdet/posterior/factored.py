"""Exact prediction, from a float64 Cholesky factor."""

from collections.abc import Iterator

from torch import Tensor

from ..matrices.kernel import KernelMatrix
from ..routes.cholesky.float64 import Factorisation
from .points import Prediction, cross_covariance


class FactoredPredictor:
    def __init__(self, source: KernelMatrix, factors: Factorisation, targets: Tensor, room: float) -> None:
        self._source, self._factors, self._scales = source, factors, factors.system.weights[:, None]
        self.solution = factors.apply(targets * self._scales) * self._scales
        self._step = int(min(max(room / (40 * len(targets)), 1), 1024))

    def predict(self, new: Tensor, with_weights: bool) -> Iterator[Prediction]:
        for start in range(0, len(new), self._step):
            points = slice(start, start + self._step)
            cross = cross_covariance(self._source, new[points]).T
            mean, half = cross.T @ self.solution, self._factors.whiten(cross.mul_(self._scales))
            weights = self._factors.unwhiten(half) * self._scales if with_weights else None
            yield Prediction(points, mean, self._source._diagonal_at(new[points]) - half.square().sum(0), weights)

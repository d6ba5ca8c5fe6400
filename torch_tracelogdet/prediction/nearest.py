"""Prediction with no pass: each new point is conditioned on its nearest rows, and on nothing else."""

import math

import torch
from torch import Tensor

from ..common.options import Options
from ..matrices.dense import indefinite_error
from ..matrices.native import NativeMatrix, centre_of
from ..matrices.streamed import StreamedKernel
from ..neighbours.cells import Layout
from ..neighbours.coordinates import probed_inverse_lengthscales, scaled
from ..neighbours.search import neighbours_by_position
from ..ops import small_systems
from ..ops.stationary import INVERSE_LENGTHSCALES

# New points at a time, which bounds the memory of their lists of rows.
_RUN = 32768


class NearestRows:
    """Predicts from nearest rows, for float64 targets of shape (n, outputs).

    Results have a graph by the new points, if those need a gradient.
    """

    def __init__(self, matrix: StreamedKernel, targets: Tensor, neighbours: int, options: Options) -> None:
        self._matrix = matrix
        self._targets = targets.contiguous()
        self._count = neighbours
        self._options = options
        matrix.inspect()
        self._origin = centre_of(matrix.X)
        is_native = isinstance(matrix, NativeMatrix)
        self._inverse_lengthscales = (
            matrix.kernel.values[0].detach()[:, INVERSE_LENGTHSCALES].amax(0)
            if is_native
            else probed_inverse_lengthscales(matrix.kernel, matrix.X)
        )
        points = self._coordinates(matrix.X)
        nothing = torch.zeros(0, dtype=torch.long, device=matrix.device)
        self._layout = Layout.of(points, matrix.n, nothing)

    def _coordinates(self, points: Tensor) -> Tensor:
        return scaled(points, self._origin, self._inverse_lengthscales)

    def rows_near(self, new: Tensor, count: int | None = None) -> Tensor:
        """Lists each point's rows, the nearest first."""
        return neighbours_by_position(self._layout, self._coordinates(new), count or self._count)

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        kernel = self._matrix.kernel
        return (kernel.of_points if left.requires_grad else kernel)(left, right).double()

    def _weights(self, new: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the weights of each point's own rows, and the variance that they explain."""
        parts = []
        for run in small_systems.runs_of(index):
            with torch.no_grad():
                C = self._matrix.blocks(index[run])
            parts.append(small_systems.local_weights(C, self._matrix.cross_blocks(new[run], index[run])))
        weights, explained = map(torch.cat, zip(*parts, strict=True))
        return weights, explained

    def _marginals(self, new: Tensor) -> Tensor:
        matrix = self._matrix
        index = self.rows_near(new)
        if new.requires_grad:
            weights, explained = self._weights(new, index)
            prior = torch.cat([self._between(part, part).diagonal() for part in new.split(128)])
            return torch.cat([(weights[:, None] @ self._targets[index])[:, 0], (prior - explained)[:, None]], 1)
        out = matrix.condition_points(self._targets, new, self._targets.new_empty(len(new), 0), index)
        out[:, -1] = matrix.kernel.variances(new) - out[:, -1]
        return out

    def marginals(self, new: Tensor) -> Tensor:
        """Returns a row for each output's mean, and a last one for the variance."""
        if not len(new):
            return self._targets.new_zeros(self._targets.shape[1] + 1, 0)
        return _checked(torch.cat([self._marginals(part) for part in self._matrix.progress.over(new.split(_RUN))])).T

    def covariance(self, new: Tensor) -> Tensor:
        """Returns the covariance of the errors of those means.

        It is K** - K*^T V - V^T K* + V^T A V, where V holds each point's weights.
        """
        matrix = self._matrix
        index = self.rows_near(new)
        rows, places = index.unique(return_inverse=True)
        held = len(rows) * (len(new) + len(rows) * new.requires_grad) + len(new) ** 2
        self._options.require(32 * held, new.device, f"The joint covariance of {len(new)} points")
        V = self._targets.new_zeros(len(new), len(rows)).scatter(1, places, self._weights(new, index)[0])
        images = [V @ matrix.block(part, rows).double().T for part in rows.split(math.ceil(2**22 / len(rows)))]
        half = (torch.cat(images, 1) / 2 - self._between(new, matrix.X[rows])) @ V.T
        return _checked(self._between(new, new) + half + half.T)


def _checked(values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise indefinite_error("the rows near a new point have no Cholesky factor, or the kernel gave a NaN", ())
    return values

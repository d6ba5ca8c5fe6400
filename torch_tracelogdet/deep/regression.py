"""One process of the last layer, given its rows: what it says at new points, and how its nearest rows fare."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.options import Options
from ..errors import NumericalError
from ..kernels.stationary import kernel_of_table
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.native import NativeMatrix
from ..ops import stationary
from ..ops.factorisation import Stage, factor
from ..prediction.nearest import NearestRows

# Up to so many rows, a point is conditioned on them all.
MOST_EXACT = 4096
_NEAREST = 64
# The numbers of nearest rows whose residuals show the local noise.
_LOCAL = (4, 12, _NEAREST)
# Points at a time, which keeps their systems in the cache.
_RUN = 32


class Moments(NamedTuple):
    """What a process says of some points, in float64.

    Attributes:
        mean: Of shape (points, outputs).
        variance: With the noise.
        surprise: Of shape (points, 3): the mean squared whitened residual of each of the `_LOCAL` sets of rows. It is
            about 1 where the model's noise is right.
    """

    mean: Tensor
    variance: Tensor
    surprise: Tensor


class Regression:
    """One process, for features of shape (n, width), targets of shape (n, outputs), and one row of a kernel's table.

    With over `most_exact` rows, a point is conditioned on its nearest rows alone.
    """

    def __init__(self, features: Tensor, targets: Tensor, table: Tensor, noise: Tensor, most_exact: int) -> None:
        self._features = features
        self._targets = targets
        self._table = table[None]
        self._noise = noise
        source = as_source(self.matrix())
        native = source.matrix()
        assert isinstance(native, NativeMatrix)
        self._nearest = NearestRows(native, targets, min(_NEAREST, len(features)), Options())
        self._whitener = None  # W, where W W^T is the inverse of the covariance
        if len(features) <= most_exact:
            covariance = self._kernel(features, features)
            covariance.diagonal().add_(noise)
            found = factor(covariance, Stage.INVERSE_FACTOR)
            if found.diagnostics()[0].failed_at:
                raise NumericalError("The last layer's covariance is not positive definite. Check its parameters.")
            self._whitener = found.triangle.triu_().mul_(found.scales[:, None])
            self._whitened_targets = self._whitener.T @ targets

    def matrix(self, unit: float = 1.0) -> KernelMatrix:
        """Returns the covariance of the targets times this unit."""
        term = self._table[0].clone()
        term[stationary.SCALE] *= unit**2
        return KernelMatrix(kernel_of_table(term), self._features, self._noise * unit**2)

    def _kernel(self, left: Tensor, right: Tensor) -> Tensor:
        return stationary.entries(left, right, self._table)

    @property
    def _prior_variance(self) -> Tensor:
        return self._table[0, stationary.SCALE] + self._noise

    def _from_nearest(self, new: Tensor, index: Tensor) -> Moments:
        """Conditions each point on its own rows.

        With the rows in order of distance, the residual of each given the nearer ones comes free with the solve.
        """
        rows = self._features[index]
        covariances = self._kernel(rows, rows)
        covariances.diagonal(dim1=1, dim2=2).add_(self._noise)
        factors = torch.linalg.cholesky_ex(covariances.mT)[0]  # The noise's floor keeps them positive definite.
        right = torch.cat([self._kernel(new[:, None], rows).mT, self._targets[index]], 2)
        whitened = torch.linalg.solve_triangular(factors, right, upper=False)
        cross = whitened[..., 0]
        residuals = whitened[..., 1:]
        squares = residuals.detach().square().mean(2)
        surprise = torch.stack([squares[:, :count].mean(1) for count in _LOCAL], 1)
        variance = (self._prior_variance - cross.square().sum(1)).clamp_min(self._noise)
        return Moments((cross[..., None] * residuals).sum(1), variance, surprise)

    def _local(self, new: Tensor, index: Tensor) -> Moments:
        parts = map(self._from_nearest, new.split(_RUN), index.split(_RUN))
        return Moments(*map(torch.cat, zip(*parts, strict=True)))

    def at(self, new: Tensor) -> Moments:
        """Returns the moments at new points. They are differentiable by the points."""
        moments = self._local(new, self._nearest.rows_near(new))
        if self._whitener is None:
            return moments
        halves = [self._kernel(run, self._features) @ self._whitener for run in new.split(8 * _RUN)]
        mean = torch.cat([half @ self._whitened_targets for half in halves])
        variance = self._prior_variance - torch.cat([half.square().sum(1) for half in halves])
        return Moments(mean, variance.clamp_min(self._noise), moments.surprise)

    def leaving_out(self, rows: Tensor) -> Moments:
        """Returns the moments at some of its own rows, each from all the others. It needs at least two rows."""
        index = self._nearest.rows_near(self._features[rows], min(_NEAREST + 1, len(self._features)))
        # Among many copies of a row, the row itself may not be listed. Then the last is dropped.
        others = (index == rows[:, None]).int().argsort(dim=1, stable=True)[:, :-1]
        moments = self._local(self._features[rows], index.gather(1, others))
        if self._whitener is None:
            return moments
        own = self._whitener[rows]
        variance = 1 / own.square().sum(1)
        errors = own @ self._whitened_targets * variance[:, None]
        return Moments(self._targets[rows] - errors, variance, moments.surprise)

    def covariance(self, new: Tensor) -> Tensor:
        """Returns the covariance of the function at these points together, without the noise."""
        if self._whitener is None:
            return self._nearest.covariance(new)
        half = self._kernel(new, self._features) @ self._whitener
        return self._kernel(new, new) - half @ half.T

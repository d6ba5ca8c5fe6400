"""Prediction for a native kernel on few rows, where checking and planning would take longer than the work."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..autograd.forms import as_vectors
from ..common.options import Options
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..ops import small_dense, stationary
from ..ops.arguments import ArrayLike
from ..ops.rounding import U64
from .points import with_gradient

_SOLVE_TOL = 1e-4
# The covariances with the new points have at most so many entries at a time.
_MOST_ENTRIES = 2**21


def _state_of(covariance: KernelMatrix, y: Tensor) -> list[Tensor]:
    X = covariance.X[:, None] if covariance.X.dim() == 1 else covariance.X
    return [X, covariance.kernel.table(X, checked=False), covariance._unchecked_noise(), y]  # type: ignore[attr-defined]


class SmallPosterior:
    """A Gaussian process with its inverse Cholesky factor. Gradients reach only the new points."""

    def __init__(self, state: Sequence[Tensor], points: Tensor, found: small_dense.Results, dtype: torch.dtype) -> None:
        self._state = [x.clone() for x in state]
        self._points = points
        self._table = self._state[1]
        self._prior = self._table[:, stationary.SCALE].sum()
        self._inverse_factor = found.slope
        self._outputs = found.solution.shape[:-1]
        self._solution = found.solution.view(-1, points.shape[1])
        self._dtype = dtype

    @classmethod
    @torch.no_grad()
    def of(
        cls, covariance: KernelMatrix, y: ArrayLike, options: Options, earlier: "SmallPosterior | None"
    ) -> "SmallPosterior | None":
        """Returns the earlier one if nothing has changed since; and None if the general path must serve."""
        n = len(covariance.X)
        is_plain = covariance._is_native and covariance.group is None and options.method in ("auto", "cholesky")
        if not (is_plain and small_dense.is_dense(y) and small_dense.takes_size(n, covariance.X.device)):
            return None
        assert isinstance(y, Tensor)
        state = _state_of(covariance, y)
        if earlier and earlier._matches(state):
            return earlier
        source = as_source(covariance)
        targets = as_vectors(y, "y", source)
        if 80 * max(n * n, _MOST_ENTRIES) > options.budget(source.device) or not targets.numel():
            return None
        points = state[0].to(torch.float64, copy=True)[None]
        A = stationary.tiles(points, points, state[1])[0]
        A.diagonal().add_(state[2])
        least = state[2].min()
        found = small_dense.run(
            A, small_dense.SOLVE, True, False, options.tol, options.jitter, 0.0, least, targets, _SOLVE_TOL
        )
        is_served = not found.declined.item() and stationary.FLUSHED / U64 < least.item() < math.inf
        return cls(state, points, found, source.dtype) if is_served else None

    def _matches(self, state: Sequence[Tensor]) -> bool:
        pairs = zip(self._state, state, strict=True)
        return all(a.dtype == b.dtype and a.device == b.device and torch.equal(a, b) for a, b in pairs)

    def _cross(self, new: Tensor) -> Tensor:
        return stationary.tiles(new[None], self._points, self._table)[0]

    def _values(self, new: Tensor) -> Tensor:
        """Returns the means, and under them the variances."""
        cross = self._cross(new)
        variance = self._prior - (cross @ self._inverse_factor.T).square_().sum(1)
        return torch.cat([self._solution @ cross.T, variance.clamp_min_(0)[None]])

    def _slopes(self, new: Tensor, of_values: Tensor) -> Tensor:
        weights = self._cross(new) @ self._inverse_factor.T @ self._inverse_factor
        weights = torch.addmm(weights.mul_(of_values[-1, :, None]), of_values[:-1].T, self._solution, beta=-2)
        return stationary.tile_gradients(weights[None], new[None], self._points, self._table, True)[0][0]

    def marginals(self, new: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean, of shape (..., m), and the variance, of shape (m,)."""
        step = _MOST_ENTRIES // self._points.shape[1]
        points = new.detach().double().reshape(len(new), self._points.shape[2])
        runs = [points] if len(new) <= step else points.split(step)
        values = self._values(points) if len(runs) == 1 else torch.cat([self._values(run) for run in runs], 1)

        def pull_back(of_values: Tensor) -> Tensor:
            pairs = zip(runs, of_values.split(step, 1), strict=True)
            return torch.cat([self._slopes(*pair) for pair in pairs]).view(new.shape)

        if new.requires_grad and torch.is_grad_enabled():
            values = with_gradient(new, values, pull_back)
        values = values.to(self._dtype)
        return values[:-1].reshape(*self._outputs, len(new)), values[-1]

"""A Gaussian process that has been conditioned on its data: one solve, and predictions from it."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..autograd.forms import as_vectors
from ..common.options import Options
from ..errors import require_finite_targets
from ..linalg.certificate import explaining_indefiniteness
from ..matrices.bindings import Fingerprint
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.progress import Progress
from ..matrices.streamed import StreamedKernel
from ..ops.arguments import ArrayLike
from ..ops.devices import without_autocast
from .accuracy import Accuracy
from .nearest import NearestRows
from .points import bands, cross_covariance, weighted_slopes, with_gradient
from .predictors import predictor_for

# Whole rows of the kernel that are compared from call to call, for a change that its bindings do not show.
_REFERENCE_ROWS = 4
# A joint covariance is found for about this many points at a time, where it is wanted in small groups.
_JOINT_RUN = 256


class Conditioned:
    """A Gaussian process with its solve.

    Make one with `of`. It gives gradients by the new points, and by nothing else.
    """

    def __init__(
        self,
        matrix: StreamedKernel,
        y: Tensor,
        state: list[Any],
        options: Options,
        accuracy: Accuracy,
        dtype: torch.dtype,
    ) -> None:
        require_finite_targets(y)
        self._matrix = matrix
        self._options = options
        self._state = Fingerprint(state)
        self._outputs = y.shape[:-1]
        self._dtype = dtype
        self._condition(y.reshape(-1, matrix.n).T, accuracy)

    def _condition(self, targets: Tensor, accuracy: Accuracy) -> None:
        self._predictor = predictor_for(self._matrix, targets, self._options, accuracy)

    @classmethod
    @torch.no_grad()
    def of(
        cls, covariance: KernelMatrix, y: ArrayLike, options: Options, accuracy: Accuracy, earlier: list["Conditioned"]
    ) -> "Conditioned":
        """Takes the last of `earlier` out, and returns it if nothing has changed since. Otherwise it solves again."""
        if not len(covariance.X):
            raise ValueError("There are no training inputs. Pass at least one.")
        with without_autocast(covariance.X.device):
            covariance = copy.copy(covariance)
            covariance._may_factorise = covariance.group is None
            covariance._result_dtype = None
            source = as_source(covariance)
            # A copy, since the inputs may be changed in place before a joint covariance is asked for.
            matrix = source.matrix([source.tensors[0].clone(), *source.tensors[1:]], options.jitter)
            assert isinstance(matrix, StreamedKernel)
            matrix.progress = Progress(options.progress)
            y = as_vectors(y, "y", source)
            with matrix.kernel.restored():
                rows = matrix.kernel(matrix.X[:: math.ceil(matrix.n / _REFERENCE_ROWS)], matrix.X)
            state = [y, matrix.X, matrix.noise, rows, *matrix.kernel.contents()]
            if earlier and type(earlier[-1]._matrix) is type(matrix) and earlier[-1]._state.matches(state):
                known = earlier.pop()
                known._matrix.kernel = known._matrix.kernel.rebound(matrix.kernel)
                return known
            del earlier[-1:]  # Its memory is free before the next is made.
            return (_OnNearestRows if options.method == "vecchia" else cls)(
                matrix, y, state, options, accuracy, source.dtype
            )

    @contextmanager
    def _working(self) -> Iterator[None]:
        matrix = self._matrix
        with (
            torch.no_grad(),
            without_autocast(matrix.device),
            matrix.in_use(),
            explaining_indefiniteness(matrix.roundoff, ()),
        ):
            yield

    def marginals(self, new: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean, of shape (..., m), and the variance, of shape (m,)."""
        tracked = new.requires_grad and torch.is_grad_enabled()
        points = new.detach().reshape(len(new), *self._matrix.X.shape[1:])
        with self._working():
            mean, variance, of_variance = self._predictor.marginals(points, tracked)
            values = torch.cat([mean.T, variance.clamp_min(0)[None]])
            if of_variance is not None:
                solution = self._predictor.solution.T[:, None]
                of_mean = [weighted_slopes(self._matrix, part, solution) for part in points.split(1024) if len(part)]
                slopes = (
                    torch.cat([torch.cat(of_mean, 1), of_variance[None]])
                    if of_mean
                    else values.new_zeros(len(values), *new.shape)
                )
        if tracked:
            slopes = slopes.view(len(values), *new.shape)
            values = with_gradient(new, values, partial(torch.einsum, "op...,op->p...", slopes))
        return self._mean_and_variance(values)

    def _mean_and_variance(self, values: Tensor) -> tuple[Tensor, Tensor]:
        values = values.to(self._dtype)
        return values[:-1].reshape(*self._outputs, values.shape[1]), values[-1]

    def covariance(self, groups: Tensor) -> Tensor:
        """Returns the covariance within each group of points: from shape (groups, m, ...) to (groups, m, m)."""
        count, m = groups.shape[:2]
        if not count * m:
            return torch.zeros(count, m, m, dtype=self._dtype, device=groups.device)
        self._options.require(32 * m * (self._matrix.n + m), groups.device, f"The joint covariance of {m} points")
        run = max(min(_JOINT_RUN, self._predictor.step) // m, 1)
        return torch.cat([self._covariance(part) for part in groups.split(run)]).to(self._dtype)

    def _covariance(self, groups: Tensor) -> Tensor:
        """Returns K** - K*^T V - V^T K* + V^T A V, which is never less than the exact one, in any direction."""
        count, m = groups.shape[:2]
        matrix = self._matrix
        step = self._predictor.step
        tracked = groups.requires_grad and torch.is_grad_enabled()
        points = groups.detach().reshape(-1, *matrix.X.shape[1:])

        def within_groups(whole: Tensor) -> Tensor:
            return whole.reshape(count, m, count, m).diagonal(0, 0, 2).permute(2, 0, 1).double()

        with self._working():
            cross = cross_covariance(matrix, points)
            weights = torch.empty_like(cross)
            both = cross
            for part in (slice(start, start + step) for start in range(0, len(points), step)):
                solved, residual = self._predictor.weights(points[part], cross[part].T)
                weights[part] = solved.T
                both[part] += residual.T
            weights = weights.view(count, m, -1)
            values = within_groups(matrix.kernel(points, points)) - weights @ both.view(count, m, -1).mT
            values = (values + values.mT) / 2
            if not tracked:
                return values
            # The weights are at their optimum, so they are held fixed.
            with torch.enable_grad():
                leaf = points.detach().requires_grad_()
                surrogate = within_groups(matrix.kernel.of_points(leaf, leaf))
                for band in bands(matrix, len(points)):
                    block = matrix.kernel.of_points(leaf, matrix.X[band]).double().reshape(count, m, -1)
                    surrogate = surrogate - 2 * block @ weights[..., band].mT

        def pull_back(of_values: Tensor) -> Tensor:
            (gradient,) = torch.autograd.grad(surrogate, leaf, (of_values + of_values.mT) / 2, retain_graph=True)
            return gradient.view(groups.shape)

        return with_gradient(groups, values, pull_back) if surrogate.requires_grad else values


class _OnNearestRows(Conditioned):
    """A process that conditions each point on its nearest rows, with no solve and no pass."""

    def _condition(self, targets: Tensor, accuracy: Accuracy) -> None:
        with self._working():
            self._nearest = NearestRows(self._matrix, targets, min(accuracy.neighbours, self._matrix.n), self._options)

    def _at(self, predict: Callable[[Tensor], Tensor], new: Tensor) -> Tensor:
        """Predicts with a gradient.

        Its graph also leads to the kernel's own tensors, so only the path to the points is handed on.
        """
        tracked = new.requires_grad and torch.is_grad_enabled()
        leaf = new.detach().reshape(len(new), *self._matrix.X.shape[1:]).requires_grad_(tracked)
        with self._working(), torch.set_grad_enabled(tracked):
            values = predict(leaf)

        def pull_back(of_values: Tensor) -> Tensor:
            return torch.autograd.grad(values, leaf, of_values, True, materialize_grads=True)[0].view(new.shape)

        return with_gradient(new, values.detach(), pull_back) if values.requires_grad else values

    def marginals(self, new: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._mean_and_variance(self._at(self._nearest.marginals, new))
        return mean, variance.clamp_min(0)

    def covariance(self, groups: Tensor) -> Tensor:
        count, m = groups.shape[:2]
        if not count * m:
            return super().covariance(groups)
        return torch.stack([self._at(self._nearest.covariance, group) for group in groups]).to(self._dtype)

"""One process of the last layer, given its rows: what it says at new points, and how sure the hidden layers let it be.

The *doubt* is what the hidden layers add. A draw of them moves the fitted function, at the rows and at a new point
alike. The process would take up whatever of that it can see at the rows, so only the rest counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.cholesky import checked_cholesky
from .network import Drawn
from .solvers.base import Deadline, Solution, Solver
from .solvers.dense import MOST_DENSE, DenseSolver
from .solvers.iterative import NEAREST, IterativeSolver

# The least and the most of the nearest rows whose residuals show the local noise, at each of three scales.
_LOCAL = ((2, 8), (8, 20), (20, 40))
# Their systems are solved for so many points at a time, which keeps them in the cache.
_RUN = 64
# The flops of a dense factor and its inverse that a CPU does in a second, for a fit that has a deadline.
_DENSE_FLOPS = 1e10


class Moments(NamedTuple):
    """What a process says of some points, in the units of the encoded targets.

    Attributes:
        prior: The hidden layers' mean, of shape (draws, points, columns). The first draw is at their means.
        correction: What the process adds to it, of shape (points, columns).
        variance: The process's own, without the noise.
        doubts: Of shape (points, draws). Their outer product is the covariance that the hidden layers add.
        residuals: Of shape (points, 3): the mean squared standardised residual of the near rows, at each scale.
            It is about 1 where the model's noise is right.
        coordinates: The points', as the search sees them.
    """

    prior: Tensor
    correction: Tensor
    variance: Tensor
    doubts: Tensor
    residuals: Tensor
    coordinates: Tensor

    @property
    def mean(self) -> Tensor:
        return self.prior[0] + self.correction

    @property
    def doubt(self) -> Tensor:
        return self.doubts.square().sum(1)


def solver_for(
    points: Tensor,
    table: Tensor,
    noises: Tensor,
    solution: Solution | None,
    deadline: Deadline,
    earlier: Solver | None,
    effort: float,
) -> Solver:
    """Returns the solver that gave a stored solution, or else the cheaper one."""
    if isinstance(earlier, DenseSolver) and earlier.is_start_of(points, noises):
        return DenseSolver(points, table, noises, earlier)
    n = len(points)
    if solution is None:
        is_dense = n <= MOST_DENSE and n**3 / _DENSE_FLOPS < max(deadline.left, 0.05)
    else:
        is_dense = not len(solution.residual)
    return DenseSolver(points, table, noises) if is_dense else IterativeSolver(points, table, noises, effort)


class Process:
    """A solver with the targets that the hidden layers' mean leaves. It never changes.

    Args:
        is_linear: Whether the prediction is the layers' mean plus the process's. Then the process has a constant of its
            own, under a standard normal prior, and it finds the doubt.
        over_rows: Applies a function to the draws of the layers for all the groups.
    """

    def __init__(
        self,
        solver: Solver,
        targets: Tensor,
        is_linear: bool,
        over_rows: Callable[[Callable[[Drawn], Tensor]], Tensor],
        solution: Solution | None,
        deadline: Deadline,
    ) -> None:
        self.solver = solver
        self._is_linear = is_linear
        self.constant = targets.new_zeros(1, 1)
        if is_linear:
            ones = torch.ones_like(targets)
            with_ones, with_targets = solver.inner(ones, torch.cat([ones, targets], 1))[0]
            self.constant += with_targets / (1 + with_ones)
        self.targets = targets - self.constant
        self.solution = solution or solver.solve(self.targets, deadline)
        self._pivot_weights = solver.pivot_weights(self.solution)
        moves = over_rows(self._moves) if is_linear else targets[:, :0]
        self._conditioned = solver.conditioned(self.targets, self.solution, moves)

    def _moves(self, drawn: Drawn) -> Tensor:
        """Returns how far each draw of the layers moves the fitted function, in shape (points, draws)."""
        points = drawn.points[:, 0]
        if not self._is_linear:
            return points.new_zeros(points.shape[1], 0)
        likeness = self.solver.kernel(points.flatten(0, 1), self.solver.pivots) @ self._pivot_weights
        values = likeness.view(points.shape[:2]) + drawn.means[..., 0]
        return (values[1:] - values[0]).T / math.sqrt(max(len(values) - 1, 1))

    def _squared_residuals(self, index: Tensor) -> Tensor:
        """Returns each listed row's squared standardised residual, given the rows before it in its list."""
        roots = checked_cholesky(self.solver.blocks(index))[0]
        return torch.linalg.solve_triangular(roots, self.targets[index], upper=False).square().mean(2)

    def _local_residuals(self, coordinates: Tensor, index: Tensor) -> Tensor:
        """Averages the mean squared residual of the nearest k rows, over some k.

        Each k counts by how much farther the next row is. That is 0 just when the k rows change, so there is no jump.
        """
        offsets = self.solver.search.coordinates[index[:, : _LOCAL[-1][1] + 1]] - coordinates[:, None]
        distances, order = (offsets.square().sum(2) + 1e-30).sqrt().sort(dim=1, stable=True)
        squares = torch.cat([self._squared_residuals(run) for run in index.gather(1, order).split(_RUN)])
        means = squares.cumsum(1).nan_to_num(1.0) / torch.arange(1, 1 + order.shape[1], device=order.device)
        gaps = distances.diff(dim=1, append=distances[:, -1:]) + 1e-9
        windows = [slice(min(least, order.shape[1]) - 1, most) for least, most in _LOCAL]
        return torch.stack([(gaps * means)[:, some].sum(1) / gaps[:, some].sum(1) for some in windows], 1)

    def at(self, drawn: Drawn) -> Moments:
        """Returns the moments at new points. They are differentiable by the points."""
        new = drawn.points[0, 0]
        index = self.solver.search.near(new, NEAREST)
        means, variance = self._conditioned.marginals(new, index)
        correction, smoothed = means.tensor_split([self.targets.shape[1]], 1)
        coordinates = new @ self.solver.search.axes
        given = correction + self.constant, variance.clamp_min(0), self._moves(drawn) - smoothed
        return Moments(drawn.means, *given, self._local_residuals(coordinates, index), coordinates)

    def leaving_out(self, rows: Tensor, means: Tensor) -> Moments:
        """Returns the moments at some of its own groups, each from all the others, given the layers' means there."""
        solver = self.solver
        index = solver.search.others_near(solver.points, rows, NEAREST)
        errors, variance = self._conditioned.left_out(rows, index)
        of_targets, doubts = errors.tensor_split([self.targets.shape[1]], 1)
        given = self.targets[rows] - of_targets + self.constant, (variance - solver.noises[rows]).clamp_min(0), doubts
        coordinates = solver.search.coordinates[rows]
        return Moments(means[None], *given, self._local_residuals(coordinates, index), coordinates)

    def covariance(self, new: Tensor) -> Tensor:
        return self._conditioned.covariance(new)

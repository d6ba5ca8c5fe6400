"""One process of the last layer, given its rows: what it says at new points, and how sure the hidden layers let it be.

The *doubt* is what the hidden layers add. A draw of them moves the fitted function, at the rows and at a new point
alike. The process would take up whatever of that it can see at the rows, so only the rest counts.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import small_systems
from .network import Drawn
from .solvers.base import Deadline, Solution, Solver
from .solvers.dense import MOST_DENSE, DenseSolver
from .solvers.iterative import NEAREST, IterativeSolver

# The numbers of nearest rows whose residuals show the local noise.
_LOCAL = (4, 12, 36)
# The flops of a dense factor and its inverse that a CPU does in a second, for a fit that has a deadline.
_DENSE_FLOPS = 1e10


class Moments(NamedTuple):
    """What a process says of some points, in the units of the encoded targets.

    Attributes:
        prior: The hidden layers' mean, of shape (draws, points, columns). The first draw is at their means.
        correction: What the process adds to it, of shape (points, columns).
        variance: The process's own, without the noise.
        doubts: Of shape (points, draws). Their outer product is the covariance that the hidden layers add.
        residuals: Of shape (points, 3): the mean squared standardised residual of each of the `_LOCAL` sets of rows.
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
    points: Tensor, table: Tensor, noises: Tensor, solution: Solution | None, deadline: Deadline, earlier: Solver | None
) -> Solver:
    """Returns the solver that gave a stored solution, or else the cheaper one."""
    if isinstance(earlier, DenseSolver) and earlier.is_start_of(points, noises):
        return DenseSolver(points, table, noises, earlier)
    n = len(points)
    if solution is None:
        is_dense = n <= MOST_DENSE and n**3 / _DENSE_FLOPS < max(deadline.left, 0.05)
    else:
        is_dense = not len(solution.residual)
    return (DenseSolver if is_dense else IterativeSolver)(points, table, noises)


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
        # A column of zeros has only the log det in its likelihood, so the differences are the squared residuals.
        self._with_zeros = torch.nn.functional.pad(self.targets, (1, 0))

    def _moves(self, drawn: Drawn) -> Tensor:
        """Returns how far each draw of the layers moves the fitted function, in shape (points, draws)."""
        points = drawn.points[:, 0]
        if not self._is_linear:
            return points.new_zeros(points.shape[1], 0)
        likeness = self.solver.kernel(points.flatten(0, 1), self.solver.pivots) @ self._pivot_weights
        values = likeness.view(points.shape[:2]) + drawn.means[..., 0]
        return (values[1:] - values[0]).T / math.sqrt(max(len(values) - 1, 1))

    def _local_residuals(self, index: Tensor) -> Tensor:
        given = self.solver.points, self.solver.table, self.solver.noises, self._with_zeros
        found = []
        for count in _LOCAL:
            part = index[:, :count]
            values = small_systems.likelihood_of_each_block(given, part)
            found.append(2 * (values[:, :1] - values[:, 1:]).mean(1) / part.shape[1])
        return torch.stack(found, 1).nan_to_num(1.0)

    def at(self, drawn: Drawn, with_residuals: bool = True) -> Moments:
        """Returns the moments at new points. All but the residuals are differentiable by the points."""
        new = drawn.points[0, 0]
        is_searched = with_residuals or not isinstance(self.solver, DenseSolver)
        index = self.solver.search.near(new, NEAREST) if is_searched else new.new_empty(0)
        means, variance = self._conditioned.marginals(new, index)
        correction, smoothed = means.tensor_split([self.targets.shape[1]], 1)
        residuals = self._local_residuals(index) if with_residuals else new.new_ones(len(new), len(_LOCAL))
        given = correction + self.constant, variance.clamp_min(0), self._moves(drawn) - smoothed
        return Moments(drawn.means, *given, residuals, new @ self.solver.search.axes)

    def leaving_out(self, rows: Tensor, means: Tensor) -> Moments:
        """Returns the moments at some of its own groups, each from all the others, given the layers' means there."""
        solver = self.solver
        index = solver.search.others_near(solver.points, rows, NEAREST)
        errors, variance = self._conditioned.left_out(rows, index)
        of_targets, doubts = errors.tensor_split([self.targets.shape[1]], 1)
        given = self.targets[rows] - of_targets + self.constant, (variance - solver.noises[rows]).clamp_min(0), doubts
        return Moments(means[None], *given, self._local_residuals(index), solver.points[rows] @ solver.search.axes)

    def covariance(self, new: Tensor) -> Tensor:
        return self._conditioned.covariance(new)

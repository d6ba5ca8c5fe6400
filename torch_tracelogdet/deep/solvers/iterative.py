"""The posterior of many groups: the exact mean by conjugate gradients, and a variance from pivots and near rows.

A is about P = F F^T + (U U^T)^-1: a low-rank part, and Vecchia's factor of the rest (Gyger, Furrer and Sigrist, 2025).
P preconditions the solve. Whatever residual the solve leaves is then predicted under P, in linear time. So where fewer
passes can be afforded the mean gets rougher by degrees, and with none it is P's own.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ...errors import NumericalError
from ...linalg.conjugate_gradients import conjugate_gradients
from ...neighbours.search import empty_factor, ranked_neighbours
from ...ops import small_systems, stationary
from ...ops.backends import is_native
from ...ops.devices import affordable_work
from .base import Conditioned, Deadline, Solution, Solver, factor_of

# The work of all the passes on a CPU, in float64; one in float32 counts half. An entry costs `_FOR_AN_ENTRY`, and 1
# more for each feature and each column.
_WORK = 2.2e11
_WORK_IN_A_SECOND = 1.2e10
_FOR_AN_ENTRY = 24
_MOST_PASSES = 200
# The solve ends once the residual has this mean square, in units of its own variance.
_SMALL_ENERGY = 1e-4
_GAIN_OF_A_RUN = 1e-5
# Where P's variances are too large they are also unevenly so, which flattens the slope in `left_out`. This makes up for
# that. It was set by the coverage on `kin40k`.
_UNEVENNESS = 0.1
NEAREST = 48
_FACTOR_NEIGHBOURS = 144
# U holds at most so many blocks on a CPU, in 150 MiB. Past that, few passes are affordable, and a sample serves.
_MOST_BLOCKS = 2048
_LEAST_BLOCKS = 160


class IterativeSolver(Solver):
    def __init__(self, points: Tensor, table: Tensor, noises: Tensor, effort: float) -> None:
        super().__init__(points, table, noises)
        layout = self.search.layout
        every = len(layout.starts) - 1
        most = int(_MOST_BLOCKS * math.sqrt(affordable_work(points.device)))
        most = max(int(effort * min(most, every)), _LEAST_BLOCKS)
        self._is_whole = every <= most
        cells = range(every) if self._is_whole else layout.sample(most)
        count = min(_FACTOR_NEIGHBOURS, len(points))
        self._U = empty_factor(layout, cells, ranked_neighbours(layout, cells, count), count)
        for _, part in self._U.pieces(16 * self._U.index.shape[1]):
            if not part.condition(self.blocks(part.index), self.low_rank):
                raise NumericalError("The last layer's covariance is not positive definite. Check its parameters.")
        self._U.weights.mul_(math.sqrt(len(points) / self._U.starts[-1]))
        whitened = self._U.gather(self.low_rank)
        precision = whitened.T @ whitened
        precision.diagonal().add_(1 + 1e-15 * precision.trace())
        # With C C^T the precision of F's weights, these are C^-1, and U^T F C^-T.
        identity = torch.eye(len(precision), dtype=torch.float64, device=points.device)
        self.half_covariance = torch.linalg.solve_triangular(factor_of(precision), identity, upper=False)
        self._basis = whitened @ self.half_covariance.T

    def _projected(self, columns: Tensor) -> Tensor:
        whitened = self._U.gather(columns.contiguous())
        return whitened - self._basis @ (self._basis.T @ whitened)

    def _precondition(self, columns: Tensor) -> Tensor:
        return self._U.scatter(self._projected(columns), columns.new_zeros(columns.shape))

    def _matmul(self, columns: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        points = self.points if dtype == torch.float64 else self.points - self.points.mean(0)
        images = stationary.fused_pass(points, None, self.table, columns.to(dtype))
        return torch.addcmul(images.double(), self.noises[:, None], columns)

    def low_rank_weights(self, columns: Tensor) -> Tensor:
        """Returns F^T P^-1 columns, which is the posterior mean of F's weights."""
        return self.half_covariance.T @ (self._basis.T @ self._U.gather(columns.contiguous()))

    def _along(self, solution: Solution) -> Tensor:
        return super()._along(solution) + self.low_rank_weights(solution.residual)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        return self._U.gather(left.contiguous()).T @ self._projected(right)

    def _energy(self, residual: Tensor) -> float:
        """Returns the residual's mean square, in units of its own variance."""
        return (self._U.gather(residual.contiguous()) * self._projected(residual)).mean().item()

    def _run(
        self, residual: Tensor, dtype: torch.dtype, aim: float, can_afford: Callable[[float], bool]
    ) -> tuple[Tensor, float]:
        """Runs conjugate gradients with passes in this dtype. Returns the weights, and the energy they leave."""
        found = torch.zeros_like(residual), math.inf
        steps = conjugate_gradients(partial(self._matmul, dtype=dtype), self._precondition, residual, checked=False)
        while found[1] > aim and can_afford(dtype.itemsize / 8) and (step := next(steps)).is_sound.all():
            found = step.solution, step.energy.abs().mean().item() / len(residual)
        return found

    def solve(self, targets: Tensor, deadline: Deadline) -> Solution:
        """Solves by runs of passes in float32, with a true residual after each, and in float64 if those fall short."""
        n, features = self.points.shape
        work = n * n / 2 * (_FOR_AN_ENTRY + features + targets.shape[1]) / affordable_work(targets.device)
        left = min(_WORK / work, _MOST_PASSES) * self._is_whole

        def can_afford(passes: float) -> bool:
            """Takes so many float64 passes from the budget, if one more is then left for the true residual."""
            nonlocal left
            if min(left, deadline.left * _WORK_IN_A_SECOND / work) < passes + 1:
                return False
            left -= passes
            return True

        solution = Solution(torch.zeros_like(targets), targets)
        energy = self._energy(targets)
        dtype = torch.float32
        while energy > _SMALL_ENERGY:
            move, claimed = self._run(
                solution.residual, dtype, max(energy * _GAIN_OF_A_RUN, _SMALL_ENERGY / 2), can_afford
            )
            if claimed == math.inf and (dtype == torch.float64 or left < 2):
                break
            residual = solution.residual - self._matmul(move)
            left -= 1
            found = self._energy(residual)
            is_faithful = found < 2 * claimed < math.inf
            # Conjugate gradients lower the error at each step, though the residual may rise.
            if (move * (solution.residual + residual)).sum() > 0:
                solution = Solution(solution.weights + move, residual)
                energy = found
            dtype = dtype if is_faithful else torch.float64
        return solution

    def conditioned(self, targets: Tensor, solution: Solution, others: Tensor) -> Conditioned:
        return _IterativeConditioned(self, targets, solution, others)


class _IterativeConditioned(Conditioned):
    def __init__(self, solver: IterativeSolver, targets: Tensor, solution: Solution, others: Tensor) -> None:
        self._solver = solver
        self._targets = targets
        self._weights = solution.weights if solution.weights.any() else None
        self._rank = len(solver.pivots)
        # One table has F, and then the values that P predicts.
        self._table = torch.cat([solver.low_rank, solution.residual, others], 1)
        solver.low_rank = self._table[:, : self._rank]
        self._low_rank_weights = solver.low_rank_weights(self._table[:, self._rank :])

    def _local(self, table: Tensor, new: Tensor, along: Tensor, index: Tensor) -> Tensor:
        """Does as `small_systems.condition_points`, and by torch where a gradient is wanted."""
        solver = self._solver
        if is_native(new.device) and not new.requires_grad:
            return small_systems.condition_points(solver.points, solver.table, solver.noises, table, new, along, index)
        cross = solver.kernel(new[:, None], solver.points[index])[:, 0]
        return small_systems.condition_by_torch(solver.blocks(index), cross, table[index], along)

    def _under_p(self, table: Tensor, weights: Tensor, new: Tensor, index: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the means of a table's values, and the variances of the local part and of the low-rank one."""
        along = self._solver.along_pivots(new)
        found = self._local(table, new, along, index)
        left = along - found[:, : self._rank]  # what the near rows leave of the point's row of F
        local = self._solver.prior - along.square().sum(1) - found[:, -1]
        return (
            found[:, self._rank : -1] + left @ weights,
            local,
            (left @ self._solver.half_covariance.T).square().sum(1),
        )

    def _by_the_weights(self, new: Tensor) -> Tensor:
        solver = self._solver
        assert self._weights is not None
        if not new.requires_grad:
            return stationary.fused_pass(new, solver.points, solver.table, self._weights)
        return torch.cat([solver.kernel(run, solver.points) @ self._weights for run in new.split(64)])

    def marginals(self, new: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        means, local, low_rank = self._under_p(self._table, self._low_rank_weights, new, index)
        if self._weights is not None:
            means = means + torch.nn.functional.pad(
                self._by_the_weights(new), (0, means.shape[1] - self._weights.shape[1])
            )
        return means, local + low_rank

    def _left_out_errors(self, table: Tensor, weights: Tensor, rows: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        means, local, low_rank = self._under_p(table, weights, self._solver.points[rows], index)
        noises = self._solver.noises[rows]
        # F's weights have seen the row itself, with this leverage.
        growth = 1 + low_rank / (local + noises)
        return (table[rows, self._rank :] - means) * growth[:, None], local + low_rank + noises

    def left_out(self, rows: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """Estimates them. A row's exact error is its entry of A^-1 y times its exact variance, which is not known.

        P's variance stands in, times one number. The exact error is uncorrelated with all the other targets, so P's own
        error has a slope of 1 on it, and that gives the number.
        """
        solver = self._solver
        columns = self._targets.shape[1]
        errors, variance = self._left_out_errors(self._table, self._low_rank_weights, rows, index)
        if self._weights is not None:
            table = torch.cat([solver.low_rank, self._targets], 1)
            of_p = self._left_out_errors(table, solver.low_rank_weights(self._targets), rows, index)[0]
            exact = errors[:, :columns] + self._weights[rows] * variance[:, None]
            slope = (of_p * exact / variance[:, None]).sum() / (exact.square() / variance[:, None]).sum().clamp_min(
                1e-300
            )
            errors[:, :columns] = exact * slope * torch.exp(_UNEVENNESS * slope.clamp(0.1, 1).log().square())
        return errors, variance

    def covariance(self, new: Tensor) -> Tensor:
        return torch.stack([self._covariance_of_errors(points) for points in new])

    def _covariance_of_errors(self, new: Tensor) -> Tensor:
        """Returns the covariance of the errors of P's means. V holds each point's weights on its near rows."""
        solver = self._solver
        index = solver.search.near(new, NEAREST)
        along = solver.along_pivots(new)
        weights = []
        for run in small_systems.runs_of(index.repeat(1, 2)):
            known = solver.low_rank[index[run]]
            cross = (
                solver.kernel(new[run, None], solver.points[index[run]])[:, 0] - (known @ along[run, :, None])[..., 0]
            )
            weights.append(small_systems.local_weights(solver.blocks(index[run]) - known @ known.mT, cross)[0])
        rows, places = index.unique(return_inverse=True)
        V = new.new_zeros(len(new), len(rows)).scatter(1, places, torch.cat(weights))
        points = solver.points[rows]
        images = torch.cat([V @ solver.kernel(points, part) for part in points.split(512)], 1) + V * solver.noises[rows]
        half = (images / 2 - solver.kernel(new, points)) @ V.T
        left = along - V @ solver.low_rank[rows]
        doubt = left @ solver.half_covariance.T
        return solver.kernel(new, new) + half + half.T - left @ left.T + doubt @ doubt.T

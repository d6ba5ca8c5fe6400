"""The exact posterior, from a Cholesky factor of the whole covariance."""

import torch
from torch import Tensor

from ...ops import blocked
from .base import Conditioned, Deadline, Solution, Solver, factor_of

# Past so many groups, conjugate gradients cost less. A factor that exists is extended to twice as many.
MOST_DENSE = 4096


class DenseSolver(Solver):
    """If `earlier` is for the first of these groups, its factor is extended, in O(n^2) for each group that is new."""

    def __init__(self, points: Tensor, table: Tensor, noises: Tensor, earlier: "DenseSolver | None" = None) -> None:
        known = 0 if earlier is None else len(earlier.points)
        super().__init__(points if earlier is None else torch.cat([earlier.points, points[known:]]), table, noises)
        corner = self.kernel(points[known:], points[known:])
        corner.diagonal().add_(noises[known:])
        if earlier is None:
            self.factor = factor_of(corner)
            return
        across = earlier.whitened(self.kernel(earlier.points, points[known:])).T
        self.factor = corner.new_empty(len(points), len(points)).T  # by columns, as torch's own is
        self.factor[:known, :known] = earlier.factor
        self.factor[:known, known:] = 0
        self.factor[known:, :known] = across
        self.factor[known:, known:] = factor_of(corner - across @ across.T)

    def is_start_of(self, points: Tensor, noises: Tensor) -> bool:
        known = len(self.points)
        if not known <= len(points) <= 2 * MOST_DENSE:
            return False
        # Layers in float32 may round a row differently in another batch.
        return torch.equal(noises[:known], self.noises) and torch.allclose(points[:known], self.points, 1e-4, 1e-6)

    def whitened(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)

    def solved(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor.T, self.whitened(columns), upper=True)

    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        left, right = self.whitened(torch.cat([left, right], 1)).tensor_split([left.shape[1]], 1)
        return left.T @ right

    def solve(self, targets: Tensor, deadline: Deadline) -> Solution:
        return Solution(self.solved(targets), targets[:0])

    def conditioned(self, targets: Tensor, solution: Solution, others: Tensor) -> Conditioned:
        weights = torch.cat([solution.weights, self.solved(others)], 1)
        return _DenseConditioned(self, weights)


class _DenseConditioned(Conditioned):
    def __init__(self, solver: DenseSolver, weights: Tensor) -> None:
        self._solver = solver
        self._weights = weights

    def marginals(self, new: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        solver = self._solver
        cross = solver.kernel(new, solver.points)
        return cross @ self._weights, solver.prior - solver.whitened(cross.T).square().sum(0)

    def left_out(self, rows: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """Reads them from A^-1 y and the diagonal of A^-1 (Rasmussen and Williams, 2006, section 5.4.2)."""
        variance = 1 / blocked.inverse_transpose(self._solver.factor).square_().sum(1)[rows]
        return self._weights[rows] * variance[:, None], variance

    def covariance(self, new: Tensor) -> Tensor:
        solver = self._solver
        halves = solver.whitened(solver.kernel(new.flatten(0, 1), solver.points).T).T.unflatten(0, new.shape[:2])
        return solver.kernel(new, new) - halves @ halves.mT

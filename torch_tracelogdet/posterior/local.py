"""Conditions each new point on the pivots and its own nearest rows.

That is the exact posterior given some of the data, so its variance is never too small.
"""

import torch
from torch import Tensor

from ..matrices.dense import indefinite_error
from ..matrices.kernel import KernelMatrix
from ..ops.products import times_transpose
from ..routes.neighbours.factor import InverseFactor
from .points import cross_covariance

MOST_NEIGHBOURS = 256


class Local:
    """The work on a run of new points. It holds O(neighbours + pivots) numbers for each.

    Attributes:
        mean: k*^T x, of shape (points, outputs).
        index, weights: The rows that each point was last conditioned on, and v at those rows.
        gain: What the second half of its neighbours took from its variance.
    """

    def __init__(self, source: KernelMatrix, F: InverseFactor, solution: Tensor, new: Tensor, step: int) -> None:
        self._F, self._matrix, most = F, F.system.tiled, min(MOST_NEIGHBOURS, F.size)
        scales = F.layout.correlations.scales.index_fill(0, F.pivots, 0)
        # Results get their room first. Small pieces, kept between large ones that are freed, would split the heap's
        # holes until it had grown to hold every cross-covariance.
        self.mean, self._near, at_pivots = (solution.new_empty(len(new), k) for k in (solution.shape[1], most, F.rank))
        self._ranked = F.pivots.new_empty(len(new), most)
        for start in self._matrix.progress.over(range(0, len(new), step)):
            points = slice(start, start + step)
            cross = cross_covariance(source, new[points])
            self.mean[points], at_pivots[points] = times_transpose(cross, solution.T), cross[:, F.pivots]
            self._ranked[points] = cross.abs().mul_(scales).index_fill_(1, F.pivots, -1).topk(most).indices
            self._near[points] = cross.gather(1, self._ranked[points])
        self._triangle = F.L[F.pivots]
        self._along = torch.linalg.solve_triangular(self._triangle, at_pivots.T, upper=False).T
        self.prior = source._diagonal_at(new).double()

    def _condition(self, points: slice, count: int) -> tuple[Tensor, Tensor, Tensor]:
        index, along = self._ranked[points, :count], self._along[points, :, None]
        known = self._F.L[index]
        C = torch.stack([self._matrix.block(rows, rows) for rows in index]).baddbmm_(known, known.mT, alpha=-1)
        factor, failed = torch.linalg.cholesky_ex(C)
        if failed.any():
            raise indefinite_error("the rows near a new point have no Cholesky factor", ())
        half = torch.linalg.solve_triangular(factor, self._near[points, :count, None] - known @ along, upper=False)
        near = torch.linalg.solve_triangular(factor.mT, half, upper=True)
        far = torch.linalg.solve_triangular(self._triangle.T, (along - known.mT @ near)[..., 0].T, upper=True).T
        taken = half[..., 0].square()
        variance = self.prior[points] - along.square().sum((1, 2)) - taken.sum(1)
        return variance, taken[:, count // 2 :].sum(1), torch.cat([far, near[..., 0]], 1)

    def condition(self, count: int) -> None:
        step = max(2**19 // (count * (count + self._F.rank)), 1)
        self.variance, self.gain = torch.empty_like(self.prior), torch.empty_like(self.prior)
        self.weights = self.prior.new_empty(len(self.prior), self._F.rank + count)
        for start in self._matrix.progress.over(range(0, len(self.prior), step)):
            points = slice(start, start + step)
            self.variance[points], self.gain[points], self.weights[points] = self._condition(points, count)
        self.index = torch.cat([self._F.pivots.expand(len(self.prior), -1), self._ranked[:, :count]], 1)

    def dense_weights(self, points: slice | Tensor) -> Tensor:
        index = self.index[points]
        return self.weights.new_zeros(self._matrix.n, len(index)).scatter_(0, index.T, self.weights[points].T)

"""Conditions each new point on the pivots and its own nearest rows.

That is the exact posterior given some of the data, so its variance is never too small.
"""

import torch
from torch import Tensor

from ..matrices.dense import indefinite_error
from ..matrices.native import NativeMatrix
from ..matrices.streamed import StreamedKernel
from ..neighbours.factor import VecchiaFactor
from ..neighbours.search import neighbours_by_covariance, neighbours_by_position
from ..ops.products import times_transpose
from .points import cross_covariance, prior_variance


class Neighbourhoods:
    """The nearest rows of a run of new points. It holds O(neighbours + pivots) numbers for each.

    Args:
        most: How many neighbours to rank.
        vectors, corrections: Of shape (n, columns). For weights v, `condition` gives k*^T vectors + v^T corrections.
        step: How many points' cross-covariances may be held at once.
    """

    _near: Tensor | None  # each point's covariances with its ranked rows, where they were needed to rank them

    def __init__(
        self,
        matrix: StreamedKernel,
        F: VecchiaFactor,
        new: Tensor,
        most: int,
        vectors: Tensor,
        corrections: Tensor,
        step: int,
    ) -> None:
        self._F = F
        self._matrix = matrix
        self._corrections = corrections
        self._new = new
        self._values = torch.cat([F.L, corrections], 1)
        self._near = None
        if isinstance(matrix, NativeMatrix):
            self._ranked = neighbours_by_position(F.layout, matrix.coordinates_of(new), most)
            self._products = matrix.cross_product(new, vectors)
            at_pivots = matrix.kernel(new, matrix.X[F.pivots])
        else:
            at_pivots = self._from_covariances(new, most, vectors, step)
        self._triangle = F.L[F.pivots]
        self._along = torch.linalg.solve_triangular(self._triangle, at_pivots.T, upper=False).T
        self.prior = prior_variance(matrix, new)

    def _from_covariances(self, new: Tensor, most: int, vectors: Tensor, step: int) -> Tensor:
        """Evaluates every point with every row, and returns the entries at the pivots."""
        F = self._F
        # Results get their room first. Small pieces, kept between large ones that are freed, would split the heap's
        # holes until it had grown to hold every cross-covariance.
        self._products, near, at_pivots = (vectors.new_empty(len(new), k) for k in (vectors.shape[1], most, F.rank))
        self._ranked = F.pivots.new_empty(len(new), most)
        for start in self._matrix.progress.over(range(0, len(new), step)):
            points = slice(start, start + step)
            cross = cross_covariance(self._matrix, new[points])
            self._products[points] = times_transpose(cross, vectors.T)
            at_pivots[points] = cross[:, F.pivots]
            self._ranked[points] = neighbours_by_covariance(F.layout, cross, most)
            near[points] = cross.gather(1, self._ranked[points])
        self._near = near
        return at_pivots

    def condition(self, points: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Returns the variances of these points given so many neighbours, and their corrected products."""
        rank = self._F.rank
        along = self._along[points]
        near = None if self._near is None else self._near[points, :count]
        index = self._ranked[points, :count]
        new = self._new[points]
        with self._matrix.progress.one_step():
            out = self._matrix.condition_points(self._values, new, along, index, near)
        if out.isnan().any():
            raise indefinite_error("the rows near a new point have no Cholesky factor", ())
        far = torch.linalg.solve_triangular(self._triangle.T, (along - out[:, :rank]).T, upper=True).T
        corrected = far @ self._corrections[self._F.pivots] + out[:, rank:-1]
        return self.prior[points] - along.square().sum(1) - out[:, -1], self._products[points] + corrected

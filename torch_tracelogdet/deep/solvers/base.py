"""What the two solvers share."""

import math
import time
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...errors import NumericalError
from ...ops import stationary
from ...ops.cholesky import checked_cholesky
from ..search import Search, sample_of

_MOST_PIVOTS = 128
# The entries of the low-rank factor, which is 120 MiB.
_MOST_ENTRIES = 16_000_000
# As a share of the kernel's variance. It lets two pivots coincide.
_PIVOT_JITTER = 1e-8


class Solution(NamedTuple):
    """Weights x for the targets y, and y - A x. The residual is empty if a dense factor gave the weights."""

    weights: Tensor
    residual: Tensor


class Deadline(NamedTuple):
    """A time of `time.perf_counter`."""

    ends: float = math.inf

    @property
    def left(self) -> float:
        return self.ends - time.perf_counter()

    def share(self, share: float) -> "Deadline":
        """Returns the deadline for work that may take this share of the time that is left."""
        return self if self.ends == math.inf else Deadline(self.ends - (1 - share) * max(self.left, 0))


def factor_of(covariance: Tensor) -> Tensor:
    L, failed = checked_cholesky(covariance)
    if failed.any():
        raise NumericalError("The last layer's covariance is not positive definite. Check its parameters.")
    return L


class Solver(ABC):
    """The covariance A of one process's groups, from their points, a kernel's table and each one's noise.

    *Values* are columns with an entry for each group: the targets, and then any others that are to be smoothed as the
    targets are. `conditioned` turns them into what `marginals` reads.
    """

    def __init__(self, points: Tensor, table: Tensor, noises: Tensor) -> None:
        self.points = points.contiguous()
        self.table = table.contiguous()
        self.noises = noises.contiguous()
        self.prior = table[:, stationary.SCALE].sum()
        self.search = Search(points)
        count = min(_MOST_PIVOTS, _MOST_ENTRIES // len(points) + 1)
        self.pivots = points[sample_of(len(points), count, points.device)]
        among_pivots = self.kernel(self.pivots, self.pivots)
        among_pivots.diagonal().add_(_PIVOT_JITTER * self.prior)
        self._pivot_factor = factor_of(among_pivots)

    def kernel(self, left: Tensor, right: Tensor) -> Tensor:
        return stationary.entries(left, right, self.table)

    def blocks(self, index: Tensor) -> Tensor:
        """Returns the covariance of each list of groups, with the noise."""
        points = self.points[index]
        blocks = stationary.tiles(points, points, self.table)
        blocks.diagonal(0, 1, 2).add_(self.noises[index])
        return blocks

    def along_pivots(self, new: Tensor) -> Tensor:
        """Returns the points' rows of the Nystrom factor F, for which F F^T is a low-rank part of the kernel."""
        return torch.linalg.solve_triangular(
            self._pivot_factor.T, self.kernel(new, self.pivots), upper=True, left=False
        )

    @cached_property
    def low_rank(self) -> Tensor:
        """The groups' rows of F."""
        out = self.points.new_empty(len(self.points), len(self.pivots))
        for start in range(0, len(out), 4096):
            out[start : start + 4096] = self.along_pivots(self.points[start : start + 4096])
        return out

    def pivot_weights(self, solution: Solution) -> Tensor:
        """Returns weights on the pivots alone, whose function is a cheap likeness of the posterior mean."""
        return torch.linalg.solve_triangular(self._pivot_factor.T, self._along(solution), upper=True)

    def _along(self, solution: Solution) -> Tensor:
        """Returns F^T A^-1 y."""
        return self.low_rank.T @ solution.weights

    @abstractmethod
    def inner(self, left: Tensor, right: Tensor) -> Tensor:
        """Returns about left^T A^-1 right, at little cost."""

    @abstractmethod
    def solve(self, targets: Tensor, deadline: Deadline) -> Solution: ...

    @abstractmethod
    def conditioned(self, targets: Tensor, solution: Solution, others: Tensor) -> "Conditioned": ...


class Conditioned(ABC):
    """A solver with its values. `index` lists each point's nearest groups."""

    @abstractmethod
    def marginals(self, new: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each value's posterior mean, and the variance without the noise. Both are differentiable."""

    @abstractmethod
    def left_out(self, rows: Tensor, index: Tensor) -> tuple[Tensor, Tensor]:
        """Predicts some groups, each from all the others. Returns the errors, and the variance with the noise."""

    @abstractmethod
    def covariance(self, new: Tensor) -> Tensor:
        """Returns the joint covariances of sets of points, of shape (sets, points, features), without the noise."""

"""The native neighbour searches, which run on the CPU. csrc/cpu/point_tree.h and correlations.h describe them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .backends import cpu_module, overload, run_native
from .rounding import has_cpu_kernels


def has_tree() -> bool:
    return cpu_module is not None


def can_search(A: Tensor) -> bool:
    """Whether `most_correlated` takes this matrix."""
    return has_cpu_kernels(A.device) and A.element_size() >= 4


def most_correlated(
    A: Tensor, scales: Tensor, order: Tensor, starts: list[int], cells: list[int], count: int, out_of_sight: float
) -> Tensor:
    """As `PointTree.nearest` for a list of cells, but by the entries of a matrix."""
    lists = (torch.tensor(numbers, dtype=torch.int64, device="cpu") for numbers in (starts, cells))
    return run_native(overload("_most_correlated"), A, scales.contiguous(), order, *lists, count, out_of_sight)


@dataclass(frozen=True)
class PointTree:
    """
    Attributes:
        points: In float64, cell by cell.
        starts, levels: Each cell's first point, and each level's first cell; then the totals.
    """

    points: Tensor
    starts: Tensor
    levels: Tensor

    @classmethod
    def sorting(cls, order: Tensor, points: Tensor, starts: list[int], levels: list[int]) -> "PointTree":
        """Sorts `order`, which lists rows of `points` level by level, into cells of near points."""
        bounds = torch.tensor(starts, device="cpu"), torch.tensor(levels, device="cpu")
        run_native(overload("_sort_into_cells"), order, points.contiguous(), *bounds)
        return cls(points[order], *bounds)

    def nearest(self, of: Tensor, count: int) -> Tensor:
        """For a list of cells, the places of near points in earlier cells, and then -1. Or for new points, of any."""
        return run_native(overload("_nearest"), self.points, self.starts, self.levels, of.contiguous(), count)

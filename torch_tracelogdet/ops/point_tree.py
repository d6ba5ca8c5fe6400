"""The native neighbour searches, which run on the CPU. csrc/cpu/point_tree.h and correlations.h describe them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .backends import cpu_module, overload, run_native
from .rounding import has_cpu_kernels


def has_native_tree(device: torch.device) -> bool:
    """Says whether `PointTree` takes points on this device."""
    return cpu_module is not None and device.type == "cpu"


def can_search(A: Tensor) -> bool:
    """Says whether `most_correlated` takes this matrix."""
    return has_cpu_kernels(A.device) and A.element_size() >= 4


def most_correlated(
    A: Tensor, scales: Tensor, order: Tensor, starts: list[int], cells: list[int], count: int, out_of_sight: float
) -> Tensor:
    """Does what `PointTree.neighbours_of_cells` does, but by the entries of a matrix."""
    lists = (torch.tensor(numbers, dtype=torch.int64, device="cpu") for numbers in (starts, cells))
    return run_native(overload("_most_correlated"), A, scales.contiguous(), order, *lists, count, out_of_sight)


class PointTree:
    """Sorts rows into cells of near points, and finds their neighbours, by a k-d tree (Bentley, 1975) for each level.

    Args:
        order: Lists rows of `points`, level by level.
        points: In float64.
        starts, levels: Each cell's first place in the order, and each level's first cell; then the totals.

    Attributes:
        order: The same rows, cell by cell. A *place* is a position in this list.
    """

    def __init__(self, order: Tensor, points: Tensor, starts: list[int], levels: list[int]) -> None:
        self.order = order.clone()
        self._bounds = torch.tensor(starts, device="cpu"), torch.tensor(levels, device="cpu")
        run_native(overload("_sort_into_cells"), self.order, points.contiguous(), *self._bounds)
        self._points = points[self.order]

    def neighbours_of_cells(self, cells: Sequence[int], count: int) -> Tensor:
        """Finds, for each of these cells, the places of up to `count` earlier points, the best first, and then -1."""
        return run_native(overload("_nearest"), self._points, *self._bounds, torch.tensor(cells, device="cpu"), count)

    def neighbours_of_points(self, points: Tensor, count: int) -> Tensor:
        """Finds, for each new point, the places of `count` near points, the nearest first. There must be so many."""
        return run_native(overload("_nearest"), self._points, *self._bounds, points.contiguous(), count)

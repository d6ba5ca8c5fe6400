"""Gathers the parts of a batch that meet the same matrix, so that they can share the work on it."""

import math
from collections.abc import Sequence

from torch import Tensor


class Grouping:
    """Sorts a batch of entries, such as vectors or sets of new points, by the matrix that each one meets.

    Args:
        shape: The shape that the entries' batch and the matrices' batch broadcast to.
        matrices: The matrices' batch shape.

    Attributes:
        count: How many entries each matrix meets.
        shared: The dimensions of `shape` along which the matrix stays the same.
    """

    def __init__(self, shape: Sequence[int], matrices: Sequence[int]) -> None:
        self.shape = shape
        self._matrices = matrices
        padded = (1,) * (len(shape) - len(matrices)) + tuple(matrices)
        self.shared = [dim for dim, size in enumerate(padded) if size == 1]
        self._last = list(range(len(shape) - len(self.shared), len(shape)))
        self.count = math.prod([shape[dim] for dim in self.shared])

    def grouped(self, entries: Tensor, entry_dims: int) -> Tensor:
        """Rearranges shape (..., *entry) as (*matrices, count, *entry), where an entry has so many dimensions."""
        entry = entries.shape[entries.dim() - entry_dims :]
        moved = entries.expand(*self.shape, *entry).movedim(self.shared, self._last)
        return moved.reshape(*self._matrices, self.count, *entry)

    def restored(self, results: Tensor, entry_dims: int) -> Tensor:
        """Undoes `grouped`, for a result of each entry."""
        entry = results.shape[results.dim() - entry_dims :]
        own = [size for dim, size in enumerate(self.shape) if dim not in self.shared]
        shared = [self.shape[dim] for dim in self.shared]
        return results.reshape(*own, *shared, *entry).movedim(self._last, self.shared)

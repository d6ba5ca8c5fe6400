"""A minibatch of blocks, and an epoch of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.eager import eager
from ..matrices.kernel import KernelMatrix
from ..ops.arguments import ArrayLike
from .likelihood import checked_log_prob


class Batch:
    """Some of the blocks of a block likelihood. A method called `batches` makes these.

    Attributes:
        rows: The rows that these blocks touch, in increasing order.
    """

    _n: int | None = None  # for objects that were saved without it

    def __init__(self, rows: Tensor, index: Tensor, neighbours: int, weight: float, n: int) -> None:
        self.rows = rows
        self._index = index  # It numbers the rows by their places in `rows`.
        self._neighbours = neighbours
        self._weight = weight  # The blocks' sum, times this, estimates that of all the blocks.
        self._n = n  # how many rows the data had

    @eager
    def log_prob(self, y: ArrayLike, covariance: KernelMatrix) -> Tensor:
        """Returns an unbiased estimate of `Vecchia.log_prob` on all the rows, from these rows alone.

        Args:
            y: Of shape (..., len(rows)), as ``y[..., batch.rows]`` is.
            covariance: Of those rows, in that order. Noise by row is ``noise[batch.rows]``.

        Returns:
            A differentiable tensor of shape (...).
        """
        hint = ", by indexing both with batch.rows"
        return self._weight * checked_log_prob(y, covariance, self._index, self._neighbours, len(self.rows), hint)


class Rank(NamedTuple):
    """This process's place among those that share an epoch."""

    number: int = 0
    world: int = 1

    @classmethod
    def within(cls, group: "torch.distributed.ProcessGroup | None") -> "Rank":
        """Returns the place in this process group, or in the default one. Without `torch.distributed`, it is alone."""
        if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
            return cls()
        return cls(torch.distributed.get_rank(group), torch.distributed.get_world_size(group))


def shuffled_groups(blocks: int, size: float, random: np.random.Generator, ranks: int = 1) -> list[np.ndarray]:
    """Splits the blocks into groups of at most this size, and into a multiple of `ranks` groups.

    The groups are shuffled too, so every block has the same chance of being in any one of them.
    """
    if not size >= 1:
        raise ValueError(f"A batch was to have {size} blocks. Pass at least 1.")
    count = math.ceil(blocks / (math.floor(size) * ranks)) * ranks
    groups = np.array_split(random.permutation(blocks), count)
    return [groups[i] for i in random.permutation(count)]


@dataclass(frozen=True)
class Blocks:
    """All the blocks of n rows.

    Attributes:
        index: On the CPU, with the blocks along its first dimension.
        device: Where the batches go.
        always: Rows that every batch holds, whether or not its blocks touch them.
    """

    index: Tensor
    neighbours: int
    n: int
    device: torch.device
    always: Sequence[int] = ()

    def whole(self) -> Batch:
        return Batch(torch.arange(self.n, device=self.device), self.index.to(self.device), self.neighbours, 1.0, self.n)

    def batches(self, groups: Sequence[np.ndarray], weight: float) -> list[Batch]:
        """Returns a batch for each group of blocks. They all cross to the device in one copy."""
        index = self.index.numpy()
        parts = []
        for group in groups:
            # A group with no block still gives a value, of zero, and needs a row to give it from.
            chosen = index[group] if len(group) else np.full_like(index[:1], -1)
            extra = np.array([*self.always] if len(group) else [0, *self.always], np.int64)
            rows = np.unique(np.append(chosen[chosen >= 0], extra))
            parts += [rows, np.where(chosen < 0, -1, np.searchsorted(rows, chosen)).ravel()]
        moved = torch.from_numpy(np.concatenate(parts)).to(self.device).split([len(part) for part in parts])
        return [
            Batch(rows, slots.view(-1, *index.shape[1:]), self.neighbours, weight, self.n)
            for rows, slots in zip(moved[::2], moved[1::2], strict=True)
        ]

    def epoch(self, size: float, random: np.random.Generator, rank: Rank) -> list[Batch]:
        """Returns this rank's batches of at most `size` blocks. Those of all the ranks average to the whole."""
        groups = shuffled_groups(len(self.index), size, random, rank.world)
        return self.batches(groups[rank.number :: rank.world], len(groups))

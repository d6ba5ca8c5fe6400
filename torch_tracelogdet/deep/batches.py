"""Cuts the training rows into batches of blocks, all of one shape."""

import math
from collections.abc import Sequence
from typing import overload

import numpy as np
import torch
from torch import Tensor

from ..blocks.batch import Rank
from ..blocks.index import block_index
from ..common import tuning
from ..ops.devices import blocks_in_a_batch
from .last_layer import PaddedBatch
from .rows import Groups
from .search import principal_axes

# For each block. With its members they fill two of the CPU's runs of 48 rows, less some room.
NEIGHBOURS = 48
_BLOCKS = 6
# One exact block of so many groups costs no more than a batch of small ones.
_MOST_IN_ONE_BLOCK = 192


def shared_coordinates(points: Tensor) -> Tensor:
    """Returns coordinates for points of shape (processes, groups, features).

    The processes share their blocks, so a feature counts as much as the process that most depends on it.
    """
    spreads = points.std(1, correction=0)
    leader = (spreads / spreads.norm(dim=1, keepdim=True).clamp_min(1e-300)).max(0)
    features = torch.arange(points.shape[2], device=points.device)
    joint = points[leader.indices, :, features].T * (
        leader.values / spreads[leader.indices, features].clamp_min(1e-300)
    )
    return joint @ principal_axes(joint)


def blocks_of(points: Tensor, seed: int, most: float) -> Tensor:
    """Returns an index of up to so many blocks, which each have `NEIGHBOURS` slots before their members."""
    n = points.shape[1]
    if n <= _MOST_IN_ONE_BLOCK:
        return torch.arange(-NEIGHBOURS, n, device=points.device).clamp_min(-1)[None]
    index = block_index(shared_coordinates(points), NEIGHBOURS, seed, most)
    return torch.nn.functional.pad(index, (0, NEIGHBOURS + tuning.CELL - index.shape[1]), value=-1)


class Epoch(Sequence[PaddedBatch]):
    """This rank's batches, each of which is gathered when it is asked for.

    Args:
        points: The groups' features for each process, in units of their lengthscales.
        most: Of the batches, where fewer than an epoch are wanted.
    """

    def __init__(
        self, groups: Groups, points: Tensor, random: np.random.Generator, rank: Rank, most: float = math.inf
    ) -> None:
        self._groups = groups
        size = blocks_in_a_batch(points.device, _BLOCKS)
        index = blocks_of(points, int(random.integers(2**62)), most * size * rank.world)
        size = min(size, len(index))
        # The last batches are filled up from the first, so that every one has the same shape, and every rank as many.
        count = math.ceil(len(index) / (size * rank.world))
        order = np.resize(random.permutation(len(index)), (count, rank.world, size))[:, rank.number]
        members = (index[:, NEIGHBOURS:] >= 0).sum().item() / len(index) * size
        targets = (groups.counts > 0).sum().item()
        self.weights = points.new_tensor([-len(groups.counts) / members / targets, 1 / targets])
        self.blocks = index[torch.from_numpy(order).to(points.device)]

    def __len__(self) -> int:
        return len(self.blocks)

    @overload
    def __getitem__(self, number: int) -> PaddedBatch: ...

    @overload
    def __getitem__(self, number: slice) -> list[PaddedBatch]: ...

    def __getitem__(self, number: int | slice) -> PaddedBatch | list[PaddedBatch]:
        if isinstance(number, slice):
            return [self[one] for one in range(len(self))[number]]
        return batch_of(self._groups, self.blocks[number], self.weights)


def batch_of(groups: Groups, index: Tensor, weights: Tensor) -> PaddedBatch:
    places = index.clamp_min(0).flatten()
    counts = groups.counts[places]
    is_known = (counts.T > 0).view(-1, *index.shape) & (index >= 0)
    slots = torch.arange(index.numel(), device=index.device).view(index.shape).where(is_known, -1).contiguous()
    given = groups.inputs[places], groups.means[places], slots, weights
    return PaddedBatch(*given, counts.clamp_min(1), groups.scatter, groups.repeats)

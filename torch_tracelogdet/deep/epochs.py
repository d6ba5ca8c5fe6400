"""Cuts the training rows into batches of blocks, all of one shape."""

import math
from collections.abc import Sequence
from typing import NamedTuple, overload

import numpy as np
import torch
from torch import Tensor

from ..blocks.batch import Rank
from ..blocks.index import block_index
from ..common import tuning
from ..ops.devices import blocks_in_a_batch
from .last_layer import PaddedBatch

# For each block. With its members they fill two of the CPU's runs of 48 rows, less some room.
NEIGHBOURS = 48
_BLOCKS = 6


class Rows(NamedTuple):
    """Scaled rows.

    Attributes:
        targets: Of shape (n, outputs), with NaN where they are missing.
        held_out: True for the rows that no gradient step sees.
    """

    inputs: Tensor
    targets: Tensor
    held_out: Tensor


class Epoch(Sequence[PaddedBatch]):
    """This rank's batches, each of which is gathered when it is asked for.

    Args:
        points: For each row, its features in units of their lengthscales.
        processes: How many share the outputs.
        most: Of the batches, where fewer than an epoch are wanted.
    """

    def __init__(
        self,
        rows: Rows,
        points: Tensor,
        processes: int,
        random: np.random.Generator,
        rank: Rank,
        most: float = math.inf,
    ) -> None:
        self._rows = rows
        self._processes = processes
        trained = (~rows.held_out & ~rows.targets.isnan().all(1)).nonzero()[:, 0]
        size = blocks_in_a_batch(points.device, _BLOCKS)
        seed = int(random.integers(2**62))
        index = block_index(points[trained], NEIGHBOURS, seed, most * size * rank.world)
        index = torch.nn.functional.pad(index, (0, NEIGHBOURS + tuning.CELL - index.shape[1]), value=-1)
        size = min(size, len(index))
        # The last batches are filled up from the first, so that every one has the same shape, and every rank as many.
        count = math.ceil(len(index) / (size * rank.world))
        order = np.resize(random.permutation(len(index)), (count, rank.world, size))[:, rank.number]
        members = (index[:, NEIGHBOURS:] >= 0).sum().item() / len(index) * size
        targets = (~rows.targets[trained, :processes].isnan()).sum().item()
        self._weights = points.new_tensor([-len(trained) / members / targets, 1 / targets], dtype=torch.float64)
        index = index[torch.from_numpy(order).to(points.device)]
        self._is_used = index >= 0
        self._places = trained[index.clamp_min(0)]
        self._slots = torch.arange(index[0].numel(), device=points.device).view(index[0].shape)

    def __len__(self) -> int:
        return len(self._places)

    @overload
    def __getitem__(self, number: int) -> PaddedBatch: ...

    @overload
    def __getitem__(self, number: slice) -> list[PaddedBatch]: ...

    def __getitem__(self, number: int | slice) -> PaddedBatch | list[PaddedBatch]:
        if isinstance(number, slice):
            return [self[one] for one in range(len(self))[number]]
        places = self._places[number]
        is_used = self._is_used[number]
        targets = self._rows.targets[places]
        is_known = is_used[..., None] & ~targets.isnan()
        index = torch.where(is_known[..., : self._processes].movedim(-1, 0), self._slots, -1).contiguous()
        targets = torch.where(is_known, targets, 0.0).flatten(0, 1)
        return PaddedBatch(self._rows.inputs[places.flatten()], targets, index, self._weights)

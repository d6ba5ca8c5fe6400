"""Who conditions on whom in the likelihood of Vecchia (1988), with rows grouped as by Guinness (2018).

A *block* is a cell of near rows, its *members*, with the earlier rows that it is conditioned on, its *neighbours*. An
index has a row for each block: the neighbours, and then the members, with -1 in any slot that is not used.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..neighbours.cells import Layout
from ..neighbours.search import ranked_neighbours


def checked_neighbours(neighbours: int, n: int) -> int:
    """Returns the number of neighbours, capped at the n rows. Raises unless it is whole and not negative."""
    if not (neighbours >= 0 and neighbours == int(neighbours)):
        raise ValueError(f"neighbours is {neighbours}. Pass a whole number, 0 or more.")
    return min(int(neighbours), n)


def block_index(points: Tensor, neighbours: int, seed: int, most: float = math.inf) -> Tensor:
    """Finds the index of finite points of shape (n, d), on their device, with `neighbours` slots before the members'.

    If there are over `most` blocks, it holds a random sample of so many.
    """
    device = points.device
    layout = Layout.of(points.detach().double(), len(points), torch.zeros(0, dtype=torch.long, device=device), seed)
    starts = torch.tensor(layout.starts, device=device)
    widest = max(end - start for start, end in pairwise(layout.starts))
    places = starts[:-1, None] + torch.arange(widest, device=device)
    members = torch.where(places < starts[1:, None], layout.order[places.clamp_max(len(points) - 1)], -1)
    chosen = None
    if len(members) > most:
        chosen = sorted(private_stream("sample of the blocks", seed).permutation(len(members))[: int(most)].tolist())
        members = members[chosen]
    return torch.cat([ranked_neighbours(layout, chosen, neighbours), members], 1) if neighbours else members


def stacked(indices: Sequence[Tensor]) -> Tensor:
    """Stacks the indices of several matrices with the same rows, into shape (blocks, len(indices), width)."""
    blocks, width = (max(index.shape[dim] for index in indices) for dim in (0, 1))
    pad = torch.nn.functional.pad
    return torch.stack([pad(x, (0, width - x.shape[1], 0, blocks - len(x)), value=-1) for x in indices], 1)

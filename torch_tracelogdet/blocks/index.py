"""Who conditions on whom in the likelihood of Vecchia (1988), with rows grouped as by Guinness (2018).

A *block* is a cell of near rows, its *members*, with the earlier rows that it is conditioned on, its *neighbours*. An
index has a row for each block: the neighbours, and then the members, with -1 in any slot that is not used.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..kernels.stationary import Matern
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.native import NativeMatrix, centre_of
from ..neighbours.cells import Correlations, Layout
from ..neighbours.search import ranked_neighbours
from ..ops.point_tree import has_tree


def checked_neighbours(neighbours: int, n: int) -> int:
    """Returns the number of neighbours, capped at the n rows. Raises unless it is whole and not negative."""
    if not (neighbours >= 0 and neighbours == int(neighbours)):
        raise ValueError(f"neighbours is {neighbours}. Pass a whole number, 0 or more.")
    return min(int(neighbours), n)


def _nearness(points: Tensor) -> Correlations | Tensor:
    """With no native library there is no tree, and a long, rough kernel orders the distances instead."""
    if has_tree():
        return points
    reach = (points - centre_of(points)).abs().amax(1).median().item()
    source = as_source(KernelMatrix(Matern(0.5, reach or 1.0), points, 1.0))
    matrix = source.matrix()
    assert isinstance(matrix, NativeMatrix)
    matrix.inspect()
    return Correlations(matrix, matrix.noise)


def block_index(points: Tensor, neighbours: int, seed: int, most: float = math.inf) -> Tensor:
    """For finite points of shape (n, d). It is on the CPU, and has `neighbours` slots before the members'.

    If there are over `most` blocks, it holds a random sample of so many.
    """
    points = points.detach().to("cpu", torch.float64)
    layout = Layout.of(_nearness(points), len(points), torch.zeros(0, dtype=torch.long, device="cpu"), seed)
    starts = torch.tensor(layout.starts, device="cpu")
    places = starts[:-1, None] + torch.arange(int(starts.diff().max()), device="cpu")
    members = torch.where(places < starts[1:, None], layout.order[places.clamp_max(len(points) - 1)], -1)
    chosen = None
    if len(members) > most and layout.tree:
        chosen = sorted(private_stream("sample of the blocks", seed).permutation(len(members))[: int(most)].tolist())
        members = members[chosen]
    return torch.cat([ranked_neighbours(layout, chosen, neighbours), members], 1) if neighbours else members


def stacked(indices: Sequence[Tensor]) -> Tensor:
    """Of shape (blocks, len(indices), width), for several matrices with the same rows."""
    blocks, width = (max(index.shape[dim] for index in indices) for dim in (0, 1))
    pad = torch.nn.functional.pad
    return torch.stack([pad(x, (0, width - x.shape[1], 0, blocks - len(x)), value=-1) for x in indices], 1)

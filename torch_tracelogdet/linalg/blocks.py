"""The blocks of Vecchia's likelihood, and their minibatches.

A *block* is a cell of near rows, its *members*, with the earlier rows that it is conditioned on, its *neighbours*. An
index has a row for each block: the neighbours, and then the members, with -1 in any slot that is not used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels.stationary import Matern
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.native import NativeMatrix
from ..ops.point_tree import has_tree
from .cells import Correlations, Layout
from .neighbour_search import ranked_neighbours


def _nearness(points: Tensor) -> Correlations | Tensor:
    """With no native library there is no tree, and a long, rough kernel orders the distances instead."""
    if has_tree():
        return points
    source = as_source(KernelMatrix(Matern(0.5, (points - points[0]).abs().max().item() or 1.0), points, 1.0))
    assert source.build
    matrix = source.build(*source.tensors, jitter=0.0)
    assert isinstance(matrix, NativeMatrix)
    matrix.inspect()
    return Correlations(matrix, matrix.noise)


def block_index(points: Tensor, neighbours: int, seed: int) -> Tensor:
    """For finite points of shape (n, d). It is on the CPU, and has `neighbours` slots before the members'."""
    points = points.detach().to("cpu", torch.float64)
    layout = Layout.of(_nearness(points), len(points), torch.zeros(0, dtype=torch.long, device="cpu"), seed)
    starts = torch.tensor(layout.starts, device="cpu")
    places = starts[:-1, None] + torch.arange(int(starts.diff().max()), device="cpu")
    members = torch.where(places < starts[1:, None], layout.order[places.clamp_max(len(points) - 1)], -1)
    return torch.cat([ranked_neighbours(layout, None, neighbours), members], 1) if neighbours else members


def stacked(indices: Sequence[Tensor]) -> Tensor:
    """Of shape (blocks, len(indices), width), for several matrices with the same rows."""
    blocks, width = (max(index.shape[dim] for index in indices) for dim in (0, 1))
    pad = torch.nn.functional.pad
    return torch.stack([pad(x, (0, width - x.shape[1], 0, blocks - len(x)), value=-1) for x in indices], 1)


class Selection(NamedTuple):
    """Some blocks. `slots` is their index, which numbers their rows by their places in `rows`."""

    rows: Tensor
    slots: Tensor


def selections(
    index: Tensor, groups: Sequence[np.ndarray], always: Sequence[int], device: torch.device
) -> list[Selection]:
    """For each group of blocks. Each also holds the rows in `always`. All cross to the device in one copy."""
    every, parts, shapes = index.numpy(), [], []
    for group in groups:
        # A group with no block still gives a value, of zero.
        chosen = every[group] if len(group) else np.full_like(every[:1], -1)
        rows = np.unique(np.append(chosen[chosen >= 0], np.array(always, np.int64) if len(group) else [0, *always]))
        parts += [rows, np.where(chosen < 0, -1, np.searchsorted(rows, chosen)).ravel()]
        shapes.append(chosen.shape)
    moved = torch.from_numpy(np.concatenate(parts)).to(device).split([len(part) for part in parts])
    return [
        Selection(rows, local.view(shape)) for rows, local, shape in zip(moved[::2], moved[1::2], shapes, strict=True)
    ]


def dealt(blocks: int, size: int, random: np.random.Generator, ranks: int = 1) -> list[np.ndarray]:
    """Deals the blocks into groups of about this size, and into a multiple of `ranks` groups.

    The groups are shuffled too, so every block has the same chance of being in any one of them.
    """
    if not size >= 1:
        raise ValueError(f"A batch was to have {size} blocks. Pass at least 1.")
    groups = np.array_split(random.permutation(blocks), -(-blocks // (size * ranks)) * ranks)
    return [groups[i] for i in random.permutation(len(groups))]

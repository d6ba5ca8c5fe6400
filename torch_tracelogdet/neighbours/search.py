"""The neighbour search: which earlier rows each cell is conditioned on, and which rows each new point is.

Where the matrix has coordinates, a tree finds them in O(n log n). Otherwise they are those of the strongest
correlations. Nothing here affects whether an interval holds, only how narrow it is.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..matrices.base import TiledMatrix
from ..ops.block_factor import MEMBERS, BlockFactor
from ..ops.point_tree import can_search, most_correlated
from ..ops.products import allocate
from .cells import Correlations, Layout
from .choice import CANDIDATES_PER_NEIGHBOUR, take_turns

# Tuned against the time of the spatial and the slow cases, which common/tuning.py describes.
_OUT_OF_SIGHT = 0.01  # A member that is less correlated with the centre may have neighbours that it cannot see.


def nearness_of(matrix: TiledMatrix, floor: Tensor) -> Correlations | Tensor:
    """Returns what `Layout.of` sorts the rows by."""
    return Correlations(matrix, floor) if matrix.coordinates is None else matrix.coordinates


def _strongest(correlations: Tensor, count: int, in_order: bool = True) -> tuple[Tensor, Tensor]:
    return correlations.topk(min(count, correlations.shape[-1]), sorted=in_order)


def _by_correlation(layout: Layout, cells: Sequence[int], count: int) -> Iterator[Tensor]:
    order = layout.order
    starts = layout.starts
    correlate = layout.nearness
    assert isinstance(correlate, Correlations)
    from_centres = correlate(order[[starts[cell] for cell in cells]], order[: starts[cells[-1] + 1]])
    for cell, seen in zip(cells, from_centres, strict=True):
        start = starts[cell]
        end = starts[cell + 1]
        if not start:
            yield order[:0]
            continue
        members = order[start:end]
        wanted = min(start, CANDIDATES_PER_NEIGHBOUR * count)
        nearness, candidates = _strongest(seen[:start], wanted, False)
        far = members[seen[start:end] <= nearness.min().clamp_min(_OUT_OF_SIGHT)] if wanted < start else members[:0]
        if len(far):
            nearness = torch.maximum(seen[:start], correlate(far, order[:start]).amax(0))
            candidates = _strongest(nearness, wanted, False)[1]
        candidates = order[candidates]
        yield candidates[take_turns(correlate(members, candidates), count)]


def _rows_at(layout: Layout, places: Tensor) -> Tensor:
    return torch.where(places < 0, -1, layout.order[places])


def ranked_neighbours(layout: Layout, cells: Sequence[int] | None, count: int) -> Tensor:
    """Lists, for each of these cells, in order, or of all: up to `count` earlier rows, the best first, and then -1."""
    every = range(len(layout.starts) - 1) if cells is None else cells
    if layout.tree:
        return _rows_at(layout, layout.tree.neighbours_of_cells(every, count))
    assert isinstance(layout.nearness, Correlations)
    matrix = layout.nearness.matrix
    scales = layout.nearness.scales
    if not matrix.streamed and can_search(matrix.dense()):
        A = matrix.dense()
        return _rows_at(layout, most_correlated(A, scales, layout.order, layout.starts, [*every], count, _OUT_OF_SIGHT))
    out = layout.order.new_full((len(every), count), -1)
    ranked = (
        rows for run in (layout.groups if cells is None else [cells]) for rows in _by_correlation(layout, run, count)
    )
    for target, rows in zip(out, ranked, strict=True):
        target[: len(rows)] = rows
    return out


def neighbours_by_position(layout: Layout, coordinates: Tensor, count: int) -> Tensor:
    """Finds `count` of the layout's rows for each new point, the best first. The layout must have a tree."""
    assert layout.tree
    return _rows_at(layout, layout.tree.neighbours_of_points(coordinates, count))


def neighbours_by_covariance(layout: Layout, cross: Tensor, count: int) -> Tensor:
    """Finds `count` rows for each new point by its covariances with all the rows, where there is no tree."""
    assert isinstance(layout.nearness, Correlations)
    return _strongest(cross.abs().mul_(layout.nearness.scales).index_fill_(1, layout.left_out, -1), count)[1]


def cell_slots(layout: Layout, cells: Sequence[int], ranked: Tensor, members: int = MEMBERS) -> tuple[Tensor, Tensor]:
    """Returns the `index` and `spans` of a `BlockFactor` for these cells and their neighbours."""
    starts = np.array(layout.starts)
    count = ranked.shape[1]
    first = starts[list(cells)]
    sizes = np.diff(starts)[list(cells)]
    spans = torch.from_numpy(np.stack([count - np.minimum(first, count), count + sizes], 1))
    places = first[:, None] + np.arange(members) * (np.arange(members) < sizes[:, None])
    own = layout.order[torch.from_numpy(places).to(ranked.device)]
    chosen = ranked.sort().values
    return torch.cat([torch.where(chosen < 0, own[:, :1], chosen), own], 1), spans


def empty_factor(layout: Layout, cells: Sequence[int], ranked: Tensor, count: int) -> BlockFactor:
    """Returns a factor with the best `count` of each cell's neighbours, and weights of zero."""
    index, spans = cell_slots(layout, cells, ranked[:, :count])
    return BlockFactor(index, allocate(*index.shape, MEMBERS, dtype=torch.float64, device=index.device).zero_(), spans)

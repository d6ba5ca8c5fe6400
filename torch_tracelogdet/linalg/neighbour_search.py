"""Finds neighbours by correlation: the earlier rows that a cell is conditioned on, or those of a new point."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..common import tuning
from ..ops.block_factor import MEMBERS, BlockFactor
from ..ops.products import allocate
from .cells import Layout


def most_correlated(correlations: Tensor, count: int, in_order: bool = True) -> tuple[Tensor, Tensor]:
    """The strongest along the last dimension, and their places. There may be fewer than `count`."""
    return correlations.topk(min(count, correlations.shape[-1]), sorted=in_order)


def neighbours_of_points(layout: Layout, cross: Tensor, count: int) -> Tensor:
    """For new points' covariances with all the rows: `count` of the layout's rows for each, the best first."""
    correlations = cross.abs().mul_(layout.correlations.scales).index_fill_(1, layout.left_out, -1)
    return most_correlated(correlations, count)[1]


def ranked_neighbours(layout: Layout, cells: Sequence[int], count: int) -> Iterator[Tensor]:
    """For each of these cells, which are in order, up to `count` earlier rows, the best first."""
    order, starts, correlate = layout.order, layout.starts, layout.correlations
    from_centres = correlate(order[[starts[cell] for cell in cells]], order[: starts[cells[-1] + 1]])
    for cell, seen in zip(cells, from_centres, strict=True):
        start, end = starts[cell], starts[cell + 1]
        if not start:
            yield order[:0]
            continue
        members, wanted = order[start:end], min(start, tuning.CANDIDATES_PER_NEIGHBOUR * count)
        nearness, candidates = most_correlated(seen[:start], wanted, False)
        if wanted < start and len(far := members[seen[start:end] <= nearness.min().clamp_min(tuning.OUT_OF_SIGHT)]):
            nearness = torch.maximum(seen[:start], correlate(far, order[:start]).amax(0))
            candidates = most_correlated(nearness, wanted, False)[1]
        candidates = order[candidates]
        # The members take turns to choose, so that those in a crowd do not take all the places.
        close = correlate(members, candidates)
        best = most_correlated(close, count // 2)[1]
        turns = torch.arange(best.shape[1], 0, -1, dtype=close.dtype, device=close.device).expand(best.shape)
        score = torch.zeros_like(close).scatter_(1, best, turns).amax(0) + close.amax(0) / 2
        yield candidates[most_correlated(score, count)[1]]


def empty_factor(layout: Layout, cells: Sequence[int], neighbours: Sequence[Tensor], count: int) -> BlockFactor:
    """With the best `count` of each cell's neighbours, and weights of zero."""
    order, starts, rows, spans = layout.order, layout.starts, [], []
    for cell, ranked in zip(cells, neighbours, strict=True):
        members, chosen = order[starts[cell] : starts[cell + 1]], ranked[:count].sort().values
        spans.append((count - len(chosen), count + len(members)))
        rows += [members[:1].expand(count - len(chosen)), chosen, members, members[:1].expand(MEMBERS - len(members))]
    weights = allocate(len(cells), count + MEMBERS, MEMBERS, dtype=torch.float64, device=order.device).zero_()
    return BlockFactor(torch.cat(rows).view(len(cells), -1), weights, torch.tensor(spans))

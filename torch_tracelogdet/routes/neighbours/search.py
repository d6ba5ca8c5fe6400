"""Finds the earlier rows that a cell's members are conditioned on."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ...ops.block_factor import MEMBERS, BlockFactor
from ...ops.products import allocate
from .cells import Layout

# For each neighbour. They are found from the cell's centre, and then judged by all its members.
_CANDIDATES = 3
# A member that is less correlated with the centre than this may have neighbours that the centre cannot see.
_OUT_OF_SIGHT = 0.01


def ranked_neighbours(layout: Layout, cells: Sequence[int], count: int) -> Iterator[Tensor]:
    """For each of these cells, which are in order, up to `count` earlier rows, the best first."""
    order, starts, correlate = layout.order, layout.starts, layout.correlations
    from_centres = correlate(order[[starts[cell] for cell in cells]], order[: starts[cells[-1] + 1]])
    for cell, seen in zip(cells, from_centres, strict=True):
        start, end = starts[cell], starts[cell + 1]
        if not start:
            yield order[:0]
            continue
        members, wanted = order[start:end], min(start, _CANDIDATES * count)
        nearness, candidates = seen[:start].topk(wanted, sorted=False)
        if wanted < start and len(far := members[seen[start:end] <= nearness.min().clamp_min(_OUT_OF_SIGHT)]):
            nearness = torch.maximum(seen[:start], correlate(far, order[:start]).amax(0))
            candidates = nearness.topk(wanted, sorted=False).indices
        candidates = order[candidates]
        # The members take turns to choose, so that those in a crowd do not take all the places.
        close = correlate(members, candidates)
        best = close.topk(min(count // 2, wanted)).indices
        turns = torch.arange(best.shape[1], 0, -1, dtype=close.dtype, device=close.device).expand(best.shape)
        score = torch.zeros_like(close).scatter_(1, best, turns).amax(0) + close.amax(0) / 2
        yield candidates[score.topk(min(count, start)).indices]


def empty_factor(layout: Layout, cells: Sequence[int], neighbours: Sequence[Tensor], count: int) -> BlockFactor:
    """With the best `count` of each cell's neighbours, and weights of zero."""
    order, starts, rows, spans = layout.order, layout.starts, [], []
    for cell, ranked in zip(cells, neighbours, strict=True):
        members, chosen = order[starts[cell] : starts[cell + 1]], ranked[:count].sort().values
        spans.append((count - len(chosen), count + len(members)))
        rows += [members[:1].expand(count - len(chosen)), chosen, members, members[:1].expand(MEMBERS - len(members))]
    weights = allocate(len(cells), count + MEMBERS, MEMBERS, dtype=torch.float64, device=order.device).zero_()
    return BlockFactor(torch.cat(rows).view(len(cells), -1), weights, torch.tensor(spans))

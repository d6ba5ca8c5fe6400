"""The tree search in torch's own operations, for points on a GPU and for installs with no native library.

It builds the tree of csrc/cpu/point_tree.h, but takes all the nodes of one depth at once. A search is a *beam*: every
query keeps its most promising nodes at each depth, and at the end scans the cells that it has kept.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .choice import CANDIDATES_PER_NEIGHBOUR, take_turns

# Coordinates are clamped to this, so that every squared distance is finite.
_FARTHEST = 1e100
_SAMPLED_POINTS = 64  # of a node, for the direction that it is cut across
_DIRECTION_STEPS = 3  # of the power method
_MOST_AXIS_ALIGNED = 3  # In so few dimensions, cuts along the axes do as well, and their boxes are tight.
# Tuned against the native search's block likelihood on the slow cases, and its nearest points on the spatial ones.
_SPARE_CELLS_PER_DIMENSION = 20
_MOST_SPARE_CELLS = 160
_OUTLYING_MEMBERS = 8  # The farthest members of a cell have neighbours that its centre cannot see.
_DUPLICATES = 3  # the points that are found for any other member beyond the centre's reach
# The numbers that a search holds at a time: at least the first, and the second for each point of the tree.
_HELD = (2**19, 256)
_MOST_HELD = 2**25


class _Depth(NamedTuple):
    """The nodes at one depth. A leaf stays on as its own only child. The last row, or -1, stands for no node.

    Attributes:
        first_cells: Each node's first cell. That of no node is past them all.
        children: Of shape (nodes, 2), as rows of the next depth.
        boxes: Of shape (nodes, 3, d): the least and the greatest coordinates of each node's points, and their mean.
    """

    first_cells: Tensor
    children: Tensor
    boxes: Tensor


def _boundaries(levels: Sequence[int]) -> list[np.ndarray]:
    """Lists, for each depth, its nodes' first cells and then the number of cells. A node's children are its halves."""
    found = [np.array(levels)]
    while len(found[-1]) <= levels[-1]:
        last = found[-1]
        found.append(np.union1d(last, (last[:-1] + last[1:]) // 2))
    return found


def _longest_directions(samples: Tensor) -> Tensor:
    """Finds about the first principal axis of each node, from samples of shape (nodes, points, d)."""
    centred = samples - samples.mean(1, keepdim=True)
    variances = centred.square().sum(1)
    axes = torch.arange(samples.shape[2], device=samples.device)
    directions = (axes == variances.argmax(1, keepdim=True)).double()
    if len(axes) <= _MOST_AXIS_ALIGNED:
        return directions
    centred = centred / variances.amax(1).sqrt().clamp_min(1e-150)[:, None, None]
    for _ in range(_DIRECTION_STEPS):
        directions = ((centred @ directions[..., None]).mT @ centred)[:, 0]
    return directions


def _sorted_into_cells(order: Tensor, points: Tensor, starts: np.ndarray, boundaries: list[np.ndarray]) -> Tensor:
    """Sorts each node's points along its longest direction, from the top down, so that its halves lie apart."""
    places = torch.arange(len(order), device=order.device)
    steps = torch.arange(_SAMPLED_POINTS, device=order.device)
    for cells in boundaries[:-1]:
        edges = torch.from_numpy(starts[cells]).to(order.device)
        sampled = edges[:-1, None] + steps * edges.diff()[:, None] // _SAMPLED_POINTS
        ordered = points[order]
        nodes = torch.searchsorted(edges[1:], places, right=True)
        keys = (ordered * _longest_directions(ordered[sampled])[nodes]).sum(1)
        by_key = keys.argsort(stable=True)
        order = order[by_key[nodes[by_key].argsort(stable=True)]]
    return order


def _merged(boxes: Tensor, sizes: Tensor) -> Tensor:
    """Joins each row of boxes, of shape (nodes, parts, 3, d), which hold so many points each."""
    means = (boxes[:, :, 2] * sizes[..., None]).sum(1) / sizes.sum(1, keepdim=True).clamp_min(1)
    return torch.stack([boxes[:, :, 0].amin(1), boxes[:, :, 1].amax(1), means], 1)


def _squared_distances(left: Tensor, right: Tensor) -> Tensor:
    return torch.linalg.vector_norm(left - right, dim=-1).square()


class TorchTree:
    """Has the arguments, the attributes and the methods of `PointTree`."""

    def __init__(self, order: Tensor, points: Tensor, starts: list[int], levels: list[int]) -> None:
        device = points.device
        points = points.clamp(-_FARTHEST, _FARTHEST)
        boundaries = _boundaries(levels)
        self.order = _sorted_into_cells(order.to(device), points, np.array(starts), boundaries)
        self._width = int(np.diff(starts).max())
        self._held = min(max(_HELD[0], _HELD[1] * len(order)), _MOST_HELD)
        # Like the nodes, the cells have a last row that stands for none.
        edges = torch.tensor([*starts, starts[-1]], device=device)
        places = edges[:-1, None] + torch.arange(self._width, device=device)
        self._places = torch.where(places < edges[1:, None], places, -1)
        self._points = torch.cat([points[self.order], points.new_full((1, points.shape[1]), math.inf)])
        self._cells = self._points[self._places]
        self._depths = self._measured(boundaries)

    def _measured(self, boundaries: list[np.ndarray]) -> list[_Depth]:
        """Finds every node's box, from the leaves up."""
        device = self._points.device
        is_used = self._places >= 0
        corners = [self._cells.where(is_used[..., None], unused) for unused in (math.inf, -math.inf, 0.0)]
        boxes = _merged(torch.stack(corners, 2), is_used)
        sizes = is_used.sum(1)
        depths = [_Depth(torch.arange(len(boxes), device=device), self._places[:0], boxes)]
        for below, cells in pairwise(reversed(boundaries)):
            firsts = np.searchsorted(below, cells)
            left = np.append(firsts[:-1], -1)
            right = np.append(np.where(np.diff(firsts) > 1, firsts[:-1] + 1, -1), -1)
            numbers = torch.from_numpy(np.stack([cells, left, right], 1)).to(device)
            children = numbers[:, 1:]
            boxes = _merged(boxes[children], sizes[children])
            sizes = sizes[children].sum(1)
            depths.append(_Depth(numbers[:, 0], children, boxes))
        return depths[::-1]

    def _promising_cells(self, queries: Tensor, limits: Tensor, width: int) -> Tensor:
        """Finds up to `width` cells for each query, among those before its limit, with -1 for the others."""
        start = max((at for at, depth in enumerate(self._depths) if len(depth.boxes) <= 2 * width), default=0)
        nodes = torch.arange(len(self._depths[start].boxes), device=queries.device).expand(len(queries), -1)
        queries = queries[:, None]
        for depth in self._depths[start:]:
            low, high, means = depth.boxes[nodes].unbind(2)
            distances = _squared_distances(queries.clamp(low, high), queries)
            if queries.shape[2] > _MOST_AXIS_ALIGNED:  # Most boxes then hold the query, and their means say more.
                distances += _squared_distances(means, queries) / 8
            distances = distances.where(depth.first_cells[nodes] < limits[:, None], math.inf)
            distances, kept = distances.topk(min(width, nodes.shape[1]), largest=False)
            nodes = nodes.gather(1, kept).where(distances < math.inf, -1)
            if len(depth.children):
                nodes = depth.children[nodes].flatten(1)
        return nodes

    def _nearest(self, queries: Tensor, limits: Tensor, count: int, most_spare: int = _MOST_SPARE_CELLS) -> Tensor:
        """Finds the places of up to `count` points before each query's limit, the nearest first, and then -1."""
        enough = 2 * math.ceil(count / self._width) + 2  # These cells hold `count` points even if they are half full.
        width = enough + min(_SPARE_CELLS_PER_DIMENSION * queries.shape[1], most_spare)
        each = min(width, len(self._cells)) * queries.shape[1]
        run = max(self._held // (6 * each), 1)
        cells = torch.cat(
            [self._promising_cells(*part, width) for part in zip(queries.split(run), limits.split(run), strict=True)]
        )
        run = max(self._held // (self._width * each), 1)
        found = []
        for own, kept in zip(queries.split(run), cells.split(run), strict=True):
            distances = torch.linalg.vector_norm(self._cells[kept].sub_(own[:, None, None]), dim=-1).flatten(1)
            nearest = distances.topk(min(count, distances.shape[1]), largest=False).indices
            found.append(self._places[kept.gather(1, nearest // self._width), nearest % self._width])
        return torch.cat(found)

    def _duplicates(self, cells: Tensor, centres: Tensor, members: Tensor, farthest: Tensor) -> Tensor:
        """Finds a few nearest points for each member that lies further from its centre than the place `farthest` does.

        One close pair that is missed leaves the whitened matrix a tiny eigenvalue, which costs many passes.
        """
        reach = _squared_distances(self._points[farthest], centres)
        cell, slot = (members.square().sum(2) > reach[:, None]).nonzero().unbind(1)
        places = cells.new_full((len(cells), self._width, _DUPLICATES), -1)
        if len(cell):
            queries = centres[cell] + members[cell, slot]
            places[cell, slot] = self._nearest(queries, cells[cell], _DUPLICATES, most_spare=2 * _DUPLICATES)
        return places.flatten(1)

    def _candidates(self, cells: Tensor, centres: Tensor, members: Tensor, count: int) -> Tensor:
        """Lists the earlier points near each cell's centre, or near its farthest members, once each, among some -1."""
        outlying = members.square().sum(2).topk(min(_OUTLYING_MEMBERS, centres.shape[1] + 1, self._width)).indices
        queries = (centres[:, None] + members.take_along_dim(outlying[..., None], 1)).flatten(0, 1)
        each = count // _OUTLYING_MEMBERS + 2
        of_members = self._nearest(queries, cells.repeat_interleave(outlying.shape[1]), each, most_spare=2 * each)
        of_centres = self._nearest(centres, cells, CANDIDATES_PER_NEIGHBOUR * count)
        duplicates = self._duplicates(cells, centres, members, of_centres[:, -1])
        places = torch.cat([of_centres, of_members.view(len(cells), -1), duplicates], 1).sort().values
        return places.where(places != torch.nn.functional.pad(places, (1, -1), value=-1), -1)

    def _chosen(self, centres: Tensor, members: Tensor, candidates: Tensor, count: int) -> Tensor:
        """Lets the members choose. They are given as their offsets from the centre."""
        is_used = candidates >= 0
        offsets = (self._points[candidates] - centres[:, None]).where(is_used[..., None], 0.0)
        squares = offsets.square().sum(2)[:, None] + members.square().sum(2, keepdim=True)
        squares = torch.baddbmm(squares, members, offsets.mT, alpha=-2).clamp_min_(0)
        typical = squares.mean((1, 2), keepdim=True).clamp_min(1e-300)
        closeness = (typical / (squares + typical)).where(is_used[:, None], -math.inf)
        places = candidates.gather(1, take_turns(closeness, count))
        return torch.nn.functional.pad(places, (0, count - places.shape[1]), value=-1)

    def neighbours_of_cells(self, cells: Sequence[int], count: int) -> Tensor:
        """Finds, for each of these cells, the places of up to `count` earlier points, the best first, and then -1."""
        chosen = torch.tensor(cells, device=self._points.device)
        centres = self._depths[-1].boxes[chosen, 2]
        # A slot that no member fills repeats the first member.
        members = self._cells[chosen]
        members = members.where(members.isfinite(), members[:, :1]) - centres[:, None]
        candidates = self._candidates(chosen, centres, members, count)
        run = max(self._held // (candidates.shape[1] * max(2 * self._width, centres.shape[1])), 1)
        parts = zip(centres.split(run), members.split(run), candidates.split(run), strict=True)
        return torch.cat([self._chosen(*part, count) for part in parts])

    def neighbours_of_points(self, points: Tensor, count: int) -> Tensor:
        """Finds, for each new point, the places of `count` near points, the nearest first. There must be so many."""
        limits = self._places.new_full((len(points),), len(self._cells) - 1)
        return self._nearest(points.clamp(-_FARTHEST, _FARTHEST), limits, count)

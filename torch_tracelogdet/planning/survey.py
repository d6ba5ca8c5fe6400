"""Forecasts v = |B - I|^2 / n for any number of neighbours, from a few cells and with no pass.

A row's log variance falls as it gets more neighbours, and what it has left to fall is about v / 2. Each doubling
gains a steady share of that, so the gains so far show the rest.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from ..common import tuning
from ..linalg.certificate import FloorSuspect
from ..linalg.pivoted_cholesky import PivotedCholesky
from ..matrices.floors import with_unit_floor
from ..matrices.scaled import Scaled
from ..neighbours.cells import Layout
from ..neighbours.factor import VecchiaFactor, conditioned, low_rank_of
from ..neighbours.search import empty_factor, nearness_of, ranked_neighbours
from .problem import Problem

# Tuned against the time of the spatial and the slow cases, which common/tuning.py describes.
_SURVEYED_CELLS = 16
_SURVEY_PIVOT_BLOCK = 96
_DOUBLING_GAIN = (0.15, 0.7)  # Each doubling of the neighbours gained between these shares of the one before.
_MOST_SPARE_NEIGHBOURS = 192  # Up to this, ranking half as many again cost less than a second search.


def crude_system(problem: Problem) -> Scaled | None:
    """Returns the matrix scaled to a floor of 1. Only the floor's log matters here, so rounding may take most of it."""
    return (
        None
        if problem.floor is None
        else with_unit_floor(problem.tiled, problem.floor, min(problem.matrix.n, tuning.MOST_RANK), 0.05)
    )


@dataclass
class Survey:
    """The pivots and the layout, which later work carries on from.

    Attributes:
        gaps: What the mean log variance has left to fall, at 32, 64, 128, 256 and 512 neighbours.
        signal: What it would fall to, in units of the floor.
        remaining: The trace that the pivots left when that was measured.
        factor: The last that was built.
    """

    pivots: PivotedCholesky
    layout: Layout
    gaps: list[float]
    signal: float
    remaining: float
    factor: VecchiaFactor | None = None
    _ranked: Tensor | None = None
    _searched: int = 0

    def variance(self, neighbours: int) -> float:
        place = min(math.log2(neighbours / 32), len(self.gaps) - 1.001)
        low = int(place)
        share = place % 1
        return math.expm1(min(2 * self.gaps[low] ** (1 - share) * self.gaps[low + 1] ** share, 10))

    def grow(self, rank: int) -> None:
        while self.pivots.rank < rank and not self.pivots.exhausted:
            self.pivots.grow(
                min(_SURVEY_PIVOT_BLOCK if self.pivots.rank else tuning.PIVOT_BLOCK[0], rank - self.pivots.rank)
            )

    def build(self, neighbours: int) -> VecchiaFactor:
        if not self.factor or (self.factor.rank, self.factor.U.neighbours) != (self.pivots.rank, neighbours):
            self.factor = None
            n = self.pivots.system.n
            if self.layout.size != n - self.pivots.rank:
                self.layout = Layout.of(self.layout.nearness, n, self.pivots.indices)
                self._searched = 0
            if self._searched < neighbours:
                # A few to spare cost little, and save a second search.
                layout = self.layout
                self._searched = max(neighbours, min(neighbours * 3 // 2, _MOST_SPARE_NEIGHBOURS))
                self._ranked = ranked_neighbours(layout, None, self._searched)
            assert self._ranked is not None
            self.factor = VecchiaFactor(self.pivots, self.layout, self._ranked, neighbours)
        return self.factor


def survey(problem: Problem) -> Survey:
    system = problem.shared(crude_system)
    n = problem.matrix.n
    assert system and problem.floor is not None
    pivots = PivotedCholesky(system, 0.0, tuning.LEAST_PIVOT, floor=1.0)
    for rank in (min(tuning.FIRST_RANK, n // 4) // 2, min(tuning.FIRST_RANK, n // 4)):
        if rank > pivots.rank:
            pivots.grow(rank - pivots.rank)
    if pivots.remaining.min() < -0.25:
        raise FloorSuspect
    layout = Layout.of(nearness_of(problem.tiled, problem.floor), n, pivots.indices)
    cells = layout.sample(_SURVEYED_CELLS)
    L = low_rank_of(pivots)
    ranked = ranked_neighbours(layout, cells, 256)
    logs = []
    for count in (32, 64, 128, 256):
        U = conditioned(pivots, L, empty_factor(layout, cells, ranked, count))
        by_cell = (U.diagonal() / system.weights[U.order]).log().tensor_split(U.starts[1:-1])
        logs.append(2 * torch.stack([part.mean() for part in by_cell]).mean().item())
    gains = [max(b - a, 1e-12) for a, b in pairwise(logs)]
    share = min(max(gains[2] / gains[1], _DOUBLING_GAIN[0]), _DOUBLING_GAIN[1])
    rest = gains[2] * share / (1 - share)
    gaps = [*(rest + sum(gains[i:]) for i in range(4)), rest * share]
    return Survey(pivots, layout, gaps, -logs[-1] - rest, pivots.traces[-1][1])

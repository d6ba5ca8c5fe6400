"""Finds the optimum of a cheap approximation, such as the block likelihood, from several starts."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..common import tuning
from .ascent import Function, Iterate, ascend

# These were chosen, and then checked on the Matern cases at n = 4096 and the spatial cases, with no search.
_ROUNDS = 6  # Each finds the neighbours and the curvature again.
_STEPS_IN_A_ROUND = 12
_SETTLED = 1.0  # A round that moves no coordinate by this much is the last. Points this near lie on one hill.
_MOST_STEPS = 60


class Surrogate(Protocol):
    """A function whose cheap forms are built at a point, and serve near it.

    Attributes:
        low, high: The coordinates' limits.
        families: A number for each coordinate. Those that share one, such as a kernel's lengthscales, first move as
            one.
    """

    low: np.ndarray
    high: np.ndarray
    families: np.ndarray

    def sample_near(self, point: np.ndarray) -> tuple[Function, float]:
        """Returns an estimate from some of the data, and how many times as much there is in all."""

    def whole_near(self, point: np.ndarray) -> Function: ...

    def stepping_back(self, point: np.ndarray) -> Iterator[np.ndarray]:
        """Yields the point, and then others to try if a function fails there. It raises when it has no more."""


class Optimum(NamedTuple):
    iterate: Iterate
    value: float
    function: Function


def _together(surrogate: Surrogate, point: np.ndarray) -> np.ndarray:
    """Moves each family by one amount.

    While lengthscales are far from their common scale, one that moves alone can shrink until it splits the rows into
    groups, and the fit does not come back from there.
    """
    families = surrogate.families
    low = surrogate.low
    high = surrogate.high
    count = len(np.unique(families))
    sample, weight = surrogate.sample_near(point)

    def function(moves: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = sample((point + moves[families]).clip(low, high))
        return value, np.bincount(families, gradient, count)

    least = np.array([(low - point)[families == family].min() for family in range(count)])
    most = np.array([(high - point)[families == family].max() for family in range(count)])
    moves = ascend(function, Iterate.at(function, np.zeros(count), least, most), weight, _STEPS_IN_A_ROUND)[0].point
    return (point + moves[families]).clip(low, high)


def _approach(surrogate: Surrogate, point: np.ndarray) -> Iterate:
    """Climbs a sample, and builds it again while the point moves."""
    for _ in range(_ROUNDS):
        sample, weight = surrogate.sample_near(point)
        iterate = Iterate.at(sample, point, surrogate.low, surrogate.high)
        iterate, _ = ascend(sample, iterate, tuning.FIT_ENOUGH * weight, _STEPS_IN_A_ROUND)
        if _are_near(iterate.point, point):
            break
        point = iterate.point
    return iterate


def _are_near(a: np.ndarray, b: np.ndarray, reach: float = _SETTLED) -> bool:
    return bool(abs(a - b).max(initial=0) < reach)


def _distinct(points: Sequence[np.ndarray], reach: float = _SETTLED) -> list[int]:
    """Returns the places of those that are near no earlier one."""
    return [i for i, point in enumerate(points) if not any(_are_near(point, other, reach) for other in points[:i])]


def best_optimum(surrogate: Surrogate, starts: Sequence[np.ndarray]) -> Optimum:
    """Returns the best optimum that the starts lead to. Starts that meet on the way are followed as one."""
    points = [_together(surrogate, starts[i]) for i in _distinct(starts, _SETTLED / 4)]
    iterates = [_approach(surrogate, points[i]) for i in _distinct(points)]
    optima = []
    for i in _distinct([iterate.point for iterate in iterates]):
        function = surrogate.whole_near(iterates[i].point)
        optima.append(Optimum(iterates[i], function(iterates[i].point)[0] if iterates[1:] else 0.0, function))
    iterate, _, function = max(optima, key=lambda optimum: optimum.value)
    starts_again = (iterate._replace(point=point) for point in surrogate.stepping_back(iterate.point))
    ends = (ascend(function, start, tuning.FIT_ENOUGH / 4, _MOST_STEPS) for start in starts_again)
    return next(Optimum(end, value, function) for end, value in ends if np.isfinite(value))

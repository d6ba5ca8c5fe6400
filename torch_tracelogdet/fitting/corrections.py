"""Moves the optimum of a cheap approximation to that of the exact function, by a few exact gradients."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ..common import tuning
from ..common.estimate import Estimate
from .ascent import Function, Iterate

MOST_CORRECTIONS = 25


class Exact(NamedTuple):
    """The exact function at a point. Its value is known only within the width of `estimate`, which is a part of it."""

    value: float
    gradient: np.ndarray
    estimate: Estimate

    @property
    def lower(self) -> float:
        return self.value + (self.estimate.lower - self.estimate.value).item()

    @property
    def upper(self) -> float:
        return self.value + (self.estimate.upper - self.estimate.value).item()


class Corrected(NamedTuple):
    """Where the corrections ended.

    Attributes:
        approximate: The cheap function where the iterate ended.
        steps: How many steps were tried.
    """

    iterate: Iterate
    exact: Exact
    approximate: float
    steps: int


def corrected(
    iterate: Iterate,
    starts: Iterable[np.ndarray],
    cheap: Function,
    exact_at: Callable[[np.ndarray], Exact | None],
    corrections: int | None,
    rounding: float,
    keep: Callable[[np.ndarray], None],
) -> Corrected:
    """Steps by exact gradients.

    The exact value's interval is wider than a step's gain. So a step is judged by the cheap values, which are exact,
    and by the trapezium rule on the difference of the gradients, which is smooth.

    Args:
        starts: The iterate's own point, and others to try where that fails. It must raise when it has no more.
        exact_at: Gives None where the function cannot be had.
        corrections: The most steps, or None to go on while there is enough to gain.
        rounding: The share by which the values' other parts may be off.
        keep: Is told of each better point.
    """
    start, best = next((point, found) for point in starts if (found := exact_at(point)))
    approximate, slope = cheap(start)
    iterate = iterate._replace(point=start, gradient=best.gradient, cap=1.0)
    proven = best.lower
    enough = tuning.FIT_ENOUGH if corrections is None else 0.01
    count = 0
    while count < (corrections or MOST_CORRECTIONS) and iterate.still_to_gain() > enough and iterate.cap > 1e-4:
        count += 1
        point = iterate.proposal()
        new, new_slope = cheap(point)
        found = exact_at(point) if np.isfinite(new) else None
        if not found:
            iterate = iterate.after(point, None, False)
            continue
        mean_difference = (iterate.gradient - slope + found.gradient - new_slope) / 2
        gain = new - approximate + mean_difference @ (point - iterate.point)
        # Where the intervals part, they decide.
        margin = rounding * abs(found.value)
        is_better = found.lower > best.upper + margin or (gain > 0 and found.upper >= proven - margin)
        iterate = iterate.after(point, found.gradient, is_better)
        if is_better:
            keep(point)
            best = found
            approximate = new
            slope = new_slope
            proven = max(found.lower, proven)
    return Corrected(iterate, best, approximate, count)

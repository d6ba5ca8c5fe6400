"""Chooses the rank of a deflation: grows it until two traces suffice, and sees early when they will not.

Forecasts decide when a pass is worth making. Plain growth, with a pass whenever the trace that remained was small, took
1.25 times as long in the mean on the GP cases that this route serves, and up to 5 times.
"""

import math
from collections.abc import Callable

from ...common.goal import Goal
from ...linalg.certificate import Certificate
from ...linalg.pivoted_cholesky import PivotedCholesky
from .forecast import forecast
from .residual_pass import deflate

# Tuned against the time of the GP cases, which common/tuning.py describes.
_FORECAST_TRACE = 10.0  # No forecast was good while the trace for each row exceeded this times sqrt(tol).
# One is due at this guessed error ratio, or when the trace has so fallen.
_FORECAST_DUE = 1.25
_FORECAST_STRIDE = 3
_FORECAST_NOISE = 0.15  # between two forecasts at one rank
_ERROR_RATIO_POWER = 3  # The error ratio seldom fell faster than this power of the trace.
_NEARLY_ENOUGH = 2.5  # an error ratio
_WORTH_A_TRY = 1.5  # At the limit, a forecast of this error ratio is still put to the test.
_HOPELESS_TRACE = 2.5  # No pass succeeded with a trace for each row above this times sqrt(tol).
_FLAT_SPREAD = 0.1  # A remainder whose deviation is under this share of its mean may be noise above the floor.
# In correcting the forecasts after a pass that fell short.
_LEAST_BELIEVED_ERROR_RATIO = 0.25
_LEAST_CAUTION = 1.25
_ROUNDING_ERROR_RATIO = 4  # A pass that fell this short of a good forecast did so by float32's rounding.


def _is_flat(pivots: PivotedCholesky) -> bool:
    """Says whether the remainder is even. It may then be noise above the floor, which two traces pin down."""
    return bool(pivots.remaining.std() < _FLAT_SPREAD * pivots.remaining.mean())


def is_hopeless(pivots: PivotedCholesky, limit: float, tol: float, enough: float = 0.0) -> bool:
    """Says whether what remains would be too much at the limit, even if it went on falling exponentially.

    From a third of the limit, the work would be too much to throw away, and only a power of the rank is hoped for.
    `enough` is a trace that is forecast to suffice.
    """
    rank, trace = pivots.traces[-1]
    earlier, more = pivots.traces[len(pivots.traces) * 2 // 3 - 1]
    if rank < limit / 4 or rank <= earlier or not 0 < trace <= more:
        return False
    steps = (limit - rank) / (rank - earlier)
    if rank > limit / 3 and earlier:
        steps = math.log(limit / rank) / math.log(rank / earlier)
    at_limit = trace * (trace / more) ** steps
    return at_limit > max(_HOPELESS_TRACE * math.sqrt(tol) * pivots.system.n, enough) and not _is_flat(pivots)


class _Forecaster:
    """Keeps the last forecast. A new one costs as much as a block of pivots, so it is made only when it is due.

    Attributes:
        guess: The error ratio that a pass would now find, by the last forecast and the fall of the trace since.
    """

    def __init__(self, pivots: PivotedCholesky, goal: Goal) -> None:
        self._pivots = pivots
        self._goal = goal
        self._caution = 1.0
        self._last = 0.0
        self._trace_then = math.inf
        self.guess = 0.0

    def _is_due(self, trace: float) -> bool:
        pivots = self._pivots
        has_moved = self.guess < _FORECAST_DUE or trace < self._trace_then / _FORECAST_STRIDE or _is_flat(pivots)
        most_trace = pivots.system.n * max(_FORECAST_TRACE * math.sqrt(self._goal.tol), 1)
        return has_moved and pivots.traces[-1][1] < most_trace

    def expected(self, is_needed: bool) -> float:
        """Returns a new forecast if one is needed or due, and otherwise inf."""
        trace = (self._pivots.remaining - self._pivots.level()).clamp_min(0).sum().item()
        self.guess = self._last * max(trace / self._trace_then, 0) ** _ERROR_RATIO_POWER
        if not (is_needed or self._is_due(trace)):
            return math.inf
        expected = forecast(self._pivots, self._goal) * self._caution
        if abs(expected - 1) < _FORECAST_NOISE:  # Too close to call from one sample.
            expected = (expected + forecast(self._pivots, self._goal) * self._caution) / 2
        self.guess = self._last = expected
        self._trace_then = max(trace, 1e-30)
        return expected

    def correct(self, expected: float, found: float) -> None:
        """Learns from a pass that fell short."""
        self._caution *= max(found / max(expected, _LEAST_BELIEVED_ERROR_RATIO), _LEAST_CAUTION)

    def trace_worth_a_try(self) -> float:
        """Returns the trace at which a pass is forecast to be worth making, or 0 if there is no forecast."""
        if not self.guess > 0:
            return 0.0
        return self._pivots.traces[-1][1] * (_WORTH_A_TRY / self.guess) ** (1 / _ERROR_RATIO_POWER)


def try_deflation(
    pivots: PivotedCholesky, limit_of: Callable[[PivotedCholesky], int], goal: Goal, last_resort: bool
) -> Certificate | None:
    """Grows the rank until two traces suffice. As the `last_resort`, it returns a near miss too."""
    forecaster = _Forecaster(pivots, goal)
    in_float64 = False
    while True:
        limit = limit_of(pivots)
        at_end = pivots.exhausted or pivots.rank >= limit
        expected = forecaster.expected(is_needed=at_end)
        is_last_chance = at_end and (expected < _WORTH_A_TRY or (last_resort and pivots.exhausted))
        if expected <= 1 or is_last_chance:
            pivots.system.matrix.team.require_same(pivots.rank, pivots.traces[-1][1])
            takes_any = at_end and last_resort
            attempt = deflate(pivots, goal, exact=in_float64, insist=takes_any)
            if not attempt:
                return None
            certificate, error_ratio = attempt
            if error_ratio <= 1 or takes_any:
                return certificate
            forecaster.correct(expected, error_ratio)
            in_float64 |= certificate is not None and error_ratio > _ROUNDING_ERROR_RATIO
            del attempt, certificate  # They hold n x k matrices.
        if at_end or is_hopeless(pivots, limit, goal.tol, forecaster.trace_worth_a_try()):
            return None
        pivots.grow_towards(limit, nearly=0 < forecaster.guess < _NEARLY_ENOUGH)

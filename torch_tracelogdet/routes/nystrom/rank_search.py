"""Chooses the rank of a deflation: grows it until two traces suffice, and sees early when they will not."""

import math
from collections.abc import Callable

from ...common.options import Options
from ...linalg.certificate import Certificate
from ...linalg.pivoted_cholesky import PivotedCholesky
from .forecast import forecast
from .residual_pass import deflate

# Tuned against the time of the GP cases, which common/tuning.py describes.
_FORECAST_TRACE = 10.0  # No forecast was good while the trace for each row exceeded this times sqrt(tol).
# One is due at this guessed shortfall, or when the trace has so fallen.
_FORECAST_DUE = 1.25
_FORECAST_STRIDE = 3
_FORECAST_NOISE = 0.15  # between two forecasts at one rank
_SHORTFALL_POWER = 3  # The shortfall seldom fell faster than this power of the trace.
_NEARLY_ENOUGH = 2.5  # a shortfall
_WORTH_A_TRY = 1.5  # At the limit, a forecast of this shortfall is still put to the test.
_HOPELESS_TRACE = 2.5  # No pass succeeded with a trace for each row above this times sqrt(tol).
_FLAT_SPREAD = 0.1  # A remainder whose deviation is under this share of its mean may be noise above the floor.
# In correcting the forecasts after a pass that fell short.
_LEAST_BELIEVED_SHORTFALL = 0.25
_LEAST_CAUTION = 1.25
_ROUNDING_SHORTFALL = 4  # A pass that fell this short of a good forecast did so by float32's rounding.


def _is_flat(pivots: PivotedCholesky) -> bool:
    """An even remainder may just be noise above the floor, which two traces pin down however large it is."""
    return bool(pivots.remaining.std() < _FLAT_SPREAD * pivots.remaining.mean())


def is_hopeless(pivots: PivotedCholesky, limit: float, tol: float, enough: float = 0.0) -> bool:
    """Whether what remains would be too much at the limit, even if it went on falling exponentially.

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


def try_deflation(
    pivots: PivotedCholesky, limit_of: Callable[[PivotedCholesky], int], options: Options, last_resort: bool
) -> Certificate | None:
    """Grows the rank until two traces suffice. As the `last_resort`, it returns a near miss too."""
    n = pivots.system.n
    caution = 1.0
    exact = False
    # The last forecast, and the trace then.
    seen = 0.0
    seen_at = math.inf
    while True:
        limit = limit_of(pivots)
        at_end = pivots.exhausted or pivots.rank >= limit
        expected = math.inf
        trace = (pivots.remaining - pivots.level()).clamp_min(0).sum().item()
        # A forecast costs as much as a block of pivots. It cannot be good while much remains, and it seldom falls
        # faster than this power of the trace.
        guess = seen * max(trace / seen_at, 0) ** _SHORTFALL_POWER
        due = guess < _FORECAST_DUE or trace < seen_at / _FORECAST_STRIDE or _is_flat(pivots)
        if at_end or (due and pivots.traces[-1][1] < n * max(_FORECAST_TRACE * math.sqrt(options.tol), 1)):
            expected = forecast(pivots, options) * caution
            if abs(expected - 1) < _FORECAST_NOISE:  # Too close to call from one sample.
                expected = (expected + forecast(pivots, options) * caution) / 2
            guess = expected
            seen = expected
            seen_at = max(trace, 1e-30)
        if expected <= 1 or (at_end and (expected < _WORTH_A_TRY or (last_resort and pivots.exhausted))):
            pivots.system.matrix.team.require_same(pivots.rank, pivots.traces[-1][1])
            attempt = deflate(pivots, options, exact, at_end and last_resort)
            if not attempt:
                return None
            if attempt[1] <= 1 or (at_end and last_resort):
                return attempt[0]
            caution *= max(attempt[1] / max(expected, _LEAST_BELIEVED_SHORTFALL), _LEAST_CAUTION)
            exact = exact or (attempt[0] is not None and attempt[1] > _ROUNDING_SHORTFALL)
            del attempt
        enough = pivots.traces[-1][1] * (_WORTH_A_TRY / guess) ** (1 / _SHORTFALL_POWER) if guess > 0 else 0.0
        if at_end or is_hopeless(pivots, limit, options.tol, enough):
            return None
        pivots.grow_towards(limit, nearly=0 < guess < _NEARLY_ENOUGH)

"""Chooses the rank of a deflation: grows it until two traces suffice, and sees early when they will not."""

import math
from collections.abc import Callable

from ...ops.devices import pivots_at_a_time
from ...ops.rounding import gamma
from ..options import Options
from ..solution import FloorSuspect, Solution
from .forecast import forecast
from .pivots import PivotedCholesky
from .residual_pass import deflate

# A factor of up to this rank, once made, costs a fold too little time and memory to be worth cutting.
_CHEAP_RANK = 256
# At the limit, a forecast of this shortfall is still put to the test.
_WORTH_A_TRY = 1.5


def _grow(pivots: PivotedCholesky, limit: int, nearly: bool = False) -> None:
    count = pivots_at_a_time(pivots.system.device, max(24, min(pivots.rank // (10 if nearly else 4), 48)))
    pivots.grow(min(count, limit - pivots.rank))
    if pivots.shift and pivots.remaining.min() < -1e-6 - gamma(pivots.rank + 32) * 4 * pivots.traces[0][1]:
        raise FloorSuspect


def _is_flat(pivots: PivotedCholesky) -> bool:
    """An even remainder may just be noise above the floor, which two traces pin down however large it is."""
    return bool(pivots.remaining.std() < 0.1 * pivots.remaining.mean())


def is_hopeless(pivots: PivotedCholesky, limit: float, tol: float, enough: float = 0.0) -> bool:
    """Whether what remains would be too much at the limit, even if it went on falling exponentially.

    From a third of the limit, the work would be too much to throw away, and only a power of the rank is hoped for.
    `enough` is a trace that is forecast to suffice.
    """
    (rank, trace), (earlier, more) = pivots.traces[-1], pivots.traces[len(pivots.traces) * 2 // 3 - 1]
    if rank < limit / 4 or rank <= earlier or not 0 < trace <= more:
        return False
    steps = (limit - rank) / (rank - earlier)
    if rank > limit / 3 and earlier:
        steps = math.log(limit / rank) / math.log(rank / earlier)
    at_limit = trace * (trace / more) ** steps
    return at_limit > max(2.5 * math.sqrt(tol) * pivots.system.n, enough) and not _is_flat(pivots)


def try_deflation(
    pivots: PivotedCholesky, limit_of: Callable[[PivotedCholesky], int], options: Options, last_resort: bool
) -> Solution | None:
    """Grows the rank until two traces suffice. As the `last_resort`, it returns a near miss too."""
    n, caution, exact = pivots.system.n, 1.0, False
    seen, seen_at = 0.0, math.inf  # the last forecast, and the trace then
    while True:
        limit = limit_of(pivots)
        at_end, expected = pivots.exhausted or pivots.rank >= limit, math.inf
        trace = (pivots.remaining - pivots.level()).clamp_min(0).sum().item()
        # A forecast costs as much as a block of pivots. It cannot be good while much remains, and it seldom falls
        # faster than this power of the trace.
        guess = seen * max(trace / seen_at, 0) ** 3
        due = guess < 1.25 or trace < seen_at / 3 or _is_flat(pivots)
        if at_end or (due and pivots.traces[-1][1] < n * max(10 * math.sqrt(options.tol), 1)):
            expected = forecast(pivots, options) * caution
            if 0.85 < expected < 1.15:  # Too close to call from one sample.
                expected = (expected + forecast(pivots, options) * caution) / 2
            guess, seen, seen_at = expected, expected, max(trace, 1e-30)
        if expected <= 1 or (at_end and (expected < _WORTH_A_TRY or (last_resort and pivots.exhausted))):
            pivots.system.matrix.team.require_same(pivots.rank, pivots.traces[-1][1])
            found = deflate(pivots, options, exact, at_end and last_resort)
            if not found:
                return None
            if found[1] <= 1 or (at_end and last_resort):
                return found[0]
            caution *= max(found[1] / max(expected, 0.25), 1.25)
            exact = exact or (found[0] is not None and found[1] > 4)
            del found
        enough = pivots.traces[-1][1] * (_WORTH_A_TRY / guess) ** (1 / 3) if guess > 0 else 0.0
        if at_end or is_hopeless(pivots, limit, options.tol, enough):
            return None
        _grow(pivots, limit, nearly=0 < guess < 2.5)


def grow_for_fold(pivots: PivotedCholesky, limit: int) -> PivotedCholesky | None:
    """Brings the rank to the limit, from below or above. None if deflating is not worth it."""
    pivots.shrink(max(limit, _CHEAP_RANK))
    while pivots.rank < limit and not pivots.exhausted:
        _grow(pivots, limit)
    # Deflation pays by taking out large eigenvalues. If it took out little of the trace, there were none.
    return pivots if pivots.traces[-1][1] < 0.6 * pivots.traces[0][1] else None

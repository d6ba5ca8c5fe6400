"""Prepares a fold, and folds again another way where rounding has spoilt it."""

from dataclasses import replace

from ...common.goal import Goal
from ...linalg.certificate import Certificate, FloorSuspect, NotDefinite
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...matrices.base import TiledMatrix
from ...matrices.floors import divided_by
from ...ops.arguments import HALVES
from ...ops.rounding import gamma
from .steps import fold

_CHEAP_RANK = 256  # A factor of up to this rank costs a fold too little time and memory to be worth cutting.

# Tuned against the time of the GP cases, which common/tuning.py describes.
_USEFUL_TRACE_SHARE = 0.6  # Pivots that leave more of the trace than this saved a fold no squaring.


def _fold_rank(n: int, goal: Goal) -> int:
    # Past an eighth, float64 work on the factor costs more than the squaring it saves. Half precision needs more.
    return n // 4 if goal.options.precision in HALVES else n // 8


def _grown(pivots: PivotedCholesky, limit: int) -> PivotedCholesky | None:
    """Brings the rank to the limit, from below or above. None if deflating is not worth it."""
    pivots.shrink(max(limit, _CHEAP_RANK))
    while pivots.rank < limit and not pivots.exhausted:
        pivots.grow_towards(limit)
    # Deflation pays by taking out large eigenvalues. If it took out little of the trace, there were none.
    return pivots if pivots.traces[-1][1] < _USEFUL_TRACE_SHARE * pivots.traces[0][1] else None


def _fold_without_floor(matrix: TiledMatrix, goal: Goal, deflated: bool) -> Certificate:
    diagonal = matrix.diagonal()
    system = divided_by(matrix, diagonal)
    pivots = None
    if deflated:
        pivots = _grown(PivotedCholesky(system, 0.0, 1e-8), _fold_rank(matrix.n, goal))
    if pivots:
        # The identity holds for any P, so a guess at the noise is safe.
        noise = max(pivots.remaining.median().item(), 1e-8)
        system = divided_by(matrix, diagonal * noise)
        pivots.rescale(system, noise**-0.5)
    return fold(system, pivots, False, goal)


def _intersect(first: Certificate | None, second: Certificate) -> Certificate:
    if not first:
        return second
    best = min(second, first, key=lambda certificate: certificate.upper - certificate.lower)
    return replace(
        best,
        lower=max(first.lower, second.lower),
        upper=min(first.upper, second.upper),
        squarings=first.squarings + second.squarings,
        half_products=first.half_products + second.half_products,
    )


def by_folding(matrix: TiledMatrix, pivots: PivotedCholesky | None, goal: Goal) -> Certificate:
    """Folds with the floor, if there is one. Where rounding spoils that, tries the ways that round differently."""
    best = None
    width = 2 * goal.tol * matrix.n
    exact = goal.options.precision in ("auto", "float64")
    if pivots:
        best = fold(pivots.system, _grown(pivots, _fold_rank(matrix.n, goal)), True, goal)
        if best.upper - best.lower > width and not exact and best.rank:
            best = _intersect(best, fold(pivots.system, _grown(pivots, matrix.n // 2), True, goal))
    failure = NotDefinite()
    for deflated in (True, False):
        if best and (best.upper - best.lower <= width or not exact):
            break
        try:
            attempt = _fold_without_floor(matrix, goal.with_options(precision="float64") if best else goal, deflated)
        except NotDefinite as error:
            if error.evidence:
                raise
            failure = error
            continue
        best = _intersect(best, attempt)
        if not attempt.rank:
            break
    if not best:
        raise failure
    # Whatever rounding did: Hadamard's inequality, and the floor.
    logs = matrix.diagonal().log()
    best.upper = min(best.upper, logs.sum().item() + gamma(matrix.n + 4) * logs.abs().sum().item())
    if pivots:
        best.lower = max(best.lower, Certificate(0.0, 0.0, 0.0).shifted(*pivots.system.offset).lower)
    if pivots and best.lower > best.upper:
        raise FloorSuspect
    return best

"""When folding applies. It prepares a fold, and folds again another way where rounding has spoilt it."""

from dataclasses import replace

from ...matrices.base import TiledMatrix
from ...matrices.floors import divided_by
from ...ops.arguments import HALVES
from ...ops.devices import folds_before_factorising
from ...ops.rounding import gamma
from .. import costs
from ..cholesky.route import mixes_precisions
from ..deflation.pivots import PivotedCholesky
from ..deflation.rank_search import grow_for_fold
from ..deflation.route import needs_a_floor, shared_pivots
from ..options import Options
from ..route import Declined, Route, Task
from ..solution import FloorSuspect, NotDefinite, Solution
from .steps import fold


def _fold_rank(n: int, options: Options) -> int:
    # Past an eighth, float64 work on the factor costs more than the squaring it saves. Half precision needs more.
    return n // 4 if options.precision in HALVES else n // 8


def _fold_without_floor(matrix: TiledMatrix, options: Options, deflated: bool) -> Solution:
    diagonal = matrix.diagonal()
    system, pivots = divided_by(matrix, diagonal), None
    if deflated:
        pivots = grow_for_fold(PivotedCholesky(system, 0.0, 1e-8), _fold_rank(matrix.n, options))
    if pivots:
        # The identity holds for any P, so a guess at the noise is safe.
        noise = max(pivots.remaining.median().item(), 1e-8)
        system = divided_by(matrix, diagonal * noise)
        pivots.rescale(system, noise**-0.5)
    return fold(system, pivots, False, options)


def _intersect(first: Solution | None, second: Solution) -> Solution:
    if not first:
        return second
    best = min(second, first, key=lambda solution: solution.upper - solution.lower)
    return replace(
        best,
        lower=max(first.lower, second.lower),
        upper=min(first.upper, second.upper),
        squarings=first.squarings + second.squarings,
        half_products=first.half_products + second.half_products,
    )


def _by_folding(matrix: TiledMatrix, pivots: PivotedCholesky | None, options: Options) -> Solution:
    """Folds with the floor, if there is one. Where rounding spoils that, tries the ways that round differently."""
    best, width, exact = None, 2 * options.tol * matrix.n, options.precision in ("auto", "float64")
    if pivots:
        best = fold(pivots.system, grow_for_fold(pivots, _fold_rank(matrix.n, options)), True, options)
        if best.upper - best.lower > width and not exact and best.rank:
            best = _intersect(best, fold(pivots.system, grow_for_fold(pivots, matrix.n // 2), True, options))
    failure = NotDefinite()
    for deflated in (True, False):
        if best and (best.upper - best.lower <= width or not exact):
            break
        try:
            found = _fold_without_floor(matrix, replace(options, precision="float64") if best else options, deflated)
        except NotDefinite as error:
            if error.evidence:
                raise
            failure = error
            continue
        best = _intersect(best, found)
        if not found.rank:
            break
    if not best:
        raise failure
    # Whatever rounding did: Hadamard's inequality, and the floor.
    logs = matrix.diagonal().log()
    best.upper = min(best.upper, logs.sum().item() + gamma(matrix.n + 4) * logs.abs().sum().item())
    if pivots:
        best.lower = max(best.lower, Solution(0.0, 0.0, 0.0).shifted(*pivots.system.offset).lower)
    if pivots and best.lower > best.upper:
        raise FloorSuspect
    return best


class FoldingRoute(Route):
    name, takes = "folding", TiledMatrix
    cost_is_known = True

    def objection(self, task: Task) -> str | None:
        options = task.options
        if task.tiled.streamed and not task.can_be_whole:
            return "the matrix may not be made dense within the budget"
        if options.method == "traces":
            return None
        if not folds_before_factorising(task.matrix.device):
            return "it is slower than a factorisation on this device"
        if mixes_precisions(task):
            return "a factorisation in two precisions costs less"
        return needs_a_floor(task) or (None if options.tol >= 5e-3 else "tol is too small for half precision")

    def memory(self, task: Task) -> float:
        return 32 * task.matrix.n**2

    def least_cost(self, task: Task) -> float:
        return costs.fold(task)

    def solve(self, task: Task) -> Solution | Declined:
        options = task.options
        solution = _by_folding(task.tiled, task.shared(shared_pivots), options)
        if solution.gradient_advice and solution.half_products and options.precision == "auto":
            solution = _by_folding(task.tiled, task.shared(shared_pivots), replace(options, precision="float64"))
        enough = solution.upper - solution.lower <= 2 * options.tol * task.matrix.n and not solution.gradient_advice
        return solution if enough or options.method == "traces" else Declined("Rounding kept it from tol.")

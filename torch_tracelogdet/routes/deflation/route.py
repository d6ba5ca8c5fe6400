"""When deflation applies, and how far it may go."""

from collections.abc import Callable

from ...matrices.base import Scaled, TiledMatrix
from ...matrices.floors import with_unit_floor
from ...matrices.streamed import MAX_RANK
from .. import costs
from ..route import Declined, Route, Task
from ..solution import FloorSuspect, Solution
from .pivots import PivotedCholesky
from .rank_search import is_hopeless, try_deflation

# A pivot this far under the floor is worth nothing, and one near rounding level would harm.
_LEAST_PIVOT = 1e-3
# Fewer pivots say little of how a spectrum will decay.
_LEAST_TRIED = 72
# A rival has yet to start, and its forecast may be short, so it must promise to be this many times cheaper.
_LOYALTY = 1.4


def unit_floor_system(task: Task) -> Scaled | None:
    """The matrix scaled to a floor of 1, unless there is no floor, or rounding swamps it."""
    n = task.matrix.n
    rank = n // 2 if task.can_be_whole or not task.tiled.streamed else min(n // 2, MAX_RANK)
    return None if task.floor is None else with_unit_floor(task.tiled, task.floor, rank)


def shared_pivots(task: Task) -> PivotedCholesky | None:
    """The pivots of that system less I, which later routes carry on from."""
    if not (system := task.shared(unit_floor_system)):
        return None
    pivots = PivotedCholesky(system, 1.0, _LEAST_PIVOT * min(1, 100 * task.options.tol))
    if pivots.traces[0][1] < 0:
        raise FloorSuspect
    return pivots


def needs_a_floor(task: Task, system: Callable[[Task], Scaled | None] = unit_floor_system) -> str | None:
    """The objections that every route which starts from pivots shares."""
    if task.options.method == "cholesky":
        return 'method="cholesky"'
    if task.options.method == "auto" and task.is_small:
        return f"n={task.matrix.n} is small enough to factorise"
    if task.floor is None:
        return "there is no floor. Pass the noise variance as floor="
    return None if task.shared(system) else "rounding swamps the floor. Build the matrix in float64"


class _Limit:
    """The rank past which a rival costs less. The rivals are asked for a forecast only once they might win."""

    def __init__(self, task: Task, most: int) -> None:
        self._task, self.rank = task, most
        self._safe = min(costs.deflation_rank(task, task.least_rival_cost(forecast_only=True)), most)

    def __call__(self, pivots: PivotedCholesky) -> int:
        at_risk = pivots.rank >= self._safe or is_hopeless(pivots, max(self._safe, 1), self._task.options.tol)
        if self._safe < self.rank and pivots.rank >= _LEAST_TRIED and at_risk:
            even = costs.deflation_rank(self._task, _LOYALTY * self._task.rival_cost(forecast_only=True))
            self._safe = self.rank = int(min(self.rank, max(even, pivots.rank)))
        return self.rank


class DeflationRoute(Route):
    name, takes = "deflation", TiledMatrix

    def objection(self, task: Task) -> str | None:
        return needs_a_floor(task)

    def memory(self, task: Task) -> float:
        return 0.0  # It keeps its rank within the budget.

    def solve(self, task: Task) -> Solution | Declined:
        n, options, pivots = task.matrix.n, task.options, task.shared(shared_pivots)
        assert pivots
        if task.can_be_whole:
            # Deflation breaks even with a factorisation at about a sixth of the size, and with a fold at a third.
            most = n // (6 if options.method == "auto" else 3)
        else:
            # Five n x k matrices of float64 are alive at the worst moment.
            most = int(min(n // 4, MAX_RANK, task.room / (40 * n)))
        limit = _Limit(task, most)
        solution = try_deflation(pivots, limit, options, last_resort=not task.can_be_whole)
        reason = f"The spectrum decays too slowly for rank {limit.rank}."
        if not solution:
            reason = f"{reason} It stopped at rank {pivots.rank}. A greater tol, or more noise, needs less."
            return Declined(reason, waits=limit.rank < most)
        solution = solution.settled(options.tol * n)
        if task.can_be_whole or (solution.meets(options.tol * n) and not solution.gradient_advice):
            return solution
        solution.advice = f"{reason} To certify it, raise tol, or pass the dense matrix."
        return Declined(reason, solution, waits=limit.rank < most)

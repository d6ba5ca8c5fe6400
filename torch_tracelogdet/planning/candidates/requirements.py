"""What every route that starts from pivots needs, and the work that they share."""

from collections.abc import Callable

from ...common import tuning
from ...linalg.certificate import FloorSuspect
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...matrices.floors import with_unit_floor
from ...matrices.scaled import Scaled
from ..problem import Problem


def unit_floor_system(problem: Problem) -> Scaled | None:
    """Returns the matrix scaled to a floor of 1, unless there is no floor, or rounding swamps it."""
    n = problem.matrix.n
    rank = n // 2 if problem.can_be_whole or not problem.tiled.streamed else min(n // 2, tuning.MOST_RANK)
    return None if problem.floor is None else with_unit_floor(problem.tiled, problem.floor, rank)


def shared_pivots(problem: Problem) -> PivotedCholesky | None:
    """Returns the pivots of that system less I, which later routes carry on from."""
    if not (system := problem.shared(unit_floor_system)):
        return None
    pivots = PivotedCholesky(system, 1.0, tuning.LEAST_PIVOT * min(1, 100 * problem.goal.tol))
    if pivots.traces[0][1] < 0:
        raise FloorSuspect
    return pivots


def needs_a_floor(problem: Problem, system: Callable[[Problem], Scaled | None] = unit_floor_system) -> str | None:
    """Returns the objections that every route which starts from pivots shares."""
    if problem.goal.options.family == "cholesky":
        return 'method="cholesky"'
    if problem.goal.options.family == "auto" and problem.is_small:
        return f"n={problem.matrix.n} is small enough to factorise"
    if problem.floor is None:
        return "there is no floor. Pass the noise variance as floor="
    return None if problem.shared(system) else "rounding swamps the floor. Build the matrix in float64"

"""When the routes that hold the whole matrix apply: a factorisation, and a fold."""

import math

from ...common import tuning
from ...errors import floor_error
from ...linalg.certificate import Certificate, NotDefinite
from ...matrices.base import TiledMatrix
from ...matrices.floors import is_violated, usable_floor
from ...matrices.streamed import swamped_error
from ...routes.cholesky.bounds import scaled_floor
from ...routes.cholesky.float64 import factorise, float32_suffices
from ...routes.cholesky.two_precisions import factorise_mixed
from ...routes.folding.attempts import by_folding
from .. import costs
from ..problem import Candidate, Declined, Problem
from .requirements import shared_pivots, unit_floor_system


def _scaled_floor(problem: Problem) -> float:
    matrix = problem.tiled
    rounding = matrix.roundoff, matrix.norm, matrix.asymmetry
    return float(scaled_floor(problem.least_floor, matrix.n, *rounding, matrix.host_diagonal.max().item()))


def mixes_precisions(problem: Problem) -> bool:
    pays = problem.matrix.n > tuning.SMALL and costs.factorisation(problem, True) < costs.factorisation(problem, False)
    return pays and float32_suffices(problem.tiled, problem.shared(_scaled_floor), problem.goal)


class CholeskyCandidate(Candidate):
    name = "cholesky"
    takes = TiledMatrix
    cost_is_known = True

    def objection(self, problem: Problem) -> str | None:
        if problem.goal.options.family == "traces":
            return 'method="traces"'
        return None

    def least_cost(self, problem: Problem) -> float:
        return costs.factorisation(problem, mixes_precisions(problem)) if problem.tiled.may_factorise else math.inf

    def memory(self, problem: Problem) -> float:
        return problem.matrix.n**2 * (24 if problem.goal.gradient else 16)

    def deferral(self, problem: Problem) -> str | None:
        streams = (
            problem.goal.options.method == "auto"
            and not problem.tiled.may_factorise
            and problem.shared(unit_floor_system)
        )
        return 'A KernelMatrix is not made dense, unless you pass method="cholesky".' if streams else None

    def solve(self, problem: Problem) -> Certificate | Declined:
        problem.free_shared()
        matrix = problem.tiled
        goal = problem.goal
        least = problem.least_floor
        rounding = (matrix.roundoff, matrix.norm, matrix.asymmetry)
        scaled = _scaled_floor(problem)
        A = matrix.dense()
        sure = usable_floor(least, matrix.n, *rounding)
        if sure and mixes_precisions(problem) and (mixed := factorise_mixed(matrix, A, sure, goal)):
            return mixed
        try:
            certificate, pivot = factorise(matrix, A, scaled, goal)
        except NotDefinite as failure:
            if matrix.streamed and not failure.evidence and not matrix.may_factorise and problem.floor is not None:
                raise swamped_error() from None
            raise
        if is_violated(least, pivot, *rounding):
            raise floor_error(least, pivot, problem.index, "Cholesky pivots")
        return certificate


class FoldingCandidate(Candidate):
    name = "folding"
    takes = TiledMatrix
    cost_is_known = True

    def objection(self, problem: Problem) -> str | None:
        goal = problem.goal
        if problem.tiled.streamed and not problem.can_be_whole:
            return "the matrix may not be made dense within the budget"
        # Even where float64 is slow: its whitening alone takes more float64 flops than a factorisation does.
        return None if goal.options.family == "traces" or problem.is_named else "a factorisation costs less"

    def memory(self, problem: Problem) -> float:
        return 32 * problem.matrix.n**2

    def least_cost(self, problem: Problem) -> float:
        return costs.fold(problem)

    def solve(self, problem: Problem) -> Certificate | Declined:
        goal = problem.goal
        pivots = problem.shared(shared_pivots)
        folded = by_folding(problem.tiled, pivots, goal)
        if folded.gradient_advice and folded.half_products and goal.options.precision == "auto":
            folded = by_folding(problem.tiled, pivots, goal.with_options(precision="float64"))
        enough = folded.upper - folded.lower <= 2 * goal.tol * problem.matrix.n and not folded.gradient_advice
        return folded if enough or goal.options.family == "traces" else Declined("Rounding kept it from tol.")

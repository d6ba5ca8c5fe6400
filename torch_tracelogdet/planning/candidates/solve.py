"""When conjugate gradients on a preconditioner cost less than a factorisation."""

import math
from dataclasses import replace

from ...common import tuning
from ...linalg.certificate import Certificate
from ...matrices.base import Matrix, TiledMatrix
from ...matrices.operator import ProductMatrix
from ...routes.slq.plain import OfOperator
from ..design import best_design, cost_of, whitening_for
from ..problem import Candidate, Declined, Problem
from ..survey import crude_system, survey
from .requirements import needs_a_floor


class IterativeSolveCandidate(Candidate):
    name = "cg"
    takes = Matrix

    def objection(self, problem: Problem) -> str | None:
        if isinstance(problem.matrix, TiledMatrix):
            return needs_a_floor(problem, crude_system)
        if not isinstance(problem.matrix, ProductMatrix):
            return "a sparse matrix has its own"
        return 'method="cholesky"' if problem.goal.options.family == "cholesky" else None

    def least_cost(self, problem: Problem) -> float:
        return cost_of(problem, tuning.FIRST_RANK, tuning.NEIGHBOURS[0], tuning.LEAST_VARIANCE_SEEN)

    def cost(self, problem: Problem) -> float:
        return best_design(problem, problem.shared(survey)).cost

    def deferral(self, problem: Problem) -> str | None:
        return problem.cheaper_rival(self) if isinstance(problem.matrix, TiledMatrix) else None

    def solve(self, problem: Problem) -> Certificate | Declined:
        if not isinstance(problem.matrix, TiledMatrix):
            scaling = OfOperator(problem.matrix, problem.least_floor)
            return Certificate(0.0, -math.inf, math.inf, "probes", floor=scaling.floor, inverse=scaling)
        F = whitening_for(problem)
        return replace(F.without_a_pass(), inverse=F)

"""When stochastic Lanczos quadrature applies, and what it is given for each kind of matrix."""

import math
from dataclasses import replace

from ...common import tuning
from ...linalg.certificate import Certificate
from ...linalg.inverse import Whitening
from ...linalg.quadratic_forms import quadratic_forms
from ...matrices.base import Matrix, TiledMatrix
from ...matrices.sparse import SparseMatrix
from ...routes.slq.plain import OfOperator, OfSparse
from ...routes.slq.sampler import Sampler
from ...routes.slq.shared_passes import SharedPasses
from .. import costs
from ..design import best_design, cost_of, whitening_for
from ..problem import Candidate, Declined, Problem
from ..survey import crude_system, survey
from .requirements import needs_a_floor
from .sparse import scalings

_ADVICE = "To certify it, pass risk=1e-9: the chance that you allow the interval to miss."


class _TooCostly(Exception):
    pass


def _prepare(problem: Problem) -> tuple[Whitening, Certificate]:
    """Returns the whitening, and the worst-case interval that is known before any probe."""
    matrix = problem.matrix
    best = problem.best
    if isinstance(matrix, SparseMatrix):
        scaled = problem.shared(scalings)[0]
        if not best:
            scaled.test_floor(problem.least_floor)
        return OfSparse(scaled, problem.least_floor), best or Certificate(math.nan, -math.inf, math.inf)
    if not isinstance(matrix, TiledMatrix):
        return OfOperator(matrix, problem.least_floor), Certificate(math.nan, -math.inf, math.inf)
    F = whitening_for(problem)
    sure = F.without_a_pass()
    return F, replace(sure, lower=max(sure.lower, best.lower), upper=min(sure.upper, best.upper)) if best else sure


def _advice(problem: Problem, sampled: Certificate) -> str:
    if problem.goal.options.risk:
        return sampled.advice or "The probes showed no floor. Pass one, or add noise."
    if sampled.standard_error is not None:
        sampled.advice = f"The value comes from random probes, with a standard error of {sampled.standard_error:.3g}. "
    if isinstance(problem.matrix, TiledMatrix | SparseMatrix):
        return sampled.advice + _ADVICE
    advice = f"{sampled.advice}An operator has no exact traces. {_ADVICE}"
    return f"{advice} That needs a floor." if problem.floor is None else advice


class SlqCandidate(Candidate):
    name = "slq"
    takes = Matrix

    def objection(self, problem: Problem) -> str | None:
        if problem.goal.options.family == "cholesky":
            return 'method="cholesky"'
        if isinstance(problem.matrix, TiledMatrix):
            if problem.is_certified and not (problem.matrix.streamed or problem.goal.options.risk):
                return "their gradient is far from A^-1 entry by entry, so a dense matrix gets it only with risk="
            return needs_a_floor(problem, crude_system)
        if problem.is_certified:
            return "the value is already certified"
        if isinstance(problem.matrix, SparseMatrix) and not (problem.best or problem.is_named):
            return "its entries do not fit the budget"
        return None

    def least_cost(self, problem: Problem) -> float:
        if not (problem.goal.options.risk and isinstance(problem.matrix, TiledMatrix)):
            return math.inf
        return cost_of(problem, tuning.FIRST_RANK, 64, tuning.LEAST_VARIANCE_SEEN)

    def cost(self, problem: Problem) -> float:
        return best_design(problem, problem.shared(survey)).cost if self.least_cost(problem) < math.inf else math.inf

    def deferral(self, problem: Problem) -> str | None:
        if not isinstance(problem.matrix, TiledMatrix) or problem.is_certified or problem.is_insisted_on:
            return None
        if not problem.goal.options.risk:
            return "They certify nothing unless you pass risk=1e-9, or the like."
        return problem.cheaper_rival(self)

    def solve(self, problem: Problem) -> Certificate | Declined:
        try:
            return self._sample(problem, *_prepare(problem))
        except _TooCostly:
            return Declined("The first probes showed that too many more are needed.", is_deferred=True)

    def _sample(self, problem: Problem, B: Whitening, sure: Certificate) -> Certificate | Declined:
        def check_cost(products: float) -> None:
            cost = products * costs.pass_after_whitening(problem, 64) / 64 if B.has_gram else 0.0
            if problem.rival_cost(cost) < cost:
                raise _TooCostly

        goal = problem.goal
        certified = problem.best if problem.has_final_interval else None
        sampler = Sampler(B, goal, not certified, problem.room, check_cost)
        passes = SharedPasses(B.system, sampler.run())
        quadratic = None
        if problem.targets is not None and (B.has_gram or goal.options.risk):
            quadratic = quadratic_forms(B, B.floor, problem.targets, goal, passes.matmul, sampler.energy_bound)
        passes.finish()
        sampled = replace(sampler.certificate(), quadratic=quadratic, rank=sure.rank, neighbours=sure.neighbours)
        if certified:
            names = ("inverse", "floor", "quadratic", "gradient_advice")
            return replace(certified, **{name: getattr(sampled, name) for name in names})
        if isinstance(B, OfOperator) and B.floor:
            sure = replace(sure, lower=B.size * math.log(B.floor)).shifted(*B.known)
            if not goal.options.risk:  # Only with one is the model of its rounding relied on.
                sampled.floor = 0.0
        elif isinstance(B, OfSparse) and not B.floor:
            sure.lower = -math.inf
        # They part only if the probes were unlucky, and then the worst case stands.
        if max(sampled.lower, sure.lower) > min(sampled.upper, sure.upper):
            sampled.lower = sure.lower
            sampled.upper = sure.upper
        sampled.lower = max(sampled.lower, sure.lower)
        sampled.upper = min(sampled.upper, sure.upper)
        is_worst_case = (sampled.lower, sampled.upper) == (sure.lower, sure.upper)
        if is_worst_case and not (quadratic and B.has_gram):
            sampled.risk = 0.0
        sampled.advice = _advice(problem, sampled)
        sampled = sampled.settled(goal.tol * problem.matrix.n)
        short = sampled.gradient_advice or not sampled.meets(goal.tol * problem.matrix.n)
        if short and B.has_gram and problem.can_be_whole and problem.is_first_turn:
            return Declined(sampled.gradient_advice or sampled.advice, is_deferred=True)
        return Declined("Rounding spoils them.", sampled) if short and sampler.rounding > 0.01 else sampled

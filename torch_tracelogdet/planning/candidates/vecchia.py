"""When the Vecchia route applies, and how many neighbours it takes."""

import math
from dataclasses import replace

from ...common import tuning
from ...common.randomness import private_stream, random_signs
from ...linalg.certificate import Certificate
from ...matrices.base import TiledMatrix
from ...neighbours.factor import VecchiaFactor
from ...ops.block_factor import MEMBERS
from ...routes.vecchia.exact_pass import by_two_traces, interval_width
from .. import costs
from ..problem import Candidate, Declined, Problem, logger
from ..survey import Survey, crude_system, survey
from .requirements import needs_a_floor

# Tuned against the nats that fits lost on the GP cases (see common/tuning.py), and on spectral mixtures.
# How far under the worst case the dense gradient's loss stayed, on the spatial cases.
_VECCHIA_CREDIT = 4  # guard

# Tuned against the time of the spatial and the slow cases, which common/tuning.py describes.
_NEIGHBOUR_CAUTION = 1.2  # for a forecast that one such check has corrected
_ATTEMPTS = 4  # at a number of neighbours, each checked by probes
_VECCHIA_WIDTH = 1.85  # times tol, for the interval's width. Rounding has the rest.
_VECCHIA_ERROR_RATIO_POWER = 0.6  # turns the gradient's error ratio into one of the width


def _error_ratio(problem: Problem, surveyed: Survey, variance: float) -> float:
    """Returns how many times too wide the interval would be. The trace of C is about |U^-1|^2, which sets B's floor."""
    return interval_width(variance, 0.5 / max(surveyed.remaining, 1.0)) / (_VECCHIA_WIDTH * problem.goal.tol)


def _enough(problem: Problem, caution: float, more_than: int = 0) -> int | None:
    """Returns the fewest neighbours that are forecast to reach `tol`, and that fit."""
    surveyed = problem.shared(survey)
    fitting = (count for count in tuning.NEIGHBOURS if count > more_than and _bytes(problem, count) <= problem.room)
    return next(
        (count for count in fitting if _error_ratio(problem, surveyed, caution * surveyed.variance(count)) <= 1), None
    )


def _forms_gradient(problem: Problem) -> bool:
    return problem.goal.gradient and not problem.tiled.streamed


def _bytes(problem: Problem, neighbours: int) -> float:
    """Returns the factor, a group's columns, and for a dense matrix the gradient and a symmetric copy."""
    n = problem.matrix.n
    width = neighbours + MEMBERS
    if problem.tiled.streamed:
        return n * (16 * width + 8 * min(n, 1100))
    needs_copy = bool(problem.matrix.asymmetry or problem.matrix.roundoff > 1e-5)
    whole_matrices = problem.goal.gradient + needs_copy
    return n * (8 * whole_matrices * n + 24 * width + 12 * min(n, 1100))


def _leaves_gradient_to_probes(problem: Problem) -> bool:
    return problem.goal.gradient and problem.tiled.streamed


def _probed_error_ratio(problem: Problem, surveyed: Survey, count: int) -> float:
    """Measures, by a few probes with their own fixed seed, how far so many neighbours fall short."""
    goal = problem.goal
    F = surveyed.build(count)
    probes = random_signs(F.size, tuning.VARIANCE_PROBES, private_stream("variance"), F.system.device)
    once = F.matmul(probes) - probes
    variance = once.square().mean().item()  # the mean of x^2, over the eigenvalues x of B - I
    error_ratio = _error_ratio(problem, surveyed, variance)
    if _forms_gradient(problem):
        # The gradient is off by the share x^2 on each eigenvector, so its squared error is the sum of x^4.
        fourth = (F.matmul(once) - once).square().sum().item() / tuning.VARIANCE_PROBES
        in_nats = fourth / 4 / _VECCHIA_CREDIT / goal.nats
        in_norm = fourth / problem.matrix.n / goal.gradient_tol**2
        error_ratio = max(error_ratio, max(in_nats, in_norm) ** _VECCHIA_ERROR_RATIO_POWER)
    logger.debug(
        "vecchia: %d neighbours leave a variance of %.2g, and an error ratio of %.2g", count, variance, error_ratio
    )
    return error_ratio


def _by_one_pass(problem: Problem, F: VecchiaFactor, can_retry: bool) -> Certificate | Declined | None:
    """Returns None if the interval is too wide, and more neighbours can be tried."""
    allowed = problem.goal.tol * problem.matrix.n
    certificate = by_two_traces(F, problem.goal, _forms_gradient(problem)).settled(allowed)
    if can_retry and not certificate.meets(allowed):
        return None
    if not (certificate.meets(allowed) or problem.is_insisted_on):
        partial = None if problem.can_be_whole else replace(certificate, inverse=None)
        return Declined("The pass found a wider interval than was forecast.", partial)
    if _leaves_gradient_to_probes(problem):
        return Declined("The value is certified, and probes will correct the gradient.", certificate)
    return certificate


def _with_the_most_neighbours(problem: Problem, surveyed: Survey) -> Certificate | Declined:
    """Gives the narrowest interval that fits the budget, where none would meet `tol`."""
    fitting = (count for count in tuning.NEIGHBOURS if _bytes(problem, count) <= problem.room)
    F = surveyed.build(max(fitting, default=tuning.NEIGHBOURS[0]))
    certificate = by_two_traces(F, problem.goal, _forms_gradient(problem))
    certificate.advice = 'Near rows say too little of each other. Use method="slq" with risk=1e-9.'
    certificate.gradient_advice = certificate.advice if _forms_gradient(problem) else ""
    return Declined(certificate.advice, certificate) if _leaves_gradient_to_probes(problem) else certificate


class VecchiaCandidate(Candidate):
    name = "vecchia"
    takes = TiledMatrix

    def objection(self, problem: Problem) -> str | None:
        if (
            problem.goal.options.precision not in ("auto", "float64")
            and problem.goal.options.family == "traces"
            and problem.can_be_whole
        ):
            return f'precision="{problem.goal.options.precision}" asks for squarings'
        return "the value is already certified" if problem.is_certified else needs_a_floor(problem, crude_system)

    def least_cost(self, problem: Problem) -> float:
        return costs.vecchia(problem, tuning.FIRST_RANK, 64)

    def cost(self, problem: Problem) -> float:
        count = _enough(problem, 1.0)
        return costs.vecchia(problem, tuning.FIRST_RANK, count) if count else math.inf

    def deferral(self, problem: Problem) -> str | None:
        return problem.cheaper_rival(self)

    def solve(self, problem: Problem) -> Certificate | Declined:
        surveyed = problem.shared(survey)
        count = _enough(problem, 1.0)
        too_few = 0
        has_retried = False
        for attempt in range(_ATTEMPTS):
            if not count:
                break
            cost = costs.vecchia(problem, tuning.FIRST_RANK, count)
            if problem.rival_cost(cost) < cost:
                return Declined(f"It needs {count} neighbours, and then a later route costs less.", is_deferred=True)
            error_ratio = _probed_error_ratio(problem, surveyed, count)
            if error_ratio > 1:
                too_few = max(too_few, count)
            forecast = _error_ratio(problem, surveyed, surveyed.variance(count))
            better = _enough(problem, _NEIGHBOUR_CAUTION * error_ratio / forecast, too_few)
            # Once, it may start again with fewer neighbours, if that saves more than a new factor costs.
            saved = cost - costs.vecchia(problem, tuning.FIRST_RANK, better or count)
            is_worth_fewer = saved >= costs.vecchia_factor(problem, tuning.FIRST_RANK, count) + cost / 20
            if error_ratio <= 1 and (attempt > 0 or not is_worth_fewer):
                too_few = count
                better = _enough(problem, _NEIGHBOUR_CAUTION / forecast, too_few)
                can_retry = bool(better) and attempt + 1 < _ATTEMPTS and not has_retried
                if result := _by_one_pass(problem, surveyed.build(count), can_retry):
                    return result
                has_retried = True
            count = better
        if problem.is_insisted_on:
            return _with_the_most_neighbours(problem, surveyed)
        return Declined(
            f"Near rows say too little of each other: |B - I|^2 / n is forecast at {surveyed.variance(256):.2g} "
            "with 256 neighbours. Probes do not mind that, if you pass risk=1e-9."
        )

"""Balances the pivots and the neighbours against the passes that they save."""

import math
from typing import NamedTuple

from ..common import tuning
from ..neighbours.factor import VecchiaFactor
from ..ops.block_factor import MEMBERS
from ..routes.slq import gradient, tails
from ..routes.slq.sampler import FIRST_BATCH
from . import costs
from .problem import Problem
from .survey import Survey, survey

# Tuned on the slow cases (see common/tuning.py). v is the variance of the whitened matrix's eigenvalues.
_ROUGH_VARIANCE = 0.01  # Under this v, the first batch gave a small enough standard error.
_EVEN_SIGNAL = 3.0  # nats a row. The one data set with this much had no outliers, so none is forecast there.
_PIVOTS_WORTH = 0.45  # v fell as this power of the trace that the pivots leave.
_TAIL_SHARE = 0.85  # of tol, that the quadrature's own gap left for the tail bound
_FIRST_BATCH_DEPTH = 1.25  # times the steps of later batches, since it must show the edges
# What the error of a product with B may be. The bounds count it whatever it is, so these only keep them narrow.
_ERROR_PER_TOL = 0.01  # An interval from k steps widens by about 4k times the error, for each row.
_ERROR_PER_ROOT_N = 0.015  # Past this, the error would hide the edges of the spectrum from the first probes.
_SOLVE_ERROR_SHARE = 0.1  # of what the solve may be off by


class Design(NamedTuple):
    cost: float
    rank: int
    neighbours: int


def _lanczos_steps(variance: float) -> float:
    """Forecasts the steps to a residual of 0.01."""
    return 1.7 + 20 * math.sqrt(variance)


def _remainder_mean_square(variance: float) -> float:
    """Forecasts the mean square of the eigenvalues of log B, less its best line."""
    return min(0.15 * variance, 5 * variance**2)


def _remainder_norm(variance: float) -> float:
    """Forecasts the greatest of their magnitudes."""
    return min(1 + 8 * variance, 60 * variance**0.7)


def cost_of(problem: Problem, rank: int, neighbours: int, variance: float, signal: float = math.inf) -> float:
    """Prices probes or a solve, where |B - I|^2 / n is `variance`. `signal` is the survey's."""
    n = problem.matrix.n
    goal = problem.goal
    count = float(tuning.ROUGH_PROBES * (variance > _ROUGH_VARIANCE))
    setup = costs.pivots(problem, rank) + costs.vecchia_factor(problem, rank, neighbours)
    if goal.solve_tol:
        steps = _lanczos_steps(variance) * max(-math.log10(goal.solve_tol) / 2 + 1, 1)
        return setup + steps * costs.whitened_pass(problem, rank, neighbours, goal.columns)
    if goal.options.risk:
        mean_square = n * _remainder_mean_square(variance)
        largest = _remainder_norm(variance)
        count = min(tails.count_for(mean_square, largest, _TAIL_SHARE * goal.tol * n, goal.options.risk, n), n)
    concentration = min(
        gradient.noise_concentration(signal, n), max(_EVEN_SIGNAL / max(signal, tuning.LEAST_SIGNAL), 1)
    )
    count = max(count, gradient.probes_for(variance * concentration, goal) if goal.gradient else 0)
    later = max(min(count, n) - FIRST_BATCH, 0)
    steps = _lanczos_steps(variance)
    batches = math.ceil(later / 128)
    passes = _FIRST_BATCH_DEPTH * steps * costs.whitened_pass(problem, rank, neighbours, FIRST_BATCH + goal.columns)
    if batches:
        passes += batches * steps * costs.whitened_pass(problem, rank, neighbours, math.ceil(later / batches))
    backward = costs.pass_after_whitening(problem, int(min(count, n)) + FIRST_BATCH)
    backward += costs.vecchia_factor(problem, rank, neighbours) * (1.0 if problem.tiled.streamed else 0.5)
    return (setup + passes + backward * goal.gradient) * (1 if count <= tuning.MOST_PROBES else 4)


def _bytes(problem: Problem, rank: int, neighbours: int) -> float:
    """Returns the factor, three copies of the pivots' columns, and the first batch."""
    return problem.matrix.n * (16 * (neighbours + MEMBERS) + 24 * rank + 2048)


def best_design(problem: Problem, surveyed: Survey) -> Design:
    """Returns the cheapest rank and number of neighbours.

    The trace that more pivots would leave is taken to go on falling as the same power of the rank.
    """
    n = problem.matrix.n
    rank, trace = surveyed.pivots.traces[-1]
    earlier, more = next(((k, t) for k, t in reversed(surveyed.pivots.traces) if 0 < k <= rank / 2), (rank, trace))
    power = math.log(max(more / trace, 1.0)) / math.log(rank / earlier) if rank > earlier and trace > 0 else 0.0
    designs = []
    doubled = [rank * 2**times for times in range(1, 7) if rank * 2**times <= min(n // 4, tuning.MOST_RANK)]
    for k in (rank, *doubled):
        left = max(trace * (rank / k) ** power if k else trace, n / 2) / max(surveyed.remaining, n / 2)
        for count in tuning.NEIGHBOURS[::2]:
            if (k, count) == (rank, tuning.NEIGHBOURS[0]) or _bytes(problem, k, count) <= problem.room:
                variance = surveyed.variance(count) * left**_PIVOTS_WORTH
                designs.append(Design(cost_of(problem, k, count, variance, surveyed.signal), k, count))
    return min(designs)


def _harmless_product_error(problem: Problem, F: VecchiaFactor) -> float:
    """Returns the share of the matrix's norm by which its products may err, and leave the intervals narrow."""
    goal = problem.goal
    n = problem.matrix.n
    norm = float(F.system.norm)
    share = min(_ERROR_PER_TOL * goal.tol, _ERROR_PER_ROOT_N / math.sqrt(n)) / F.error_gain
    if goal.task == "solve":
        return min(share, _SOLVE_ERROR_SHARE * goal.solve_tol / norm)
    if problem.targets is None:
        return share
    solutions = F.apply(problem.targets * F.system.weights[:, None])
    largest = solutions.square().sum(0).max().item()
    return min(share, _SOLVE_ERROR_SHARE * goal.tol * n / norm / largest) if largest else share


def _best_factor(problem: Problem) -> VecchiaFactor:
    surveyed = problem.shared(survey)
    if problem.has_final_interval and surveyed.factor:
        return surveyed.factor
    while (design := best_design(problem, surveyed)).rank > surveyed.pivots.rank and not surveyed.pivots.exhausted:
        surveyed.grow(min(design.rank, 2 * surveyed.pivots.rank))
    return surveyed.build(design.neighbours)


def whitening_for(problem: Problem) -> VecchiaFactor:
    """Returns the factor that the Vecchia route left, if it certified the value; or else the best for probes.

    The matrix's passes then run in pairs of float32 numbers, where that is faster and this factor can bear their error.
    """
    F = _best_factor(problem)
    if problem.tiled.can_pair:
        problem.matrix.allow_product_error(_harmless_product_error(problem, F))
    return F

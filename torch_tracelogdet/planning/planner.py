"""Chooses the route for one matrix, for a log det, a solve or a prediction alike.

The routes are tried in the order of their list below, and the first that serves gives the result.

1. A route is skipped if it takes another kind of matrix, if `method` rules it out, or if it lacks what it needs, such
   as a floor. Under "auto", a dense matrix of up to `tuning.SMALL` rows goes straight to Cholesky.
2. It is skipped if the least memory that it can work in exceeds the budget.
3. It goes to the end of the queue if a later route is forecast to cost less. So do probes under risk=0, which would
   certify nothing, and Cholesky for a `KernelMatrix`, which the user did not ask to make dense.
4. Otherwise it runs. If it cannot reach `tol` it declines, and later routes start from its pivots and its interval.
   One that stopped only because a later route looked cheaper goes to the end of the queue, to run with no such limit.
5. If all decline, the last interval that was proven is the result, and it is not converged.
6. If a route meets something that the floor rules out, the search starts again with less of a floor, and raises
   `FloorError` if the floor proves false.

Every choice follows from the matrix, the options and the kind of device, and none from a clock. Each is logged, at the
level DEBUG, to the logger ``torch_tracelogdet``. The planner's own state lives in the `Problem` that it makes.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..common.goal import Goal
from ..common.randomness import private_stream, random_signs
from ..errors import BudgetError, floor_error
from ..linalg.certificate import Certificate, FloorSuspect, NotDefinite, explaining_indefiniteness
from ..matrices.base import Matrix, TiledMatrix
from ..matrices.floors import is_violated
from ..matrices.inputs import Floor
from ..matrices.operator import ProductMatrix
from ..matrices.streamed import swamped_error
from ..ops.margins import ONE_TERM
from . import asymmetry
from .candidates.dense import CholeskyCandidate, FoldingCandidate
from .candidates.nystrom import NystromCandidate
from .candidates.prediction import FactoredPrediction, IterativePrediction
from .candidates.slq import SlqCandidate
from .candidates.solve import IterativeSolveCandidate
from .candidates.sparse import SparseLuCandidate, SparseTracesCandidate
from .candidates.vecchia import VecchiaCandidate
from .problem import Candidate, Declined, Problem, logger

LOG_DET: tuple[Candidate, ...] = (
    NystromCandidate(),  # dense or streamed, with a floor
    VecchiaCandidate(),  # the same
    SparseTracesCandidate(),
    SparseLuCandidate(),
    SlqCandidate(),  # anything
    FoldingCandidate(),  # dense, where a factorisation is ruled out
    CholeskyCandidate(),  # dense
)
SOLVE: tuple[Candidate, ...] = (
    IterativeSolveCandidate(),
    SparseTracesCandidate(),
    SparseLuCandidate(),
    FoldingCandidate(),
    CholeskyCandidate(),
)
PREDICTION: tuple[Candidate, ...] = (IterativePrediction(), FactoredPrediction())

_COARSE = (
    "it seems to have an eigenvalue under half the noise, so the kernel is not semidefinite, or is coarsely rounded"
)


def _candidates(problem: Problem) -> list[Candidate]:
    """Lists the routes for this task that take this kind of matrix, less any that the caller did not name."""
    goal = problem.goal
    for_task = {"log det": LOG_DET, "solve": SOLVE, "prediction": PREDICTION}[goal.task]
    routes = [route for route in for_task if isinstance(problem.matrix, route.takes)]
    allowed = goal.options.named_routes
    if not allowed:
        return routes
    if goal.task != "log det" and allowed & {"nystrom", "vecchia", "slq"}:
        allowed.add("cg")  # A solve has one iterative route, under any name.
    if "vecchia" in allowed:
        allowed.add("slq")  # See `_is_only_for_the_gradient`.
    if not any(route.name in allowed for route in routes):
        names = ", ".join(repr(route.name) for route in routes)
        raise ValueError(f'method="{goal.options.method}" does not take this input. Its routes are {names}.')
    return [route for route in routes if route.name in allowed]


def _is_only_for_the_gradient(route: Candidate, goal: Goal) -> bool:
    """Says whether these are probes that were not named. They still give the Vecchia route a streamed gradient."""
    return route.name == "slq" and bool(goal.options.named_routes) and route.name not in goal.options.named_routes


def _objection(route: Candidate, problem: Problem) -> str | None:
    if _is_only_for_the_gradient(route, problem.goal):
        has_interval = problem.best is not None and problem.best.route == "vecchia"
        if not (has_interval and problem.goal.gradient and problem.tiled.streamed):
            return "it was not named"
    return route.objection(problem)


def _turn(route: Candidate, problem: Problem) -> Certificate | Declined:
    work = f"The {route.name} route, at size {problem.matrix.n},"
    problem.goal.options.require(route.memory(problem), problem.matrix.workplace, work)
    if problem.is_first_turn and (deferral := route.deferral(problem)):
        return Declined(deferral, is_deferred=True)
    result = route.solve(problem)
    if isinstance(result, Certificate):
        return replace(result, route=result.route or route.name)
    if result.partial:
        return result._replace(partial=replace(result.partial, route=result.partial.route or route.name))
    return result


def _first_that_serves(problem: Problem) -> Certificate:
    refusal: Exception | None = None
    routes = _candidates(problem)
    reasons = []
    queue = [(route, routes[place + 1 :], True) for place, route in enumerate(routes)]
    for route, later, is_first_turn in queue:
        rivals = [rival for rival in later if not _is_only_for_the_gradient(rival, problem.goal)]
        problem = replace(problem, rivals=rivals, is_first_turn=is_first_turn)
        if objection := _objection(route, problem):
            logger.debug("%s: skipped, since %s", route.name, objection)
            reasons.append(f"{objection}.")
            continue
        try:
            result = _turn(route, problem)
        except BudgetError as error:
            result = Declined(str(error))
            refusal = error
        if isinstance(result, Certificate):
            logger.debug("%s: served n=%d", route.name, problem.matrix.n)
            return result
        logger.debug("%s: declined. %s", route.name, result.reason)
        reasons.append(result.reason)
        problem = replace(problem, best=result.partial or problem.best)
        if result.is_deferred and is_first_turn:
            queue.append((route, [], False))
    if problem.best and problem.best.inverse:
        return problem.best
    if problem.is_named:
        raise refusal or ValueError(f'method="{problem.goal.options.method}" cannot serve this matrix: {reasons[0]}')
    if (
        isinstance(problem.matrix, TiledMatrix)
        and problem.matrix.streamed
        and problem.goal.options.family != "cholesky"
    ):
        raise swamped_error() if problem.floor is not None else NotDefinite(_COARSE)
    raise refusal or ValueError(
        'An operator has no entries to factorise. Pass the matrix itself, or use method="auto".'
    )


def _least_ratio(certificate: Certificate, floor: Tensor) -> float:
    """Returns the least of v^T A v / v^T diag(floor) v that inverse iteration finds."""
    assert certificate.inverse
    system = certificate.inverse.system
    mass = (floor.to(system.device) * system.weights * system.weights)[:, None]
    vectors = random_signs(system.n, 4, private_stream("inverse iteration"), system.device) + 0.5
    for _ in range(30):
        vectors = certificate.inverse.apply(mass * vectors)
        vectors = vectors / vectors.abs().amax(0)
    return ((vectors * system.matmul(vectors)).sum(0) / (mass * vectors * vectors).sum(0)).min().item()


def _search_doubting_the_floor(problem: Problem) -> Certificate:
    """Plans, and tries again with less of a floor where a route meets something that the floor rules out."""
    matrix = problem.matrix
    floor = problem.floor
    goal = problem.goal
    index = problem.index
    streamed = isinstance(matrix, TiledMatrix) and matrix.streamed
    # A streamed matrix may have no route without a floor, and half of it covers coarse rounding.
    attempts = [problem]
    if streamed and floor is not None:
        attempts.append(Problem(matrix, floor / 2, goal, index, problem.targets))
    for attempt in attempts:
        try:
            return _first_that_serves(attempt)
        except FloorSuspect:
            logger.debug("the matrix seems to lie under the floor of %g, so that is given up", attempt.least_floor)
            attempt.free_shared()
    goal = goal.with_options(method=goal.options.family)  # A route that was named may be of no use without a floor.
    if streamed:
        return _first_that_serves(Problem(matrix, None, goal, index))
    # Rounding may be to blame, or the caller, or the matrix may be indefinite.
    assert floor is not None
    certificate = _first_that_serves(Problem(matrix, None, replace(goal, columns=max(goal.columns, 1)), index))
    eigenvalue = problem.least_floor * _least_ratio(certificate, floor)
    if is_violated(problem.least_floor, eigenvalue, matrix.roundoff, matrix.norm, matrix.asymmetry):
        raise floor_error(problem.least_floor, eigenvalue, index)
    return certificate


def certify_matrix(
    matrix: Matrix,
    floor: Floor,
    goal: Goal,
    index: tuple[int, ...] = (),
    targets: Tensor | None = None,
) -> Certificate:
    """Returns the certificate of one matrix. `floor` is a number, or has an entry for each row."""
    if isinstance(floor, float | int):
        floor = torch.full((matrix.n,), floor, dtype=torch.float64)
    floor = None if floor is None else floor.cpu()
    if floor is not None and not floor.min() > 0:
        floor = None
    if goal.options.risk and floor is None and isinstance(matrix, ProductMatrix):
        raise ValueError(
            f"risk={goal.options.risk:g} on an operator needs a floor. Pass floor=, a positive number that no "
            "eigenvalue lies under, such as the noise variance; or leave risk out, for a value with a standard error."
        )
    tol = goal.tol
    if matrix.asymmetry:
        cover = asymmetry.promised_cover(matrix, floor)
        share = float(cover.error(matrix.n)) / (tol * matrix.n)
        share = share if asymmetry.CHEAP_SHARE < share <= asymmetry.MOST_SHARE else asymmetry.CHEAP_SHARE
        goal = replace(goal, tol=tol * (1 - ONE_TERM * share))
    if uncertain := matrix.discrepancy.per_row:
        goal = replace(goal, tol=goal.tol - (ONE_TERM * uncertain if uncertain < goal.tol / 2 else 0.0))
    problem = Problem(matrix, floor, goal, index, targets)
    with explaining_indefiniteness(matrix.roundoff, index):
        certificate = _search_doubting_the_floor(problem)
        if certificate.lower > certificate.upper:
            raise NotDefinite("its bounds contradict each other")
    if matrix.asymmetry:
        certificate = asymmetry.covered(certificate, problem, cover, (tol - uncertain) * matrix.n)
    certificate.norm = matrix.likely_norm()
    if not (goal.gradient or goal.solves):
        certificate.inverse = None
    if uncertain:
        certificate = certificate.shifted(0.0, uncertain * matrix.n)
    if uncertain >= tol / 2:
        certificate.advice = (
            "The kernel rounds an entry differently from block to block. Use float64, and turn TF32 off."
        )
    return certificate.settled(tol * matrix.n)

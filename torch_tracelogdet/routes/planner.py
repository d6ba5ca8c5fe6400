"""Chooses the route for one matrix: the first of `ROUTES` that applies, fits, and does not decline.

A route stands back where a later one is forecast to cost less, and has a second turn if that one declines.

Every choice follows from the matrix, the options and the kind of device. None follows from a clock. Each is logged,
at the level DEBUG, to the logger ``torch_tracelogdet``.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import BudgetError, floor_error
from ..matrices.base import Matrix, TiledMatrix
from ..matrices.floors import is_violated
from ..matrices.inputs import Floor
from ..matrices.operator import ProductMatrix
from ..matrices.streamed import swamped_error
from ..ops.margins import ONE_TERM
from ..randomness import private_stream, random_signs
from .cholesky.route import CholeskyRoute
from .deflation.route import DeflationRoute
from .folding.route import FoldingRoute
from .neighbours.route import NeighboursRoute
from .options import Options
from .probes.route import ProbesRoute
from .route import Declined, Route, Task, logger
from .solution import FloorSuspect, NotDefinite, Solution, worded
from .solving.route import PreconditionerRoute
from .sparse.route import SparseLuRoute, SparseTracesRoute

# In the order of the table in docs/choosing.md.
ROUTES: tuple[Route, ...] = (
    DeflationRoute(),  # dense or streamed, with a floor
    NeighboursRoute(),  # the same
    SparseTracesRoute(),
    SparseLuRoute(),
    ProbesRoute(),  # anything; under risk=0, only once all the rest have declined
    FoldingRoute(),  # dense, under method="traces" or on a GPU with slow float64
    CholeskyRoute(),  # dense
)

# For a solve with no log det.
SOLVE_ROUTES: tuple[Route, ...] = (
    PreconditionerRoute(),
    SparseTracesRoute(),
    SparseLuRoute(),
    FoldingRoute(),
    CholeskyRoute(),
)

# The share of `tol` that is set aside to cover the triangle that was not read.
_ASYMMETRY_SHARE = 0.05
_COARSE = (
    "it seems to have an eigenvalue under half the noise, so the kernel is not semidefinite, or is coarsely rounded"
)


def _attempt(route: Route, task: Task) -> Solution | Declined:
    needed = route.memory(task)
    task.options.require(needed, task.matrix.workplace, f"The {route.name} route, at size {task.matrix.n},")
    return route.solve(task)


def _first_that_serves(task: Task, routes: Sequence[Route]) -> Solution:
    refusal: Exception | None = None
    routes = [route for route in routes if isinstance(task.matrix, route.takes)]
    turns = [(route, routes[place + 1 :], True) for place, route in enumerate(routes)]
    for route, task.rivals, task.is_first_turn in turns:
        if objection := route.objection(task):
            logger.debug("%s: skipped, since %s", route.name, objection)
            continue
        try:
            found = _attempt(route, task)
        except BudgetError as error:
            found, refusal = Declined(str(error)), error
        if isinstance(found, Solution):
            logger.debug("%s: served n=%d", route.name, task.matrix.n)
            return found
        logger.debug("%s: declined. %s", route.name, found.reason)
        task.best = found.partial or task.best
        if found.waits and task.is_first_turn:
            turns.append((route, [], False))
    if task.best and task.best.inverse:
        return task.best
    if isinstance(task.matrix, TiledMatrix) and task.matrix.streamed and task.options.method != "cholesky":
        raise swamped_error() if task.floor is not None else NotDefinite(_COARSE)
    raise refusal or ValueError(
        'An operator has no entries to factorise. Pass the matrix itself, or use method="auto".'
    )


def _least_ratio(solution: Solution, floor: Tensor) -> float:
    """The least of v^T A v / v^T diag(floor) v that inverse iteration finds."""
    assert solution.inverse
    system = solution.inverse.system
    mass = (floor.to(system.device) * system.weights * system.weights)[:, None]
    vectors = random_signs(system.n, 4, private_stream("inverse iteration"), system.device) + 0.5
    for _ in range(30):
        vectors = solution.inverse.apply(mass * vectors)
        vectors = vectors / vectors.abs().amax(0)
    return ((vectors * system.matmul(vectors)).sum(0) / (mass * vectors * vectors).sum(0)).min().item()


def _doubting_the_floor(task: Task, routes: Sequence[Route]) -> Solution:
    """Where a route meets something that the floor rules out, this is the one place that tries again with less."""
    matrix, floor, options, index = task.matrix, task.floor, task.options, task.index
    streamed = isinstance(matrix, TiledMatrix) and matrix.streamed
    # A streamed matrix may have no route without a floor, and half of it covers coarse rounding.
    for attempt in (
        [task, Task(matrix, floor / 2, options, index, task.targets)] if streamed and floor is not None else [task]
    ):
        try:
            return _first_that_serves(attempt, routes)
        except FloorSuspect:
            logger.debug("the matrix seems to lie under the floor of %g, so that is given up", attempt.least_floor)
            attempt.free_shared()
    if streamed:
        return _first_that_serves(Task(matrix, None, options, index), routes)
    # Rounding may be to blame, or the caller, or the matrix may be indefinite.
    assert floor is not None
    solution = _first_that_serves(Task(matrix, None, replace(options, columns=max(options.columns, 1)), index), routes)
    eigenvalue = task.least_floor * _least_ratio(solution, floor)
    if is_violated(task.least_floor, eigenvalue, matrix.roundoff, matrix.norm, matrix.asymmetry):
        raise floor_error(task.least_floor, eigenvalue, index)
    return solution


def cover_asymmetry(solution: Solution, asymmetry: Any, least: Any, n: int, tol: float) -> Solution:
    """Widens the interval so that it also holds the log det of A's other triangle, or of its symmetric part.

    The worst case is far too gloomy here, by about n times, so it is capped at the share set aside for it.
    """
    if not np.count_nonzero(asymmetry):
        return solution
    with np.errstate(over="ignore"):
        worst = 2 * math.sqrt(n) * asymmetry / np.maximum(least, 5e-324)
    return solution.shifted(0.0, np.minimum(worst, _ASYMMETRY_SHARE * tol * n))


def plan(
    matrix: Matrix,
    floor: Floor,
    options: Options,
    index: tuple[int, ...] = (),
    targets: Tensor | None = None,
    routes: Sequence[Route] = (),
) -> Solution:
    """`floor` is a number, or has an entry for each row."""
    if isinstance(floor, float | int):
        floor = torch.full((matrix.n,), floor, dtype=torch.float64)
    floor = None if floor is None else floor.cpu()
    if floor is not None and not floor.min() > 0:
        floor = None
    if options.risk and floor is None and isinstance(matrix, ProductMatrix):
        raise ValueError(
            f"risk={options.risk:g} on an operator needs a floor. Pass floor=, a positive number that no eigenvalue "
            "lies under, such as the noise variance; or leave risk out, for a value with a standard error."
        )
    tol = options.tol
    if matrix.asymmetry:
        options = replace(options, tol=tol * (1 - ONE_TERM * _ASYMMETRY_SHARE))
    if uncertain := matrix.discrepancy.per_row:
        options = replace(options, tol=options.tol - (ONE_TERM * uncertain if uncertain < options.tol / 2 else 0.0))
    with worded(matrix.roundoff, index):
        solution = _doubting_the_floor(
            Task(matrix, floor, options, index, targets), routes or (SOLVE_ROUTES if options.solve_tol else ROUTES)
        )
        if solution.lower > solution.upper:
            raise NotDefinite("its bounds contradict each other")
    least = 0.0 if floor is None else floor.min().item() / 2
    if solution.method == "cholesky" and solution.inverse:
        least = max(least, solution.floor / solution.inverse.system.host_weights.max().item() ** 2)
    solution.norm = matrix.likely_norm()
    if not (options.gradient or options.solves):
        solution.inverse = None
    if uncertain:
        solution = solution.shifted(0.0, uncertain * matrix.n)
    if uncertain >= tol / 2:
        solution.advice = "The kernel rounds an entry differently from block to block. Use float64, and turn TF32 off."
    return cover_asymmetry(solution, matrix.asymmetry, least, matrix.n, tol).settled(tol * matrix.n)

"""Chooses the route for one dense or streamed matrix.

Every choice follows from the matrix, the options and the kind of device. None follows from a clock.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ..errors import floor_error
from ..matrices.base import TiledMatrix
from ..matrices.floors import is_violated, rounding_margin, usable_floor, with_unit_floor
from ..matrices.kernel import MAX_RANK
from ..ops.backends import is_native
from . import factor, fold
from .common import FloorSuspect, NotDefinite, Options, Solution
from .deflate import Deflation
from .krylov import random_signs
from .mixed import factorise_mixed
from .pivots import PivotedCholesky
from .probe import refine
from .rank import try_deflation
from .refold import by_folding

# Up to this size a factorisation costs less than planning a deflation. Tuned on the GP benchmark.
SMALL = 1536
# A pivot this far under the floor is worth nothing, and one near rounding level would harm.
_LEAST_PIVOT = 1e-3
# GPUs whose float64 runs at about a sixteenth of the rate of their tensor cores, and not at a hundredth.
_FAST_FLOAT64 = ((8, 0), (9, 0), (10, 0))


def scaled_floor(floor: float, n: int, roundoff: float, norm: float, asymmetry: float, greatest: float) -> float:
    """The floor of the matrix that the factorisation works on, whose diagonal is at least 1/2; or 0."""
    return (usable_floor(floor, n, roundoff, norm, asymmetry) or 0.0) / greatest / 2 if floor > 0 else 0.0


def _by_factorising(matrix: TiledMatrix, floor: Tensor | None, options: Options, index: tuple[int, ...]) -> Solution:
    options.require(factor.bytes_needed(matrix.n, options), matrix.device, f"Factorising a matrix of size {matrix.n}")
    least = 0.0 if floor is None else floor.min().item()
    rounding = (matrix.roundoff, matrix.norm, matrix.asymmetry)
    scaled = scaled_floor(least, matrix.n, *rounding, matrix.diagonal().max().item())
    A, sure = matrix.dense(), usable_floor(least, matrix.n, *rounding)
    mixes = matrix.n > SMALL and factor.float32_suffices(matrix, scaled, options)
    if sure and mixes and (mixed := factorise_mixed(matrix, A, sure, options)):
        return mixed
    solution, pivot = factor.factorise(matrix, A, scaled, options)
    if is_violated(least, pivot, *rounding):
        raise floor_error(least, pivot, index, "Cholesky pivots")
    return solution


def _streamed(matrix: TiledMatrix, pivots: PivotedCholesky, options: Options) -> Solution | None:
    """Deflates as far as memory allows, and then calls on probes. None if rounding prevents it."""
    # Five n x k matrices of float64 are alive at the worst moment.
    limit = int(min(matrix.n // 4, MAX_RANK, (options.budget(matrix.device) - matrix.held) / (40 * matrix.n)))
    solution = try_deflation(pivots, limit, options, last_resort=True)
    if not solution:
        return None
    solution = solution.settled(options.tol * matrix.n)
    if solution.meets(options.tol * matrix.n):
        return solution
    assert isinstance(solution.inverse, Deflation)
    solution.advice = (
        f"The spectrum decays too slowly for rank {solution.rank}. To certify it, raise tol, or pass the dense matrix."
    )
    solution, least = refine(solution, pivots.system, solution.inverse.P, options)
    if least < 1 - max(rounding_margin(pivots.system), 0.01):
        raise FloorSuspect
    return solution


def _despite_rounding(matrix: TiledMatrix, floor: Tensor | None, options: Options, index: tuple[int, ...]) -> Solution:
    """For a streamed matrix whose floor is too near the rounding to deflate with."""
    if options.method == "auto" and factor.bytes_needed(matrix.n, options) <= options.budget(matrix.device):
        try:
            return _by_factorising(matrix, floor, options, index)
        except NotDefinite as failure:
            if failure.evidence:
                raise
    raise ValueError(
        "The noise is so small that the rounding of the kernel's entries swamps it, and a streamed matrix "
        "needs it as a floor. Use float64 inputs, add noise, or pass jitter=."
    )


def _choose(matrix: TiledMatrix, floor: Tensor | None, options: Options, index: tuple[int, ...]) -> Solution:
    n, device, method = matrix.n, matrix.device, options.method
    if method == "cholesky" or (method == "auto" and not matrix.streamed and (n <= SMALL or floor is None)):
        return _by_factorising(matrix, floor, options, index)
    needed = fold.bytes_needed(n) if method == "traces" else factor.bytes_needed(n, options)
    whole = not matrix.streamed or (matrix.may_factorise and needed + 16 * n * n <= options.budget(device))
    greatest_rank = n // 2 if whole else min(n // 2, MAX_RANK)
    system = None if floor is None else with_unit_floor(matrix, floor, greatest_rank)
    pivots = PivotedCholesky(system, 1.0, _LEAST_PIVOT * min(1, 100 * options.tol)) if system else None
    if pivots and pivots.traces[0][1] < 0:
        raise FloorSuspect
    if not whole or (pivots and needed > options.budget(device)):
        return (pivots and _streamed(matrix, pivots, options)) or _despite_rounding(matrix, floor, options, index)
    # Deflation breaks even with a factorisation at about a sixth of the size, and with a fold at a third.
    if pivots and (solution := try_deflation(pivots, n // (6 if method == "auto" else 3), options, False)):
        return solution
    if method == "traces":
        return by_folding(matrix, pivots, options)
    on_tensor_cores = device.type == "cuda" and is_native(device) and options.tol >= 5e-3
    if pivots and on_tensor_cores and torch.cuda.get_device_capability(device) not in _FAST_FLOAT64:
        solution = by_folding(matrix, pivots, options)
        if solution.upper - solution.lower <= 2 * options.tol * n and not solution.gradient_advice:
            return solution
    del pivots
    return _by_factorising(matrix, floor, options, index)


def _least_ratio(solution: Solution, floor: Tensor) -> float:
    """The least of v^T A v / v^T diag(floor) v that inverse iteration finds."""
    assert solution.inverse
    system = solution.inverse.system
    mass = (floor * system.weights * system.weights)[:, None]
    vectors = random_signs(system.n, 4, 0, system.device) + 0.5
    for _ in range(30):
        vectors = solution.inverse.apply(mass * vectors)
        vectors = vectors / vectors.abs().amax(0)
    return ((vectors * system.matmul(vectors)).sum(0) / (mass * vectors * vectors).sum(0)).min().item()


def plan_tiled(matrix: TiledMatrix, floor: Tensor | None, options: Options, index: tuple[int, ...]) -> Solution:
    """`floor` has one positive entry for each row, and promises that A - diag(floor) is positive semidefinite."""
    try:
        return _choose(matrix, floor, options, index)
    except FloorSuspect:
        assert floor is not None
    # Rounding may be to blame, or the caller, or the matrix may be indefinite.
    least = floor.min().item()
    if matrix.streamed:
        try:
            return _choose(matrix, floor / 2, options, index)
        except FloorSuspect:
            if options.method == "auto" and factor.bytes_needed(matrix.n, options) <= options.budget(matrix.device):
                return _by_factorising(matrix, None, options, index)
            raise NotDefinite(
                "it seems to have an eigenvalue under half the noise, so the kernel is not semidefinite, or is rounded "
                "too coarsely"
            ) from None
    solution = _choose(matrix, None, replace(options, solve=max(options.solve, 1)), index)
    eigenvalue = least * _least_ratio(solution, floor)
    if is_violated(least, eigenvalue, matrix.roundoff, matrix.norm, matrix.asymmetry):
        raise floor_error(least, eigenvalue, index)
    return solution

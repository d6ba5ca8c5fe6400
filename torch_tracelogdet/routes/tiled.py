"""Chooses the route for one dense or streamed matrix.

Every choice follows from the matrix, the options and the kind of device. None follows from a clock.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import floor_error
from ..matrices.base import Scaled, TiledMatrix
from ..matrices.floors import is_violated, usable_floor
from ..ops.arguments import HALVES
from ..ops.backends import is_native
from ..ops.rounding import gamma
from . import factor, fold
from .common import FloorSuspect, NotDefinite, Options, Solution
from .deflate import Deflation, deflate, forecast
from .krylov import random_signs
from .pivots import PivotedCholesky
from .probe import refine

# Up to this size a factorisation costs less than planning a deflation. Tuned on the GP benchmark.
SMALL = 1536
# A pivot this far under the floor is worth nothing, and one near rounding level would harm.
_LEAST_PIVOT = 1e-3
_MAX_STREAMED_RANK = 2048
# GPUs whose float64 runs at about a sixteenth of the rate of their tensor cores, and not at a hundredth.
_FAST_FLOAT64 = ((8, 0), (9, 0), (10, 0))


def _scaled(matrix: TiledMatrix, variances: Tensor) -> Scaled:
    """The matrix divided through by these variances, row and column."""
    weights = variances.rsqrt()
    by_norm = matrix.norm * weights.max().item() * weights.max().item()
    # Twice the trace also bounds the norm: of any matrix that is positive definite, or near enough to matter.
    by_trace = 2 * (matrix.diagonal() * weights * weights).sum().item()
    return Scaled(matrix, weights, min(by_norm, by_trace) * 1.001)


def _with_unit_floor(matrix: TiledMatrix, floor: Tensor) -> Scaled | None:
    """The system whose floor is surely 1, even after the rounding of a pivoted factor; or None."""
    nominal = _scaled(matrix, floor)
    asymmetry = matrix.asymmetry * min(1 / floor.min().item(), float(nominal.norm) / matrix.norm * 4)
    share = usable_floor(1.0, matrix.n, matrix.roundoff, float(nominal.norm), asymmetry)
    margin = gamma(matrix.n + 32) * 2 * nominal.diagonal().sum().item()
    return _scaled(matrix, floor * (share - margin)) if share and margin < share / 4 else None


def _grow(pivots: PivotedCholesky, limit: int, nearly: bool = False) -> None:
    pivots.grow(min(max(24, min(pivots.rank // (10 if nearly else 4), 96)), limit - pivots.rank))
    if pivots.shift and pivots.remaining.min() < -1e-6 - gamma(pivots.rank + 32) * 4 * pivots.traces[0][1]:
        raise FloorSuspect


def _is_hopeless(pivots: PivotedCholesky, limit: int, tol: float) -> bool:
    """Whether what remains would be too much at the limit, even if it went on falling exponentially."""
    (rank, trace), (earlier, more) = pivots.traces[-1], pivots.traces[len(pivots.traces) * 2 // 3 - 1]
    if rank < limit / 4 or rank <= earlier or not 0 < trace <= more:
        return False
    # An even remainder may just be noise above the floor, which two traces pin down however large it is.
    flat = bool(pivots.remaining.std() < 0.1 * pivots.remaining.mean())
    at_limit = trace * (trace / more) ** ((limit - rank) / (rank - earlier))
    return at_limit > 2.5 * math.sqrt(tol) * pivots.system.n and not flat


def _try_deflation(pivots: PivotedCholesky, limit: int, options: Options, last_resort: bool) -> Solution | None:
    """Grows the rank until two traces suffice. As the `last_resort`, it returns the best there is."""
    n, caution, exact, wait = pivots.system.n, 1.0, False, 0
    while True:
        at_end = pivots.exhausted or pivots.rank >= limit
        # The forecast costs as much as a block of pivots, and cannot be good while this much remains.
        plausible = pivots.traces[-1][1] < n * max(10 * math.sqrt(options.tol), 1) or at_end
        expected = forecast(pivots, options) * caution if plausible and (wait <= 0 or at_end) else math.inf
        wait = wait - 1 if expected == math.inf else int(expected > 5)
        if expected <= 1 or (at_end and (last_resort or expected < 1.5)):
            pivots.system.matrix.team.require_same(pivots.rank, pivots.traces[-1][1])
            found = deflate(pivots, options, exact)
            if not found:
                return None
            if found[1] <= 1 or (at_end and last_resort):
                return found[0]
            caution, exact = caution * max(found[1] / max(expected, 0.25), 1.25), exact or found[1] > 4
            del found
        if at_end or (not last_resort and _is_hopeless(pivots, limit, options.tol)):
            return None
        _grow(pivots, limit, nearly=expected < 2)


def _grow_for_fold(pivots: PivotedCholesky, limit: int) -> PivotedCholesky | None:
    while pivots.rank < limit and not pivots.exhausted:
        _grow(pivots, limit)
    # Deflation pays by taking out large eigenvalues. If it took out little of the trace, there were none.
    return pivots if pivots.traces[-1][1] < 0.6 * pivots.traces[0][1] else None


def _fold_rank(n: int, options: Options) -> int:
    # Past an eighth, float64 work on the factor costs more than the squaring it saves. Half precision needs more.
    return n // 4 if options.precision in HALVES else n // 8


def _fold_without_floor(matrix: TiledMatrix, options: Options, deflated: bool) -> Solution:
    diagonal = matrix.diagonal()
    system, pivots = _scaled(matrix, diagonal), None
    if deflated:
        pivots = _grow_for_fold(PivotedCholesky(system, 0.0, 1e-8), _fold_rank(matrix.n, options))
    if pivots:
        # The identity holds for any P, so a guess at the noise is safe.
        noise = max(pivots.remaining.median().item(), 1e-8)
        system = _scaled(matrix, diagonal * noise)
        pivots.rescale(system, noise**-0.5)
    return fold.fold(system, pivots, False, options)


def _intersect(first: Solution | None, second: Solution) -> Solution:
    if not first:
        return second
    best = min(second, first, key=lambda solution: solution.upper - solution.lower)
    return replace(
        best,
        lower=max(first.lower, second.lower),
        upper=min(first.upper, second.upper),
        squarings=first.squarings + second.squarings,
        half_products=first.half_products + second.half_products,
    )


def _by_folding(matrix: TiledMatrix, pivots: PivotedCholesky | None, options: Options) -> Solution:
    """Folds with the floor, if there is one. Where rounding spoils that, tries the ways that round differently."""
    options.require(fold.bytes_needed(matrix.n), matrix.device, f"Folding a matrix of size {matrix.n}")
    best, width, exact = None, 2 * options.tol * matrix.n, options.precision in ("auto", "float64")
    if pivots:
        best = fold.fold(pivots.system, _grow_for_fold(pivots, _fold_rank(matrix.n, options)), True, options)
        if best.upper - best.lower > width and not exact and best.rank:
            best = _intersect(best, fold.fold(pivots.system, _grow_for_fold(pivots, matrix.n // 2), True, options))
    failure = NotDefinite()
    for deflated in (True, False):
        if best and (best.upper - best.lower <= width or not exact):
            break
        try:
            found = _fold_without_floor(matrix, replace(options, precision="float64") if best else options, deflated)
        except NotDefinite as error:
            if error.evidence:
                raise
            failure = error
            continue
        best = _intersect(best, found)
        if not found.rank:
            break
    if not best:
        raise failure
    # Whatever rounding did: Hadamard's inequality, and the floor.
    logs = matrix.diagonal().log()
    best.upper = min(best.upper, logs.sum().item() + gamma(matrix.n + 4) * logs.abs().sum().item())
    if pivots:
        best.lower = max(best.lower, Solution(0.0, 0.0, 0.0).shifted(*pivots.system.offset).lower)
    return best


def scaled_floor(floor: float, n: int, roundoff: float, norm: float, asymmetry: float, greatest: float) -> float:
    """The floor of the matrix that the factorisation works on, whose diagonal is at least 1/2; or 0."""
    return (usable_floor(floor, n, roundoff, norm, asymmetry) or 0.0) / greatest / 2 if floor > 0 else 0.0


def _by_factorising(matrix: TiledMatrix, floor: Tensor | None, options: Options, index: tuple[int, ...]) -> Solution:
    options.require(factor.bytes_needed(matrix.n, options), matrix.device, f"Factorising a matrix of size {matrix.n}")
    least = 0.0 if floor is None else floor.min().item()
    rounding = (matrix.roundoff, matrix.norm, matrix.asymmetry)
    scaled = scaled_floor(least, matrix.n, *rounding, matrix.diagonal().max().item())
    solution, pivot = factor.factorise(matrix, matrix.dense(), scaled, options)
    if is_violated(least, pivot, *rounding):
        raise floor_error(least, pivot, index, "Cholesky pivots")
    return solution


def _streamed(matrix: TiledMatrix, pivots: PivotedCholesky, options: Options) -> Solution:
    """Deflates as far as memory allows, and then calls on probes."""
    # Five n x k matrices of float64 are alive at the worst moment.
    limit = int(min(matrix.n // 4, _MAX_STREAMED_RANK, options.budget(matrix.device) / (40 * matrix.n)))
    solution = _try_deflation(pivots, limit, options, last_resort=True)
    if not solution:
        raise NotDefinite
    solution = solution.settled(options.tol * matrix.n)
    if solution.meets(options.tol * matrix.n):
        return solution
    assert isinstance(solution.inverse, Deflation)
    solution.advice = (
        f"The spectrum decays too slowly for rank {solution.rank}. To certify it, raise tol, or pass the dense matrix."
    )
    solution, least = refine(solution, pivots.system, solution.inverse.P, options)
    if least < 0.99:
        raise FloorSuspect
    return solution


def _choose(matrix: TiledMatrix, floor: Tensor | None, options: Options, index: tuple[int, ...]) -> Solution:
    n, device, method = matrix.n, matrix.device, options.method
    if method == "cholesky" or (method == "auto" and not matrix.streamed and (n <= SMALL or floor is None)):
        return _by_factorising(matrix, floor, options, index)
    system = None if floor is None else _with_unit_floor(matrix, floor)
    pivots = PivotedCholesky(system, 1.0, _LEAST_PIVOT * min(1, 100 * options.tol)) if system else None
    if pivots and pivots.traces[0][1] < 0:
        raise FloorSuspect
    needed = fold.bytes_needed(n) if method == "traces" else factor.bytes_needed(n, options)
    if matrix.streamed or (pivots and needed > options.budget(device)):
        if not pivots:
            raise ValueError(
                "The noise is so small that the rounding of the kernel's entries swamps it, and a streamed matrix "
                "needs it as a floor. Use float64 inputs, add noise, or pass jitter=."
            )
        return _streamed(matrix, pivots, options)
    # Deflation breaks even with a factorisation at about a sixth of the size, and with a fold at a third.
    if pivots and (solution := _try_deflation(pivots, n // (6 if method == "auto" else 3), options, False)):
        return solution
    if method == "traces":
        return _by_folding(matrix, pivots, options)
    on_tensor_cores = device.type == "cuda" and is_native(device) and options.tol >= 5e-3
    if pivots and on_tensor_cores and torch.cuda.get_device_capability(device) not in _FAST_FLOAT64:
        solution = _by_folding(matrix, pivots, options)
        if solution.upper - solution.lower <= 2 * options.tol * n:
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
            raise NotDefinite("it has an eigenvalue under half the noise, so the kernel is not semidefinite") from None
    solution = _choose(matrix, None, replace(options, solve=True), index)
    eigenvalue = least * _least_ratio(solution, floor)
    if is_violated(least, eigenvalue, matrix.roundoff, matrix.norm, matrix.asymmetry):
        raise floor_error(least, eigenvalue, index)
    return solution

"""Chooses the route for one sparse matrix, or one that is known only by its products."""

import math

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..errors import BudgetError, floor_error
from ..matrices.base import Matrix, Scaled
from ..matrices.discs import eigenvalue_range
from ..matrices.floors import is_violated, usable_floor
from ..matrices.sparse import Csr, SparseMatrix, absolute_row_sums
from ..moments.edges import proven_edge
from ..moments.quadrature import Spectrum
from ..ops.rounding import gamma
from . import sparse_factor
from .common import NotDefinite, Options, Solution
from .krylov import least_ritz_value
from .probe import refine
from .sparse_traces import BYTES_PER_ENTRY, PolynomialInverse, Powers

_ORDERS = (4, 6, 8, 12, 16, 24, 32)
# Under "auto", a factorisation is likely to be cheaper than powers with more entries a row than this.
_MAX_AUTO_FILL = 400
_MAX_LANCZOS_STEPS = 3000


class _Candidate:
    """A scaling of the matrix, with the edges that the discs and the promise give it."""

    def __init__(self, matrix: SparseMatrix, weights: np.ndarray, promise: np.ndarray) -> None:
        scale = scipy.sparse.diags_array(weights)
        lower = scipy.sparse.tril(scale @ matrix.csr @ scale)
        uniform = weights.min() == weights.max()
        self.A = Csr(matrix.csr * weights[0] * weights[0] if uniform else lower + scipy.sparse.tril(lower, -1).T)
        self.system = Scaled(
            matrix, torch.from_numpy(weights).to(matrix.device), float(absolute_row_sums(self.A).max())
        )
        self.disc_floor, self.ceiling = eigenvalue_range(self.A)
        self.unit = float((promise * weights * weights).min())  # the promised floor, as it was given
        slack = 8 * matrix.roundoff * float(self.system.norm) + matrix.asymmetry * float(weights.max()) ** 2
        promised = self.unit - slack - self.system.error if slack < self.unit / 2 else -math.inf
        self.floor = max(self.disc_floor, promised)

    def test_floor(self, floor: float) -> None:
        """Proves a promise that the discs do not, where that is cheap. Otherwise, searches under it by Lanczos."""
        if self.floor <= max(self.disc_floor, 0):
            return
        proven = sparse_factor.is_above(self.A, self.floor * (1 - 1e-6))
        if proven:
            self.floor = max(self.disc_floor, self.floor * (1 - 2e-6))
            return
        # Enough to find an eigenvalue a twentieth under the floor, from almost any start (Kaniel and Paige).
        steps = math.sqrt(20 * self.ceiling / self.floor) * math.log(1e6 * self.system.n) / 4
        eigenvalue = least_ritz_value(self.A.dot, self.system.n, int(min(steps + 8, _MAX_LANCZOS_STEPS)))
        self.require_floor(eigenvalue, floor)
        if proven is False or steps > _MAX_LANCZOS_STEPS:
            self.floor = self.disc_floor

    def require_floor(self, eigenvalue: float, floor: float) -> None:
        """Raises if an eigenvalue of the scaled matrix contradicts the promise. Otherwise stops relying on it."""
        if floor and is_violated(self.unit, eigenvalue, self.system.matrix.roundoff, float(self.system.norm), 0.0):
            raise floor_error(floor, eigenvalue * floor / self.unit, ())
        if eigenvalue < self.floor:
            self.floor = self.disc_floor


def _by_traces(scaled: _Candidate, floor: float, options: Options) -> Solution:
    system, n, budget = scaled.system, scaled.system.n, options.budget(torch.device("cpu"))
    powers = Powers(scaled.A, scaled.disc_floor, scaled.ceiling, budget)
    scaled.test_floor(floor)
    most = _MAX_AUTO_FILL if options.method == "auto" else math.inf
    for order in (2, *_ORDERS):
        if order > 2 and (powers.fill(order // 2) > most or not powers.affords(order // 2)):
            break
        spectrum = Spectrum.of(n, *powers.traces(order)).mapped(powers.centre, powers.radius)
        if not spectrum.allows(floor=-system.error):
            raise NotDefinite("its traces show a negative eigenvalue")
        if scaled.floor > 0 and not spectrum.allows(scaled.floor):
            scaled.require_floor(min(spectrum.nodes()[0], scaled.floor * (1 - 1e-12)), floor)
        least = max(scaled.floor, proven_edge(spectrum, -1).value)
        ceiling = min(scaled.ceiling, proven_edge(spectrum, 1).value)
        low, high = spectrum.bounds(least, ceiling)
        if low.value > high.value:
            raise NotDefinite("its traces contradict each other")
        rounding = system.error / (least - system.error) if least > 2 * system.error else math.inf
        width = high.value - low.value + 2 * rounding
        # Two traces are not asked for the gradient unless they are all that fits.
        if order > 2 and (width <= 1.98 * options.tol or (options.method == "auto" and order >= 8 and width > 0.5)):
            break
    inverse = PolynomialInverse(system, powers, (least, ceiling), (low, high), options.eigenvalue_tol(n))
    solution = Solution(n * high.value, -math.inf, math.inf, squarings=spectrum.order // 2 - 1, inverse=inverse)
    if rounding < math.inf:
        solution.value, solution.floor = n * (low.value + high.value) / 2, least - system.error
        solution.lower, solution.upper = n * (low.value - rounding), n * (high.value + rounding)
    else:
        # Hadamard's inequality needs no floor.
        logs = np.log(scaled.A.diagonal())
        solution.upper = float(logs.sum() + gamma(n + 8) * (np.abs(logs).sum() + n))
    if options.gradient and not inverse.is_close:
        solution.gradient_advice = (
            "The polynomial for A^-1 would fill in too much. Raise memory_budget, or pass a floor."
        )
    solution.advice = f"Sparse traces up to order {spectrum.order} were not enough. " + (
        'Pass a floor, raise tol, or use method="auto".'
        if options.method == "traces"
        else "Raise tol or memory_budget."
    )
    return solution.shifted(*system.offset).settled(options.tol * n)


def plan_sparse(matrix: SparseMatrix, floor: Tensor | None, options: Options) -> Solution:
    n, diagonal = matrix.n, matrix.csr.diagonal()
    options.require(
        BYTES_PER_ENTRY * matrix.csr.nnz, torch.device("cpu"), f"A sparse matrix of {matrix.csr.nnz} entries"
    )
    promise = np.zeros(n) if floor is None else floor.cpu().numpy()
    least = float(promise.min())
    scaled = jacobi = _Candidate(matrix, diagonal**-0.5, promise)
    if diagonal.min() < diagonal.max():
        plain = _Candidate(matrix, np.full(n, diagonal.max() ** -0.5), promise)
        plain.require_floor(float(diagonal.min() / diagonal.max()), least)
        scaled = plain if plain.floor / plain.ceiling > max(jacobi.floor / jacobi.ceiling, 0) else jacobi
    scaled.require_floor(float(scaled.A.diagonal().min()), least)

    solution = None if options.method == "cholesky" else _by_traces(scaled, least, options)
    converged = solution and solution.meets(options.tol * n)
    if solution and converged and not solution.gradient_advice:
        return solution
    budget = options.budget(torch.device("cpu"))
    if options.method != "traces" and sparse_factor.fits(jacobi.A, budget):
        try:
            factored, eigenvalue = sparse_factor.factorise(jacobi.system, jacobi.A, jacobi.disc_floor, options.tol)
        except BudgetError:
            if not solution:
                raise
        else:
            jacobi.require_floor(eigenvalue, least)
            return factored
    if solution and converged:
        return solution
    if not solution:
        raise BudgetError(
            f"The sparse factor would not fit the memory budget of {budget / 2**30:.3g} GiB. Raise memory_budget, or "
            'use method="auto".'
        )
    solution, eigenvalue = refine(solution, scaled.system, None, options)
    if eigenvalue < scaled.floor * (1 - 1e-6):
        scaled.require_floor(eigenvalue, least)
        solution.lower, solution.floor = -math.inf, 0.0
    return solution


def plan_operator(matrix: Matrix, floor: Tensor | None, options: Options) -> Solution:
    if options.method == "cholesky":
        raise ValueError('An operator has no entries to factorise. Pass the matrix itself, or use method="auto".')
    n, least = matrix.n, 0.0 if floor is None else floor.min().item()
    unit = matrix.norm / math.sqrt(n)
    if not unit > 0:
        raise NotDefinite("it is zero")
    system = Scaled(matrix, torch.full((n,), unit**-0.5, dtype=torch.float64, device=matrix.device), math.sqrt(n))
    usable = usable_floor(least, n, matrix.roundoff, matrix.norm, 0.0) if least else None
    # Nothing is known of how the operator rounds, so its solves are given no floor to certify with.
    known = Solution(math.nan, n * math.log(usable * (1 - 1e-12)) if usable else -math.inf, math.inf)
    known.advice = "An operator has no exact traces. To certify the value, pass the matrix itself."
    solution, eigenvalue = refine(known, system, None, options)
    if is_violated(least, eigenvalue * unit, matrix.roundoff, matrix.norm, 0.0):
        raise floor_error(least, eigenvalue * unit, (), "products")
    return solution

"""The two routes for a sparse matrix."""

import math

import numpy as np

from ...errors import BudgetError
from ...matrices.sparse import SparseMatrix
from ...moments.edges import proven_edge
from ...moments.quadrature import Spectrum
from ...ops.rounding import gamma
from ..options import Options
from ..route import Declined, Route, Task
from ..solution import NotDefinite, Solution
from .lu import factorise, fits
from .powers import BYTES_PER_ENTRY, PolynomialInverse, Powers
from .scaling import Scaling, scalings

_ORDERS = (4, 6, 8, 12, 16, 24, 32)
# Under "auto", a factorisation is likely to be cheaper than powers with more entries a row than this.
_MAX_AUTO_FILL = 400


def _by_traces(scaled: Scaling, floor: float, options: Options, budget: float) -> Solution:
    system, n = scaled.system, scaled.system.n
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


class _SparseRoute(Route):
    takes = SparseMatrix

    def memory(self, task: Task) -> float:
        assert isinstance(task.matrix, SparseMatrix)
        return BYTES_PER_ENTRY * task.matrix.csr.nnz


class SparseTracesRoute(_SparseRoute):
    name = "sparse traces"

    def objection(self, task: Task) -> str | None:
        return 'method="cholesky"' if task.options.method == "cholesky" else None

    def solve(self, task: Task) -> Solution | Declined:
        solution = _by_traces(task.shared(scalings)[0], task.least_floor, task.options, task.budget)
        if not solution.meets(task.options.tol * task.matrix.n):
            return Declined(solution.advice, solution)
        return Declined(solution.gradient_advice, solution) if solution.gradient_advice else solution


class SparseLuRoute(_SparseRoute):
    name = "sparse LU"

    def objection(self, task: Task) -> str | None:
        return 'method="traces"' if task.options.method == "traces" else None

    def solve(self, task: Task) -> Solution | Declined:
        jacobi = task.shared(scalings)[1]
        if not fits(jacobi.A, task.budget):
            raise BudgetError(
                f"The sparse factor would not fit the memory budget of {task.budget / 2**30:.3g} GiB. Raise "
                'memory_budget, or use method="auto".'
            )
        solution, eigenvalue = factorise(jacobi.system, jacobi.A, jacobi.disc_floor, task.options.tol)
        jacobi.require_floor(eigenvalue, task.least_floor)
        return solution

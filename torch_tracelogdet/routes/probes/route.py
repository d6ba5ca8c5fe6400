"""When probes apply, and what they are given for each kind of matrix."""

import math

import torch

from ...errors import floor_error
from ...matrices.base import Matrix, Scaled
from ...matrices.floors import is_violated, rounding_margin, usable_floor
from ...matrices.operator import ProductMatrix
from ...matrices.sparse import SparseMatrix
from ..deflation.residual_pass import Deflation
from ..route import Declined, Route, Task
from ..solution import FloorSuspect, NotDefinite, Solution
from ..sparse.scaling import scalings
from .quadrature import refine


def _of_tiles(task: Task, best: Solution) -> Solution:
    assert isinstance(best.inverse, Deflation)
    solution, least = refine(best, best.inverse.system, best.inverse.P, task.options)
    if least < 1 - max(rounding_margin(best.inverse.system), 0.01):
        raise FloorSuspect
    return solution


def _of_sparse(task: Task, best: Solution) -> Solution:
    scaled = task.shared(scalings)[0]
    solution, eigenvalue = refine(best, scaled.system, None, task.options)
    if eigenvalue < scaled.floor * (1 - 1e-6):
        scaled.require_floor(eigenvalue, task.least_floor)
        solution.lower, solution.floor = -math.inf, 0.0
    return solution


def _of_operator(task: Task) -> Solution:
    matrix, n, least = task.matrix, task.matrix.n, task.least_floor
    unit = matrix.norm / math.sqrt(n)
    if not unit > 0:
        raise NotDefinite("it is zero")
    system = Scaled(matrix, torch.full((n,), unit**-0.5, dtype=torch.float64, device=matrix.device), math.sqrt(n))
    usable = usable_floor(least, n, matrix.roundoff, matrix.norm, 0.0) if least else None
    # Nothing is known of how the operator rounds, so its solves are given no floor to certify with.
    known = Solution(math.nan, n * math.log(usable * (1 - 1e-12)) if usable else -math.inf, math.inf)
    known.advice = "An operator has no exact traces. To certify the value, pass the matrix itself."
    solution, eigenvalue = refine(known, system, None, task.options)
    if is_violated(least, eigenvalue * unit, matrix.roundoff, matrix.norm, 0.0):
        raise floor_error(least, eigenvalue * unit, (), "products")
    return solution


class ProbesRoute(Route):
    name, takes = "probes", Matrix

    def objection(self, task: Task) -> str | None:
        if task.options.method == "cholesky":
            return 'method="cholesky"'
        if task.best and task.best.meets(task.options.tol * task.matrix.n):
            return "the value is already certified"
        return None if task.best or isinstance(task.matrix, ProductMatrix) else "no route has prepared the matrix"

    def memory(self, task: Task) -> float:
        return 0.0

    def solve(self, task: Task) -> Solution | Declined:
        if not task.best:
            return _of_operator(task)
        return (_of_sparse if isinstance(task.matrix, SparseMatrix) else _of_tiles)(task, task.best)

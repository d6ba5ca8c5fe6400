"""When a dense factorisation applies, and in which precisions."""

import math

from ...errors import floor_error
from ...matrices.base import TiledMatrix
from ...matrices.floors import is_violated, usable_floor
from ...matrices.streamed import swamped_error
from .. import costs, route
from ..deflation.route import unit_floor_system
from ..route import Declined, Route, Task
from ..solution import NotDefinite, Solution
from .bounds import scaled_floor
from .float64 import factorise, float32_suffices
from .two_precisions import factorise_mixed


def _scaled_floor(task: Task) -> float:
    matrix = task.tiled
    rounding = matrix.roundoff, matrix.norm, matrix.asymmetry
    return float(scaled_floor(task.least_floor, matrix.n, *rounding, matrix.host_diagonal.max().item()))


def mixes_precisions(task: Task) -> bool:
    return task.matrix.n > route.SMALL and float32_suffices(task.tiled, task.shared(_scaled_floor), task.options)


class CholeskyRoute(Route):
    name, takes = "cholesky", TiledMatrix
    cost_is_known = True

    def objection(self, task: Task) -> str | None:
        if task.options.method == "traces":
            return 'method="traces"'
        return None

    def least_cost(self, task: Task) -> float:
        return costs.factorisation(task, mixes_precisions(task)) if task.tiled.may_factorise else math.inf

    def memory(self, task: Task) -> float:
        return task.matrix.n**2 * (24 if task.options.gradient else 16)

    def solve(self, task: Task) -> Solution | Declined:
        streams = task.options.method == "auto" and not task.tiled.may_factorise
        if streams and task.is_first_turn and task.shared(unit_floor_system):
            return Declined('A KernelMatrix is not made dense, unless you pass method="cholesky".', waits=True)
        task.free_shared()
        matrix, options, least = task.tiled, task.options, task.least_floor
        rounding = (matrix.roundoff, matrix.norm, matrix.asymmetry)
        scaled = _scaled_floor(task)
        A, sure = matrix.dense(), usable_floor(least, matrix.n, *rounding)
        if sure and mixes_precisions(task) and (mixed := factorise_mixed(matrix, A, sure, options)):
            return mixed
        try:
            solution, pivot = factorise(matrix, A, scaled, options)
        except NotDefinite as failure:
            if matrix.streamed and not failure.evidence and not matrix.may_factorise and task.floor is not None:
                raise swamped_error() from None
            raise
        if is_violated(least, pivot, *rounding):
            raise floor_error(least, pivot, task.index, "Cholesky pivots")
        return solution

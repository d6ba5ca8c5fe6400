"""When a dense factorisation applies, and in which precisions."""

from ...errors import floor_error
from ...matrices.base import TiledMatrix
from ...matrices.floors import is_violated, usable_floor
from ...matrices.kernel import swamped_error
from .. import route
from ..route import Declined, Route, Task
from ..solution import NotDefinite, Solution
from .bounds import scaled_floor
from .float64 import factorise, float32_suffices
from .two_precisions import factorise_mixed


class CholeskyRoute(Route):
    name, takes = "cholesky", TiledMatrix

    def objection(self, task: Task) -> str | None:
        if task.options.method == "traces":
            return 'method="traces"'
        if task.best:
            return 'the matrix may not be made dense within the budget, unless you pass method="cholesky"'
        return None

    def memory(self, task: Task) -> float:
        return task.matrix.n**2 * (24 if task.options.gradient else 16)

    def solve(self, task: Task) -> Solution | Declined:
        task.free_shared()
        matrix, options, least = task.tiled, task.options, task.least_floor
        rounding = (matrix.roundoff, matrix.norm, matrix.asymmetry)
        scaled = scaled_floor(least, matrix.n, *rounding, matrix.diagonal().max().item())
        A, sure = matrix.dense(), usable_floor(least, matrix.n, *rounding)
        mixes = matrix.n > route.SMALL and float32_suffices(matrix, scaled, options)
        if sure and mixes and (mixed := factorise_mixed(matrix, A, sure, options)):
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

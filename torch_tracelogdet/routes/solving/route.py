"""When conjugate gradients on a preconditioner cost less than a factorisation."""

import math
from dataclasses import replace

from ...matrices.base import Matrix, TiledMatrix
from ...matrices.operator import ProductMatrix
from ..deflation.route import needs_a_floor
from ..neighbours.survey import FIRST_RANK, crude_system, survey
from ..probes.design import best_design, cost_of, whitening_for
from ..probes.plain import OfOperator
from ..route import Declined, Route, Task
from ..solution import Solution


class PreconditionerRoute(Route):
    name, takes = "preconditioner", Matrix

    def objection(self, task: Task) -> str | None:
        if isinstance(task.matrix, TiledMatrix):
            return needs_a_floor(task, crude_system)
        if not isinstance(task.matrix, ProductMatrix):
            return "a sparse matrix has its own"
        return 'method="cholesky"' if task.options.method == "cholesky" else None

    def memory(self, task: Task) -> float:
        return 0.0  # It keeps its pivots and neighbours within the budget.

    def least_cost(self, task: Task) -> float:
        return cost_of(task, FIRST_RANK, 32, 1e-4)

    def cost(self, task: Task) -> float:
        return best_design(task, task.shared(survey)).cost

    def solve(self, task: Task) -> Solution | Declined:
        if not isinstance(task.matrix, TiledMatrix):
            scaling = OfOperator(task.matrix, task.least_floor)
            return Solution(0.0, -math.inf, math.inf, "probes", floor=scaling.floor, inverse=scaling)
        if task.is_cheaper_elsewhere(self):
            return Declined("A later route is forecast to cost less.", waits=True)
        F = whitening_for(task)
        return replace(F.without_a_pass(), inverse=F)

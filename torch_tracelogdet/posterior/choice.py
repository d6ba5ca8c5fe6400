"""Chooses between a factor and the iterative predictor, as the planner does for a log det."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.progress import Progress
from ..matrices.streamed import StreamedKernel
from ..routes import costs
from ..routes.cholesky.float64 import Factorisation
from ..routes.cholesky.route import CholeskyRoute
from ..routes.neighbours.factor import InverseFactor
from ..routes.neighbours.survey import FIRST_RANK, NEIGHBOURS, survey
from ..routes.options import Options
from ..routes.planner import plan
from ..routes.route import Declined, Task
from ..routes.solution import Inverse, Solution, worded
from ..routes.solving.route import PreconditionerRoute
from .factored import FactoredPredictor
from .iterative import IterativePredictor
from .local import MOST_NEIGHBOURS

# The choice is made before any new point is seen, so it is made for this many.
_POINTS = 1000


class _IterativeRoute(PreconditionerRoute):
    """It also counts the cost of the variances."""

    first = 32

    def objection(self, task: Task) -> str | None:
        return "n is too small" if task.matrix.n < 16 else super().objection(task)

    def _neighbours(self, task: Task) -> tuple[int, bool]:
        """How many each point is forecast to need, and whether those will do. Its own are worth twice a cell's."""
        found, allowed = task.shared(survey), 2 * math.sqrt(task.options.tol)
        counts = [
            count
            for count in (32, 64, 128, MOST_NEIGHBOURS)
            if found.variance(min(2 * count, NEIGHBOURS[-1])) <= allowed / 2
        ]
        return (counts[0], True) if counts else (MOST_NEIGHBOURS, False)

    def least_cost(self, task: Task) -> float:
        return super().least_cost(task) + _POINTS * costs.local_prediction(task, FIRST_RANK, 32)

    def cost(self, task: Task) -> float:
        count, enough = self._neighbours(task)
        steps = 0 if enough else 3 * costs.one_pass(task, _POINTS)
        return super().cost(task) + _POINTS * costs.local_prediction(task, FIRST_RANK, count) + steps

    def solve(self, task: Task) -> Solution | Declined:
        found = super().solve(task)
        self.first = self._neighbours(task)[0] if isinstance(found, Solution) else self.first
        return found


class _FactorRoute(CholeskyRoute):
    def objection(self, task: Task) -> str | None:
        return None if task.matrix.n < 16 else super().objection(task)

    def least_cost(self, task: Task) -> float:
        return super().least_cost(task) + 1.5 * _POINTS * task.matrix.n**2


@torch.no_grad()
def predictor_for(
    matrix: KernelMatrix, targets: Tensor, options: Options
) -> tuple[FactoredPredictor | IterativePredictor, StreamedKernel]:
    """For float64 targets of shape (n, outputs)."""
    source = as_source(matrix)
    assert source.build and source.noise is not None
    options.require(source.n * 256, source.device, f"A matrix of size {source.n}, at a few vectors' worth a row,")
    tiled, budget = source.build(*source.tensors, jitter=options.jitter), options.budget(source.device)
    assert isinstance(tiled, StreamedKernel)
    tiled.progress, tiled.may_factorise, tiled.single = Progress(options.progress), matrix.group is None, False
    planned, iterative = replace(options, solve_tol=1e-4, columns=targets.shape[1] + 3), _IterativeRoute()

    def factored(factors: Inverse | None) -> FactoredPredictor:
        assert isinstance(factors, Factorisation)
        tiled.drop_tiles()
        return FactoredPredictor(matrix, factors, targets, max(budget - 8 * source.n**2, budget / 4))

    def factorise(points: int) -> FactoredPredictor | None:
        """Where the forecast was wrong, and these points would each need a few passes."""
        task, route = Task(tiled, None, planned), _FactorRoute()
        cost = route.least_cost(task) + 1.5 * (points - _POINTS) * tiled.n**2
        if route.objection(task) or route.memory(task) + tiled.held > budget or cost > 3 * costs.one_pass(task, points):
            return None
        return factored(plan(tiled, floor, planned, routes=(route,)).inverse)

    floor = source.noise + options.jitter
    with tiled.team.together(), tiled.progress.shown(), worded(tiled.roundoff, ()):
        tiled.inspect()
        tiled.keep_tiles(budget)
        inverse = plan(tiled, floor, planned, routes=(iterative, _FactorRoute())).inverse
        if isinstance(inverse, InverseFactor):
            room = max(budget - tiled.held - inverse.bytes, budget / 16) / 2
            return IterativePredictor(matrix, inverse, targets, options, room, iterative.first, factorise), tiled
        return factored(inverse), tiled

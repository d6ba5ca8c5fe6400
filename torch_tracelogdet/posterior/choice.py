"""Chooses between a factor and the iterative predictor, as the planner does for a log det."""

import math
from dataclasses import replace

from torch import Tensor

from ..matrices.base import Discrepancy
from ..matrices.progress import Progress
from ..matrices.streamed import StreamedKernel
from ..routes import costs
from ..routes.cholesky.float64 import Factorisation
from ..routes.cholesky.route import CholeskyRoute
from ..routes.neighbours.factor import InverseFactor
from ..routes.neighbours.survey import FIRST_RANK, survey
from ..routes.options import Options
from ..routes.planner import plan
from ..routes.route import Declined, Task
from ..routes.solution import Inverse, Solution, worded
from ..routes.solving.route import PreconditionerRoute
from .accuracy import Accuracy
from .factored import FactoredPredictor
from .iterative import FIRST_RANKED, IterativePredictor

# The choice is made before any new point is seen, so it is made for this many.
_POINTS = 1000
# Of conjugate gradients, for a point that its neighbours do not serve.
_STEPS = 6


class _IterativeRoute(PreconditionerRoute):
    """It also counts the cost of the variances."""

    first = 32

    def __init__(self, accuracy: Accuracy) -> None:
        # The latent variance is the smaller, and each point's test is a cautious one.
        self._allowed = accuracy.share / (10 if accuracy.of == "latent" else 1.4)

    def objection(self, task: Task) -> str | None:
        return "n is too small" if task.matrix.n < 16 else super().objection(task)

    def _neighbours(self, task: Task) -> tuple[int, bool]:
        """How many each point is forecast to need, and whether those will do. Its own are worth twice a cell's."""
        found = task.shared(survey)
        counts = [count for count in (32, 64, 128, FIRST_RANKED) if found.variance(2 * count) <= self._allowed]
        return (counts[0], True) if counts else (FIRST_RANKED, False)

    def least_cost(self, task: Task) -> float:
        return super().least_cost(task) + _POINTS * costs.local_prediction(task, FIRST_RANK, 32)

    def cost(self, task: Task) -> float:
        count, enough = self._neighbours(task)
        steps = 0 if enough else _STEPS * costs.one_pass(task, _POINTS)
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


def predictor_for(
    matrix: StreamedKernel, targets: Tensor, options: Options, accuracy: Accuracy
) -> FactoredPredictor | IterativePredictor:
    """For float64 targets of shape (n, outputs)."""
    options.require(matrix.n * 256, matrix.device, f"A matrix of size {matrix.n}, at a few vectors' worth a row,")
    budget, floor = options.budget(matrix.device), matrix.noise
    matrix.progress, matrix.may_factorise, matrix.single = Progress(options.progress), matrix.team.size == 1, False
    planned, iterative = replace(options, solve_tol=1e-4, columns=targets.shape[1] + 3), _IterativeRoute(accuracy)

    def factored(factors: Inverse | None) -> FactoredPredictor:
        assert isinstance(factors, Factorisation)
        matrix.drop_tiles()
        return FactoredPredictor(matrix, factors, targets, max(budget - 8 * matrix.n**2, budget / 4))

    def factorise(points: int) -> FactoredPredictor | None:
        """Where the forecast was wrong, and these points would each need a few passes."""
        task, route = Task(matrix, None, planned), _FactorRoute()
        cost = route.least_cost(task) + 1.5 * (points - _POINTS) * matrix.n**2
        if (
            route.objection(task)
            or route.memory(task) + matrix.held > budget
            or cost > _STEPS * costs.one_pass(task, points)
        ):
            return None
        return factored(plan(matrix, floor, planned, routes=(route,)).inverse)

    with matrix.in_use(), worded(matrix.roundoff, ()):
        matrix.inspect(Discrepancy(math.inf, accuracy.share / 20))
        matrix.keep_tiles(budget)
        inverse = plan(matrix, floor, planned, routes=(iterative, _FactorRoute())).inverse
        if not isinstance(inverse, InverseFactor):
            return factored(inverse)
        room, task = max(budget - matrix.held - inverse.bytes, budget / 16) / 2, Task(matrix, None, planned)
        # Neighbours are worth trying while they cost a point less than its share of one pass.
        counts = [count for count in (32 * 2**i for i in range(7)) if 64 * count**2 < max(room, 2**22)]
        counts = [c for c in counts if c == 32 or costs.local_prediction(task, inverse.rank, c) < 2 * matrix.n**2]
        counts = [count for count in counts if count >= min(iterative.first, counts[-1])]
        return IterativePredictor(matrix, inverse, targets, accuracy, room, counts, factorise)

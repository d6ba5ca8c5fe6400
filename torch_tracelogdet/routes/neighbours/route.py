"""When the neighbours route applies, and how many neighbours it takes."""

import math

from ...matrices.base import TiledMatrix
from ...randomness import private_stream, random_signs
from .. import costs
from ..deflation.route import needs_a_floor
from ..route import Declined, Route, Task, logger
from ..solution import Solution
from .exact_pass import by_two_traces, interval_width
from .factor import InverseFactor
from .survey import FIRST_RANK, NEIGHBOURS, Survey, crude_system, survey

_PROBES = 8
# For a forecast that one measurement has corrected.
_CAUTION = 1.2
# As for deflation, the gradient's error is spread over many more directions than there are hyperparameters.
_DILUTION = 4


def _shortfall(task: Task, found: Survey, variance: float) -> float:
    """How many times too wide the interval would be. The trace of C is about |U^-1|^2, which sets B's floor."""
    return interval_width(variance, 0.5 / max(found.remaining, 1.0)) / (1.85 * task.options.tol)


def _enough(task: Task, caution: float, more_than: int = 0) -> int | None:
    """The fewest neighbours that are forecast to reach `tol`, and that fit."""
    found = task.shared(survey)
    fitting = (count for count in NEIGHBOURS if count > more_than and _bytes(task, count) <= task.room)
    return next((count for count in fitting if _shortfall(task, found, caution * found.variance(count)) <= 1), None)


def _forms_gradient(task: Task) -> bool:
    return task.options.gradient and not task.tiled.streamed


def _bytes(task: Task, neighbours: int) -> float:
    """The factor, a group's columns, and for a dense matrix the gradient and a symmetric copy."""
    n, streamed = task.matrix.n, task.tiled.streamed
    whole = 0 if streamed else 8 * (task.options.gradient + bool(task.matrix.asymmetry or task.matrix.roundoff > 1e-5))
    return n * (whole * n + (16 if streamed else 24) * (neighbours + 48) + (8 if streamed else 12) * min(n, 1100))


def _probe(F: InverseFactor, with_gradient: bool) -> tuple[float, float]:
    """The mean of x^2 and the sum of x^4 over the eigenvalues of B - I, from probes with their own fixed seed."""
    probes = random_signs(F.size, _PROBES, private_stream("variance"), F.system.device)
    once = F.matmul(probes) - probes
    return once.square().mean().item(), (F.matmul(once) - once).square().sum().item() / _PROBES if with_gradient else 0


class NeighboursRoute(Route):
    name, takes = "neighbours", TiledMatrix

    def objection(self, task: Task) -> str | None:
        if task.options.precision not in ("auto", "float64") and task.options.method == "traces" and task.can_be_whole:
            return f'precision="{task.options.precision}" asks for squarings'
        return "the value is already certified" if task.is_certified else needs_a_floor(task, crude_system)

    def memory(self, task: Task) -> float:
        return 0.0  # It keeps its neighbours within the budget.

    def least_cost(self, task: Task) -> float:
        return costs.neighbours(task, FIRST_RANK, 64)

    def cost(self, task: Task) -> float:
        count = _enough(task, 1.0)
        return costs.neighbours(task, FIRST_RANK, count) if count else math.inf

    def solve(self, task: Task) -> Solution | Declined:
        if task.is_cheaper_elsewhere(self):
            return Declined("A later route is forecast to cost less.", waits=True)
        found, count, options, too_few = task.shared(survey), _enough(task, 1.0), task.options, 0
        for tries_left in (3, 2, 1, 0):
            if not count:
                break
            if task.rival_cost(cost := costs.neighbours(task, FIRST_RANK, count)) < cost:
                return Declined(f"It needs {count} neighbours, and then a later route costs less.", waits=True)
            variance, fourth = _probe(found.build(count), _forms_gradient(task))
            # The gradient is off by the share x^2 on each eigenvector.
            rough = max(fourth / 4 / _DILUTION / options.nats, fourth / task.matrix.n / options.gradient_tol**2)
            shortfall = max(_shortfall(task, found, variance), rough**0.6)
            logger.debug("neighbours: %d leave a variance of %.2g, and a shortfall of %.2g", count, variance, shortfall)
            too_few = max(too_few, count * (shortfall > 1))
            better = _enough(task, _CAUTION * shortfall / _shortfall(task, found, found.variance(count)), too_few)
            saved = cost - costs.neighbours(task, FIRST_RANK, better or count)
            if shortfall <= 1 and (tries_left < 3 or saved < costs.inverse_factor(task, FIRST_RANK, count) + cost / 20):
                return self._finish(task, by_two_traces(found.build(count), options, _forms_gradient(task)))
            count = better
        return Declined(
            f"Near rows say too little of each other: |B - I|^2 / n is forecast at {found.variance(256):.2g} with 256 "
            "neighbours. Probes do not mind that, if you pass risk=1e-9."
        )

    def _finish(self, task: Task, solution: Solution) -> Solution | Declined:
        allowed = task.options.tol * task.matrix.n
        if not (solution := solution.settled(allowed)).meets(allowed):
            solution.inverse = None
            return Declined(
                "The pass found a wider interval than was forecast.", None if task.can_be_whole else solution
            )
        if task.options.gradient and task.tiled.streamed:
            return Declined("The value is certified, and probes will correct the gradient.", solution)
        return solution

"""The two routes for a prediction. Each also counts the cost of the variances."""

from dataclasses import replace

from ...common import tuning
from ...common.goal import Goal
from ...linalg.certificate import Certificate
from ...matrices.base import Matrix
from .. import costs
from ..problem import Declined, Problem
from ..survey import survey
from .dense import CholeskyCandidate
from .solve import IterativeSolveCandidate

# Tuned against prediction's time on the GP cases (see common/tuning.py), and its errors in the stress search.
_FORECAST_POINTS = 1000  # The choice is made before any new point is seen, so it is made for this many.
_POINT_STEPS = 6  # of conjugate gradients, for a point that its neighbours do not serve


class IterativePrediction(IterativeSolveCandidate):
    def objection(self, problem: Problem) -> str | None:
        return "n is too small" if problem.matrix.n < 16 else super().objection(problem)

    @staticmethod
    def neighbours(problem: Problem) -> int | None:
        """Returns how many each point is forecast to need, if any will do. Its own are worth twice a cell's."""
        surveyed = problem.shared(survey)
        counts = (32, 64, 128, tuning.FIRST_RANKED)
        return next((count for count in counts if surveyed.variance(2 * count) <= problem.goal.allowed_variance), None)

    def least_cost(self, problem: Problem) -> float:
        each = costs.local_prediction(problem, tuning.FIRST_RANK, tuning.NEIGHBOURS[0])
        return super().least_cost(problem) + _FORECAST_POINTS * each

    def cost(self, problem: Problem) -> float:
        count = self.neighbours(problem)
        points = _FORECAST_POINTS
        steps = 0 if count else _POINT_STEPS * costs.pass_after_whitening(problem, points)
        each = costs.local_prediction(problem, tuning.FIRST_RANK, count or tuning.FIRST_RANKED)
        return super().cost(problem) + points * each + steps

    def solve(self, problem: Problem) -> Certificate | Declined:
        """Returns the solve's certificate, whose `neighbours` is how many a new point should try first."""
        certificate = super().solve(problem)
        assert isinstance(certificate, Certificate)
        return replace(certificate, neighbours=self.neighbours(problem) or tuning.FIRST_RANKED)


class FactoredPrediction(CholeskyCandidate):
    def objection(self, problem: Problem) -> str | None:
        return None if problem.matrix.n < 16 else super().objection(problem)

    def least_cost(self, problem: Problem) -> float:
        return super().least_cost(problem) + costs.factored_prediction(problem, _FORECAST_POINTS)


def neighbour_counts(matrix: Matrix, goal: Goal, certificate: Certificate, room: float) -> list[int]:
    """Lists the numbers of neighbours that a new point tries in turn.

    They go on while they fit, and cost less than the point's share of a pass.
    """
    problem = Problem(matrix, None, goal)
    counts = [tuning.NEIGHBOURS[0]]
    while 256 * counts[-1] ** 2 < max(room, 2**22) and len(counts) < 7:
        if costs.local_prediction(problem, certificate.rank, 2 * counts[-1]) >= 2 * matrix.n**2:
            break
        counts.append(2 * counts[-1])
    return [count for count in counts if count >= min(certificate.neighbours, counts[-1])]


def is_worth_factorising(matrix: Matrix, goal: Goal, points: int) -> bool:
    """Says whether a factor costs less than a few passes for each of the points that neighbours did not serve."""
    problem = Problem(matrix, None, goal)
    route = CholeskyCandidate()
    cost = route.least_cost(problem) + costs.factored_prediction(problem, points)
    fits = route.memory(problem) <= problem.room
    return not route.objection(problem) and fits and cost <= _POINT_STEPS * costs.pass_after_whitening(problem, points)

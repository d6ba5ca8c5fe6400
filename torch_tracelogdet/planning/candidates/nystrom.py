"""When the Nystrom route applies, and how far it may go."""

from ...common import tuning
from ...linalg.certificate import Certificate
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...matrices.base import TiledMatrix
from ...ops.devices import prices
from ...routes.nystrom.rank_search import is_hopeless, try_deflation
from ...routes.nystrom.residual_pass import deflate
from .. import costs
from ..problem import Candidate, Declined, Problem
from .requirements import needs_a_floor, shared_pivots

# Tuned against the time of the GP cases, which common/tuning.py describes.
_LEAST_RANK_TRIED = 72  # Fewer pivots said little of how a spectrum would decay.
_SWITCHING_MARGIN = 1.4  # A rival has yet to start, so it must promise to be this many times cheaper.
# The route breaks even with each at a rank of n over this.
_EVEN_WITH_CHOLESKY = 6
_EVEN_WITH_FOLD = 3


class _Limit:
    """The rank past which a rival costs less. The rivals are asked for a forecast only once they might win."""

    def __init__(self, problem: Problem, most: int) -> None:
        self._problem = problem
        self.rank = most
        self._safe = min(costs.nystrom_rank(problem, problem.least_rival_cost(forecast_only=True)), most)

    def __call__(self, pivots: PivotedCholesky) -> int:
        at_risk = pivots.rank >= self._safe or is_hopeless(pivots, max(self._safe, 1), self._problem.goal.tol)
        if self._safe < self.rank and pivots.rank >= _LEAST_RANK_TRIED and at_risk:
            even = costs.nystrom_rank(self._problem, _SWITCHING_MARGIN * self._problem.rival_cost(forecast_only=True))
            self._safe = self.rank = int(min(self.rank, max(even, pivots.rank)))
        return self.rank


class NystromCandidate(Candidate):
    name = "nystrom"
    takes = TiledMatrix

    def objection(self, problem: Problem) -> str | None:
        return needs_a_floor(problem)

    def solve(self, problem: Problem) -> Certificate | Declined:
        n = problem.matrix.n
        goal = problem.goal
        pivots = problem.shared(shared_pivots)
        assert pivots
        if problem.can_be_whole:
            even = _EVEN_WITH_CHOLESKY * prices(problem.matrix.device).deflation
            most = int(n // (even if goal.options.family == "auto" else _EVEN_WITH_FOLD))
        else:
            # Five n x k matrices of float64 are alive at the worst moment.
            most = int(min(n // 4, tuning.MOST_RANK, problem.room / (40 * n)))
        limit = _Limit(problem, most)
        certificate = try_deflation(pivots, limit, goal, last_resort=not problem.can_be_whole)
        reason = f"The spectrum decays too slowly for rank {limit.rank}."
        if not certificate and problem.is_insisted_on:
            # The caller wants this route's interval, however wide it is.
            while pivots.rank < most and not pivots.exhausted:
                pivots.grow_towards(most)
            attempt = deflate(pivots, goal, exact=False, insist=True)
            certificate = attempt[0] if attempt else None
        if not certificate:
            reason = f"{reason} It stopped at rank {pivots.rank}. A greater tol, or more noise, needs less."
            return Declined(reason, is_deferred=limit.rank < most)
        certificate = certificate.settled(goal.tol * n)
        if problem.can_be_whole or (certificate.meets(goal.tol * n) and not certificate.gradient_advice):
            return certificate
        certificate.advice = f"{reason} To certify it, raise tol, or pass the dense matrix."
        return Declined(reason, certificate, is_deferred=limit.rank < most)

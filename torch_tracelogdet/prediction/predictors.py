"""Makes the predictor that the planner chooses."""

import math

from torch import Tensor

from ..common.goal import Goal
from ..common.options import Options
from ..linalg.certificate import explaining_indefiniteness
from ..linalg.inverse import Inverse
from ..matrices.base import Discrepancy
from ..matrices.streamed import StreamedKernel
from ..neighbours.factor import VecchiaFactor
from ..planning.candidates.prediction import is_worth_factorising, neighbour_counts
from ..planning.planner import certify_matrix
from ..routes.cholesky.float64 import Factorisation
from .accuracy import Accuracy
from .factored import FactoredPredictor
from .iterative import IterativePredictor

# Tuned against prediction's time on the GP cases (see common/tuning.py), and its errors in the stress search.
_POINT_VARIANCE = {"latent": 10.0, "noisy": 1.4}  # Neighbours serve where v is this many times under the share allowed.


def predictor_for(
    matrix: StreamedKernel, targets: Tensor, options: Options, accuracy: Accuracy
) -> FactoredPredictor | IterativePredictor:
    """Returns the predictor for float64 targets of shape (n, outputs)."""
    options.require(matrix.n * 256, matrix.device, f"A matrix of size {matrix.n}, at a few vectors' worth a row,")
    return options.within_free_memory(matrix.device, lambda sized: _predictor(matrix, targets, sized, accuracy))


def _predictor(
    matrix: StreamedKernel, targets: Tensor, options: Options, accuracy: Accuracy
) -> FactoredPredictor | IterativePredictor:
    matrix.drop_tiles()
    budget = options.budget(matrix.device)
    allowed = accuracy.share / _POINT_VARIANCE[accuracy.of]
    goal = Goal.of(options, solve_tol=1e-4, columns=targets.shape[1] + 3, allowed_variance=allowed)

    def factored(factors: Inverse | None) -> FactoredPredictor:
        assert isinstance(factors, Factorisation)
        matrix.drop_tiles()
        return FactoredPredictor(matrix, factors, targets, max(budget - 8 * matrix.n**2, budget / 4))

    def factorise(points: int) -> FactoredPredictor | None:
        if not is_worth_factorising(matrix, goal, points):
            return None
        return factored(certify_matrix(matrix, matrix.noise, goal.with_options(method="cholesky")).inverse)

    with matrix.in_use(), explaining_indefiniteness(matrix.roundoff, ()):
        matrix.inspect(Discrepancy(math.inf, accuracy.share / 20))
        matrix.keep_tiles(budget)
        certificate = certify_matrix(matrix, matrix.noise, goal)
        F = certificate.inverse
        if not isinstance(F, VecchiaFactor):
            return factored(F)
        room = max(budget - matrix.held - F.bytes, budget / 16) / 2
        counts = neighbour_counts(matrix, goal, certificate, room)
        return IterativePredictor(matrix, F, targets, accuracy, room, counts, factorise)

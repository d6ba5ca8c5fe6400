"""The gradient of the Nystrom route is P^-1 (intercept - slope X). This chooses that line, and finds its error.

On an eigenvector of X the gradient is off by the share e = (1 + x) (intercept - slope x) - 1. A fit loses at most
sum(e^2) / 4 nats to that, whatever its parameters are. Every line here has sum(e) = 0, which makes the derivative by
the scale of A exact, and fixes the intercept.
"""

import math
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch

from ...common import tuning
from ...common.goal import Goal
from ...common.randomness import private_stream, random_signs
from ...linalg.certificate import FloorSuspect
from ...linalg.conjugate_gradients import conjugate_gradients
from ...linalg.lanczos import jacobi_matrix
from ...linalg.nystrom import NystromPreconditioner
from ...linalg.pivoted_cholesky import PivotedCholesky

# Tuned against the nats that fits lost on the GP cases (see common/tuning.py), and on spectral mixtures.
# The probes misjudged the gradient's errors by a quarter or so.
_DENSITY_CAUTION = 1.25  # guard
# The loss on the GP cases was 60 to 800 times under the worst case.
_RANK_PER_CREDIT = 6  # guard
_MOST_CREDIT = 32  # guard
# For up to so many parameters, mixtures lost under the worst case over its number of directions.
_PARAMETERS_PER_DIRECTION = 10  # guard
# The share lost rose from a mean square of 0.015, to a sixth at 0.033.
_HARMLESS_NOISE = 0.011  # guard
_NOISE_LOSS_SLOPE = 8  # guard


class Line(NamedTuple):
    """intercept - slope x, as an approximation to 1 / (1 + x) on the eigenvalues of X."""

    intercept: float
    slope: float

    @classmethod
    def through(cls, slope: float, mean: float, square: float) -> "Line":
        """Returns the line of this slope with sum(e) = 0, given the means of x and x^2."""
        return cls((1 + slope * (mean + square)) / (1 + mean), slope)


def dilution(pivots: PivotedCholesky, square: float, goal: Goal) -> float:
    """Returns how many times less than sum(e^2) / 4 the hyperparameters are taken to lose, once two of them are exact.

    The error is spread over as many directions as the rank, or more, and each hyperparameter meets only one.
    A network's weights meet many, so they get no such credit.

    Noise above the floor takes the credit away. The pivots pick it up, and the error that it leaves lies along them,
    where every hyperparameter meets it. It is told from the kernel's remainder by how much of `square`, the mean of
    x^2, lies on R's diagonal.
    """
    if pivots.system.matrix.many_parameters or goal.parameters > tuning.FEW_PARAMETERS:
        return 1.0
    diagonal = pivots.remaining.square().mean().item() + 1e-100
    of_noise = diagonal * diagonal / max(square, diagonal)
    share = _NOISE_LOSS_SLOPE * (of_noise - _HARMLESS_NOISE)
    return max(min(pivots.rank / _RANK_PER_CREDIT, 1 / max(share, 1 / _MOST_CREDIT)), 1.0)


@dataclass(frozen=True)
class Density:
    """An estimate of the spectrum of X, as weighted nodes.

    Attributes:
        least: A Ritz value of I + X, which therefore has an eigenvalue no greater.
    """

    nodes: np.ndarray
    weights: np.ndarray  # they add up to 1
    least: float

    @classmethod
    def probe(cls, pivots: PivotedCholesky, P: NystromPreconditioner) -> "Density":
        """Estimates the spectrum by Radau's rule, on a few steps of Lanczos from probes of covariance P.

        They have their own fixed seed.
        """
        system = pivots.system
        random = private_stream("density")
        signs = random_signs(system.n + P.rank, tuning.DENSITY_PROBES, random, system.device)
        probes = torch.addmm(signs[: system.n], pivots.factor, signs[system.n :])
        steps = islice(conjugate_gradients(system.rough_matmul, P.apply, probes, checked=False), tuning.DENSITY_STEPS)
        numbers = torch.stack([torch.cat([step.length, step.turn, step.is_sound]) for step in steps], -1)
        lengths, turns, are_sound = numbers.cpu().numpy()
        # A column that has been solved to rounding takes no further step.
        moving = np.insert(turns[:, :-1].cumprod(1) > 1e-26, 0, True, 1).cumprod(1).astype(bool)
        if not are_sound[moving].all() or not (lengths[:, 0] > 0).all():
            raise FloorSuspect
        lengths = np.where(moving, lengths, 0)
        nodes = []
        weights = []
        least = math.inf
        for column in zip(lengths, turns, strict=True):
            diagonal, beside = jacobi_matrix(*column)
            ritz, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
            least = min(least, ritz[0])
            edge = min(1.0, ritz[0] * (1 - 1e-3))
            last = edge + beside[-1] ** 2 * (vectors[-1] ** 2 / (ritz - edge)).sum()
            values, vectors = scipy.linalg.eigh_tridiagonal(np.append(diagonal, last), beside)
            nodes.append(values - 1)
            weights.append(vectors[0] ** 2 / tuning.DENSITY_PROBES)
        return cls(np.concatenate(nodes), np.concatenate(weights), float(least))

    def mean_of(self, values: np.ndarray) -> float:
        return float((self.weights * values).sum())

    def matching(self, mean: float, square: float) -> "Density":
        """Reweights the nodes to these means of x and x^2, which takes out most of the probes' noise."""
        powers = np.stack([self.nodes**k for k in range(3)])
        powers[1:] /= (units := abs(powers[1:]).max(1, keepdims=True) + 1e-300)
        gram = np.einsum("ik,jk,k->ij", powers, powers, self.weights)
        missing = np.append(1.0, np.array([mean, square]) / units[:, 0]) - gram[0]
        weights = self.weights * np.clip(1 + np.linalg.lstsq(gram, missing, rcond=1e-12)[0] @ powers, 0.1, 10)
        return Density(self.nodes, weights / weights.sum(), self.least)

    def best_slope(self, pivots: PivotedCholesky, goal: Goal) -> tuple[float, float]:
        """Returns the slope, and how many times too large the variance of x is for the gradient's promises."""
        x = self.nodes
        n = pivots.system.n
        mean = self.mean_of(x)
        square = self.mean_of(x * x)
        # e = start + slope * lever
        start = (x - mean) / (1 + mean)
        lever = (1 + x) * ((mean + square) / (1 + mean) - x)
        size = max(self.mean_of((1 + x) ** -2.0) - pivots.rank / n, 0.01 * self.mean_of((1 + x) ** -2.0))

        def orthogonal_to(direction: np.ndarray, credit: float) -> tuple[float, float]:
            along = self.mean_of(lever * direction)
            slope = min(max(-self.mean_of(start * direction) / along, 0.0), 1.0) if along else 1 / (1 + mean) ** 2
            e = start + slope * lever
            # Where a few directions hold the error, as for a mixture on a line, each parameter can meet one of them.
            directions = n * self.mean_of(e * e) ** 2 / max(self.mean_of(e**4), 1e-300)
            credit = max(min(credit, directions * min(_PARAMETERS_PER_DIRECTION / goal.parameters, 1)), 1.0)
            lost = n * self.mean_of(e * e) / 4 / credit
            frobenius = self.mean_of((e / (1 + x)) ** 2) / size
            worst = max(lost / goal.nats, frobenius / goal.gradient_tol**2)
            return slope, (_DENSITY_CAUTION * worst) ** tuning.GRADIENT_ERROR_RATIO_POWER

        least_squares = orthogonal_to(lever, 1.0)
        if least_squares[1] <= 0.1:
            return least_squares
        # This makes the derivatives by the noise and the outputscale exact, and so those by lengthscales nearly so.
        exact = orthogonal_to(x / (1 + x), dilution(pivots, square, goal))
        return exact if exact[1] <= max(least_squares[1], 1) else least_squares

"""The gradient of the deflation route is P^-1 (intercept - slope X). This chooses that line, and finds its error.

Every line here gets the derivative by the scale of A exactly right, which fixes the intercept.
"""

import math
from itertools import islice
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..matrices.base import Scaled
from .krylov import Apply, conjugate_gradients, random_signs


class Line(NamedTuple):
    """intercept - slope x, as an approximation to 1 / (1 + x) on the eigenvalues of X."""

    intercept: float
    slope: float
    error: float  # relative, in the root mean square


def safest_line(mean: float, square: float) -> Line:
    """The line with the least error on the worst spectrum of two atoms that has these moments."""
    mean = max(mean, 1e-12)
    variance = max(square - mean * mean, 1e-24)
    low = mean * (1 - np.append(np.linspace(1, 0.05, 20), 0.5 ** np.arange(5, 16)))[:, None]
    high = mean + variance / (mean - low)
    share = (mean - low) / (high - low)
    slopes = np.linspace(0, 1, 129) ** 2 / (1 + mean) ** 2
    intercepts = (1 + slopes * (mean + mean * mean + variance)) / (1 + mean)
    misses = [(intercepts - slopes * x - 1 / (1 + x)) ** 2 for x in (low, high)]
    worst = ((1 - share) * misses[0] + share * misses[1]).max(0)
    best = worst.argmin()
    return Line(intercepts[best].item(), slopes[best].item(), math.sqrt(worst[best]) * (1 + mean))


def measured_line(system: Scaled, precondition: Apply, mean: float, square: float) -> Line:
    """The best line for the spectrum that there is, by least squares against a few roughly solved probes."""
    images: list[Tensor] = []

    def matmul(vectors: Tensor) -> Tensor:
        images.append(system.matmul(vectors))
        return images[-1]

    probes = random_signs(system.n, 12, 0, system.device)
    *_, before, last = islice(conjugate_gradients(matmul, precondition, probes), 3)
    plain = precondition(probes)
    # The line is 1 / (1 + mean) + slope (middle - x).
    middle = (mean + square) / (1 + mean)
    missing, lever = last.solution - plain / (1 + mean), (1 + middle) * plain - precondition(images[0])
    slope = ((missing * lever).sum() / (lever * lever).sum().clamp_min(1e-300)).item()
    # The solves are off by less than their last step, and that error is nearly orthogonal to the line's.
    error = math.hypot((missing - slope * lever).norm(), (last.solution - before.solution).norm())
    return Line(1 / (1 + mean) + slope * middle, slope, 1.02 * error / last.solution.norm().item())

"""A floor for B that a Ritz value which has not converged cannot fake.

A Gaussian probe has some energy along every eigenvector. While Lanczos has not met an eigenvalue, that energy stays in
the residual. So once the residual is smaller than the energy could well be, there is no eigenvalue far under those met.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...common.randomness import random_normals
from ...linalg.inverse import Whitening
from . import tails
from .probe_batch import MAX_STEPS, Passes, ProbeBatch

# With a vector to solve for, these fill two of the product's vectors.
_PROBES = 15
# Eight times the chance that the floor is too high.
_RISK = 8e-6  # guard
# It stops once the floor is this share of the least Ritz value, and looks each time the residual has halved.
_CLOSE = 0.7


class Edge(NamedTuple):
    """What the search for B's least eigenvalue found.

    Attributes:
        floor: It holds but for a chance of 1e-6. If Lanczos showed none, it is the whitening's own.
        solutions: B^-1 times the Gaussian probes; or None if Lanczos did not converge.
    """

    floor: float
    solutions: Tensor | None


def lower_edge(B: Whitening, random: np.random.Generator) -> Passes[Edge]:
    """Runs Lanczos until it shows a floor of B near the least eigenvalue that it has met."""
    batch = ProbeBatch(B, random_normals(B.size, _PROBES, random, B.system.device))
    energy = tails.least_energy(_PROBES, _RISK)
    target = min(math.sqrt(energy / B.size), 0.1)
    while True:
        run = yield from batch.until(target)
        least = float(run.rules.nodes.min())
        floor = run.rules.edges(energy, batch.overlaps())[0]
        has_converged = floor >= _CLOSE * least or run.residual < 1e-10
        if has_converged or run.rules.nodes.shape[1] >= MAX_STEPS:
            return Edge(floor or B.proven_floor() or 1e-300, run.solutions if has_converged else None)
        target = run.residual / 2

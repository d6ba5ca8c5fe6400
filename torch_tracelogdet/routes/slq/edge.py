"""A floor for B that a Ritz value which has not converged cannot fake.

A Gaussian probe has some energy along every eigenvector. While Lanczos has not met an eigenvalue, that energy stays in
the residual. So once the residual is smaller than the energy could well be, there is no eigenvalue far under those met.
"""

import math

import numpy as np

from ...common.randomness import random_normals
from ...linalg.inverse import Whitening
from . import tails
from .batch import MAX_STEPS, Batch, Passes

# With a vector to solve for, these fill two of the product's vectors.
_PROBES = 15
# Eight times the chance that the floor is too high.
_RISK = 8e-6
# It stops once the floor is this share of the least Ritz value, and looks each time the residual has halved.
_CLOSE = 0.7


def least_eigenvalue(B: Whitening, random: np.random.Generator) -> Passes[float]:
    """A floor that holds but for a chance of 1e-6; or if Lanczos shows none, the whitening's own."""
    batch = Batch(B, random_normals(B.size, _PROBES, random, B.system.device))
    energy = tails.least_energy(_PROBES, _RISK)
    target = min(math.sqrt(energy / B.size), 0.1)
    while True:
        run = yield from batch.until(target)
        least = float(run.rules.nodes.min())
        floor = run.rules.edges(energy, batch.overlaps())[0]
        if floor >= _CLOSE * least or run.residual < 1e-10 or run.rules.nodes.shape[1] >= MAX_STEPS:
            return floor or B.proven_floor() or 1e-300
        target = run.residual / 2

"""Takes the outlying eigenvalues of B out of the noise of the probes' gradient.

A weak, smooth term of a kernel escapes both the pivots and the neighbours, and leaves B a few large eigenvalues. Its
parameters act along just those, where a probe errs by (1 - c x)^2. The Lanczos vectors of the first batch span them, so
Rayleigh-Ritz finds them with no further pass, and their part of B^-1 - c I is then a control variate C. The probes with
even numbers find the C of those with odd numbers, and the reverse, so that the gradient stays unbiased.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.products import times_transpose

# Probes converge to the same outliers, so their vectors are far from independent. Directions under this are dropped.
_LEAST_INDEPENDENCE = 1e-9
# For each half. Each costs the backward pass as much as a probe.
_MOST_DEFLATED = 24
# The noise that is left is the mean over so many of the worst directions.
_WORST_DIRECTIONS = 3


class Krylov(NamedTuple):
    """Lanczos's vectors, and its numbers.

    Attributes:
        vectors: Of shape (n, probes) each. There is one more than there are steps.
        alphas, betas: Of shape (probes, steps).
    """

    vectors: list[Tensor]
    alphas: np.ndarray
    betas: np.ndarray


class ControlVariate(NamedTuple):
    """C = basis diag(gains) basis^T."""

    basis: Tensor
    gains: Tensor

    def times(self, vectors: Tensor) -> Tensor:
        return self.basis @ (self.gains[:, None] * (self.basis.T @ vectors))


class Deflated(NamedTuple):
    """The control variates that take B's outliers out of the gradient's noise.

    Attributes:
        variates: For the probes with even numbers, and for those with odd ones.
        noise: What a parameter meets that acts along the worst of the directions that are left.
    """

    variates: tuple[ControlVariate, ControlVariate]
    noise: float


def _image_coefficients(krylov: Krylov) -> Tensor:
    """Returns T, such that B V[:, :-probes] = V T, where V holds all the vectors, step by step."""
    probes = len(krylov.alphas)
    alphas = krylov.alphas.T.ravel()
    betas = krylov.betas.T.ravel()
    T = np.zeros((len(alphas) + probes, len(alphas)))
    places = np.arange(len(alphas))
    T[places, places] = alphas
    T[places + probes, places] = betas
    T[places[:-probes], places[probes:]] = betas[:-probes]
    return torch.from_numpy(T)


def _ritz_pairs(gram: Tensor, projected: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the Ritz values in the span of these columns of V, and their unit vectors' coefficients.

    The greatest come first.
    """
    sizes, directions = torch.linalg.eigh(gram[columns][:, columns])
    kept = sizes > _LEAST_INDEPENDENCE * sizes[-1]
    orthonormal = directions[:, kept] / sizes[kept].sqrt()
    values, vectors = torch.linalg.eigh(orthonormal.T @ projected[columns][:, columns] @ orthonormal)
    coefficients = gram.new_zeros(len(gram), len(values))
    coefficients[columns] = orthonormal @ vectors
    return values.flip(0), coefficients.flip(1)


def deflate(krylov: Krylov, share: float, harmless: float) -> Deflated:
    """Builds the control variates for c = `share`. An eigenvalue whose noise is under `harmless` is left in.

    The small matrices are torch's and not NumPy's, whose threads would go on spinning through the next pass.
    """
    V = torch.cat(krylov.vectors, 1)
    probes = len(krylov.alphas)
    whole_gram = times_transpose(V.T, V.T).cpu().double()
    gram = whole_gram[:-probes, :-probes]
    projected = whole_gram[:-probes] @ _image_coefficients(krylov)
    columns = torch.arange(len(gram), device="cpu")
    # All the probes together see further than either half, and so can judge what each half has missed.
    worst, directions = (x[..., : 2 * _MOST_DEFLATED] for x in _ritz_pairs(gram, projected, columns))
    variates = []
    noise = torch.zeros_like(worst)
    for parity in (1, 0):
        values, vectors = _ritz_pairs(gram, projected, columns[columns % probes % 2 == parity])
        count = min(int((share * values > 1 + harmless**0.5).sum()), _MOST_DEFLATED)
        vectors = vectors[:, :count]
        gains = 1 / values[:count] - share
        left = directions * (1 / worst - share) - vectors * gains @ (vectors.T @ gram @ directions)
        size = (left * (gram @ left)).sum(0)
        along = (directions * (gram @ left)).sum(0)
        noise += worst**2 * (size + along**2) / 4
        variates.append(ControlVariate(V[:, :-probes] @ vectors.to(V), gains.to(V)))
    return Deflated((variates[0], variates[1]), noise.sort().values[-_WORST_DIRECTIONS:].mean().item())

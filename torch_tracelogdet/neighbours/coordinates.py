"""Coordinates for any kernel's inputs, in which near rows are the strongly correlated ones."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..matrices.native import centre_of

_ANCHORS = 5
_RUNGS = 16
_POOL = 4096
# Minus the log of the correlation at which the columns are compared: about that of a typical neighbour.
_COMPARED_AT = 0.1


@torch.no_grad()
def probed_inverse_lengthscales(kernel: Callable[[Tensor, Tensor], Tensor], X: Tensor) -> Tensor:
    """Finds, for each column, about 1 over the step along it that loses a tenth of the correlation.

    It moves a few rows along one column at a time, and only to values that other rows have there. So the kernel meets
    no value that it cannot take, such as a task that does not exist.
    """
    flat = X.detach().reshape(len(X), -1)
    random = private_stream("coordinates")
    pool = flat[torch.from_numpy(random.permutation(len(X))[:_POOL]).to(X.device)]
    d = flat.shape[1]
    rungs = torch.from_numpy(np.geomspace(1, len(pool), _RUNGS).astype(int) - 1).to(X.device)
    inverse_lengthscales = []
    for anchor in pool[:_ANCHORS]:
        gaps, order = (pool.double() - anchor.double()).abs().sort(dim=0, stable=True)
        gaps = gaps[rungs]
        values = pool.gather(0, order[rungs])
        moved = torch.where(torch.eye(d, dtype=torch.bool, device=X.device)[:, None], values, anchor)
        correlations = []
        for part in moved.reshape(-1, *X.shape[1:]).split(256):
            points = torch.cat([anchor.view(1, *X.shape[1:]), part])
            # Two objects, of two lengths, so that no white term is added.
            K = kernel(points, torch.cat([points, points[:1]])).double()
            correlations.append(K[0, 1:-1] / (K[0, 0] * K.diagonal()[1:]).sqrt())
        lost = -torch.cat(correlations).nan_to_num(1.0).clamp(1e-3, 1).log().view(d, _RUNGS).T
        # A kernel may rise again further out, as a periodic one does.
        lost = lost.cummax(0).values
        best = (lost / _COMPARED_AT).log().abs().nan_to_num(posinf=1e300).argmin(0, keepdim=True)
        inverse_lengthscales.append((lost.gather(0, best).sqrt() / gaps.gather(0, best))[0].nan_to_num(0.0, 0.0))
    return centre_of(torch.stack(inverse_lengthscales))


def scaled(points: Tensor, origin: Tensor, inverse_lengthscales: Tensor) -> Tensor:
    """Returns the points' coordinates in float64, of shape (points, columns)."""
    return (
        (points.detach().double() - origin.detach()).reshape(len(points), len(inverse_lengthscales))
        * inverse_lengthscales
    ).nan_to_num()


def centre_and_spread(X: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the centre and the spread of each column, with wild values pulled in.

    Both have shape (..., 1, columns). A constant column has spread 0.
    """
    X = X.detach().double()
    median = X.sort(-2).values[..., X.shape[-2] // 2, None, :]
    typical = (X - median).abs().sort(-2).values[..., int(0.95 * (X.shape[-2] - 1)), None, :]
    reach = torch.where(typical > 0, 10 * typical, math.inf)
    deviations = (X - median).clamp(-reach, reach)
    return median + deviations.mean(-2, keepdim=True), deviations.std(-2, correction=0, keepdim=True)

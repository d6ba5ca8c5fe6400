"""Gershgorin's bounds on the eigenvalues of a sparse symmetric matrix.

For any positive v, the discs of diag(v)^-1 A diag(v) hold the eigenvalues too. A good v makes them nearly exact for
graph matrices and M-matrices, where v = 1 often proves nothing.
"""

from itertools import islice

import numpy as np
import scipy.sparse
import torch

from ..matrices.sparse import Csr, longest_row
from ..ops.rounding import gamma
from .conjugate_gradients import conjugate_gradients


def _inverse_iteration(diagonal: np.ndarray, rest: Csr, v: np.ndarray) -> np.ndarray:
    """Solves (diag(diagonal) - rest) x = v roughly, by conjugate gradients."""
    scales = torch.from_numpy(diagonal)[:, None]
    target = torch.from_numpy(v)[:, None]
    steps = conjugate_gradients(
        lambda x: scales * x - torch.from_numpy(rest @ x.numpy()), lambda r: r / scales, target, checked=False
    )
    x = torch.zeros_like(target)
    for step in islice(steps, 150):
        x = step.solution if step.is_sound else x
        if not step.is_sound or (step.residual.abs() <= 0.02 * target).all():
            break
    return x[:, 0].numpy()


def eigenvalue_range(A: Csr) -> tuple[float, float]:
    """Returns a floor, which may be negative, and a ceiling. Rounding is allowed for."""
    diagonal = A.diagonal()
    rest = abs(Csr(A - scipy.sparse.diags_array(diagonal)))
    share = gamma(longest_row(A) + 6)

    def ends(v: np.ndarray) -> tuple[float, float]:
        radii = rest @ v / v
        slack = share * (np.abs(diagonal) + radii)
        return float((diagonal - radii - slack).min()), float((diagonal + radii + slack).max())

    v = np.ones(len(diagonal))
    floor, ceiling = ends(v)
    radii = rest @ v
    # No v can do better than the mean row does, so where the plain discs are near that, they are kept.
    if not rest.nnz or floor > (diagonal - radii).mean() - 0.02 * radii.mean():
        return floor, ceiling
    for _ in range(30):
        v = (diagonal - diagonal.min() + radii.mean() / 2) * v + rest @ v
        v = np.maximum(v / v.max(), 1e-100)
        low, high = ends(v)
        floor = max(floor, low)
        ceiling = min(ceiling, high)
    if not diagonal.min() > 0:
        return floor, ceiling
    v = np.ones(len(diagonal))
    for _ in range(3):
        v = _inverse_iteration(diagonal, rest, v)
        if not v.min() > 0:
            break
        v /= v.max()
        low, high = ends(v)
        floor = max(floor, low)
        ceiling = min(ceiling, high)
    return floor, ceiling

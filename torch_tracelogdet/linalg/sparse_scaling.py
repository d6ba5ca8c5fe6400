"""Scales a sparse matrix, and finds the floor and ceiling that can be relied on."""

import math

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..errors import floor_error
from ..matrices.floors import is_violated
from ..matrices.scaled import Scaled
from ..matrices.sensitivity import Explicit, Sensitivity
from ..matrices.sparse import Csr, SparseMatrix, absolute_row_sums
from .discs import eigenvalue_range
from .lanczos import extreme_eigenvalues, start_vector
from .sparse_ldl import is_above

_MAX_LANCZOS_STEPS = 3000


class Scaling:
    """A scaling of the matrix, with the edges that the discs and the promise give it."""

    def __init__(self, matrix: SparseMatrix, weights: np.ndarray, promise: np.ndarray) -> None:
        scale = scipy.sparse.diags_array(weights)
        lower = scipy.sparse.tril(scale @ matrix.csr @ scale)
        uniform = weights.min() == weights.max()
        self.A = Csr(matrix.csr * weights[0] * weights[0] if uniform else lower + scipy.sparse.tril(lower, -1).T)
        self.system = Scaled(
            matrix, torch.from_numpy(weights).to(matrix.device), float(absolute_row_sums(self.A).max())
        )
        self.disc_floor, self.ceiling = eigenvalue_range(self.A)
        self.unit = float((promise * weights * weights).min())  # the promised floor, as it was given
        slack = 8 * matrix.roundoff * float(self.system.norm) + matrix.asymmetry * float(weights.max()) ** 2
        promised = self.unit - slack - self.system.error if slack < self.unit / 2 else -math.inf
        self.floor = max(self.disc_floor, promised)

    def test_floor(self, floor: float) -> None:
        """Proves a promise that the discs do not, where that is cheap. Otherwise, searches under it by Lanczos."""
        if self.floor <= max(self.disc_floor, 0):
            return
        proven = is_above(self.A, self.floor * (1 - 1e-6))
        if proven:
            self.floor = max(self.disc_floor, self.floor * (1 - 2e-6))
            return
        # Enough to find an eigenvalue a twentieth under the floor, from almost any start (Kaniel and Paige).
        steps = math.sqrt(20 * self.ceiling / self.floor) * math.log(1e6 * self.system.n) / 4
        start = start_vector(self.system.n, torch.device("cpu"))
        taken = int(min(steps + 8, _MAX_LANCZOS_STEPS))
        eigenvalue = extreme_eigenvalues(lambda x: torch.from_numpy(self.A @ x.numpy()), start, taken)[0]
        self.require_floor(eigenvalue, floor)
        if proven is False or steps > _MAX_LANCZOS_STEPS:
            self.floor = self.disc_floor

    def require_floor(self, eigenvalue: float, floor: float) -> None:
        """Raises if an eigenvalue of the scaled matrix contradicts the promise. Otherwise stops relying on it."""
        if floor and is_violated(self.unit, eigenvalue, self.system.matrix.roundoff, float(self.system.norm), 0.0):
            raise floor_error(floor, eigenvalue * floor / self.unit, ())
        if eigenvalue < self.floor:
            self.floor = self.disc_floor


def scalings_of(matrix: SparseMatrix, floor: Tensor | None) -> tuple[Scaling, Scaling]:
    """Returns the better conditioned of no scaling and a unit diagonal; and the latter."""
    least = 0.0 if floor is None else floor.min().item()
    n = matrix.n
    diagonal = matrix.csr.diagonal()
    promise = np.zeros(n) if floor is None else floor.cpu().numpy()
    scaled = jacobi = Scaling(matrix, diagonal**-0.5, promise)
    if diagonal.min() < diagonal.max():
        plain = Scaling(matrix, np.full(n, diagonal.max() ** -0.5), promise)
        plain.require_floor(float(diagonal.min() / diagonal.max()), least)
        scaled = plain if plain.floor / plain.ceiling > max(jacobi.floor / jacobi.ceiling, 0) else jacobi
    scaled.require_floor(float(scaled.A.diagonal().min()), least)
    return scaled, jacobi


def on_stored_entries(system: Scaled, entries: np.ndarray) -> Sensitivity:
    """Returns the gradient, from the scaled system's inverse at the stored entries."""
    matrix = system.matrix
    weights = system.weights.cpu().numpy()
    assert isinstance(matrix, SparseMatrix)
    unscaled = entries * weights[matrix.rows] * weights[matrix.columns]
    return Sensitivity(Explicit(torch.from_numpy(unscaled).to(system.device)))

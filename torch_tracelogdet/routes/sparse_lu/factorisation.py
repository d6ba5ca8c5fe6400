"""SciPy's sparse LU as a certified factorisation, and the inverse's entries on the matrix's pattern."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import spilu
from torch import Tensor

from ...common.randomness import private_stream
from ...linalg.certificate import Certificate, NotDefinite
from ...linalg.inverse import Inverse
from ...linalg.sparse_ldl import SYMMETRIC_LU, Ldl
from ...linalg.sparse_scaling import on_stored_entries
from ...matrices.scaled import Scaled
from ...matrices.sensitivity import Sensitivity
from ...matrices.sparse import Csr, SparseMatrix
from ...ops.rounding import gamma

# Two factorisations, and the copies of L and U that the certificate reads.
_BYTES_PER_ENTRY = 120


def _structures(pattern: Csr, position: np.ndarray) -> Iterator[np.ndarray]:
    """Yields, for each column of the Cholesky factor, its rows below the diagonal.

    Row i is eliminated at `position[i]`.
    """
    order = np.argsort(position)
    upper = Csr(scipy.sparse.triu(pattern[order][:, order], 1))
    waiting: dict[int, list[np.ndarray]] = {}
    for j in range(len(order)):
        rows = np.unique(np.concatenate([upper.indices[upper.indptr[j] : upper.indptr[j + 1]], *waiting.pop(j, [])]))
        if len(rows) > 1:
            waiting.setdefault(int(rows[0]), []).append(rows[1:])
        yield rows


def fits(A: Csr, budget: float) -> bool:
    """Says whether the factor fits the budget, found without forming it."""
    n = A.shape[0]
    # SuperLU counts entries in 32 bits.
    limit = min(budget / _BYTES_PER_ENTRY, 2**29) - n
    if n * n / 2 <= limit:
        return True
    # An incomplete factorisation that drops everything is the only way to ask SciPy for its ordering.
    shape = Csr((np.ones(A.nnz), A.indices, A.indptr), shape=A.shape) + 2.0 * n * scipy.sparse.eye_array(n)
    try:
        position = spilu(shape.tocsc(), drop_tol=1.0, fill_factor=1, **SYMMETRIC_LU).perm_c
    except (RuntimeError, MemoryError, SystemError):
        return False
    total = 0
    return all((total := total + len(rows)) <= limit for rows in _structures(A, position))


class SparseFactorisation(Inverse):
    def __init__(self, system: Scaled, ldl: Ldl) -> None:
        self.system = system
        self._ldl = ldl

    def apply(self, vectors: Tensor) -> Tensor:
        return torch.from_numpy(self._ldl.lu.solve(vectors.cpu().numpy())).to(vectors.device)

    def sensitivity(self) -> Sensitivity:
        """Finds the inverse's entries by the recurrence of Takahashi, Fagan and Chin (1973), from the last column back.

        A column needs only part of its parent's front.
        """
        matrix = self.system.matrix
        lu = self._ldl.lu
        assert isinstance(matrix, SparseMatrix)
        structures = list(_structures(matrix.pattern(), lu.perm_c))
        L = lu.L
        children = np.bincount([rows[0] for rows in structures if len(rows)], minlength=matrix.n)
        fronts: dict[int, np.ndarray] = {}
        columns = [np.empty(0)] * matrix.n
        scattered = np.zeros(matrix.n)
        for j in reversed(range(matrix.n)):
            rows = structures[j]
            front = np.empty((len(structures[j]) + 1,) * 2)
            front[0, 0] = 1 / self._ldl.pivots[j]
            if len(rows):
                parent = int(rows[0])
                stored = slice(L.indptr[j], L.indptr[j + 1])
                at = np.append(0, 1 + np.searchsorted(structures[parent], rows[1:]))
                front[1:, 1:] = fronts[parent] if len(at) == len(fronts[parent]) else fronts[parent][np.ix_(at, at)]
                scattered[rows] = 0
                scattered[L.indices[stored]] = L.data[stored]
                front[0, 1:] = front[1:, 0] = -np.einsum("ij,j->i", front[1:, 1:], scattered[rows])
                front[0, 0] -= (front[0, 1:] * scattered[rows]).sum()
                children[parent] -= 1
                if not children[parent]:
                    del fronts[parent]
            if children[j]:
                fronts[j] = front
            columns[j] = front[0].copy()
        indices = np.concatenate([np.append(j, rows) for j, rows in enumerate(structures)])
        upper = Csr((np.concatenate(columns), indices, np.cumsum([0, *map(len, columns)])), shape=L.shape)
        a = lu.perm_c[matrix.rows]
        b = lu.perm_c[matrix.columns]
        return on_stored_entries(self.system, upper[np.minimum(a, b), np.maximum(a, b)])


def factorise(system: Scaled, A: Csr, floor: float, tol: float) -> tuple[Certificate, float]:
    """Returns the solution for the scaled matrix A, and an eigenvalue that its least is at most.

    `floor` may be negative.
    """
    n = A.shape[0]
    identity = scipy.sparse.eye_array(A.shape[0], format="csr")
    ldl = Ldl(A)
    if not ldl.definite:
        cured = Ldl(Csr(A + 64 * system.matrix.roundoff * float(system.norm) * identity)).definite
        raise NotDefinite(None if cured else "its factorisation has a pivot that is not positive")
    backward = ldl.backward + system.error
    vector = private_stream("inverse iteration").standard_normal(n)
    for _ in range(8):
        vector = ldl.lu.solve(vector / np.abs(vector).max())
    least = float((vector * (A @ vector)).sum() / (vector * vector).sum())
    # A factorisation that succeeds after a shift proves a floor.
    for shift in (least / 2, least / 32):
        if floor < 100 * backward / tol and shift > floor and (shifted := Ldl(Csr(A - shift * identity))).definite:
            floor = max(floor, shift - shifted.backward - 2 * system.error)
            break
    if not floor > 2 * backward:
        raise NotDefinite
    logs = np.log(ldl.pivots)
    value = math.fsum(logs)
    error = n * backward / (floor - backward) + gamma(8) * float(np.abs(logs).sum())
    inverse = SparseFactorisation(system, ldl)
    certificate = Certificate(value, value - error, value + error, "cholesky", floor=floor, inverse=inverse)
    return certificate.shifted(*system.offset), least

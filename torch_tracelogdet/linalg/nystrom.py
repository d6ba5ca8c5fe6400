"""P = I + L L^T: its log det and its inverse. With C C^T = I + L^T L and Q = L C^-T, the inverse is I - Q Q^T.

This is the pivoted Cholesky preconditioner of Gardner, Pleiss, Bindel, Weinberger and Wilson (2018).
"""

import torch
from torch import Tensor

from ..ops.products import times_transpose, update
from ..ops.rounding import F64, gamma, norm
from . import nystrom_bounds as bounds
from .pivoted_cholesky import PivotedCholesky

# Up to this relative error, the factors of ops/margins.py cover the terms that the bounds leave out.
_MOST_ERROR = 0.01
# Our product packs its operands. On Zen 5 it took 0.4 of torch's time for 15 vectors, and twice its time for one.
_LEAST_PACKED = 8


def gram_factor(pivots: PivotedCholesky) -> Tensor:
    gram = pivots.gram()
    return torch.linalg.cholesky_ex(gram + torch.eye(len(gram), dtype=F64, device=gram.device))[0]


class NystromPreconditioner:
    """The inverse of P, by its basis Q.

    Attributes:
        gram: L^T L, on the CPU.
        gram_error: |C C^T - I - L^T L|. Nothing here is valid unless `usable`.
        inverse_error: Of I - Q Q^T, against P^-1.
    """

    def __init__(self, pivots: PivotedCholesky) -> None:
        L = pivots.factor
        self.rank = pivots.rank
        self.triangle = gram_factor(pivots)
        self.basis = torch.linalg.solve_triangular(self.triangle, L.T, upper=False).T
        # One copy brings all that the bounds need.
        rows = torch.linalg.vector_norm(self.basis, dim=0)
        self.gram, triangle, (rows,) = (
            torch.cat([pivots.gram(), self.triangle, rows[None]]).cpu().split([self.rank, self.rank, 1])
        )
        self.factor_mass = self.gram.trace().item() * (1 + 1e-9)  # |L|^2
        self.gram_error = bounds.gram_error(len(L), self.rank, self.factor_mass, L.device)
        logs = 2 * triangle.diagonal().log()
        self.logdet = logs.sum().item()
        self.basis_norm = norm(rows[None]) * (1 + gamma(2 * len(L) + 8))
        self.logdet_error = bounds.logdet_error(self.rank, self.gram_error, logs.abs().sum().item())
        self.inverse_error = bounds.inverse_error(self.rank, self.gram_error, self.basis_norm, norm(triangle))
        self.usable = max(self.gram_error, self.inverse_error) < _MOST_ERROR and bool(logs.isfinite().all())
        self.slack = bounds.energy_error(len(L), self.rank, self.inverse_error, self.basis_norm)

    def apply(self, vectors: Tensor) -> Tensor:
        if vectors.shape[1] < _LEAST_PACKED:
            return torch.addmm(vectors, self.basis, self.basis.T @ vectors, alpha=-1)
        coordinates = times_transpose(vectors.T, self.basis.T)
        return update(vectors.clone(memory_format=torch.contiguous_format), self.basis, coordinates, -1)

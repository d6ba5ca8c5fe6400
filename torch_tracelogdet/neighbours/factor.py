"""Pivots and a sparse inverse factor: A is about L L^T + (U U^T)^-1, with the second term off the pivots.

That is the approximation of Vecchia (1988), with rows grouped as by Guinness (2018), and with the pivots as everyone's
neighbours (see Kaminetz and Webber, arXiv 2603.05709).
Whatever the neighbours are, log det A = 2 sum(log L_ii) - 2 sum(log U_jj) + log det B, for B = U^T (A - L L^T) U.
L and U are held in A's own units.
"""

import math
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.certificate import Certificate, FloorSuspect
from ..linalg.inverse import Whitening
from ..linalg.pivoted_cholesky import PivotedCholesky
from ..matrices.floors import rounding_margin
from ..matrices.sensitivity import Explicit, Patches, Sensitivity
from ..ops.block_factor import BlockFactor
from ..ops.margins import ONE_TERM
from ..ops.products import allocate, inner_products, times_transpose, update
from ..ops.rounding import F64, gamma, update_error
from . import factor_bounds as bounds
from .cells import Layout
from .search import empty_factor

# Sums over all the rows are taken this many at a time, so that their rounding hardly grows with n.
_ROWS = 4096


def low_rank_of(pivots: PivotedCholesky) -> Tensor:
    """Returns L in A's own units, by rows."""
    out = allocate(pivots.system.n, pivots.rank, dtype=F64, device=pivots.system.device)
    return torch.div(pivots.factor, pivots.system.weights[:, None], out=out)


def conditioned(pivots: PivotedCholesky, L: Tensor, U: BlockFactor) -> BlockFactor:
    """Fills the weights by the small solves."""
    matrix = pivots.system.tiled
    width = U.index.shape[1]
    pieces = U.pieces(4 * width) if matrix.streamed else [(None, U)]
    for _, part in pieces:
        if not part.condition(matrix.blocks(part.index, part.spans) if matrix.streamed else matrix.dense(), L):
            raise FloorSuspect
    return U


class VecchiaFactor(Whitening):
    """F, whose columns are those of U with the pivots' rows added, and those of the pivots' own inverse factor."""

    rough_solves = has_gram = True
    explicit: Tensor | None = None  # the dense gradient, once a pass has formed it

    def __init__(self, pivots: PivotedCholesky, layout: Layout, ranked: Tensor, neighbours: int) -> None:
        system = pivots.system
        self.layout = layout
        self.size = layout.size
        self.system = system
        self.pivots = pivots.indices
        self.L = low_rank_of(pivots)
        self.rank = pivots.rank
        self._triangle = self.L[self.pivots]
        self._remaining = ONE_TERM * pivots.traces[-1][1]
        self.U = U = conditioned(pivots, self.L, empty_factor(layout, range(len(ranked)), ranked, neighbours))
        self._trace = pivots.traces[0][1]
        moved = bounds.elimination_error(self.rank, self._trace)
        self.floor = 1 - rounding_margin(system) - moved
        # These are variances given other rows, and none can lie under the floor.
        variances = (system.weights[U.order] / U.diagonal()).square()
        logs = 2 * torch.cat([self._triangle.diagonal().log(), -U.diagonal().log()])
        numbers = torch.stack([variances.min(), variances.log().mean(), logs.sum(), logs.abs().sum()])
        least, self._mean_log, total, mass = numbers.tolist()
        if not (self.floor > 0.25 and least > self.floor):
            raise FloorSuspect
        self.signal = self._mean_log - math.log(least)
        self.known = total, bounds.logdet_error(self.rank, moved, self.floor + moved) + gamma(system.n + 8) * mass
        self._measure()
        self.excess = 0.0, self.entries_error
        system.matrix.team.require_same(len(U), self.known[0])

    def _measure(self) -> None:
        """Measures the sizes of U that the bounds need."""
        w = self.system.weights
        U = self.U
        n = self.system.n
        roots = self.system.tiled.diagonal().sqrt()
        rows = w.new_zeros(n, 1)
        self.reaches = w.new_empty(self.size)
        columns = torch.empty_like(self.reaches)
        mass = w.new_zeros(())
        for own, part in U.pieces(256):
            size = part.magnitudes()
            self.reaches[own], columns[own] = size.gather(torch.stack([roots, 1 / w], 1)).T
            size.scatter(columns[own, None], rows)
            mass += (size.weights / w[part.index, None]).square().sum()
        # The greatest row sum of |U| |U|^T bounds the square of the 2-norm of |U|.
        self._stretch = math.sqrt((rows[:, 0] / w).max().item())
        self._mass = mass.item()
        self._depth = int(torch.bincount(U.index.flatten()).max()) + 2 * U.index.shape[1]
        self.entries_error = bounds.entries_error(U.index.shape[1], self.rank, self.reaches.square().sum().item())

    @property
    def bytes(self) -> float:
        return 8 * (self.L.numel() + self.U.weights.numel() + self.U.index.numel())

    def spread(self, vectors: Tensor) -> Tensor:
        return self.U.scatter(vectors, vectors.new_zeros(self.system.n, vectors.shape[1]))

    def _along_pivots(self, vectors: Tensor) -> Tensor:
        """Returns (L^T vectors)^T."""
        return inner_products(vectors, self.L, _ROWS)

    def collect(self, spread: Tensor, images: Tensor) -> Tensor:
        return self.U.gather(update(images.contiguous(), self.L, self._along_pivots(spread), -1))

    def _with_pivots(self, vectors: Tensor, known: Tensor | float = 0.0) -> Tensor:
        right = known - self._along_pivots(vectors).T
        return vectors.index_copy_(0, self.pivots, torch.linalg.solve_triangular(self._triangle.T, right, upper=True))

    def lift(self, vectors: Tensor) -> Tensor:
        return self._with_pivots(self.spread(vectors))

    def _eliminated(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Returns k and s, where vectors of the system are L k + s in A's units, and s is about zero at the pivots."""
        rest = (vectors / self.system.weights[:, None]).contiguous()
        known = torch.linalg.solve_triangular(self._triangle, rest[self.pivots], upper=False)
        return known, update(rest, self.L, known.T, -1)

    def apply(self, vectors: Tensor) -> Tensor:
        known, rest = self._eliminated(vectors)
        return self._with_pivots(self.spread(self.U.gather(rest)), known).div_(self.system.weights[:, None])

    def energy_bound(self, residual: Tensor, floor: float) -> Tensor:
        known, rest = self._eliminated(residual)
        parts = residual, known, self.U.gather(rest), (rest * self.system.weights[:, None])[self.pivots]
        norms = bounds.ResidualNorms(*(torch.linalg.vector_norm(part, dim=0, keepdim=True) for part in parts))
        errors = update_error(self.rank, F64, residual.device) + gamma(4), gamma(self._depth) * self._stretch
        return bounds.energy(norms, *errors, self.rank, self._trace, self.floor, floor)

    def product_error(self, spread_norm: float, size: float) -> float:
        system = self.system
        of_matrix = gamma(system.matrix.matmul_roundings() + 8) * float(system.norm)
        # The second product is added to A's image, and the trace bounds both.
        of_pivots = update_error(min(system.n, _ROWS), F64, system.device) + gamma(system.n / _ROWS + 1)
        of_pivots = (of_pivots + 2 * update_error(self.rank, F64, system.device)) * self._trace
        if not self.rank:
            of_pivots = 0.0
        of_factor = bounds.factor_error(self._depth, self._stretch, self._remaining, self.size + self.entries_error)
        return bounds.product_error(self._stretch, spread_norm, of_factor, of_matrix, of_pivots)

    @property
    def error_gain(self) -> float:
        """The rough rate at which `product_error` grows with the matrix's own error, as a share of its norm."""
        typical_spread = math.sqrt(self._mass / self.size)
        return self._stretch * typical_spread * float(self.system.norm)

    @cached_property
    def _floor_of_whitened(self) -> float:
        mass = self.U.inverse_mass(self.system.weights)
        return bounds.floor_of_whitened(self.floor, mass, self.U.index.shape[1], self._mass)

    def proven_floor(self) -> float:
        return self._floor_of_whitened

    def test_floor(self, ritz_value: float) -> None:
        if not ritz_value > 0:
            raise FloorSuspect

    def without_a_pass(self) -> Certificate:
        """Returns the interval that needs none: B's trace gives the upper end, and the floor of C the lower."""
        lower = self.size * (math.log(self.floor / ONE_TERM) - self._mean_log)
        whitened = Certificate(
            0.0, lower, self.entries_error, rank=self.rank, neighbours=self.U.neighbours, floor=self.floor
        )
        return whitened.shifted(*self.known)

    def _border(self, times_core: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Returns what the pivots add to a gradient S by C: their rows off their own columns, and their own block."""
        inverse = torch.linalg.solve_triangular(
            self._triangle, torch.eye(self.rank, dtype=F64, device=self.L.device), upper=False
        )
        H = times_transpose(self.L, inverse.T).index_fill_(0, self.pivots, 0)
        SH = times_core(H)
        return -SH.T, inverse.T @ inverse + times_transpose(H.T, SH.T)

    def gram(self, gain: float) -> Patches:
        border, corner = self._border(lambda H: self.spread(self.U.gather(H)).mul_(gain))
        return Patches(self.U, gain, self.pivots, border.index_copy_(1, self.pivots, corner / 2))

    def bordered(self, S: Tensor) -> Tensor:
        """Returns the gradient by A, in place of a dense one by C."""
        border, corner = self._border(lambda H: times_transpose(S, H.T, S.dtype).double())
        border = border.index_copy_(1, self.pivots, (corner + corner.T) / 2).to(S.dtype)
        return S.index_copy_(0, self.pivots, border).index_copy_(1, self.pivots, border.T)

    def sensitivity(self) -> Sensitivity:
        assert self.explicit is not None
        return Sensitivity(Explicit(self.explicit))

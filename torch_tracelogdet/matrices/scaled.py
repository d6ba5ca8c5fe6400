"""A matrix with its rows and columns scaled, which is how the routes see it."""

from functools import cached_property

import torch
from torch import Tensor

from ..ops.products import residual
from ..ops.rounding import gamma
from .base import Index, Matrix, TiledMatrix


class Scaled:
    """W A W for a positive diagonal W. Its log det is that of A, less `offset`.

    Attributes:
        norm: As `Matrix.norm`. The entries are rounded as they are scaled, by `error` in all.
    """

    def __init__(self, matrix: Matrix, weights: Tensor, norm: float | Tensor) -> None:
        """Takes the weights on the CPU, where the planning is done, or on the matrix's device."""
        self.matrix = matrix
        self._given = weights
        self.norm = norm
        self.n = matrix.n
        self.device = matrix.device

    @cached_property
    def host_weights(self) -> Tensor:
        return self._given.cpu()

    @cached_property
    def weights(self) -> Tensor:
        if self._given.device != self.device and self._common:
            return torch.full((self.n,), self._common, dtype=torch.float64, device=self.device)
        return self._given.to(self.device)

    @cached_property
    def _common(self) -> float | None:
        first = self.host_weights[0].item()
        return first if 1e-50 < first < 1e50 and bool((self.host_weights == first).all()) else None

    @property
    def offset(self) -> tuple[float, float]:
        """The offset, and a bound on its error."""
        logs = self.host_weights.log()
        return -2 * logs.sum().item(), 2 * gamma(self.n + 8) * logs.abs().sum().item()

    @property
    def error(self) -> float:
        return gamma(6) * float(self.norm)

    @property
    def fits_float32(self) -> bool:
        """Whether pieces of the gradient, in A's own units, stay well inside float32's range."""
        return bool(((self.host_weights > 1e-10) & (self.host_weights < 1e10)).all())

    def weigh(self, block: Tensor, rows: Index, columns: Index, factor: float = 1.0) -> Tensor:
        """Scales a block of the matrix, in place."""
        if self._common:
            return block.mul_(self._common**2 * factor)
        return block.mul_(self.weights[rows, None] * factor).mul_(self.weights[columns])

    def residual(
        self, out: Tensor, rows: slice, columns: slice, block: Tensor, head: Tensor, gain: float | None = None
    ) -> Tensor:
        """Writes a tile of W A W - I - head head^T, given that tile of A. With a `gain`, it is that times W ... W.

        In float64 the gain comes last, so that the tile is rounded alike with and without one. Otherwise the rounding,
        of A's own size, would not cancel between the forward and backward passes.
        """
        factors = (head[rows], head[columns])
        lower = rows == columns
        outer = gain * self._common**2 if gain and self._common and out.dtype != torch.float64 else None
        if self._common:
            residual(out, block, (outer or 1.0) * self._common**2, *factors, -(outer or 1.0), lower=lower)
        else:
            scaled = self.weigh(block.to(torch.float64, copy=True), rows, columns)
            residual(out, scaled, 1.0, *factors, -1.0, lower=lower)
        if lower:
            out.diagonal().sub_(outer or 1.0)
        return out if gain is None or outer else self.weigh(out, rows, columns, gain)

    def matmul(self, vectors: Tensor) -> Tensor:
        return self.matrix.matmul(vectors * self.weights[..., None]).mul_(self.weights[..., None])

    def rough_matmul(self, vectors: Tensor) -> Tensor:
        return self.matrix.rough_matmul(vectors * self.weights[..., None]).mul_(self.weights[..., None])

    @property
    def tiled(self) -> TiledMatrix:
        assert isinstance(self.matrix, TiledMatrix)
        return self.matrix

    def diagonal(self) -> Tensor:
        """Returns the diagonal, on the CPU."""
        return self.tiled.host_diagonal * self.host_weights * self.host_weights

    def block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.weigh(self.tiled.block(rows, columns).to(torch.float64, copy=True), rows, columns)

    def rows(self, index: Tensor) -> Tensor:
        rows = self.tiled.rows(index).to(torch.float64, memory_format=torch.contiguous_format, copy=True)
        return self.weigh(rows, index, slice(None))

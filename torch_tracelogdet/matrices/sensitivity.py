"""A symmetric matrix G, in pieces, such that a result changes by tr(G dA). It is in A's own units."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from ..ops.block_factor import BlockFactor
from ..ops.products import mirror, update, update_symmetric


class ResidualSource(Protocol):
    """A scaled matrix, as far as a gradient needs it."""

    def residual(
        self, out: Tensor, rows: slice, columns: slice, block: Tensor, head: Tensor, gain: float | None = None
    ) -> Tensor: ...


@dataclass(frozen=True)
class Explicit:
    """gain * entries. They are dense, or are a sparse matrix's stored entries."""

    entries: Tensor
    gain: Tensor | float = 1.0

    def times(self, weight: Tensor) -> "Explicit":
        return Explicit(self.entries, self.gain * weight)


@dataclass(frozen=True)
class Residual:
    """slope * W (W A W - I - head head^T) W, where W holds the weights of `system`.

    Attributes:
        hollow: Whether its diagonal is left out, for another piece to hold in float64.
    """

    system: ResidualSource
    head: Tensor
    slope: float
    hollow: bool

    def times(self, weight: Tensor) -> "Residual":
        return replace(self, slope=self.slope * weight.item())


@dataclass(frozen=True)
class Patches:
    """gain * factor factor^T, plus `border` in the rows `pivots`, plus its transpose. No tile holds these."""

    factor: BlockFactor
    gain: float
    pivots: Tensor
    border: Tensor

    def times(self, weight: Tensor) -> "Patches":
        return replace(self, gain=self.gain * weight.item(), border=self.border * weight)

    def add_to(self, out: Tensor) -> None:
        """Adds to the lower triangle of the whole of G."""
        self.factor.add_gram(out, self.gain)
        out.index_add_(0, self.pivots, self.border.to(out.dtype)).index_add_(
            1, self.pivots, self.border.T.to(out.dtype)
        )


@dataclass(frozen=True)
class LowRank:
    """left right^T + right left^T + diag(diagonal).

    Attributes:
        late: How many of the last columns are far larger than the rest. In float32 they are added apart, and last.
            Otherwise they swallow many small terms of one sign, and that error does not average out.
    """

    left: Tensor
    right: Tensor
    diagonal: Tensor | None = None
    late: int = 0

    def times(self, weight: Tensor) -> "LowRank":
        diagonal = None if self.diagonal is None else self.diagonal * weight
        return replace(self, right=self.right * weight, diagonal=diagonal)

    def add_to(self, out: Tensor, rows: slice, columns: slice) -> None:
        """Adds a tile of its lower triangle. One on the diagonal is then mirrored."""
        lower = rows == columns
        apart = self.late and out.dtype != torch.float64
        parts = [slice(-self.late), slice(-self.late, None)] if apart else [slice(None)]
        for part in parts:
            left = self.left[:, part]
            right = self.right[:, part]
            operands = torch.cat([left[rows], right[rows]], 1), torch.cat([right[columns], left[columns]], 1)
            if lower:
                update_symmetric(out, *operands, measured=False)
            else:
                update(out, *operands)
        if lower and self.diagonal is not None:
            out.diagonal().add_(self.diagonal[rows])


@dataclass(frozen=True)
class Sensitivity:
    """G = base + low_rank.

    Along A's leading eigenvectors the pieces all but cancel. Roundings that differ by entry average out there, but one
    that a whole piece shares is multiplied by tr A. So no constant is rounded to float32 for one piece alone.

    Attributes:
        dtype: That the pieces may be added in.
        disposable: Whether explicit entries may be overwritten.
    """

    base: Explicit | Residual | Patches | None = None
    low_rank: LowRank | None = None
    dtype: torch.dtype = torch.float64
    disposable: bool = False

    def times(self, weight: Tensor) -> "Sensitivity":
        weight = weight.to(self.dtype)
        base = self.base and self.base.times(weight)
        low_rank = self.low_rank and self.low_rank.times(weight)
        return replace(self, base=base, low_rank=low_rank)

    def plus(self, left: Tensor, right: Tensor) -> "Sensitivity":
        """Adds left right^T + right left^T."""
        if not (old := self.low_rank):
            return replace(self, low_rank=LowRank(left, right))
        count = left.shape[-1]
        left = torch.cat([old.left.to(self.dtype), left.to(self.dtype)], -1)
        right = torch.cat([old.right.to(self.dtype), right.to(self.dtype)], -1)
        return replace(self, low_rank=LowRank(left, right, old.diagonal, count))

    def fill(self, out: Tensor, rows: slice, columns: slice, block: Tensor) -> Tensor:
        """Writes a tile of the lower triangle of G, less any patches. `block` is that tile of A."""
        base = self.base
        if isinstance(base, Residual) and base.slope:
            base.system.residual(out, rows, columns, block, base.head, base.slope)
            if base.hollow and rows == columns:
                out.diagonal().zero_()
        else:
            out.zero_()
        if self.low_rank:
            self.low_rank.add_to(out, rows, columns)
        elif rows == columns:
            mirror(out)
        return out.add_(base.entries[rows, columns] * base.gain) if isinstance(base, Explicit) else out

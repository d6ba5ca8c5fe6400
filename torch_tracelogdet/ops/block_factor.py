"""A sparse triangular matrix whose columns come in blocks that share their rows, natively or by torch.

`BlockFactor` in csrc/common/block_factor.h has the same layout.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from . import fallback
from .backends import is_native, overload, run_native
from .cholesky import checked_cholesky
from .products import allocate
from .rounding import has_cpu_kernels, has_gpu_kernels

MEMBERS = 48
# The entries that torch's path gathers at a time.
_GATHERED = 2**23


@dataclass(frozen=True)
class BlockFactor:
    """U. A block's last `MEMBERS` slots are for its columns' own rows, and those before for their neighbours.

    Attributes:
        index: Of shape (blocks, width): each slot's row. A slot that is not used repeats the block's first member.
        weights: Of shape (blocks, width, MEMBERS), and zero where not used.
        spans: Of shape (blocks, 2), on the CPU: the slots in use.
    """

    index: Tensor
    weights: Tensor
    spans: Tensor

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, blocks: slice | list[int]) -> "BlockFactor":
        part = BlockFactor(self.index[blocks], self.weights[blocks], self.spans[blocks])
        if isinstance(blocks, slice) and not self.index.is_cpu:  # This saves copies to the device for each part.
            first, end, _ = blocks.indices(len(self))
            vars(part)["_columns"] = self._columns[self.starts[first] : self.starts[end]] - first * MEMBERS
            vars(part)["_spans"] = self._spans[blocks]
        return part

    @cached_property
    def _spans(self) -> Tensor:
        """The spans, on the factor's device."""
        return self.spans.to(self.index.device)

    def _plan(self, rows: int | None) -> Tensor | None:
        """Returns what `factor_of` in csrc/cuda/ops.cpp takes: for a gather, or else for a factor of so many rows."""
        plans = vars(self).setdefault("_plans", {})
        if not self.index.is_cpu and rows not in plans:
            sizes = self._spans[:, 1] - self.neighbours
            parts = [sizes.cumsum(0) - sizes]
            if rows is not None:
                ordered, slots = self.index.flatten().sort(stable=True)
                parts += [slots, torch.searchsorted(ordered, torch.arange(rows + 1, device=slots.device))]
            plans[rows] = torch.cat(parts)
        return plans.get(rows)

    def _like(self, **changes: Tensor) -> "BlockFactor":
        other = replace(self, **changes)
        vars(other).update({name: vars(self)[name] for name in ("_spans", "_columns") if name in vars(self)})
        return other

    @property
    def neighbours(self) -> int:
        return self.index.shape[1] - MEMBERS

    @cached_property
    def starts(self) -> list[int]:
        """The first column of each block, and then the number of columns."""
        return [0, *(self.spans[:, 1] - self.neighbours).cumsum(0).tolist()]

    @cached_property
    def _columns(self) -> Tensor:
        """The place of each column among the blocks' `MEMBERS` slots."""
        sizes = self._spans[:, 1] - self.neighbours
        columns = torch.arange(self.starts[-1], device=self.index.device)
        ends = sizes.cumsum(0)
        blocks = torch.searchsorted(ends, columns, right=True)
        return columns + blocks * MEMBERS - (ends - sizes)[blocks]

    def by_column(self, values: Tensor) -> Tensor:
        """Rearranges values from shape (blocks, MEMBERS, ...) to (columns, ...)."""
        return values.flatten(0, 1)[self._columns]

    @property
    def order(self) -> Tensor:
        """The row that each column owns."""
        return self.by_column(self.index[:, -MEMBERS:])

    def diagonal(self) -> Tensor:
        return self.by_column(self.weights[:, -MEMBERS:].diagonal(0, 1, 2))

    def with_rows(self, index: Tensor) -> "BlockFactor":
        return self._like(index=index)

    def to(self, dtype: torch.dtype) -> "BlockFactor":
        return self._like(weights=self.weights.to(dtype))

    def magnitudes(self) -> "BlockFactor":
        return self._like(weights=self.weights.abs())

    def pieces(self, entries_per_slot: int) -> Iterator[tuple[slice, "BlockFactor"]]:
        """Runs of blocks that are small enough to gather for, with their columns."""
        count = max(_GATHERED * (1 if self.index.is_cpu else 16) // (self.index.shape[1] * max(entries_per_slot, 1)), 1)
        for start in range(0, len(self), count):
            yield slice(self.starts[start], self.starts[min(start + count, len(self))]), self[start : start + count]

    def condition(self, entries: Tensor, low_rank: Tensor) -> bool:
        """Fills the weights so that U^T C U has identity blocks on its diagonal, for C = A - low_rank low_rank^T.

        `entries` is A, or its entries for each block's slots. Only its lower triangle is read.
        Says whether every block was definite.
        """
        if is_native(self.index.device):
            # A GPU holds every small system at once.
            parts = (
                [self]
                if self.index.is_cpu or entries.dim() == 3
                else [part for _, part in self.pieces(self.index.shape[1] // 4)]
            )
            failed = [
                run_native(overload("_condition"), part.weights, part.index, part._spans, entries, low_rank)
                for part in parts
            ]
            return not torch.cat(failed).any()
        width = self.index.shape[1]
        definite = []
        start = 0
        identity = torch.eye(width, dtype=torch.float64, device=entries.device)
        for _, part in self.pieces(width + low_rank.shape[1]):
            index = part.index
            spans = part.spans.to(entries.device)
            slots = torch.arange(width, device=entries.device)
            pair = index[..., None], index[:, None]
            C = (
                entries[start : start + len(part)]
                if entries.dim() == 3
                else entries[torch.maximum(*pair), torch.minimum(*pair)]
            )
            used = (spans[:, :1] <= slots) & (slots < spans[:, 1:])
            known = low_rank[index]
            C = torch.where(used[..., None] & used[:, None], C.double() - known @ known.mT, identity)
            triangle, failed_at = checked_cholesky(fallback.mirrored(C))
            last = identity[:, -MEMBERS:] * used[:, None, -MEMBERS:]
            part.weights.copy_(torch.linalg.solve_triangular(triangle.mT, last, upper=True))
            definite.append(~failed_at.any())
            start += len(part)
        return bool(torch.stack(definite).all())

    def gather(self, X: Tensor, out: Tensor | None = None) -> Tensor:
        """Returns U^T X, in the weights' dtype."""
        if out is None:
            out = allocate(self.starts[-1], X.shape[1], dtype=self.weights.dtype, device=X.device)
        if is_native(X.device):
            run_native(
                overload("_factor_product"), out, self.index, self.weights, self._spans, X, True, self._plan(None)
            )
            return out
        for columns, part in self.pieces(X.shape[1]):
            out[columns] = part.by_column(fallback.multiply(part.weights.mT, X[part.index].to(out.dtype).mT))
        return out

    def scatter(self, X: Tensor, out: Tensor) -> Tensor:
        """Adds U X to `out`."""
        if is_native(X.device):
            run_native(
                overload("_factor_product"), out, self.index, self.weights, self._spans, X, False, self._plan(len(out))
            )
            return out
        for columns, part in self.pieces(X.shape[1]):
            spread = out.new_zeros(len(part) * MEMBERS, X.shape[1])
            spread[part._columns] = X[columns].to(out.dtype)
            shares = fallback.multiply(part.weights, spread.view(len(part), MEMBERS, -1).mT)
            out += summed_rows(part.index.flatten(), shares.flatten(0, 1), len(out))
        return out

    def add_gram(self, out: Tensor, gain: float) -> None:
        """Adds gain U U^T to `out`, on and below the diagonal. What lies above is left undefined."""
        if is_native(out.device):
            run_native(overload("_add_gram"), out, self.index, self.weights, self._spans, gain, self._plan(len(out)))
            return
        for index, weights in self.blocks():
            out[index[:, None], index] += (gain * weights @ weights.T).to(out.dtype)

    def blocks(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Returns the rows and weights that each block uses."""
        for index, weights, (first, end) in zip(self.index, self.weights, self.spans.tolist(), strict=True):
            yield index[first:end], weights[first:end, : end - self.neighbours]

    def inverse_mass(self, scales: Tensor) -> float:
        """Returns |diag(scales) U^-T|^2, by substitution. Rows of U that no column owns must be empty."""
        if has_cpu_kernels(scales.device):
            return run_native(overload("_inverse_mass"), self.index, self.weights, self.spans, scales.contiguous())
        if has_gpu_kernels(scales.device):  # Substitution is serial, and few of its rows are ever reached.
            return BlockFactor(self.index.cpu(), self.weights.cpu(), self.spans).inverse_mass(scales.cpu())
        waves = self._waves(len(scales))
        total = scales.new_zeros(())
        count = max(4 * _GATHERED // len(scales), 1)
        for own in self.order.split(count):
            X = scales.new_zeros(len(scales), len(own))
            for wave in waves:
                members = wave.index[:, -MEMBERS:]
                triangle = wave.weights[:, -MEMBERS:].clone()
                triangle.diagonal(0, 1, 2).add_(triangle.diagonal(0, 1, 2) == 0)
                right = (members[..., None] == own).double() - wave.weights.mT @ X[wave.index]
                X[wave.order] = wave.by_column(torch.linalg.solve_triangular(triangle.mT, right, upper=False))
            total += (X * scales[:, None]).square().sum()
        return total.item()

    def _waves(self, n: int) -> list["BlockFactor"]:
        """Sets of blocks whose neighbours all lie in earlier sets, in pieces of a bounded size."""
        depth = np.zeros(n, int)
        waves = dict[int, list[int]]()
        for block, (rows, (first, end)) in enumerate(zip(self.index.cpu().numpy(), self.spans.tolist(), strict=True)):
            depth[rows[self.neighbours : end]] = level = 1 + depth[rows[first : self.neighbours]].max(initial=0)
            waves.setdefault(level, []).append(block)
        count = max(4 * _GATHERED // n, 1)
        return [part for level in sorted(waves) for _, part in self[waves[level]].pieces(min(count, n))]


def summed_rows(index: Tensor, values: Tensor, n: int) -> Tensor:
    """Adds up rows that have the same index, in an order that repeats on every device."""
    out = values.new_zeros(n, values.shape[1])
    return out.index_add_(0, index, values) if values.is_cpu else out.index_put_((index,), values, accumulate=True)

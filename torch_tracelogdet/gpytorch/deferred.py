"""A covariance whose diagonal is known, and whose other entries are computed when they are first needed."""

from collections.abc import Callable
from functools import cache
from typing import Any, SupportsIndex

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor


class DeferredCovariance(LinearOperator):
    """`entries` gives the whole matrix, of shape (..., m, m), for `variance` of shape (..., m)."""

    def __init__(self, variance: Tensor, *, entries: Callable[[], Tensor]) -> None:
        super().__init__(variance, entries=entries)
        self._variance = variance
        self._entries = cache(entries)

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[type, tuple[Tensor]]:
        return DenseLinearOperator, (self.to_dense(),)

    def _size(self) -> torch.Size:
        return torch.Size([*self._variance.shape, self._variance.shape[-1]])

    def _diagonal(self) -> Tensor:
        return self._variance

    def _transpose_nonbatch(self) -> LinearOperator:
        return self

    def to_dense(self) -> Tensor:
        """Computes the entries.

        Casting or detaching an operator acts on its tensors, so the entries follow the variance.
        """
        entries = self._entries().to(self._variance)
        return entries if self._variance.requires_grad else entries.detach()

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.to_dense() @ rhs

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    # Autograd functions take an operator apart into tensors, and must get the entries.
    def representation(self) -> tuple[Tensor, ...]:
        return (self.to_dense(),)

    def representation_tree(self) -> Callable[..., LinearOperator]:
        return DenseLinearOperator(self.to_dense()).representation_tree()

    def _rearranged(self, change: Callable[[Tensor], Tensor]) -> LinearOperator:
        """Applies a change of the batch dimensions, which is written for a tensor that has two more."""
        return DeferredCovariance(change(self._variance[..., None])[..., 0], entries=lambda: change(self.to_dense()))

    def _expand_batch(self, batch_shape: torch.Size) -> LinearOperator:
        return self._rearranged(lambda x: x.expand(*batch_shape, -1, -1))

    def _permute_batch(self, *dims: int) -> LinearOperator:
        return self._rearranged(lambda x: x.permute(*dims, -2, -1))

    def _unsqueeze_batch(self, dim: int) -> LinearOperator:
        return self._rearranged(lambda x: x.unsqueeze(dim))

    def _getitem(self, row_index: Tensor | slice, col_index: Tensor | slice, *batch_indices: Any) -> LinearOperator:
        index = (*batch_indices, row_index, col_index)
        if isinstance(row_index, slice) and isinstance(col_index, slice) and row_index == col_index:
            return DeferredCovariance(self._variance[index[:-1]], entries=lambda: self.to_dense()[index])
        return DenseLinearOperator(self.to_dense()[index])

"""Sums and products of lazy covariances, which stay unevaluated, and the one kernel that they add up to."""

import itertools
import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor


def is_kernel(lazy: LinearOperator) -> bool:
    """Says whether it is one kernel, of one set of points with themselves."""
    plain = isinstance(lazy, LazyEvaluatedKernelTensor) and not lazy.last_dim_is_batch
    return plain and (lazy.x1 is lazy.x2 or torch.equal(lazy.x1, lazy.x2))


def is_plain_kernel(lazy: LinearOperator) -> bool:
    """Says whether it is one such kernel, with no tensor among its keywords.

    A tensor might hold something for each row.
    """
    return is_kernel(lazy) and not any(isinstance(x, Tensor) for x in lazy.params.values())


class _Symbolic(LinearOperator):
    """GPyTorch would evaluate all n^2 entries for a product, a jitter, or a sum of unlike batches. This waits."""

    def __add__(self, other: LinearOperator | Tensor | float) -> LinearOperator:
        if isinstance(other, Tensor | LinearOperator) and other.shape[-2:] == self.shape[-2:]:
            return Combined(self, other, is_product=False)
        return super().__add__(other)

    def mul(self, other: LinearOperator | Tensor | float) -> LinearOperator:
        if not isinstance(other, Tensor | LinearOperator):
            other = torch.full((), other, dtype=self.dtype, device=self.device)
        if isinstance(other, Tensor) and other.numel() == 1:
            other = other.reshape(1, 1)
        if other.shape[-2:] == ((1, 1) if isinstance(other, Tensor) else self.shape[-2:]):
            return Combined(self, other, is_product=True)
        return super().mul(other)

    def add_diagonal(self, diag: Tensor) -> LinearOperator:
        return self + DiagLinearOperator(diag.expand(*diag.shape[:-1], self.shape[-1]))

    def add_jitter(self, jitter_val: float = 1e-3) -> LinearOperator:
        return self.add_diagonal(torch.full((), jitter_val, dtype=self.dtype, device=self.device))


class SymbolicKernel(_Symbolic, LazyEvaluatedKernelTensor):
    """A lazy kernel whose sums and products are `Combined`."""


def _stock(operand: LinearOperator | Tensor) -> LinearOperator:
    if isinstance(operand, SymbolicKernel):
        return LazyEvaluatedKernelTensor(operand.x1, operand.x2, operand.kernel, **operand.params)
    return operand.stock if isinstance(operand, Combined) else operand


class Combined(_Symbolic):
    """A sum or an entrywise product of two operands. Anything else that is asked of it goes to GPyTorch's own."""

    def __init__(self, left: LinearOperator | Tensor, right: LinearOperator | Tensor, *, is_product: bool) -> None:
        super().__init__(left, right, is_product=is_product)
        self.operands = left, right
        self.is_product = is_product

    @cached_property
    def stock(self) -> LinearOperator:
        left, right = map(_stock, self.operands)
        return left.mul(right) if self.is_product else left + right

    def _size(self) -> torch.Size:
        return torch.broadcast_shapes(*(operand.shape for operand in self.operands))

    def _transpose_nonbatch(self) -> LinearOperator:
        return self.stock.mT

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.stock @ rhs


for _name in (
    *("to_dense", "evaluate_kernel", "representation", "representation_tree", "__getitem__", "_getitem"),
    *("_get_indices", "_diagonal", "_expand_batch", "_permute_batch", "_unsqueeze_batch", "_sum_batch", "_prod_batch"),
):
    setattr(Combined, _name, lambda self, *given, name=_name, **named: getattr(self.stock, name)(*given, **named))


class _Factor(NamedTuple):
    """One kernel of a product: its place among the parts, and the columns that it takes, in its own dtype."""

    part: int
    columns: slice
    integer_dtype: torch.dtype | None
    params: dict[str, Any]


class TermsKernel(Kernel):
    """The sum over the products of gain * k1(some columns) * k2(others) * ... Each gain has shape (..., 1, 1)."""

    def __init__(self, parts: list[Kernel], products: list[list[_Factor]], gains: list[Tensor]) -> None:
        shapes = [*(part.batch_shape for part in parts), *(gain.shape[:-2] for gain in gains)]
        super().__init__(batch_shape=torch.broadcast_shapes(*shapes))
        self.parts = torch.nn.ModuleList(parts)
        self.products = products
        self.gains = gains

    def _entries(self, factor: _Factor, x1: Tensor, x2: Tensor) -> Tensor:
        left = x1[..., factor.columns].to(factor.integer_dtype or x1.dtype)
        right = left if x2 is x1 else x2[..., factor.columns].to(left.dtype)
        return LazyEvaluatedKernelTensor(left, right, self.parts[factor.part], **factor.params).to_dense()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        entries: Any = sum(
            math.prod((self._entries(factor, x1, x2) for factor in factors), start=gain)
            for factors, gain in zip(self.products, self.gains, strict=True)
        )
        return entries.diagonal(0, -2, -1) if diag else entries


class Terms(NamedTuple):
    """A covariance as one lazy kernel of each row's features, plus a diagonal of shape (..., rows), if it has one."""

    kernel: LazyEvaluatedKernelTensor
    diagonal: Tensor | None


def _as_diagonal(operand: LinearOperator | Tensor) -> LinearOperator:
    """Turns a dense matrix that holds only a diagonal into a diagonal operator, and leaves anything else as it is."""
    dense = operand.tensor if isinstance(operand, operators.DenseLinearOperator) else operand
    if isinstance(dense, Tensor) and dense.count_nonzero() == dense.diagonal(0, -2, -1).count_nonzero():
        return DiagLinearOperator(dense.diagonal(0, -2, -1))
    return operators.to_linear_operator(operand)


def _multiplied_out(operand: LinearOperator | Tensor) -> list[list[Any]]:
    """Expands an operand into a sum of products. A factor that is a tensor is a gain."""
    if isinstance(operand, Combined) and operand.is_product:
        left, right = operand.operands
        pairs = itertools.product(
            _multiplied_out(left), [[right]] if torch.is_tensor(right) else _multiplied_out(right)
        )
        return [a + b for a, b in pairs]
    if isinstance(operand, Combined | operators.SumLinearOperator):
        summands = operand.operands if isinstance(operand, Combined) else operand.linear_ops
        return [factors for summand in summands for factors in _multiplied_out(_as_diagonal(summand))]
    if isinstance(operand, operators.ConstantMulLinearOperator):
        return [[*factors, operand.expanded_constant] for factors in _multiplied_out(operand.base_linear_op)]
    return [[operand]]


def _as_one_kernel(products: list[list[LinearOperator | Tensor]]) -> LazyEvaluatedKernelTensor:
    """Returns a sum of products as one lazy kernel, whose features are those of every factor side by side."""
    lazies = [factor for factors in products for factor in factors if not torch.is_tensor(factor)]
    if len(products) == len(products[0]) == 1:
        return _stock(lazies[0])
    features = list({id(lazy.x1): lazy.x1 for lazy in lazies}.values())
    ends = itertools.accumulate(x.shape[-1] for x in features)
    columns = {id(x): slice(end - x.shape[-1], end) for x, end in zip(features, ends, strict=True)}
    batch = torch.broadcast_shapes(*(x.shape[:-2] for x in features))
    X = torch.cat([x.expand(*batch, -1, -1) for x in features], -1)
    X = X if X.is_floating_point() else X.to(lazies[0].dtype)
    numbers = itertools.count()

    def as_factor(lazy: LinearOperator) -> _Factor:
        integer_dtype = None if lazy.x1.is_floating_point() else lazy.x1.dtype
        return _Factor(next(numbers), columns[id(lazy.x1)], integer_dtype, lazy.params)

    kernel = TermsKernel(
        [lazy.kernel for lazy in lazies],
        [[as_factor(factor) for factor in factors if not torch.is_tensor(factor)] for factors in products],
        [math.prod(filter(torch.is_tensor, factors), start=X.new_ones(1, 1)) for factors in products],
    )
    return LazyEvaluatedKernelTensor(X, X, kernel)


def terms_of(covariance: LinearOperator) -> Terms | None:
    """Reads a covariance that adds and multiplies kernels, gains and diagonals. Any other gives None."""
    if is_plain_kernel(covariance):
        return Terms(_stock(covariance), None)
    products = []
    diagonals: list[Any] = []
    for factors in _multiplied_out(covariance):
        for factor in factors:
            has_a_row_for_each_point = is_plain_kernel(factor) and factor.shape[-1] == factor.x1.shape[-2]
            if not (has_a_row_for_each_point or isinstance(factor, Tensor | DiagLinearOperator)):
                return None
        if any(isinstance(factor, DiagLinearOperator) for factor in factors):
            diagonals.append(math.prod(x[..., 0] if torch.is_tensor(x) else x.diagonal() for x in factors))
        else:
            products.append(factors)
    return (
        Terms(_as_one_kernel(products), sum(diagonals[1:], diagonals[0]) if diagonals else None) if products else None
    )

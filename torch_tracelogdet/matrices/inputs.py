"""Sorts what a user passes into its kind, and checks what can be checked without reading the entries."""

import copy
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..common.goal import NATS_PER_TOL
from ..errors import NumericalError, for_item
from ..kernels.stationary import NativeKernel
from ..moments.inputs import first_index
from ..ops import stationary
from ..ops.arguments import ArrayLike, as_float64
from ..ops.hosting import hosted
from ..ops.internals import version_of
from ..ops.rounding import F64, unit_roundoff
from .base import Matrix
from .gram import Gram, gram_matrix
from .graph import leaves_of
from .kernel import KernelMatrix
from .kernel_blocks import BLOCK, UserKernelBlocks, track_kernel
from .native import NativeMatrix
from .operator import Operator, ProductMatrix, from_scipy
from .sparse import SparseMatrix, stored_entries
from .streamed import StreamedKernel
from .tracked import BoundFunction

Floor = Tensor | float | None
# A tensor or an array, dense or sparse; a `KernelMatrix`, a `Gram` or an `Operator`; or the linear operator of SciPy or
# of GPyTorch. Some of those have no types, so no union could be checked.
MatrixLike: TypeAlias = Any


@dataclass
class Source:
    """An input, as the tensors that gradients go to and a way to make a matrix of them.

    Attributes:
        build: Takes those tensors and the jitter. None for dense input, which is the one tensor, and may be a batch.
        dtype: Of the result.
        noise: For each row, where the input itself gives a floor.
        dense: Takes those tensors, and gives the dense matrix with a graph. None for dense input.
        diagonal: The same for its diagonal, where that costs less.
        copies: How many matrices share the nats that the gradient may lose.
        expected_copies: How many outputs a plan that is remembered should serve. More than that are planned anew.
        gradient_may_be_nan: Whether a NaN is passed on to the caller, as a sampler needs, where it would raise.
        twice_differentiable: Whether it may be made dense for a second derivative.
        is_gram: Whether the tensors are a `Gram`'s features and noise. That may be a batch too.
        memory: The work done on it so far, if it is to be kept.
    """

    tensors: list[Tensor]
    n: int
    dtype: torch.dtype
    device: torch.device
    roundoff: float
    build: Callable[..., Matrix] | None = None
    noise: Tensor | None = None
    dense: Callable[..., Tensor] | None = None
    diagonal: Callable[..., Tensor] | None = None
    twice_differentiable: bool = False
    copies: int = 1
    expected_copies: int = 1
    gradient_may_be_nan: bool = False
    is_gram: bool = False
    memory: dict[str, Any] | None = None

    @property
    def is_dense(self) -> bool:
        """Whether the input is one tensor of entries, which may be a batch."""
        return self.build is None

    def matrix(self, tensors: Sequence[Tensor] | None = None, jitter: float = 0.0) -> Matrix:
        """Builds the matrix of input that is not dense, from its own tensors or from others in their place."""
        assert self.build
        return self.build(*(self.tensors if tensors is None else tensors), jitter=jitter)

    def recall(self, name: str) -> Any:  # noqa: ANN401
        """Returns what was remembered, unless a tensor has been changed in place since."""
        versions, work = (self.memory or {}).get(name, (None, None))
        return work if versions == [version_of(tensor) for tensor in self.tensors] else None

    def remember(self, name: str, work: object) -> None:
        if self.memory is not None:
            self.memory[name] = [version_of(tensor) for tensor in self.tensors], work

    @property
    def batch(self) -> tuple[int, ...]:
        return self.tensors[0].shape[:-2] if self.is_dense or self.is_gram else ()

    def free_numbers(self) -> int:
        """Counts the numbers that an optimiser can move the matrix by."""
        tracked = [tensor for tensor in self.tensors if tensor.requires_grad]
        leaves = {leaf for tensor in tracked for leaf in leaves_of(tensor) or [tensor]}
        return min(sum(leaf.numel() for leaf in leaves), sum(tensor.numel() for tensor in tracked))

    def parameter_count(self) -> int:
        """Returns how many numbers the gradient goes to, or 0 if the matrix is itself the leaf.

        Where a tensor has as many free numbers as there are rows, such as latent inputs, no number of probes that is
        worth drawing keeps them all within a fraction of a nat. Together they may lose `tol` for each row, and so they
        count for that much less.
        """
        if (
            self.noise is None
            and len(self.tensors) == 1
            and self.tensors[0].is_leaf
            and self.tensors[0].numel() > self.n
        ):
            return 0
        leaves = {tensor: leaves_of(tensor) or [tensor] for tensor in self.tensors if tensor.requires_grad}

        def count(tensors: list[Tensor]) -> int:
            behind = {leaf for tensor in tensors for leaf in leaves[tensor]}
            return min(sum(leaf.numel() for leaf in behind), sum(tensor.numel() for tensor in tensors))

        by_row = [tensor for tensor in leaves if count([tensor]) >= max(self.n, 1)]
        shared = count([tensor for tensor in leaves if not any(tensor is other for other in by_row)])
        return shared + (math.ceil(NATS_PER_TOL * (count(by_row) / self.n + 1)) if by_row else 0)


def as_real_tensor(values: ArrayLike, name: str) -> Tensor:
    """Converts a user's values to a real tensor. Integers become float64."""
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype.kind not in "biufc":
            raise TypeError(
                f"{name} is a {type(values).__name__}. Pass a tensor or an array; for a matrix, also a sparse matrix, "
                "a KernelMatrix, or a matrix-vector function wrapped as Operator(matvec, n)."
            )
        shareable = array.flags.writeable and array.dtype.isnative and min(array.strides, default=0) >= 0
        values = torch.from_numpy(array if shareable else array.astype(array.dtype.newbyteorder("="), order="C"))
    values = hosted(values)
    if values.is_complex():
        raise TypeError(
            f"{name} is complex, which is not supported. For a Hermitian matrix, log det is half that of the real "
            "matrix [[A.real, -A.imag], [A.imag, A.real]]."
        )
    return values if values.is_floating_point() and values.element_size() > 1 else values.double()


def _size(shape: tuple[int, ...], batches: bool) -> int:
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"The matrix is not square: its shape is {tuple(shape)}. Pass shape (..., n, n).")
    if len(shape) > 2 and not batches:
        raise ValueError(f"The shape is {tuple(shape)}, and only dense input can be a batch. Pass one at a time.")
    return shape[-1]


def _result_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.float64 if dtype == torch.float64 else torch.float32


def _of_native_kernel(A: KernelMatrix, kernel: NativeKernel) -> Source:
    X = A.X[:, None] if A.X.dim() == 1 else A.X
    frozen = copy.copy(A)
    with A._team().together():
        table = kernel.table(X)
        noise = A._noise()
    wants_X = X.requires_grad
    dtype = A._result_dtype or _result_dtype(X.dtype if X.is_floating_point() else F64)

    def build(X: Tensor, noise: Tensor, table: Tensor, *, jitter: float) -> Matrix:
        return NativeMatrix(frozen, X, noise + jitter, table, wants_X)

    def dense(X: Tensor, noise: Tensor, table: Tensor) -> Tensor:
        return stationary.entries(X, X, table) + torch.diag(noise)

    def diagonal(_: Tensor, noise: Tensor, table: Tensor) -> Tensor:
        return table[:, stationary.SCALE].sum() + noise

    sizes = len(X), dtype, X.device, unit_roundoff(F64)
    return Source([X, noise, table], *sizes, build, noise.detach(), dense, diagonal, A._twice_differentiable, A._copies)


def _of_kernel(A: KernelMatrix) -> Source:
    if A._is_native:
        assert isinstance(A.kernel, NativeKernel)
        return _of_native_kernel(A, A.kernel)
    with A._team().together():
        tracked = track_kernel(A.kernel, A.X)
        noise = A._noise()
    wants_X = A.X.requires_grad
    frozen = copy.copy(A)

    def build(X: Tensor, noise: Tensor, *values: Tensor, jitter: float) -> Matrix:
        return StreamedKernel(frozen, UserKernelBlocks(tracked, values), X, noise + jitter, wants_X)

    def dense(X: Tensor, noise: Tensor, *values: Tensor) -> Tensor:
        with tracked.as_function_of(values) as kernel:
            return frozen._dense(kernel, X, noise)

    def diagonal(X: Tensor, noise: Tensor, *values: Tensor) -> Tensor:
        with tracked.as_function_of(values) as kernel:
            return torch.cat([kernel(part, part).diagonal() for part in X.split(BLOCK)]) + noise

    sizes = len(A.X), _result_dtype(tracked.dtype), A.X.device, unit_roundoff(tracked.dtype)
    tensors = [A.X, noise, *tracked.parameters]
    return Source(tensors, *sizes, build, noise.detach(), dense, diagonal, A._twice_differentiable, A._copies)


def _of_sparse(A: MatrixLike) -> Source:
    n = _size(A.shape, batches=False)
    rows, columns, stored = stored_entries(A)
    values = as_real_tensor(stored, "The matrix")
    roundoff = unit_roundoff(values.dtype)

    def build(values: Tensor, *, jitter: float) -> Matrix:
        return SparseMatrix(n, rows, columns, values, roundoff, jitter)

    def dense(values: Tensor) -> Tensor:
        places = tuple(torch.from_numpy(x.astype(np.int64)).to(values.device) for x in (rows, columns))
        return values.new_zeros(n, n).index_put(places, values, accumulate=True)

    return Source([values], n, _result_dtype(values.dtype), values.device, roundoff, build, dense=dense)


def _of_operator(A: Operator) -> Source:
    tracked = A._tracked()

    def build(*values: Tensor, jitter: float) -> Matrix:
        return ProductMatrix(A, BoundFunction(tracked, values), jitter)

    def dense(*values: Tensor) -> Tensor:
        with tracked.as_function_of(values) as times:
            return times(torch.eye(A.shape[0], dtype=A.dtype, device=A.device))

    device = torch.empty(0, device=A.device).device  # "cuda" stands for the current one, such as "cuda:0"
    sizes = A.shape[0], _result_dtype(A.dtype), device, unit_roundoff(A.dtype)
    return Source(tracked.parameters, *sizes, build, dense=dense)


def _of_gram(A: Gram) -> Source:
    Z = as_real_tensor(A.Z, "Z")
    noise = as_float64(A.noise, Z.device).expand(A.shape[:-2])
    n = Z.shape[-2]

    def build(Z: Tensor, noise: Tensor, *, jitter: float) -> Matrix:
        wide = Z.double()
        source = _of_operator(Operator(lambda v: wide @ (wide.T @ v) + noise * v, n, device=Z.device, batched=True))
        return source.matrix(jitter=jitter)

    def diagonal(Z: Tensor, noise: Tensor) -> Tensor:
        return Z.double().square().sum(-1) + noise[..., None]

    tensors = [Z.expand(*noise.shape, -1, -1), noise]
    sizes = (n, _result_dtype(Z.dtype), Z.device, unit_roundoff(F64))
    return Source(tensors, *sizes, build, dense=gram_matrix, diagonal=diagonal, is_gram=True)


def as_source(A: MatrixLike) -> Source:
    if not isinstance(A, Tensor):
        if isinstance(A, Source):
            return A
        linear_operator = sys.modules.get("linear_operator")
        if isinstance(A, KernelMatrix):
            return _of_kernel(A)
        if isinstance(A, Gram):
            return _of_gram(A)
        if isinstance(A, Operator):
            return _of_operator(A)
        if scipy.sparse.issparse(A):
            return _of_sparse(A)
        if isinstance(A, scipy.sparse.linalg.LinearOperator):
            _size(A.shape, batches=False)
            return _of_operator(from_scipy(A))
        if linear_operator and isinstance(A, linear_operator.LinearOperator):
            n = _size(A.shape, batches=False)
            return _of_operator(Operator(A.matmul, n, dtype=A.dtype, device=A.device, batched=True))
    elif A.layout != torch.strided:
        return _of_sparse(A)
    A = as_real_tensor(A, "The matrix")
    return Source([A], _size(A.shape, batches=True), _result_dtype(A.dtype), A.device, unit_roundoff(A.dtype))


def as_floor(floor: Floor, source: Source) -> Floor:
    """Checks the shape of a user's floor.

    A number stays one. Anything else becomes the floor of each row, of shape (..., n), cut from the graph.
    """
    if floor is None:
        return source.noise
    if isinstance(floor, float | int) and source.noise is None and 0 <= floor < math.inf:
        return float(floor)
    given = as_real_tensor(floor, "floor").detach()
    # The number that was meant may have been rounded up on its way into a narrow dtype.
    values = given.to(source.device, torch.float64) * (
        1 - (unit_roundoff(given.dtype) if given.element_size() < 8 else 0)
    )
    shape = (*source.batch, source.n)
    # With as many dimensions as the diagonal, it is by row. Otherwise it is by matrix.
    if values.dim() > len(shape) and values.shape[-2:] == (1, 1):
        values = values[..., 0]
    try:
        values = (values if values.dim() == len(shape) else values[..., None]).expand(shape)
    except RuntimeError:
        raise ValueError(
            f"floor has shape {tuple(given.shape)}. Pass a number, one for each matrix, of shape {tuple(shape[:-1])}, "
            f"or one for each row, of shape {shape}."
        ) from None
    return values if source.noise is None else torch.where((values > source.noise).all(), values, source.noise)


def least_floors(floor: Floor, A: Tensor) -> tuple[float, Tensor | None]:
    """Returns a floor as `ops.small_dense` takes it: a number, or each matrix's least, which is NaN if one is bad."""
    if floor is None or isinstance(floor, float | int):
        return floor or 0.0, None
    if isinstance(floor, Tensor) and not floor.dim() and floor.is_floating_point():
        return 0.0, floor.to(A.device, F64)
    rows = as_floor(floor, as_source(A))
    assert isinstance(rows, Tensor)
    return 0.0, torch.where(rows.isfinite(), rows, math.nan).amin(-1).contiguous()


def check_floor(floor: Tensor) -> None:
    bad = ~(floor.isfinite() & (floor >= 0))
    if bad.any():
        index = first_index(bad)
        raise NumericalError(
            f"floor is {floor[index].item():g}{for_item(index[:-1])}. Pass the noise variance, which must be finite "
            "and not negative, or leave floor out."
        )

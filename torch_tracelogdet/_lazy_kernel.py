"""Evaluates GPyTorch's lazy kernels: whole, a tile at a time, or for streaming."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from gpytorch import kernels
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from ._eager import eager
from .matrices.base import Sensitivity
from .matrices.graph import leaves_of
from .matrices.kernel import KernelMatrix, StreamedKernel
from .ops.products import allocate, mirror

# Kernels whose entries each depend on one pair of points alone. Others may fit a grid to the inputs, add a loss term
# or draw random numbers, and a subclass may do anything.
_PAIRWISE = (
    kernels.AdditiveKernel,
    kernels.LinearKernel,
    kernels.MaternKernel,
    kernels.PeriodicKernel,
    kernels.ProductKernel,
    kernels.RBFKernel,
    kernels.RQKernel,
    kernels.ScaleKernel,
    kernels.SpectralMixtureKernel,
)
# Under this size, GPyTorch's overhead for each tile costs more than tiles save.
_LEAST_TILED = 1500
_SAMPLED_ROWS = 128


def readings(lazy: Any) -> Iterator[Any]:
    """The covariance, and then the same kernel on float64 inputs.

    GPyTorch finds distances by a product that cancels. In float32, with little noise, that alone can make a large
    kernel matrix indefinite.
    """
    yield lazy
    if isinstance(lazy, LazyEvaluatedKernelTensor) and lazy.x1.dtype == torch.float32:
        X = lazy.x1.double()
        yield LazyEvaluatedKernelTensor(X, X, lazy.kernel, lazy.last_dim_is_batch, **lazy.params)


def _block(kernel: Any, params: dict[str, Any], left: Tensor, right: Tensor) -> Tensor:
    """For inputs whose active dimensions have already been picked."""
    return LazyEvaluatedKernelTensor(left, right, kernel, **params).to_dense()


def streamed_rows(lazy: Any, batch: torch.Size, index: tuple[int, ...]) -> tuple[Any, Tensor]:
    """A kernel and inputs for one item of the batch, with a row for each output of each point."""
    X = lazy.x1.expand(*batch, *lazy.x1.shape[-2:])[index]
    tasks = lazy.shape[-1] // len(X)

    def evaluate(left: Tensor, right: Tensor) -> Tensor:
        block = _block(lazy.kernel, lazy.params, left, right)
        return block.expand(*batch, *block.shape[-2:])[index] if batch else block

    def by_task(left: Tensor, right: Tensor) -> Tensor:
        points, places = [], []
        for rows in (left, right):
            point, task = rows[:, -2].detach(), rows[:, -1].detach().long()
            first = torch.cat([point.new_ones(1, dtype=torch.bool), point[1:] != point[:-1]])
            points.append(rows[first, :-2].to(X.dtype))
            places.append((first.cumsum(0) - 1) * tasks + task)
        return evaluate(*points)[places[0]][:, places[1]]

    if tasks == 1:
        return evaluate, X
    row = torch.arange(len(X) * tasks, device=X.device)
    return by_task, torch.cat([X.double()[row // tasks], torch.stack([row // tasks, row % tasks], 1)], 1)


class _AddDiagonal(torch.autograd.Function):
    """K + diag(d) in one pass, and none on the way back."""

    @staticmethod
    def forward(ctx: Any, K: Tensor, diagonal: Tensor) -> Tensor:
        out = K.clone(memory_format=torch.contiguous_format)
        out.diagonal(0, -2, -1).add_(diagonal)
        return out

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, Tensor]:
        return grad, grad.diagonal(0, -2, -1)


class _Tiled(torch.autograd.Function):
    """One triangle, in tiles that stay in cache. No graph is kept: the backward pass evaluates them again."""

    @staticmethod
    def forward(ctx: Any, source: KernelMatrix, own: list[Tensor], X: Tensor, noise: Tensor, *given: Tensor) -> Tensor:
        """`source` evaluates a copy of the kernel, whose parameters `own` stand for those `given`."""
        ctx.matrix = StreamedKernel(source, X, noise, own, X.dtype)
        ctx.save_for_backward(X)
        out = allocate(len(X), len(X), dtype=X.dtype, device=X.device)
        with torch.autocast("cpu", enabled=False):
            if _rounds_too_much(source, noise.min().item()):
                X = X.double()
            matrix = StreamedKernel(source, X, noise, own, X.dtype)
            for rows, columns in matrix.spans():
                out[rows, columns] = matrix.block(rows, columns)
        return mirror(out)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if X has been changed since
        with torch.autocast("cpu", enabled=False):
            return None, None, *ctx.matrix.pull_back(Sensitivity(explicit=grad, dtype=grad.dtype))


def _rounds_too_much(source: KernelMatrix, floor: float) -> bool:
    """Whether float32 distances, by a sample of their errors, would take the matrix visibly under its floor."""
    n = len(source.X)
    if source.X.dtype != torch.float32:
        return False
    left, right = (source.X[start :: n // _SAMPLED_ROWS] for start in (0, 1))
    errors = source.kernel(left, right) - source.kernel(left.double(), right.double())
    return bool(2 * math.sqrt(n) * errors.square().mean().sqrt() > floor / 32)


def _tiled(lazy: Any, noise: Tensor) -> Tensor | None:
    """None where the kernel is not one that is known to allow it."""
    X = lazy.x1
    parts = [part for part in lazy.kernel.modules() if isinstance(part, kernels.Kernel)]
    if any(type(part) not in _PAIRWISE for part in parts) or lazy.last_dim_is_batch or not torch.equal(X, lazy.x2):
        return None
    # A copy, so that the backward pass sees the parameters as they are now, and fires none of their hooks.
    try:
        kernel = copy.deepcopy(lazy.kernel)
    except (RuntimeError, TypeError):  # It holds a tensor that was computed from others, or a handle.
        return None

    evaluate = partial(_block, kernel, lazy.params)
    originals = dict(zip(kernel.parameters(), lazy.kernel.parameters(), strict=True))
    own = leaves_of(evaluate(X[:2].detach(), X[:3].detach()))
    if any(leaf not in originals for leaf in own):
        return None
    source = KernelMatrix(evaluate, X.detach(), noise)
    return _Tiled.apply(source, own, X, noise, *(originals[leaf] for leaf in own))


@eager
def dense_covariance(lazy: Any, noise: Tensor) -> Tensor:
    """The covariance plus diag(noise), for noise of shape (..., n). The gradient that it receives must be symmetric."""
    n, plain = noise.shape[-1], not torch._C._are_functorch_transforms_active()
    large = noise.dim() == 1 and n >= _LEAST_TILED and noise.device.type == "cpu" and lazy.dtype.itemsize >= 4
    lazy_kernel = isinstance(lazy, LazyEvaluatedKernelTensor) and lazy.x1.dtype.itemsize >= lazy.dtype.itemsize
    if plain and large and lazy_kernel and (noise > 0).all() and (tiled := _tiled(lazy, noise)) is not None:
        return tiled
    return _AddDiagonal.apply(lazy.to_dense().expand(*noise.shape, n), noise)

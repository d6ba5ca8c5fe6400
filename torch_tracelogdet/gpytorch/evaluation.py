"""Evaluates GPyTorch's lazy kernels, whole or a tile at a time, and in float64 where float32 would not do.

GPyTorch finds distances by a product that cancels, and the likelihood's gradient is a sum over the entries that
cancels too. With little noise, or inputs far from their mean, float32 loses either.
"""

import math
from collections.abc import Callable

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..api.float32_warning import most_nats_lost
from ..matrices.kernel import KernelMatrix
from .reading.kernels import PointKernel, copy_of, evaluate, widened, with_exact_distances
from .reading.lock import locked, one_at_a_time
from .reading.structure import is_pairwise

_SAMPLED_ROWS = 48


@one_at_a_time
def whole_kernel(lazy: LinearOperator, wide: bool) -> Tensor:
    """Returns the entries, with a graph. If `wide`, they are float64, unless the kernel cannot work in that."""
    if not isinstance(lazy, LazyEvaluatedKernelTensor):
        return lazy.to_dense()
    # Outside this mode, the RBF and Matern kernels give a second derivative that lacks a term, in silence.
    with gpytorch.settings.trace_mode():
        if wide and (lazy.dtype != torch.float64 or is_pairwise(lazy)):
            left = widened(lazy.x1)
            right = left if lazy.x2 is lazy.x1 else widened(lazy.x2)
            kernel = with_exact_distances(copy_of(lazy.kernel, Tensor.double))
            try:
                return LazyEvaluatedKernelTensor(left, right, kernel, lazy.last_dim_is_batch, **lazy.params).to_dense()
            except RuntimeError:  # It multiplies by a float32 tensor that it does not own.
                pass
        return lazy.to_dense()


def plus_diagonal(K: Tensor, diagonal: Tensor) -> Tensor:
    """Adds a diagonal of shape (..., n), which sets the batch."""
    out = K.expand(*diagonal.shape, K.shape[-1]).clone(memory_format=torch.contiguous_format)
    out.diagonal(0, -2, -1).add_(diagonal)
    return out


@torch.no_grad()
def needs_float64(lazy: LinearOperator, least_noise: float, nats: float) -> bool:
    """Says whether float32's errors, by those of a few rows, would cost a fit a quarter of these nats.

    Errors of norm d move each derivative by about d / noise. The factor was measured on the GP benchmark. Even exact
    entries will not do where the sums of the backward pass may lose all the nats.
    """
    X = lazy.x1
    n = lazy.shape[-1]
    if lazy.dtype == torch.float64:
        return False
    rows = X[..., :: max(X.shape[-2] // _SAMPLED_ROWS, 1), :]
    try:
        exact = evaluate(copy_of(lazy.kernel, Tensor.double), lazy.params, widened(rows), widened(X))
    except RuntimeError:
        return False
    if most_nats_lost(n, exact.abs().max().item(), least_noise) > nats:
        return True
    errors = evaluate(lazy.kernel, lazy.params, rows, X) - exact
    return not n * errors.square().mean((-2, -1)).max().sqrt().item() <= 2 * math.sqrt(nats) * least_noise


def least_budget(n: int) -> float:
    """Returns the bytes for a tile and a preconditioner of rank 128.

    They are taken however small the user's budget is.
    """
    return max(5120 * n, 2**24)


class ModelMatrix(KernelMatrix):
    """A model's covariance. Unlike a user's `KernelMatrix`, it may be factorised if that fits the budget."""

    def __init__(
        self,
        kernel: PointKernel,
        X: Tensor,
        noise: Tensor,
        group: "torch.distributed.ProcessGroup | None",
        dtype: torch.dtype,
        fits: bool,
        copies: int,
    ) -> None:
        super().__init__(kernel.native or kernel, X, noise, group=group)
        self._may_factorise = group is None
        self._result_dtype = dtype
        self._twice_differentiable = fits
        self._copies = copies

    def _dense(self, function: Callable[..., Tensor], X: Tensor, noise: Tensor) -> Tensor:
        with locked(), gpytorch.settings.trace_mode():  # as in `whole_kernel`
            return super()._dense(function, X, noise)

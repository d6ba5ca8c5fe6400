"""Evaluates GPyTorch's lazy kernels, whole or a tile at a time, and in float64 where float32 would not do.

GPyTorch finds distances by a product that cancels, and the likelihood's gradient is a sum over the entries that
cancels too. With little noise, or inputs far from their mean, float32 loses either.
"""

import copy
import math
from collections.abc import Callable
from typing import Any

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from .._float32 import most_nats_lost
from ..matrices.kernel import KernelMatrix
from ..ops.internals import module_with
from ..ops.stationary import Stationary, serves

_SAMPLED_ROWS = 48


def copy_of(kernel: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    """The kernel with each of its floating tensors converted. The user's own is never touched."""
    return module_with(kernel, lambda tensor: convert(tensor) if tensor.is_floating_point() else tensor)


def evaluate(kernel: Any, params: dict[str, Any], left: Tensor, right: Tensor) -> Tensor:
    """For inputs whose active dimensions have already been picked."""
    return LazyEvaluatedKernelTensor(left, right, kernel, **params).to_dense()


def _widened(X: Tensor) -> Tensor:
    return X.double() if X.is_floating_point() else X


def whole_kernel(lazy: Any, wide: bool) -> Tensor:
    """The entries, with a graph. If `wide`, they are float64, unless the kernel cannot work in that."""
    if not isinstance(lazy, LazyEvaluatedKernelTensor):
        return lazy.to_dense()
    # Outside this mode, the RBF and Matern kernels give a second derivative that lacks a term, in silence.
    with gpytorch.settings.trace_mode():
        if wide and lazy.dtype != torch.float64:
            left = _widened(lazy.x1)
            right, kernel = left if lazy.x2 is lazy.x1 else _widened(lazy.x2), copy_of(lazy.kernel, Tensor.double)
            try:
                return LazyEvaluatedKernelTensor(left, right, kernel, lazy.last_dim_is_batch, **lazy.params).to_dense()
            except RuntimeError:  # It multiplies by a float32 tensor that it does not own.
                pass
        return lazy.to_dense()


def plus_diagonal(K: Tensor, diagonal: Tensor) -> Tensor:
    """For a diagonal of shape (..., n), which sets the batch."""
    out = K.expand(*diagonal.shape, K.shape[-1]).clone(memory_format=torch.contiguous_format)
    out.diagonal(0, -2, -1).add_(diagonal)
    return out


@torch.no_grad()
def needs_float64(lazy: Any, least_noise: float, nats: float) -> bool:
    """Whether float32's errors, by those of a few rows, would cost a fit a quarter of these nats.

    Errors of norm d move each derivative by about d / noise. The factor was measured on the GP benchmark. Even exact
    entries will not do where the sums of the backward pass may lose all the nats.
    """
    X, n = lazy.x1, lazy.shape[-1]
    if lazy.dtype == torch.float64:
        return False
    rows = X[..., :: max(X.shape[-2] // _SAMPLED_ROWS, 1), :]
    try:
        exact = evaluate(copy_of(lazy.kernel, Tensor.double), lazy.params, _widened(rows), _widened(X))
    except RuntimeError:
        return False
    if most_nats_lost(n, exact.abs().max().item(), least_noise) > nats:
        return True
    errors = evaluate(lazy.kernel, lazy.params, rows, X) - exact
    return not n * errors.square().mean((-2, -1)).max().sqrt().item() <= 2 * math.sqrt(nats) * least_noise


def _native_twin(kernel: Any, X: Tensor) -> Stationary | None:
    """The same function, for a plain RBF or Matern kernel and any scalings of it. A subclass may be another."""
    scale = torch.ones((), dtype=torch.float64, device=X.device)
    while type(kernel) is gpytorch.kernels.ScaleKernel and "forward" not in vars(kernel):
        scale, kernel = scale * kernel.outputscale.double(), kernel.base_kernel
    if type(kernel) not in (gpytorch.kernels.RBFKernel, gpytorch.kernels.MaternKernel) or "forward" in vars(kernel):
        return None
    nu, width = kernel.nu if type(kernel) is gpytorch.kernels.MaternKernel else math.inf, X.shape[-1]
    fits = kernel.ard_num_dims in (None, width) and kernel.lengthscale.shape in ((1, 1), (1, width))
    if not (fits and serves(X) and nu in (0.5, 1.5, 2.5, math.inf)):
        return None
    return Stationary(nu, kernel.lengthscale[0].expand(width), scale)


class BoundKernel:
    """One item of a lazy kernel's batch, as a function of rows: a row for each output of each point.

    It evaluates a copy, so that the backward pass sees the parameters as they are now, and fires each hook once.

    Attributes:
        originals: For each tensor of the copy, what it stands for.
    """

    def __init__(self, lazy: Any, batch: torch.Size, index: tuple[int, ...], wide: bool) -> None:
        self.originals: dict[Tensor, Tensor] = {}
        self._batch, self._index, self._wide = batch, index, wide
        self.module, self._params = copy_of(lazy.kernel, self._own), lazy.params
        self._tasks, self._dtype = lazy.shape[-1] // lazy.x1.shape[-2], torch.float64 if wide else lazy.x1.dtype
        plain = not (batch or lazy.params) and lazy.x1.dtype == lazy.dtype
        self._twin = _native_twin(self.module, lazy.x1) if plain else None
        self._entry_cost = self._twin and self._twin.entry_cost

    def _own(self, tensor: Tensor) -> Tensor:
        original = tensor.double() if self._wide else tensor
        own = original.detach().clone().requires_grad_(tensor.requires_grad)
        self.originals[own] = original
        return own

    def using(self, tensors: dict[Tensor, Tensor]) -> "BoundKernel":
        """With these in place of the copy's own tensors."""
        other = copy.copy(self)
        other.module, other._twin = copy_of(self.module, lambda tensor: tensors.get(tensor, tensor)), None
        return other

    def rows(self, points: Tensor) -> Tensor:
        X = points.expand(*self._batch, *points.shape[-2:])[self._index]
        if self._tasks == 1:
            return _widened(X) if self._wide else X
        row = torch.arange(len(X) * self._tasks, device=X.device)
        return torch.cat([X.double()[row // self._tasks], torch.stack([row // self._tasks, row % self._tasks], 1)], 1)

    def _block(self, left: Tensor, right: Tensor) -> Tensor:
        block = evaluate(self.module, self._params, left, right)
        return block.expand(*self._batch, *block.shape[-2:])[self._index] if self._batch else block

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        if self._tasks == 1:
            return (self._twin or self._block)(left, right)
        points, places = [], []
        for rows in (left, right):
            point, task = rows[:, -2].detach(), rows[:, -1].detach().long()
            first = torch.cat([point.new_ones(1, dtype=torch.bool), point[1:] != point[:-1]])
            points.append(rows[first, :-2].to(self._dtype))
            places.append((first.cumsum(0) - 1) * self._tasks + task)
        return self._block(*points)[places[0]][:, places[1]]


class ModelMatrix(KernelMatrix):
    """A model's covariance. Unlike a user's `KernelMatrix`, it may be factorised if that fits the budget."""

    kernel: BoundKernel

    def __init__(
        self, kernel: BoundKernel, X: Tensor, noise: Tensor, group: Any, dtype: torch.dtype, fits: bool
    ) -> None:
        super().__init__(kernel, X, noise, group=group)
        self._may_factorise, self._result_dtype, self._twice_differentiable = group is None, dtype, fits

    def _dense(self, parameters: list[Tensor], X: Tensor, noise: Tensor, *inputs: Tensor) -> Tensor:
        with gpytorch.settings.trace_mode():  # as in `whole_kernel`
            return self.kernel.using(dict(zip(parameters, inputs, strict=True)))(X, X) + torch.diag(noise)

    def _inputs(self, parameters: list[Tensor]) -> list[Tensor]:
        return [self.kernel.originals.get(leaf, leaf) for leaf in parameters]

"""Evaluates GPyTorch's lazy kernels, whole or a tile at a time, and in float64 where float32 would not do.

GPyTorch finds distances by a product that cancels, and the likelihood's gradient is a sum over the entries that
cancels too. With little noise, or inputs far from their mean, float32 loses either.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import gpytorch
import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from torch import Tensor

from ..api.float32_warning import most_nats_lost
from ..common import tuning
from ..kernels.stationary import NativeKernel
from ..matrices.kernel import KernelMatrix
from ..ops.internals import module_with
from .internals import is_interleaved
from .native import native_kernel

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


def prior_of(model: Any, *inputs: Tensor) -> Any:
    with gpytorch.settings.lazily_evaluate_kernels():
        return model.forward(*inputs)


class PointKernel(ABC):
    """One item of a batch of covariances, as a function of rows.

    With several tasks there is a row for each task of each point, and it ends in the point's number and the task's.

    Attributes:
        native: The same function as one of our own kernels, if it is one.
        task_noise: What is added between the tasks of one training point.
    """

    native: NativeKernel | None = None
    task_noise: Tensor | None = None

    def __init__(self, batch: torch.Size, index: tuple[int, ...], tasks: int) -> None:
        self._batch, self._index, self._tasks = batch, index, tasks

    def _pick(self, values: Tensor, dims: int = 2) -> Tensor:
        if not self._batch and values.dim() == dims:
            return values
        return values.expand((*self._batch, *values.shape[values.dim() - dims :]))[self._index]

    @abstractmethod
    def _own_points(self, points: Any) -> Tensor:
        """This item's, of shape (n, d)."""

    @abstractmethod
    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        """For two sets of points, with each point's tasks together."""

    def rows(self, points: Any, are_new: bool = False) -> Tensor:
        X = self._own_points(points)
        if self._tasks == 1:
            return X
        row = torch.arange(len(X) * self._tasks, device=X.device)
        point = row // self._tasks
        # Rows with one number are evaluated as one point. A new row needs a gradient of its own.
        number = -1 - (row if X.requires_grad else point) if are_new else point
        return torch.cat([X.double()[point], torch.stack([number, row % self._tasks], 1)], 1)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        if self._tasks == 1:
            return self._between(left, right)
        points, places, labels = [], [], []
        for rows in [left] if left is right else [left, right]:
            point, task = rows[:, -2].detach(), rows[:, -1].detach().long()
            first = torch.cat([point.new_ones(1, dtype=torch.bool), point[1:] != point[:-1]])
            points.append(rows[first, :-2])
            places.append((first.cumsum(0) - 1) * self._tasks + task)
            labels.append((point, task))
        block = self._between(points[0], points[-1])[places[0]][:, places[-1]]
        if self.task_noise is None:
            return block
        (point, task), (other, other_task) = labels[0], labels[-1]
        same = (point[:, None] == other) & (other >= 0)
        return block + (same * self.task_noise[task[:, None], other_task]).to(block.dtype)


class BoundKernel(PointKernel):
    """A lazy kernel. It evaluates a copy, so that the backward pass sees the parameters as they are now."""

    def __init__(self, lazy: Any, batch: torch.Size, index: tuple[int, ...], wide: bool) -> None:
        super().__init__(batch, index, lazy.shape[-1] // lazy.x1.shape[-2])
        self.native, self._params = native_kernel(lazy, self._pick), lazy.params
        self._dtype = torch.float64 if (wide or self.native) and lazy.x1.is_floating_point() else lazy.x1.dtype
        if not self.native:
            self._module = copy_of(lazy.kernel, lambda x: x.to(torch.float64 if wide else x.dtype, copy=True))

    def _own_points(self, points: Tensor) -> Tensor:
        return self._pick(points).to(self._dtype)

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        if self.native:
            return self.native(left, right)
        same, left = left is right, left.to(self._dtype)
        return self._pick(evaluate(self._module, self._params, left, left if same else right.to(self._dtype)))


class ForwardKernel(PointKernel):
    """Whatever covariance a model's `forward` makes, found as the model finds it: on both sets of points together.

    Args:
        apart: Whether its outputs are independent, and are the last dimension of `batch`.
    """

    def __init__(
        self, model: Any, batch: torch.Size, index: tuple[int, ...], tasks: int, apart: bool, wide: bool
    ) -> None:
        super().__init__(batch, index, tasks)
        self._model, self._apart = copy_of(model, Tensor.double) if wide else model, apart

    def _own_points(self, points: tuple[Tensor, ...]) -> Tensor:
        return torch.cat([self._pick(x[..., None, :, :] if self._apart else x).double() for x in points], 1)

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        if left is right:
            return self._corner(left, slice(None), slice(None))
        # A covariance that is not lazy is evaluated on both sets whole, so they are kept small.
        bands = [
            torch.cat(
                [self._corner(torch.cat([a, b]), slice(len(a)), slice(len(a), None)) for b in right.split(tuning.TILE)],
                1,
            )
            for a in left.split(tuning.TILE)
        ]
        return torch.cat(bands)

    def _corner(self, points: Tensor, rows: slice, columns: slice) -> Tensor:
        train = self._model.train_inputs
        parts = points.split([X.shape[-1] for X in train], 1)
        inputs = (x.to(X.dtype).expand(*X.shape[:-2], -1, -1) for x, X in zip(parts, train, strict=True))
        try:
            prior = prior_of(self._model, *inputs)
        except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
            raise ValueError(
                "The model's forward factorises its covariance, which fails where a point is repeated. Wrap the "
                "tensor in linear_operator.to_linear_operator before passing it to MultivariateNormal."
            ) from error
        covariance = independent_outputs(prior) if self._apart else prior.lazy_covariance_matrix
        if self._tasks == 1:
            return self._pick(covariance[..., rows, columns].to_dense())
        whole, count, tasks = self._pick(covariance.to_dense()), len(points), self._tasks
        if is_interleaved(prior):
            return whole.reshape(count, tasks, count, tasks)[rows, :, columns].flatten(2).flatten(0, 1)
        return whole.reshape(tasks, count, tasks, count).permute(1, 0, 3, 2)[rows, :, columns].flatten(2).flatten(0, 1)


Kernel = TypeVar("Kernel", bound=PointKernel)


def widest(make: Callable[[bool], Kernel], points: Any) -> Kernel:
    """`make(True)`, which is in float64, unless the kernel cannot work in that."""
    kernel = make(True)
    if kernel.native:
        return kernel
    try:
        with torch.no_grad():
            rows = kernel.rows(points)
            kernel(rows[:2], rows[:3])
    except RuntimeError:
        return make(False)
    return kernel


def by_task(prior: Any, values: Tensor) -> Tensor:
    """From the order of the covariance's rows to shape (..., points, tasks)."""
    if len(prior.event_shape) == 1:
        return values[..., None]
    n, tasks = prior.event_shape
    return values.unflatten(-1, (n, tasks)) if is_interleaved(prior) else values.unflatten(-1, (tasks, n)).mT


def independent_outputs(prior: Any) -> Any:
    """The covariances of a multitask distribution whose outputs are independent, as a batch; or None."""
    if len(prior.event_shape) != 2:
        return None
    covariance = prior.lazy_covariance_matrix
    kind = operators.BlockInterleavedLinearOperator if is_interleaved(prior) else operators.BlockDiagLinearOperator
    return (
        covariance.base_linear_op
        if isinstance(covariance, kind) and covariance.num_blocks == prior.event_shape[1]
        else None
    )


class ModelMatrix(KernelMatrix):
    """A model's covariance. Unlike a user's `KernelMatrix`, it may be factorised if that fits the budget."""

    def __init__(
        self, kernel: BoundKernel, X: Tensor, noise: Tensor, group: Any, dtype: torch.dtype, fits: bool, copies: int
    ) -> None:
        super().__init__(kernel.native or kernel, X, noise, group=group)
        self._may_factorise, self._result_dtype, self._twice_differentiable = group is None, dtype, fits
        self._copies = copies

    def _dense(self, function: Callable[..., Tensor], X: Tensor, noise: Tensor) -> Tensor:
        with gpytorch.settings.trace_mode():  # as in `whole_kernel`
            return super()._dense(function, X, noise)

"""One item of a model's batch of covariances, as a function of two sets of rows."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from types import MethodType
from typing import Any, TypeAlias

import torch
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from ...common import tuning
from ...kernels.stationary import NativeKernel
from ...ops.internals import module_with, transforms_active
from ..internals import is_interleaved
from .lock import one_at_a_time
from .native import native_kernel
from .outputs import independent_outputs

# The features that a lazy kernel was given, as one tensor. For a `ForwardKernel`, the model's inputs.
Points: TypeAlias = Any

# GPyTorch's squared distances err by the unit roundoff times the square of the points' reach from their mean. Past
# this reach, in lengthscales, that is over 1e-12.
_SAFE_REACH = 100.0


def copy_of(kernel: Kernel, convert: Callable[[Tensor], Tensor]) -> Kernel:
    """Returns the kernel with each of its floating tensors converted. The user's own is never touched."""
    return module_with(kernel, lambda tensor: convert(tensor) if tensor.is_floating_point() else tensor)


def widened(X: Tensor) -> Tensor:
    return X.double() if X.is_floating_point() else X


def _distances(
    kernel: Kernel,
    x1: Tensor,
    x2: Tensor,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    square_dist: bool = False,
    **params: Any,
) -> Tensor:
    """Computes `Kernel.covar_dist`, but from the differences wherever its own formula would cancel."""
    if diag or transforms_active() or not x1.numel() or (x1 - x1.mean(-2, keepdim=True)).abs().max() < _SAFE_REACH:
        return Kernel.covar_dist(kernel, x1, x2, diag, last_dim_is_batch, square_dist, **params)
    if last_dim_is_batch:
        x1, x2 = (x.mT[..., None] for x in (x1, x2))
    squares: Any = sum(
        (a[..., None] - b[..., None, :]).square() for a, b in zip(x1.unbind(-1), x2.unbind(-1), strict=True)
    )
    return squares if square_dist else squares.clamp_min(1e-30).sqrt()


def with_exact_distances(copy: Kernel) -> Kernel:
    """Changes a private copy of a kernel, so that far points, such as timestamps, keep their distances."""
    for part in copy.modules():
        if getattr(type(part), "covar_dist", None) is Kernel.covar_dist:
            vars(part)["covar_dist"] = MethodType(_distances, part)
    return copy


@one_at_a_time
def evaluate(kernel: Kernel, params: dict[str, Any], left: Tensor, right: Tensor) -> Tensor:
    """Evaluates a kernel, for inputs whose active dimensions have already been picked."""
    return LazyEvaluatedKernelTensor(left, right, kernel, **params).to_dense()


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
        self._batch = batch
        self._index = index
        self._tasks = tasks

    def _pick(self, values: Tensor, dims: int = 2) -> Tensor:
        if not self._batch and values.dim() == dims:
            return values
        return values.expand((*self._batch, *values.shape[values.dim() - dims :]))[self._index]

    @abstractmethod
    def _own_points(self, points: Points) -> Tensor:
        """Picks this item's points, of shape (n, d)."""

    @abstractmethod
    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        """Evaluates the covariance between two sets of points, with each point's tasks together."""

    def rows(self, points: Points, are_new: bool = False) -> Tensor:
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
        points = []
        places = []
        labels = []
        sides = [left] if left is right else [left, right]
        for rows in sides:
            point = rows[:, -2].detach()
            task = rows[:, -1].detach().long()
            first = torch.cat([point.new_ones(1, dtype=torch.bool), point[1:] != point[:-1]])
            points.append(rows[first, :-2])
            places.append((first.cumsum(0) - 1) * self._tasks + task)
            labels.append((point, task))
        block = self._between(points[0], points[-1])[places[0]][:, places[-1]]
        if self.task_noise is None:
            return block
        point, task = labels[0]
        other, other_task = labels[-1]
        same = (point[:, None] == other) & (other >= 0)
        return block + (same * self.task_noise[task[:, None], other_task]).to(block.dtype)


class BoundKernel(PointKernel):
    """A lazy kernel. It evaluates a copy, so that the backward pass sees the parameters as they are now."""

    def __init__(self, lazy: LazyEvaluatedKernelTensor, batch: torch.Size, index: tuple[int, ...], wide: bool) -> None:
        super().__init__(batch, index, lazy.shape[-1] // lazy.x1.shape[-2])
        self.native = native_kernel(lazy, self._pick)
        self._params = lazy.params
        self._dtype = torch.float64 if (wide or self.native) and lazy.x1.is_floating_point() else lazy.x1.dtype
        if not self.native:
            copy = copy_of(lazy.kernel, lambda x: x.to(torch.float64 if wide else x.dtype, copy=True))
            self._module = with_exact_distances(copy)

    def _own_points(self, points: Tensor) -> Tensor:
        return self._pick(points).to(self._dtype)

    def _between(self, left: Tensor, right: Tensor) -> Tensor:
        if self.native:
            return self.native(left, right)
        same = left is right
        left = left.to(self._dtype)
        return self._pick(evaluate(self._module, self._params, left, left if same else right.to(self._dtype)))


class ForwardKernel(PointKernel):
    """Whatever covariance a model's `forward` makes, found as the model finds it: on both sets of points together.

    Args:
        forward: Takes the model's inputs, and gives its distribution.
        likes: For each input, one row of it, in the shape (*batch, 1, ...), and how many dimensions a row has.
        apart: Whether its outputs are independent, and are the last dimension of `batch`.
    """

    def __init__(
        self,
        forward: Callable[..., Any],
        likes: Sequence[tuple[Tensor, int]],
        batch: torch.Size,
        index: tuple[int, ...],
        tasks: int,
        apart: bool,
    ) -> None:
        super().__init__(batch, index, tasks)
        self._forward = forward
        self._rows = [(like.shape[: -1 - dims], like.shape[-dims:][:dims], like.dtype) for like, dims in likes]
        self._apart = apart

    def _own_points(self, points: tuple[Tensor, ...]) -> Tensor:
        """Flattens each input's rows, and sets them side by side."""
        flat = (
            x.reshape(*x.shape[: x.dim() - len(shape)], shape.numel())
            for x, (_, shape, _) in zip(points, self._rows, strict=True)
        )
        return torch.cat([self._pick(x[..., None, :, :] if self._apart else x).double() for x in flat], 1)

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

    @one_at_a_time
    def _corner(self, points: Tensor, rows: slice, columns: slice) -> Tensor:
        parts = points.split([shape.numel() for _, shape, _ in self._rows], 1)
        inputs = (
            x.to(dtype).reshape(len(x), *shape).expand(*batch, len(x), *shape)
            for x, (batch, shape, dtype) in zip(parts, self._rows, strict=True)
        )
        try:
            prior = self._forward(*inputs)
        except torch.linalg.LinAlgError as error:  # type: ignore[attr-defined]
            raise ValueError(
                "The model's forward factorises its covariance, which fails where a point is repeated. Wrap the "
                "tensor in linear_operator.to_linear_operator before passing it to MultivariateNormal."
            ) from error
        covariance = independent_outputs(prior) if self._apart else prior.lazy_covariance_matrix
        assert covariance is not None
        if self._tasks == 1:
            return self._pick(covariance[..., rows, columns].to_dense())
        whole = self._pick(covariance.to_dense())
        count = len(points)
        tasks = self._tasks
        if is_interleaved(prior):
            return whole.reshape(count, tasks, count, tasks)[rows, :, columns].flatten(2).flatten(0, 1)
        return whole.reshape(tasks, count, tasks, count).permute(1, 0, 3, 2)[rows, :, columns].flatten(2).flatten(0, 1)


def widest(make: Callable[[bool], PointKernel], points: Points) -> PointKernel:
    """Returns `make(True)`, which is in float64, unless the kernel cannot work in that."""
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

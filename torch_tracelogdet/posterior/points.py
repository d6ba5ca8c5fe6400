"""What a predictor gives for new points, and how that becomes their gradient."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..matrices.kernel import KernelMatrix
from ..ops.devices import tile_side


class Prediction(NamedTuple):
    """For a run of new points, in float64.

    Attributes:
        mean: Of shape (points, outputs).
        weights: v, of shape (n, points), where the variance is k** - 2 v^T k* + v^T A v. Only if they were asked for.
    """

    points: slice
    mean: Tensor
    variance: Tensor
    weights: Tensor | None


def _bands(matrix: KernelMatrix, count: int) -> Iterator[slice]:
    step = max(tile_side(matrix.X.device, 576) ** 2 // count, 1)
    return (slice(start, start + step) for start in range(0, len(matrix.X), step))


def cross_covariance(matrix: KernelMatrix, new: Tensor) -> Tensor:
    """k*, of shape (points, n), in float64."""
    out = torch.empty(len(new), len(matrix.X), dtype=torch.float64, device=new.device)
    for band in _bands(matrix, len(new)):
        out[:, band] = matrix._evaluate(new, matrix.X[band].detach())
    if not out.sum().isfinite():
        raise ValueError("The kernel returned a NaN or an infinity for the new points. Check that they suit it.")
    return out


@torch.enable_grad()
def jacobians(matrix: KernelMatrix, new: Tensor, solution: Tensor, weights: Tensor) -> Tensor:
    """Of each output's mean, and then of the variance, by each point's own coordinates: (outputs + 1, *new.shape).

    The variance is least at the exact weights, so their own movement adds nothing to first order.
    """
    leaf = new.detach().requires_grad_()
    out = torch.zeros(solution.shape[1] + 1, *new.shape, dtype=torch.float64, device=new.device)

    def add(total: Tensor, values: Tensor, factors: Tensor) -> None:
        if values.requires_grad:
            (found,) = torch.autograd.grad(
                values, leaf, factors.to(values.dtype).expand(values.shape), True, allow_unused=True
            )
            total += 0 if found is None else found

    add(out[-1], matrix._diagonal_at(leaf), out.new_ones(()))
    for band in _bands(matrix, len(new)):
        block = matrix._evaluate(leaf, matrix.X[band].detach())
        for total, factors in zip(out, [*solution[band].T, -2 * weights[band].T], strict=True):
            add(total, block, factors)
    if not out.isfinite().all():
        raise ValueError("The kernel's gradient is NaN or infinite. A square root at zero distance often does this.")
    return out


class WithJacobians(torch.autograd.Function):
    """Attaches them to values of shape (outputs + 1, points)."""

    @staticmethod
    def forward(ctx: Any, new: Tensor, values: Tensor, slopes: Tensor) -> Tensor:
        ctx.save_for_backward(new, slopes)
        return values.clone()

    @staticmethod
    def backward(ctx: Any, of_values: Tensor) -> tuple[Tensor, None, None]:
        return _Contracted.apply(of_values, *ctx.saved_tensors), None, None


class _Contracted(torch.autograd.Function):
    """A function of the points too, so that a second derivative raises and is never zero."""

    @staticmethod
    def forward(ctx: Any, of_values: Tensor, new: Tensor, slopes: Tensor) -> Tensor:
        return torch.einsum("op,op...->p...", of_values, slopes).to(new.dtype)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise NotImplementedError("Posterior has no second derivatives by the new points.")

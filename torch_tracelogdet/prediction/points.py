"""The kernel at new points, and the gradient by those points."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..autograd.attach import attach, last_derivative
from ..errors import NumericalError
from ..matrices.streamed import StreamedKernel


class Marginals(NamedTuple):
    """The means and the variances of some new points, in float64.

    Attributes:
        mean: Of shape (points, outputs).
        variance_slopes: The variance's gradient by each point's own coordinates, if that was asked for.
    """

    mean: Tensor
    variance: Tensor
    variance_slopes: Tensor | None = None

    @classmethod
    def empty(cls, new: Tensor, outputs: int, with_slopes: bool) -> "Marginals":
        mean = torch.empty(len(new), outputs, dtype=torch.float64, device=new.device)
        return cls(mean, mean.new_empty(len(new)), mean.new_empty(new.shape) if with_slopes else None)

    @classmethod
    def in_runs(
        cls, predict: Callable[[Tensor, bool], "Marginals"], new: Tensor, step: int, outputs: int, with_slopes: bool
    ) -> "Marginals":
        """Predicts so many points at a time."""
        out = cls.empty(new, outputs, with_slopes)
        for start in range(0, len(new), step):
            for whole, part in zip(out, predict(new[start : start + step], with_slopes), strict=True):
                if whole is not None and part is not None:
                    whole[start : start + step] = part
        return out


def bands(matrix: StreamedKernel, count: int) -> Iterator[slice]:
    """Runs of training rows that make about a tile with so many new points."""
    step = max(matrix.tile**2 // count, 1)
    return (slice(start, start + step) for start in range(0, matrix.n, step))


def cross_covariance(matrix: StreamedKernel, new: Tensor) -> Tensor:
    """Returns k*, of shape (points, n), in float64."""
    out = torch.empty(len(new), matrix.n, dtype=torch.float64, device=new.device)
    for band in bands(matrix, len(new)):
        out[:, band] = matrix.kernel(new, matrix.X[band])
    if not out.sum().isfinite():
        raise NumericalError("The kernel returned a NaN or an infinity for the new points. Check that they suit it.")
    return out


def prior_variance(matrix: StreamedKernel, new: Tensor) -> Tensor:
    return matrix.kernel.variances(new).clone()


def _gradient(values: Tensor, leaf: Tensor, factors: Tensor) -> Tensor | float:
    if not values.requires_grad:
        return 0.0
    (gradient,) = torch.autograd.grad(
        values, leaf, factors.to(values.dtype).expand(values.shape), True, allow_unused=True
    )
    return 0.0 if gradient is None else gradient


def _finite(slopes: Tensor) -> Tensor:
    if not slopes.isfinite().all():
        raise NumericalError(
            "The kernel's gradient is NaN or infinite. A square root at zero distance often does this."
        )
    return slopes


def weighted_slopes(matrix: StreamedKernel, new: Tensor, weights: Tensor) -> Tensor:
    """Returns the gradient of k*^T w by each point's own coordinates.

    `weights` holds each w, in shape (count, points or 1, n).
    """
    leaf = new.detach().requires_grad_()
    out = weights.new_zeros(len(weights), *new.shape)
    for band in bands(matrix, len(new)):
        block = matrix.kernel.of_points(leaf, matrix.X[band])
        for total, factors in zip(out, weights[..., band], strict=True):
            total.add_(_gradient(block, leaf, factors))
    return _finite(out)


@torch.enable_grad()
def variance_slopes(matrix: StreamedKernel, new: Tensor, weights: Tensor) -> Tensor:
    """Returns the gradient of k** - 2 v^T k* + v^T A v.

    That is least at the exact weights v, so their own movement adds nothing.
    """
    out = -2 * weighted_slopes(matrix, new, weights.T[None])[0]
    for total, part in zip(out.split(128), new.detach().split(128), strict=True):
        leaf = part.detach().requires_grad_()
        total.add_(_gradient(matrix.kernel.of_points(leaf, leaf).diagonal(), leaf, out.new_ones(())))
    return _finite(out)


def with_gradient(new: Tensor, values: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
    """Gives values a gradient by the new points, which `pull_back` finds from their own."""

    def by_points(of_values: Tensor, _: Sequence[bool], points: Tensor) -> list[Tensor]:
        if not torch.is_grad_enabled():
            return [pull_back(of_values)]
        refusal = NotImplementedError("Posterior has no second derivatives by the new points.")
        return [last_derivative(lambda weights, x: pull_back(weights).to(x.dtype), refusal, of_values, points)]

    return attach(values, by_points, [new])

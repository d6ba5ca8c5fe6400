"""The RBF and Matern kernels, natively on the CPU. `Stationary` in csrc/cpu/engine.h says what the two ops give."""

import copy
import math
from typing import Any

import torch
from torch import Tensor

from .backends import overload, run_native
from .products import allocate
from .rounding import has_cpu_kernels

# Past this many, distances cost less by a product.
_MOST_DIMENSIONS = 64


def serves(points: Tensor) -> bool:
    fits = points.dtype in (torch.float32, torch.float64) and 0 < points.shape[-1] <= _MOST_DIMENSIONS
    return fits and has_cpu_kernels(points.device)


class Stationary:
    """A kernel as a function of two sets of points, with first derivatives. Each entry is rounded once to their dtype.

    Args:
        nu: Matern's, which is 0.5, 1.5 or 2.5; or inf for the RBF kernel.
        lengthscales: One for each dimension.
    """

    def __init__(self, nu: float, lengthscales: Tensor, outputscale: Tensor) -> None:
        self.smoothness = 0 if math.isinf(nu) else round(2 * nu)
        self.rates, self.scale = math.sqrt(self.smoothness or 1) / lengthscales.double(), outputscale.double()

    def entries(self, left: Tensor, right: Tensor) -> Tensor:
        out = allocate(len(left), len(right), dtype=left.dtype, device=left.device)
        run_native(overload("_stationary"), out, left, right, self.rates, self.smoothness, self.scale.item())
        return out

    def sums(self, weights: Tensor, left: Tensor, right: Tensor) -> tuple[Tensor, ...]:
        sums = run_native(overload("_stationary_sums"), weights, left, right, self.rates, self.smoothness)
        return sums.split([len(self.rates), len(self.rates), 1], 1)

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return self.entries(left, right)
        return _Tile.apply(copy.copy(self), left, right, self.rates, self.scale)


def _by_torch(smoothness: int, left: Tensor, right: Tensor, rates: Tensor, scale: Tensor) -> Tensor:
    """In float64, with derivatives of any order. Where two points meet, a series in the squared distance serves."""
    squares = sum(
        ((a[:, None].double() - b) * rate).square() for a, b, rate in zip(left.T, right.T, rates, strict=True)
    )
    assert isinstance(squares, Tensor)
    if not smoothness:
        return scale * torch.exp(-squares / 2)
    apart = squares > 1e-200
    t = torch.where(apart, squares, 1.0).sqrt()
    far = (1 + t * (smoothness > 1) + t * t * (smoothness > 3) / 3) * torch.exp(-t)
    return scale * torch.where(
        apart | squares.isnan(), far + 0 * squares, 1 - squares * {1: 0.0, 3: 0.5, 5: 1 / 6}[smoothness]
    )


class _Tile(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Stationary, left: Tensor, right: Tensor, *_: Tensor) -> Tensor:
        ctx.kernel = kernel
        ctx.save_for_backward(left, right)
        return kernel.entries(left, right)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        kernel, (left, right) = ctx.kernel, ctx.saved_tensors
        if torch.is_grad_enabled():
            inputs = (left, right, kernel.rates, kernel.scale)
            aliases = [x.view_as(x) for x in inputs]
            wanted = [x for x in aliases if x.requires_grad]
            gradients = iter(
                torch.autograd.grad(_by_torch(kernel.smoothness, *aliases), wanted, weights.double(), create_graph=True)
            )
            return None, *(next(gradients) if x.requires_grad else None for x in aliases)
        gaps, squares, plain = kernel.sums(weights, left, right)
        pull = -kernel.scale * kernel.rates
        of_left = gaps * (pull * kernel.rates) if ctx.needs_input_grad[1] else None
        of_right = kernel.sums(weights.T, right, left)[0] * (pull * kernel.rates) if ctx.needs_input_grad[2] else None
        return None, of_left, of_right, squares.sum(0) * pull, plain.sum()

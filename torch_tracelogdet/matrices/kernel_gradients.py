"""Adds up the gradients of a kernel's blocks, in float64."""

import torch
from torch import Tensor

from ..errors import NumericalError
from .base import Index
from .kernel_blocks import KernelBlocks


class KernelGradients:
    """The totals for the inputs, the noise and the parameters. Each `evaluate` is followed by its `add`."""

    def __init__(self, kernel: KernelBlocks, X: Tensor, noise: Tensor, wants_X: bool) -> None:
        parameters = kernel.leaves
        self._kernel = kernel
        self._X = X.detach()
        self._wants_X = wants_X
        self._parameters = parameters
        self._dtypes = [x.dtype for x in (X, noise, *kernel.values)]
        self.tensors = [torch.zeros(x.shape, dtype=torch.float64, device=x.device) for x in (X, noise, *parameters)]
        self.of_noise = self.tensors[1]
        self._sides: list[tuple[Index, Tensor]] = []

    def evaluate(self, rows: Index, columns: Index) -> Tensor:
        """Returns a block, with a graph."""
        same = rows is columns or (isinstance(rows, slice) and isinstance(columns, slice) and rows == columns)
        self._sides = [(index, self._X[index].requires_grad_(self._wants_X)) for index in (rows, columns)[same:]]
        return self._kernel.with_graph(self._sides[0][1], self._sides[-1][1])

    def add(self, block: Tensor, weights: Tensor, times: int) -> None:
        """Adds the gradients of sum(weights * block), so many times."""
        sides = self._sides if self._wants_X else []
        inputs = [*(x for _, x in sides), *self._parameters]
        if not (block.requires_grad and inputs):
            return
        gradients = torch.autograd.grad(block, inputs, weights.to(block.dtype), allow_unused=True)
        for (index, _), gradient in zip(sides, gradients, strict=False):
            if gradient is not None:
                self.tensors[0][index] += times * gradient
        for total, gradient in zip(self.tensors[2:], gradients[len(sides) :], strict=True):
            if gradient is not None:
                total.add_(gradient, alpha=times)

    def result(self, may_be_nan: bool) -> list[Tensor | None]:
        if not may_be_nan and not all(total.isfinite().all() for total in self.tensors):
            raise NumericalError(
                "The kernel's gradient is NaN or infinite. A square root at zero distance often does this."
            )
        gradients = [total.to(dtype) for total, dtype in zip(self.tensors, self._dtypes, strict=True)]
        return [gradients[0] if self._wants_X else None, *gradients[1:]]

"""Adds up the gradients of a kernel's blocks, in float64."""

from collections.abc import Callable

import torch
from torch import Tensor

from .base import Index


class KernelGradients:
    """The totals for the inputs, the noise and the parameters. Each `evaluate` is followed by its `add`."""

    def __init__(
        self, kernel: Callable[[Tensor, Tensor], Tensor], X: Tensor, noise: Tensor, parameters: list[Tensor]
    ) -> None:
        self._kernel, self._X, self._wants_X, self._parameters = kernel, X.detach(), X.requires_grad, parameters
        self._dtypes = [x.dtype for x in (X, noise, *parameters)]
        self.tensors = [torch.zeros(x.shape, dtype=torch.float64, device=x.device) for x in (X, noise, *parameters)]
        self.of_noise = self.tensors[1]
        self._sides: list[tuple[Index, Tensor]] = []

    def evaluate(self, rows: Index, columns: Index) -> Tensor:
        """A block, with a graph."""
        same = rows is columns or (isinstance(rows, slice) and isinstance(columns, slice) and rows == columns)
        self._sides = [(index, self._X[index].requires_grad_(self._wants_X)) for index in (rows, columns)[same:]]
        with torch.enable_grad():
            return self._kernel(self._sides[0][1], self._sides[-1][1])

    def add(self, block: Tensor, weights: Tensor, times: int) -> None:
        """Adds the gradients of sum(weights * block), so many times."""
        if not block.requires_grad:
            return
        sides = self._sides if self._wants_X else []
        inputs = [*(x for _, x in sides), *self._parameters]
        # The graph is kept because part of it, such as a constraint, may lie outside the kernel.
        found = torch.autograd.grad(block, inputs, weights.to(block.dtype), retain_graph=True, allow_unused=True)
        for (index, _), gradient in zip(sides, found, strict=False):
            if gradient is not None:
                self.tensors[0][index] += times * gradient
        for total, gradient in zip(self.tensors[2:], found[len(sides) :], strict=True):
            if gradient is not None:
                total.add_(gradient, alpha=times)

    def result(self) -> list[Tensor | None]:
        if not all(total.isfinite().all() for total in self.tensors):
            raise ValueError(
                "The kernel's gradient is NaN or infinite. A square root at zero distance often does this."
            )
        gradients = [total.to(dtype) for total, dtype in zip(self.tensors, self._dtypes, strict=True)]
        return [gradients[0] if self._wants_X else None, *gradients[1:]]

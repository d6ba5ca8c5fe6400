"""AdamW (Loshchilov and Hutter, 2019), by torch's fused kernel. `torch.optim` would take a second to load."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.internals import fused_adamw

_BETAS = (0.9, 0.99)


class Group(NamedTuple):
    parameters: Sequence[Tensor]
    rate: float
    decay: float = 0.0


class Adam:
    """It leaves every `grad` alone. A gradient that is longer than `longest` is shortened to that."""

    def __init__(self, groups: Sequence[Group], longest: float | None = None) -> None:
        self._groups = [
            group._replace(
                parameters=[x for x in group.parameters if x.requires_grad and x.numel() and x.dtype == dtype]
            )
            for group in groups
            for dtype in sorted({x.dtype for x in group.parameters}, key=str)
        ]
        self._parameters = [x for group in self._groups for x in group.parameters]
        self._averages = [[torch.zeros_like(x) for x in self._parameters] for _ in _BETAS]
        self._count = self._parameters[0].new_zeros((), dtype=torch.float32)
        self._longest = longest

    def step(self, loss: Tensor, share: float | Tensor) -> None:
        """Takes a step at this share of each group's rate. Nothing waits for a GPU."""
        found = torch.autograd.grad(loss, self._parameters, materialize_grads=True)
        with torch.no_grad():
            # The kernel pairs numbers by their places in memory.
            gradients = [
                gradient if gradient.stride() == x.stride() else torch.empty_like(x).copy_(gradient)
                for gradient, x in zip(found, self._parameters, strict=True)
            ]
            divisor = None
            if self._longest:
                divisor = (torch.nn.utils.get_total_norm(gradients, foreach=True) / self._longest).clamp_min(1).float()
                gradients = [x / divisor for x in gradients]
            self._count += 1
            end = 0
            for parameters, rate, decay in self._groups:
                own = slice(end, end + len(parameters))
                end = own.stop
                if parameters:
                    means, squares = (x[own] for x in self._averages)
                    fused_adamw(parameters, gradients[own], means, squares, self._count, share * rate, _BETAS, decay)

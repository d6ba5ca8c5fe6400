"""A model's parameters as one vector with no constraints, in which a scale is its log."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

# No log or logit goes past this, so that nothing overflows, and no parameter rounds onto its bound.
_REACH = 30.0


class _Coordinates:
    """Of one parameter. GPyTorch's own softplus is linear for a long lengthscale, which makes a fit crawl there."""

    def __init__(self, parameter: Tensor, constraint: Any) -> None:
        bounds = (-math.inf, math.inf) if constraint is None else (constraint.lower_bound, constraint.upper_bound)
        self._low, self._high = (torch.as_tensor(x).to(parameter.device, torch.float64) for x in bounds)
        self._has_low, self._has_high = (bool(x.isfinite().all()) for x in (self._low, self._high))
        self._constraint = constraint if constraint is not None and constraint.enforced else None
        # A transform onto an interval is a logit already. One of the user's own may have no inverse.
        if self._constraint and (self._has_low == self._has_high or not has_inverse(constraint, parameter)):
            self._constraint, self._has_low, self._has_high = None, False, False
        self.is_bounded = self._has_low or self._has_high

    def free(self, raw: Tensor) -> Tensor:
        value = self._constraint.transform(raw.double()) if self._constraint else raw.double()
        gaps = (value - self._low, self._has_low), (self._high - value, self._has_high)
        low, high = (gap.clamp_min(1e-9).log() if is_there else 0.0 for gap, is_there in gaps)
        return torch.as_tensor(low - high) if self.is_bounded else value

    def raw(self, free: Tensor) -> Tensor:
        if self._has_low and self._has_high:
            return self._low + (self._high - self._low) * free.sigmoid()
        if not self.is_bounded:
            return free
        value = self._low + free.exp() if self._has_low else self._high - (-free).exp()
        return self._constraint.inverse_transform(value) if self._constraint else value


def has_inverse(constraint: Any, parameter: Tensor) -> bool:
    value = constraint.transform(parameter.detach().double())
    try:
        return torch.allclose(constraint.transform(constraint.inverse_transform(value)), value)
    except (RuntimeError, TypeError):
        return False


class Parameters:
    """Those that need a gradient."""

    def __init__(self, model: Any) -> None:
        found = [(x, constraint) for _, x, constraint in model.named_parameters_and_constraints() if x.requires_grad]
        self.tensors, self._coordinates = [x for x, _ in found], [_Coordinates(*pair) for pair in found]
        sizes = [x.numel() for x in self.tensors]
        self.size, self._cuts = sum(sizes), np.cumsum(sizes)[:-1]
        self.is_log = np.repeat(np.array([one.is_bounded for one in self._coordinates], bool), sizes)
        self.reach = np.where(self.is_log, _REACH, math.inf)
        # The logs of one tensor share a number. Anything else has its own.
        first = np.isin(np.arange(self.size), self._cuts) | (np.arange(self.size) == 0)
        self.families = np.cumsum(first | ~self.is_log) - 1

    def read(self) -> np.ndarray:
        parts = [
            one.free(x.detach()).cpu().numpy().ravel() for x, one in zip(self.tensors, self._coordinates, strict=True)
        ]
        return np.concatenate([np.zeros(0), *parts]).clip(-self.reach, self.reach)

    @torch.enable_grad()
    def write(self, point: np.ndarray) -> list[Tensor]:
        """Returns the slope of each raw parameter by its coordinates."""
        slopes: list[Tensor] = []
        for x, one, part in zip(self.tensors, self._coordinates, np.split(point, self._cuts), strict=False):
            free = torch.tensor(part, device=x.device).view(x.shape).requires_grad_()
            raw = one.raw(free)
            slopes += torch.autograd.grad(raw.sum(), free)
            x.detach().copy_(raw.detach())
        return slopes

    @torch.enable_grad()
    def evaluate(self, function: Callable[[], Tensor], point: np.ndarray) -> tuple[float, np.ndarray]:
        """A function of the model, and its gradient, at this point. No `grad` is touched."""
        slopes, value = self.write(point), function()
        if not value.requires_grad or not self.tensors:
            return value.item(), np.zeros(self.size)
        gradients = torch.autograd.grad(value, self.tensors, materialize_grads=True)
        return value.item(), torch.cat(
            [(a * b).flatten() for a, b in zip(gradients, slopes, strict=True)]
        ).cpu().numpy()

"""Coordinates for a model's parameters, in which a step of 1 is moderate whatever the data's units are."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import torch
from gpytorch.constraints import Interval
from torch import Tensor

# No logit goes past this, so that no parameter rounds onto a bound. Nor does a log come nearer to its bound than
# `_LEAST_GAP` of that.
_LOGIT_REACH = 30.0
_LEAST_GAP = 1e-9


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([x.detach().double().flatten() for x in tensors])


class Chart(ABC):
    """A map between some parameters and their coordinates, which are one float64 vector.

    Attributes:
        is_log: Whether they are logs or logits, of one tensor.
    """

    tensors: list[Tensor]
    is_log = False

    @abstractmethod
    def read(self) -> Tensor:
        """Returns the coordinates of the parameters as they are."""

    @abstractmethod
    def raw(self, coordinates: Tensor) -> list[Tensor]:
        """Returns the parameters at these coordinates, with a graph."""

    def limits(self) -> tuple[Tensor | float, Tensor | float]:
        return -math.inf, math.inf

    def _shaped(self, flat: Tensor) -> list[Tensor]:
        parts = flat.split([x.numel() for x in self.tensors])
        return [part.view(x.shape) for part, x in zip(parts, self.tensors, strict=True)]


class Linear(Chart):
    """The parameters are origin + basis @ coordinates. A basis that is a number stands for that times the identity."""

    def __init__(self, tensors: list[Tensor], basis: Tensor | float = 1.0, origin: Tensor | float = 0.0) -> None:
        self.tensors = tensors
        self._basis = basis
        self._origin = origin

    def read(self) -> Tensor:
        moved = flattened(self.tensors) - self._origin
        return torch.linalg.solve(self._basis, moved) if isinstance(self._basis, Tensor) else moved / self._basis

    def raw(self, coordinates: Tensor) -> list[Tensor]:
        moved = self._basis @ coordinates if isinstance(self._basis, Tensor) else self._basis * coordinates
        return self._shaped(self._origin + moved)


class InputLayer(Chart):
    """The chart of a linear layer that is given raw columns.

    Its coordinates are the weights and the bias that the layer would have for standardised ones.
    """

    def __init__(self, layer: torch.nn.Linear, centre: Tensor, spread: Tensor) -> None:
        self.tensors = list(layer.parameters())
        self._centre = centre
        self._spread = spread

    def read(self) -> Tensor:
        weight, *biases = (x.detach().double() for x in self.tensors)
        return flattened([weight * self._spread, *(bias + weight @ self._centre for bias in biases)])

    def raw(self, coordinates: Tensor) -> list[Tensor]:
        weight, *biases = self._shaped(coordinates)
        weight = weight / self._spread
        return [weight, *(bias - weight @ self._centre for bias in biases)]


def _has_inverse(constraint: Interval, parameter: Tensor) -> bool:
    value = constraint.transform(parameter.detach().double())
    try:
        return torch.allclose(constraint.transform(constraint.inverse_transform(value)), value)
    except (RuntimeError, TypeError):
        return False


class Bounded(Chart):
    """The log of a value's gap from its bound, or its logit between two.

    GPyTorch's own softplus is linear for a long lengthscale, which makes a fit crawl there.
    """

    is_log = True

    def __init__(self, parameter: Tensor, constraint: Interval) -> None:
        self.tensors = [parameter]
        bounds = (torch.as_tensor(x).detach() for x in (constraint.lower_bound, constraint.upper_bound))
        self._low, self._high = (x.to(parameter.device, torch.float64).expand(parameter.shape) for x in bounds)
        self._has_low, self._has_high = (bool(x.isfinite().all()) for x in (self._low, self._high))
        self._constraint = constraint if constraint.enforced else None

    @classmethod
    def of(cls, parameter: Tensor, constraint: Interval) -> "Bounded | None":
        """Returns the chart of a constrained parameter; or None if it has no bound, or its transform has no inverse."""
        if constraint is None or (constraint.enforced and not _has_inverse(constraint, parameter)):
            return None
        chart = cls(parameter, constraint)
        return chart if chart._has_low or chart._has_high else None

    def of_value(self, value: Tensor) -> Tensor:
        """Returns the coordinates of a constrained value, or the nearest that are within the limits."""
        above = (value - self._low).clamp_min(1e-300).log() if self._has_low else 0.0
        below = (self._high - value).clamp_min(1e-300).log() if self._has_high else 0.0
        low, high = (torch.as_tensor(x, dtype=torch.float64, device=value.device) for x in self.limits())
        return torch.as_tensor(above - below).flatten().clamp(low, high)

    def feasible(self, value: Tensor) -> Tensor:
        """Returns the value, or one well inside a bound that it is near or past.

        Next to a bound, a coordinate has no slope.
        """
        room = self._high - self._low
        low = self._low + torch.minimum(self._low.abs(), room) / 10 if self._has_low else self._low
        high = self._high - torch.minimum(self._high.abs(), room) / 10 if self._has_high else self._high
        return value.clamp(low, high)

    def read(self) -> Tensor:
        raw = self.tensors[0].detach().double()
        return self.of_value(self._constraint.transform(raw) if self._constraint else raw)

    def raw(self, coordinates: Tensor) -> list[Tensor]:
        (free,) = self._shaped(coordinates)
        if self._has_low and self._has_high:
            value = self._low + (self._high - self._low) * free.sigmoid()
        else:
            value = self._low + free.exp() if self._has_low else self._high - (-free).exp()
        return [self._constraint.inverse_transform(value) if self._constraint else value]

    def limits(self) -> tuple[Tensor | float, Tensor | float]:
        if self._has_low and self._has_high:
            size = torch.maximum(self._low.abs(), self._high.abs()) / (self._high - self._low)
            resolvable = -(1e3 * torch.finfo(torch.float64).eps * size).log()
            return -_LOGIT_REACH, resolvable.clamp(1, _LOGIT_REACH).flatten()
        # Products of a few such values must not overflow or underflow.
        reach = math.log(torch.finfo(self.tensors[0].dtype).max) * 0.7
        bound = self._low if self._has_low else self._high
        least = (_LEAST_GAP * bound.abs()).log().clamp_min(-reach).flatten()
        return (least, reach) if self._has_low else (-reach, -least)

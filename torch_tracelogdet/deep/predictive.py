"""The distribution that a regression predicts."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..ops.arguments import ArrayLike
from .tables import read_table

# A quantile is bracketed by so many halvings, and then found by steps of Newton's method.
_HALVINGS = 14
_NEWTON_STEPS = 4


def log_density(log_weights: Tensor, locations: Tensor, scales: Tensor, value: Tensor) -> Tensor:
    """Returns the log density of a `Mixture` with these components."""
    squares = ((value[..., None] - locations) / scales).square()
    normal = -(squares[..., :-1] + math.log(2 * math.pi)) / 2
    student = math.log(3 / 8) - 2.5 * torch.log1p(squares[..., -1:] / 4)
    return (torch.cat([normal, student], -1) + log_weights - scales.log()).logsumexp(-1)


class Mixture(torch.distributions.Distribution):
    """A mixture of some normals and, for the tails, one Student's t with 4 degrees of freedom, which comes last.

    The components lie along the last dimension. They are held in float64, and results come in `dtype`.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}  # type: ignore[misc]
    support = torch.distributions.constraints.real
    has_rsample = True

    def __init__(self, log_weights: Tensor, locations: Tensor, scales: Tensor, dtype: torch.dtype) -> None:
        self.log_weights = log_weights
        self.locations = locations
        self.scales = scales
        self.dtype = dtype
        super().__init__(locations.shape[:-1], validate_args=False)

    def __repr__(self) -> str:
        return f"Mixture(batch_shape={tuple(self.batch_shape)})"

    def expand(self, batch_shape: Sequence[int], _instance: None = None) -> "Mixture":
        log_weights, locations, scales = (
            x.expand(*batch_shape, -1) for x in (self.log_weights, self.locations, self.scales)
        )
        return Mixture(log_weights, locations, scales, self.dtype)

    def _average(self, values: Tensor) -> Tensor:
        return (self.log_weights.exp() * values).sum(-1)

    @property
    def mean(self) -> Tensor:
        return self._average(self.locations).to(self.dtype)

    @property
    def variance(self) -> Tensor:
        gaps = self.locations - self._average(self.locations)[..., None]
        of_tails = (self.log_weights.exp() * self.scales.square())[..., -1]  # The t has twice a normal's variance.
        return (self._average(gaps.square() + self.scales.square()) + of_tails).to(self.dtype)

    def _as_tensor(self, value: ArrayLike) -> Tensor:
        if isinstance(value, float | int):
            return self.scales.new_tensor(value)
        return (value if isinstance(value, Tensor) else read_table(value, "The value").values).to(self.scales)

    def _as_targets(self, value: ArrayLike) -> Tensor:
        """Gives targets the batch's shape. A column against a row would broadcast to a table, in silence."""
        value = self._as_tensor(value)
        points = self.batch_shape[0] if self.batch_shape else 1
        if points > 1 and {value.shape, self.batch_shape} == {(points,), (points, 1)}:
            return value.reshape(self.batch_shape)
        return value

    def log_prob(self, value: ArrayLike) -> Tensor:
        return log_density(self.log_weights, self.locations, self.scales, self._as_targets(value)).to(self.dtype)

    def _cdf(self, value: Tensor) -> Tensor:
        z = ((value[..., None] - self.locations) / self.scales).clamp(-1e100, 1e100)
        sine = z[..., -1:] * (4 + z[..., -1:].square()).rsqrt()
        student = (1 + sine).square() * (2 - sine) / 4
        return self._average(torch.cat([torch.special.erfc(z[..., :-1] * -math.sqrt(0.5)) / 2, student], -1))

    def cdf(self, value: ArrayLike) -> Tensor:
        return self._cdf(self._as_targets(value)).clamp_max(1).to(self.dtype)

    @torch.no_grad()
    def _bracket(self, level: Tensor) -> tuple[Tensor, Tensor]:
        """Brackets a quantile, by bisection between the least and the greatest of the components' own."""
        root = (4 * level * (1 - level)).sqrt()
        student = (2 * level - 1).sign() * 2 * ((root.acos() / 3).cos() / root - 1).clamp_min(0).sqrt()
        standard = torch.stack([torch.special.ndtri(level)] * (self.scales.shape[-1] - 1) + [student], -1)
        low, high = torch.aminmax(self.locations + self.scales * standard, dim=-1)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_under = self._cdf(middle) < level
            low = torch.where(is_under, middle, low)
            high = torch.where(is_under, high, middle)
        return low, high

    def _newton_step(self, point: Tensor, level: Tensor) -> Tensor:
        density = log_density(self.log_weights, self.locations, self.scales, point).detach().exp()
        return (level - self._cdf(point)) / density.clamp_min(1e-300)

    def icdf(self, value: ArrayLike) -> Tensor:
        given = self._as_tensor(value)
        is_inside = (given > 0) & (given < 1)
        level = given.where(is_inside, 0.5)
        low, high = self._bracket(level)
        point = (low + high) / 2
        with torch.no_grad():
            for _ in range(_NEWTON_STEPS):
                point = (point + self._newton_step(point, level)).clamp(low, high)
        if torch.is_grad_enabled() and (level.requires_grad or self.scales.requires_grad):
            step = self._newton_step(point, level)
            point = point + (step - step.detach())  # the implicit function's gradient
        return point.where(is_inside, torch.special.ndtri(given.detach())).to(self.dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self._extended_shape(torch.Size(sample_shape))
        return self.icdf(torch.rand(shape, dtype=torch.float64, device=self.scales.device).clamp_min(1e-16))

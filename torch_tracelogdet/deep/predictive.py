"""The distribution that a regression predicts."""

from typing import Any

import scipy.special
import torch
from torch import Tensor

from .scaling import as_numbers


class StudentT(torch.distributions.StudentT):
    """Torch's own, with the `cdf` and `icdf` that it lacks. They are differentiable in the location and the scale."""

    def expand(self, batch_shape: Any, _instance: Any = None) -> "StudentT":
        return StudentT(*(x.expand(batch_shape) for x in (self.df, self.loc, self.scale)), validate_args=False)

    def _as_tensor(self, value: Any) -> Tensor:
        if isinstance(value, float | int):
            return self.loc.new_tensor(value, dtype=torch.float64)
        return (value if isinstance(value, Tensor) else as_numbers(value, "The value")).to(self.loc.device)

    def _as_targets(self, value: Any) -> Tensor:
        """A column against a row would broadcast to a table, in silence."""
        value = self._as_tensor(value)
        points = self.batch_shape[0] if self.batch_shape else 1
        if points > 1 and {value.shape, self.batch_shape} == {(points,), (points, 1)}:
            return value.view(self.batch_shape)
        return value

    def _special(self, function: Any, values: Tensor) -> Tensor:
        freedom = self.df[:1] if len(self.df.shape) and self.df.stride(0) == 0 else self.df
        arrays = (x.detach().double().cpu().numpy() for x in (freedom, values))
        return torch.as_tensor(function(*arrays), dtype=self.loc.dtype, device=self.loc.device)

    def log_prob(self, value: Any) -> Tensor:
        return super().log_prob(self._as_targets(value))

    def cdf(self, value: Any) -> Tensor:
        t = (self._as_targets(value) - self.loc) / self.scale
        found = self._special(scipy.special.stdtr, t)
        if not t.requires_grad:
            return found
        finite = t.nan_to_num(0.0, 1e30, -1e30)
        density = torch.distributions.StudentT(self.df, validate_args=False).log_prob(finite.detach()).exp()
        return found + density * (finite - finite.detach())

    def icdf(self, value: Any) -> Tensor:
        return self.loc + self.scale * self._special(scipy.special.stdtrit, self._as_tensor(value))

"""A model's parameters as one vector of coordinates, with the limits that its constraints and priors set."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..matrices.graph import leaves_of
from .charts import Bounded, Chart, Linear

# A log stays within this of the starts. Further out nothing changes, and the way back would be long.
_LOG_REACH = 25.0
# For the edge of a prior's support: the halvings of the search, and how far it looks where there is no other limit.
_HALVINGS = 80
_FARTHEST = 1e12


class Support(NamedTuple):
    """The support of a prior that is bounded, and whose value comes from one parameter, entry by entry."""

    parameter: Tensor
    value: Callable[[], Tensor]
    low: Any
    high: Any


@torch.enable_grad()
def supports_of(model: ExactGP) -> Iterator[Support]:
    for _, module, prior, closure, _ in model.named_priors():
        try:
            support = getattr(prior.support, "base_constraint", prior.support)
        except NotImplementedError:
            continue
        bounds = getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)
        value = closure(module)
        leaves = [value] if value.is_leaf and value.requires_grad else leaves_of(value)
        is_bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
        if is_bounded and len(leaves) == 1 and leaves[0].numel() == value.numel():
            yield Support(leaves[0], lambda closure=closure, module=module: closure(module), *bounds)  # type: ignore[misc]


def write(chart: Chart, coordinates: Tensor) -> list[Tensor]:
    """Sets the chart's parameters, and returns their float64 values with a graph."""
    values = chart.raw(coordinates.to(chart.tensors[0].device))
    for parameter, value in zip(chart.tensors, values, strict=True):
        parameter.detach().copy_(value.detach())
    return values


@torch.no_grad()
def _within_support(chart: Chart, support: Support, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Narrows the limits by bisection, taking the prior's value to rise or fall with each coordinate."""

    def side(coordinates: Tensor) -> Tensor:
        write(chart, coordinates)
        value = support.value()
        return ((value >= support.high).int() - (value <= support.low).int()).flatten().cpu()

    ends = low.clamp_min(-_FARTHEST), high.clamp_max(_FARTHEST)
    first, last = map(side, ends)
    if not (first.any() or last.any()):
        return low, high

    def edge(outside: Tensor, inside: Tensor, wrong: Tensor) -> Tensor:
        for _ in range(_HALVINGS):
            middle = (outside + inside) / 2
            is_outside = side(middle) == wrong
            outside = torch.where(is_outside, middle, outside)
            inside = torch.where(is_outside, inside, middle)
        return inside

    # A search that stops on the very edge could be rounded over it.
    least = torch.where(first != 0, edge(*ends, first), low)
    most = torch.where(last != 0, edge(*ends[::-1], last), high)
    margin = 1e-6 * (most - least).clamp(0, 1)
    return least + margin, most - margin


class Parameters:
    """The parameters of a model that need a gradient, as one vector of coordinates.

    Args:
        special: Charts for some of them. The others get a log if they are bounded, and are otherwise left as they are.

    Attributes:
        families: A number for each coordinate. The logs of one tensor share one.
    """

    def __init__(self, model: ExactGP, special: Sequence[Chart] = ()) -> None:
        self._charts = list(special)
        covered = {x for chart in special for x in chart.tensors}
        for _, parameter, constraint in model.named_parameters_and_constraints():
            if parameter.requires_grad and parameter.numel() and parameter not in covered:
                covered.add(parameter)
                self._charts.append(Bounded.of(parameter, constraint) or Linear([parameter]))
        self.tensors = [x for chart in self._charts for x in chart.tensors]
        self._sizes = [sum(x.numel() for x in chart.tensors) for chart in self._charts]
        self.size = sum(self._sizes)
        self._is_log = np.repeat(np.array([chart.is_log for chart in self._charts], bool), self._sizes)
        is_first = np.isin(np.arange(self.size), np.cumsum([0, *self._sizes]))
        self.families = np.cumsum(is_first | ~self._is_log) - 1
        self._supports = list(supports_of(model))

    def limits(self, starts: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the least and the greatest of each coordinate. It leaves the parameters anywhere."""
        reach = np.where(self._is_log, _LOG_REACH, np.inf)
        low = torch.from_numpy(np.min(starts, 0) - reach)
        high = torch.from_numpy(np.max(starts, 0) + reach)
        for chart, least, most in zip(self._charts, low.split(self._sizes), high.split(self._sizes), strict=True):
            own_least, own_most = (torch.as_tensor(x, dtype=torch.float64, device="cpu") for x in chart.limits())
            least.clamp_(min=own_least)
            most.clamp_(max=own_most)
            for support in self._supports:
                if len(chart.tensors) == 1 and support.parameter is chart.tensors[0]:
                    least[:], most[:] = _within_support(chart, support, least, most)
        return low.numpy(), high.numpy()

    def read(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *(chart.read().cpu().numpy() for chart in self._charts)])

    def _write(self, point: Tensor) -> list[Tensor]:
        parts = zip(self._charts, point.split(self._sizes), strict=True)
        return [value for chart, part in parts for value in write(chart, part)]

    def write(self, point: np.ndarray) -> None:
        self._write(torch.from_numpy(point))

    @torch.enable_grad()
    def evaluate(self, function: Callable[[], Tensor], point: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns a function of the model, and its gradient, at this point. No `grad` is touched."""
        coordinates = torch.tensor(point, device="cpu", requires_grad=True)
        written = self._write(coordinates)
        value = function()
        if not value.requires_grad or not self.tensors:
            return value.item(), np.zeros(self.size)
        gradients = torch.autograd.grad(value, self.tensors, materialize_grads=True)
        (gradient,) = torch.autograd.grad(written, coordinates, [x.double() for x in gradients])
        return value.item(), gradient.numpy()

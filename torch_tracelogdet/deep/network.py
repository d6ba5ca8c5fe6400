"""The hidden layers under the last one: everything that is trained."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import NumericalError
from ..ops.devices import tile_side, without_autocast
from .hidden import GivenLayers, OwnLayers
from .last_layer import Kernels, LastLayer
from .weights import at_random, at_the_mean, divergence_of, fixed_draws

# Rows go through the layers in runs whose widest tensor has about the square of this many numbers.
_RUN_SIDE = 1024
# A number of input takes about so many in the layers, and a row so many besides for each draw.
_FOR_A_NUMBER = 24
_FOR_A_ROW = 96


class Drawn(NamedTuple):
    """What the last layer gets, in float64.

    Attributes:
        points: Of shape (draws, processes, rows, features), in units of the lengthscales.
        means: Of shape (draws, rows, columns). If the draws all have one mean, it is there once.
    """

    points: Tensor
    means: Tensor


class Network(torch.nn.Module):
    def __init__(self, hidden: OwnLayers | GivenLayers) -> None:
        super().__init__()
        self.hidden = hidden
        self.last = LastLayer()

    def forward(self, inputs: Tensor) -> Drawn:
        """Runs one draw in train mode, and the means in eval mode."""
        normals = at_random if self.training else at_the_mean
        features, means = self.hidden.realise(normals)(inputs)
        with without_autocast(inputs.device):
            return Drawn(features[:, None] * self.last.inverse_lengthscales(normals), (means + self.last.bias).double())

    def penalty(self, kernel_share: float) -> Tensor:
        """Returns the KL terms, and minus the log priors of the numbers that have no posterior.

        The KL terms of the relevances and the warps, which shape the last layer's kernel, count by `kernel_share`.
        """
        of_kernel = divergence_of([*self.hidden.kernel_weights(), self.last.log_relevances])
        return torch.add(self.last.penalty() + self.hidden.penalty(), of_kernel, alpha=kernel_share)

    def numbers(self) -> Tensor:
        """Returns a copy of all that it holds, by which to tell whether it has changed."""
        return torch.cat([x.detach().flatten().double() for x in (*self.parameters(), *self.buffers())])


class Frozen:
    """A network as it stood at one time: its means, and then so many fixed draws. It never changes."""

    @torch.no_grad()
    def __init__(self, network: Network, draws: int = 0) -> None:
        self._features = network.hidden.frozen(draws)
        self._inverse_lengthscales = network.last.inverse_lengthscales(fixed_draws(draws))
        self._bias = network.last.bias.detach().to(torch.float64, copy=True)
        self.kernels: Kernels = network.last.kernels()
        self.gain = network.last.log_gain.double().exp()

    def __call__(self, inputs: Tensor, processes: slice = slice(None)) -> Drawn:
        features, means = self._features(inputs)
        return Drawn(features[:, None] * self._inverse_lengthscales[:, processes], means + self._bias)

    def over_runs(
        self, inputs: Tensor, function: Callable[[Tensor], Sequence[Tensor]], most: int = 2**30
    ) -> list[Tensor]:
        """Applies a function to runs of at most so many rows, and joins each of its results along the first dimension.

        The runs bound the memory that the layers take. The results get their room first: kept one by one between the
        large tensors that are freed, they would split the heap's holes, and it would grow with the rows.
        """
        draws, processes, _, features = self._inverse_lengthscales.shape
        width = _FOR_A_NUMBER * inputs.shape[1:].numel() + draws * (_FOR_A_ROW + processes * features + len(self._bias))
        step = min(max(tile_side(inputs.device, _RUN_SIDE) ** 2 // width, 16), most)
        first = function(inputs[:step])
        if len(inputs) <= step:
            return list(first)
        wholes = [part.new_empty(len(inputs), *part.shape[1:]) for part in first]
        for start in range(0, len(inputs), step):
            for whole, part in zip(wholes, function(inputs[start : start + step]) if start else first, strict=True):
                whole[start : start + step] = part
        return wholes

    def at_the_mean(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the points and the means of any number of rows, with no dimension for the draws."""

        def of_run(run: Tensor) -> tuple[Tensor, Tensor]:
            points, means = self(run)
            return points[0].transpose(0, 1), means[0]

        points, means = self.over_runs(inputs, of_run)
        require_finite(points.sum() + means.sum())
        return points.transpose(0, 1), means


def require_finite(features: Tensor) -> None:
    if not features.isfinite().all():
        raise NumericalError("The layers gave a NaN or an infinity. Check their weights, and lower the learning rate.")

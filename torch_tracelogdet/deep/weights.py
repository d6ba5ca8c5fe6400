"""Numbers with a prior and a variational posterior, and parameters that get their shapes from the data."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..ops.internals import Context

# Gives standard normal numbers of shape (draws, *like.shape), for a tensor like which they should be. Zeros give means.
Normals: TypeAlias = Callable[[Tensor], Tensor]

_FIRST_LOG_DEVIATION = -2.0


def at_random(like: Tensor) -> Tensor:
    return torch.randn_like(like)[None]


def at_the_mean(like: Tensor) -> Tensor:
    return torch.zeros_like(like)[None]


def fixed_draws(count: int) -> Normals:
    """Returns numbers that are the same on every device: the mean first, and then so many draws.

    Each number's draws have a mean square of exactly 1.
    """
    random = private_stream("draws of the layers")

    def normals(like: Tensor) -> Tensor:
        draws = torch.from_numpy(random.standard_normal((count, *like.shape))).to(like)
        return torch.cat([at_the_mean(like), draws / draws.square().mean(0).sqrt()])

    return normals


def unshaped() -> torch.nn.Parameter:
    """Returns a parameter for `set_values` to fill, so that an optimiser may be made before there are data."""
    return torch.nn.Parameter(torch.zeros(0))


def _layout(tensor: Tensor) -> tuple[torch.Size, torch.dtype, torch.device]:
    return tensor.shape, tensor.dtype, tensor.device


@torch.no_grad()
def set_values(parameter: Tensor, values: Tensor) -> None:
    """Gives a parameter these values, and their shape, dtype and device, and keeps it the same object."""
    if _layout(parameter) == _layout(values):
        parameter.copy_(values)
    elif type(values.detach()) is Tensor:
        parameter.data = values.detach().clone()
        parameter.grad = None
    else:  # Assigning to `data` cannot make a tensor one of a subclass.
        torch.utils.swap_tensors(parameter, torch.nn.Parameter(values.detach().clone(), parameter.requires_grad))


class Divergence(torch.autograd.Function):
    """The KL divergence of independent normals from standard ones.

    Autograd's own gradient takes three times the launches.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(mean: Tensor, log_deviation: Tensor) -> Tensor:
        doubled = 2 * log_deviation
        return (torch.addcmul(torch.expm1(doubled), mean, mean) - doubled).sum() / 2

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Context, gradient: Tensor) -> tuple[Tensor, Tensor]:
        mean, log_deviation = ctx.saved_tensors
        return gradient * mean, gradient * torch.expm1(2 * log_deviation)


class Weights(torch.nn.Module):
    """Independent normal posteriors, under standard normal priors."""

    def __init__(self) -> None:
        super().__init__()
        self.mean = unshaped()
        self.log_deviation = unshaped()

    def start(self, mean: Tensor, is_seen: Tensor | None = None) -> None:
        """Sets the first posteriors. A weight that no row reaches starts as its prior, and so stays there."""
        share = torch.ones_like(mean) if is_seen is None else is_seen.expand_as(mean).to(mean)
        set_values(self.mean, mean * share)
        set_values(self.log_deviation, _FIRST_LOG_DEVIATION * share)

    def forward(self, normals: Normals) -> Tensor:
        return torch.addcmul(self.mean, self.log_deviation.exp(), normals(self.mean))


def divergence_of(posteriors: Sequence[torch.nn.Module]) -> Tensor:
    """Adds up the KL terms of modules that each have a `mean` and a `log_deviation`, in few launches."""
    mean, log_deviation = (
        torch.cat([getattr(one, name).flatten() for one in posteriors]) for name in ("mean", "log_deviation")
    )
    return Divergence.apply(mean, log_deviation)

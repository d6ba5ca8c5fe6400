"""The last layer: Gaussian processes on all the rows, and the loss of a batch of blocks under them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops import stationary
from .losses import blocks_log_prob, left_out_means

# The noise is kept above this share of the kernel's variance, where float64 factorises safely, and of the targets'.
_LEAST_NOISE = 1e-8
_FIRST_NOISE = 0.1
# Twice the Matern kernel's nu.
_SMOOTHNESS = 5.0
# The first logits are this many times the regression's means.
_FIRST_SHARPNESS = 8.0


class PaddedBatch(NamedTuple):
    """Some blocks of rows. The batches of one data set all have the same shapes.

    A `blocks.batch.Batch` lists each row once, so its size varies. This one is padded, and repeats rows, so that a step
    compiles to one graph and scatters no gradient.

    Attributes:
        inputs: Scaled, with a row for each slot of each block. A row that two blocks hold is there twice.
        targets: Scaled, of shape (slots, outputs), and 0 where they are missing.
        slots: Of shape (processes, blocks, width). It numbers the slots, with -1 for those that are not used.
        weights: Of the blocks' sum, and of the KL terms, in a loss for each target.
    """

    inputs: Tensor
    targets: Tensor
    slots: Tensor
    weights: Tensor


class Hyperparameters(NamedTuple):
    """The tables, of shape (processes, 2 + features) as `ops.stationary` lays a term out, and each process's noise."""

    tables: Tensor
    noises: Tensor


def hyperparameters_of(logs: Tensor, smoothness: Tensor) -> Hyperparameters:
    noise, variance, rates = logs.double().exp().split([1, 1, logs.shape[1] - 2], 1)
    noises = torch.add(noise, variance + 1, alpha=_LEAST_NOISE)
    return Hyperparameters(torch.cat([smoothness, variance, rates], 1), noises.view(-1))


class LastLayer(torch.nn.Module):
    """A Matern process for each output. With classes, one process regresses all the centred one-hot labels.

    Its parameters get their shapes from the data, in place, so an optimiser may be made before that.
    """

    smoothness: Tensor

    def __init__(self, has_classes: bool) -> None:
        super().__init__()
        # For each process: the logs of its noise and its variance, and then of a rate for each feature.
        self.logs = unshaped()
        self.log_sharpness = unshaped() if has_classes else None
        self.register_buffer("smoothness", torch.zeros(0, 1))

    @torch.no_grad()
    def start(self, spreads: Tensor, processes: int, dtype: torch.dtype) -> None:
        """Sets the first parameters for features with these spreads.

        Typical rows then lie about a lengthscale apart.
        """
        typical = spreads.square().mean().sqrt().clamp_min(1e-6)
        rates = math.sqrt(3 / len(spreads)) / torch.maximum(spreads, typical / 2)
        logs = torch.cat([rates.new_tensor([_FIRST_NOISE, 1.0]), rates]).log()
        set_values(self.logs, logs.repeat(processes, 1).to(dtype))
        if self.log_sharpness is not None:
            set_values(self.log_sharpness, self.logs.new_full((), math.log(_FIRST_SHARPNESS)))
        self.smoothness = self.logs.new_full((processes, 1), _SMOOTHNESS)

    def hyperparameters(self) -> Hyperparameters:
        return hyperparameters_of(self.logs, self.smoothness)

    def log_prob(self, features: Tensor, batch: PaddedBatch, neighbours: int) -> Tensor:
        """Returns the log likelihood of the blocks' members, each block given its neighbours (Vecchia, 1988)."""
        tables, noises = self.hyperparameters()
        return blocks_log_prob(features, tables, noises, batch.targets, batch.slots, neighbours)

    def log_prob_of_labels(self, features: Tensor, batch: PaddedBatch, neighbours: int) -> Tensor:
        """Returns the log likelihood of the members' labels.

        Each has a softmax of what the rest of its block predicts for it.
        """
        assert self.log_sharpness is not None
        table, noise = self.hyperparameters()
        is_used = batch.slots.squeeze(0) >= 0
        points, labels = (x.view(*is_used.shape, -1) for x in (features, batch.targets))
        covariances = stationary.entries(points, points, table) * (is_used[:, :, None] & is_used[:, None])
        logits = left_out_means(covariances, noise, labels, neighbours) * self.log_sharpness.exp()
        log_chances = logits.log_softmax(-1)
        return (log_chances * (labels[:, neighbours:] > 0)).sum()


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


def unshaped() -> torch.nn.Parameter:
    """Returns a parameter for `set_values` to fill, so that an optimiser may be made before there are data."""
    return torch.nn.Parameter(torch.zeros(0))

"""The last layer: Gaussian processes on all the rows, and the loss of a batch of blocks under them."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.parameter import UninitializedParameter

from ..blocks.likelihood import native_log_prob
from ..ops import small_systems, stationary

# The noise is kept above this share of the kernel's variance, where float64 factorises safely, and of the targets'.
_LEAST_NOISE = 1e-8
_FIRST_NOISE = 0.1
# Twice the Matern kernel's nu.
_SMOOTHNESS = 5.0
# The first logits are this many times the regression's means.
_FIRST_SHARPNESS = 8.0


class Batch(NamedTuple):
    """Some blocks of rows. The batches of one data set all have the same shapes.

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
    """Of shapes (processes, 2 + features), as `ops.stationary` lays a term out, and (processes,)."""

    tables: Tensor
    noises: Tensor


def hyperparameters_of(logs: Tensor, smoothness: Tensor) -> Hyperparameters:
    noise, rest = logs.double().exp().tensor_split([1], 1)
    noises = torch.add(noise, rest[:, :1] + 1, alpha=_LEAST_NOISE)
    return Hyperparameters(torch.cat([smoothness.double(), rest], 1), noises[:, 0])


class LastLayer(torch.nn.Module):
    """A Matern process for each output. With classes, one process regresses all the centred one-hot labels.

    Its parameters get their shapes from the data, in place, so an optimiser may be made before that.
    """

    smoothness: Tensor

    def __init__(self, has_classes: bool) -> None:
        super().__init__()
        # For each process: the logs of its noise and its variance, and then of a rate for each feature.
        self.logs = UninitializedParameter()
        self.log_sharpness = UninitializedParameter() if has_classes else None
        self.register_buffer("smoothness", torch.zeros(0, 1))

    @torch.no_grad()
    def start(self, spreads: Tensor, processes: int, dtype: torch.dtype) -> None:
        """For features with these spreads, so that typical rows lie about a lengthscale apart."""
        typical = spreads.square().mean().sqrt().clamp_min(1e-6)
        rates = math.sqrt(3 / len(spreads)) / torch.maximum(spreads, typical / 2)
        logs = torch.cat([rates.new_tensor([_FIRST_NOISE, 1.0]), rates]).log()
        set_values(self.logs, logs.repeat(processes, 1).to(dtype))
        if self.log_sharpness is not None:
            set_values(self.log_sharpness, self.logs.new_full((), math.log(_FIRST_SHARPNESS)))
        self.smoothness = self.logs.new_full((processes, 1), _SMOOTHNESS)

    def hyperparameters(self) -> Hyperparameters:
        return hyperparameters_of(self.logs, self.smoothness)

    def log_prob(self, features: Tensor, batch: Batch, neighbours: int) -> Tensor:
        """Of the blocks' members, each block given its neighbours (Vecchia, 1988)."""
        tables, noises = self.hyperparameters()
        each = (
            native_log_prob(features, table, noise.expand(len(features)), targets, index, neighbours)
            for table, noise, targets, index in zip(
                tables.split(1), noises, batch.targets.split(1, 1), batch.slots, strict=True
            )
        )
        return torch.cat(list(each)).sum()

    def cross_entropy(self, features: Tensor, batch: Batch, neighbours: int) -> Tensor:
        """Of the members' labels, under a softmax of what the rest of its block predicts for each."""
        assert self.log_sharpness is not None
        table, noise = self.hyperparameters()
        is_used = batch.slots[0] >= 0
        points, labels = (x.view(*is_used.shape, -1) for x in (features, batch.targets))
        identity = torch.eye(is_used.shape[1], dtype=torch.float64, device=features.device)
        covariances = stationary.entries(points, points, table) * (is_used[:, :, None] & is_used[:, None])
        factors = small_systems.factors_of(torch.addcmul(covariances, identity, noise))
        inverse_factors = torch.linalg.solve_triangular(factors, identity, upper=False)
        # A row's error, when it is left out, is its entry of C^-1 y over its entry of C^-1's diagonal.
        of_members = inverse_factors[..., neighbours:]
        errors = of_members.mT @ (inverse_factors @ labels) / (of_members * of_members).sum(1)[..., None]
        own = labels[:, neighbours:]
        log_chances = ((own - errors) * self.log_sharpness.exp()).log_softmax(-1)
        return -(log_chances * (own > 0)).sum()


@torch.no_grad()
def set_values(parameter: Tensor, values: Tensor) -> None:
    """Gives a parameter these values, and their shape, dtype and device, and keeps it the same object."""
    if isinstance(parameter, UninitializedParameter):
        parameter.materialize(values.shape, values.device, values.dtype)
    elif (parameter.shape, parameter.dtype, parameter.device) != (values.shape, values.dtype, values.device):
        parameter.data = torch.empty_like(values)
        parameter.grad = None
    parameter.copy_(values)

"""The last layer: Gaussian processes on all the rows."""

from typing import NamedTuple

import torch
from torch import Tensor

from .hidden import FeatureScales
from .weights import Normals, Weights, set_values, unshaped

# In training, the noise is kept above this share of the kernel's variance and the targets', where float64 is safe.
_LEAST_NOISE = 1e-8
# Twice each term's nu: a smooth term, and a rough one.
_SMOOTHNESS = (5.0, 1.0)


class PaddedBatch(NamedTuple):
    """Some blocks of groups of rows. The batches of one data set all have the same shapes.

    A `blocks.batch.Batch` lists each row once, so its size varies. This one is padded, and repeats rows, so that a step
    compiles to one graph.

    Attributes:
        inputs: Encoded, with a row for each slot of each block. A group that two blocks hold is there twice.
        targets: The groups' means, of shape (slots, columns), and 0 where they are missing.
        slots: Of shape (processes, blocks, width). It numbers the slots, with -1 for those that are not used.
        weights: Of the blocks' sum, and of the KL terms, in a loss for each target.
        counts, scatter, repeats: As in `Groups`, with counts of at least 1.
    """

    inputs: Tensor
    targets: Tensor
    slots: Tensor
    weights: Tensor
    counts: Tensor | float = 1.0
    scatter: Tensor | float = 0.0
    repeats: Tensor | float = 0.0


class Kernels(NamedTuple):
    """For each process, in float64: a table as `ops.stationary` lays one out, its noise, and the floor under that."""

    tables: Tensor
    noises: Tensor
    floors: Tensor


class Start(NamedTuple):
    """First values for one process. `inverse_lengthscale` multiplies the features' own, and the rough one that."""

    noise: float = 0.2
    smooth_variance: float = 0.5
    rough_variance: float = 0.1
    inverse_lengthscale: float = 1.0
    rough_inverse_lengthscale: float = 1.0


class LastLayer(torch.nn.Module):
    """For each process, a Matern 5/2 kernel plus a Matern 1/2, on features that each have a relevance.

    The logs of the relevances have posteriors, under a prior whose deviation is learnt.
    """

    smoothness: Tensor
    first_rates: Tensor
    owners: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.log_relevances = Weights()
        self.log_prior = unshaped()
        self.log_rate = unshaped()
        self.log_rough_rate = unshaped()
        self.log_variances = unshaped()
        self.log_noise = unshaped()
        self.log_gain = unshaped()  # for a likelihood that scales the process's mean
        self.bias = unshaped()
        for name in LastLayer.__annotations__:
            self.register_buffer(name, torch.zeros(0))

    @torch.no_grad()
    def start(self, scales: FeatureScales, starts: list[Start], bias: Tensor) -> None:
        inverse_lengthscales = scales.inverse_lengthscales.to(
            torch.promote_types(scales.inverse_lengthscales.dtype, torch.float32)
        )
        self.first_rates = inverse_lengthscales.repeat(len(starts), 1)
        self.owners = scales.owners
        self.smoothness = inverse_lengthscales.new_tensor([_SMOOTHNESS] * len(starts))
        self.log_relevances.start(inverse_lengthscales.new_zeros(len(starts), int(scales.owners.max()) + 1))
        noise, smooth, rough, inverse_lengthscale, rough_inverse_lengthscale = (
            inverse_lengthscales.new_tensor(starts).log().split(1, 1)
        )
        set_values(self.log_prior, torch.zeros_like(inverse_lengthscale))
        set_values(self.log_rate, inverse_lengthscale)
        set_values(self.log_rough_rate, rough_inverse_lengthscale)
        set_values(self.log_variances, torch.cat([smooth, rough], 1))
        set_values(self.log_noise, noise[:, 0])
        set_values(self.log_gain, inverse_lengthscales.new_zeros(()))
        set_values(self.bias, bias.to(inverse_lengthscales))

    def inverse_lengthscales(self, normals: Normals) -> Tensor:
        """Draws the features' inverse lengthscales, in shape (draws, processes, 1, features)."""
        logs = torch.addcmul(self.log_rate, self.log_relevances(normals), self.log_prior.exp())
        return (logs[..., self.owners].double().exp() * self.first_rates)[:, :, None]

    def kernels(self) -> Kernels:
        """Returns the kernels, for features that have been multiplied by their `inverse_lengthscales`."""
        variances = self.log_variances.double().exp()
        inverse_lengthscales = torch.nn.functional.pad(self.log_rough_rate.double(), (1, 0)).exp()
        parts = (
            self.smoothness.double()[..., None],
            variances[..., None],
            inverse_lengthscales[..., None].expand(-1, -1, len(self.owners)),
        )
        return Kernels(torch.cat(parts, 2), self.log_noise.double().exp(), _LEAST_NOISE * (1 + variances.sum(1)))

    def penalty(self) -> Tensor:
        return (self.log_prior.square().sum() + self.log_gain.square() / 4) / 2

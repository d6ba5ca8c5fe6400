"""Mixtures of predictions, one for each draw of a model's hidden layers."""

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from .deferred import DeferredCovariance


def as_one_component(normal: MultivariateNormal) -> MultivariateNormal:
    """Returns a normal as a mixture of one, with a new first dimension. Any tasks are interleaved."""
    lazy = normal.lazy_covariance_matrix
    return type(normal)(
        normal.mean[None], DeferredCovariance(lazy.diagonal()[None], entries=lambda: lazy.to_dense()[None])
    )


def moments_of(components: MultivariateNormal) -> MultivariateNormal:
    """Returns the normal with the moments of their equal mixture, which runs along the first dimension."""
    lazy = components.lazy_covariance_matrix
    deviations = components.loc - components.loc.mean(0)

    def entries() -> Tensor:
        return lazy.to_dense().mean(0) + torch.einsum("s...i,s...j->...ij", deviations, deviations) / len(deviations)

    variance = lazy.diagonal().mean(0) + deviations.square().mean(0)
    return type(components)(components.mean.mean(0), DeferredCovariance(variance, entries=entries))

"""Mixtures of predictions, one for each draw of a model's hidden layers."""

from typing import Any

import torch
from torch import Tensor

from .deferred import DeferredCovariance


def as_one_component(normal: Any) -> Any:
    """With a new first dimension. Any tasks are interleaved."""
    lazy = normal.lazy_covariance_matrix
    return type(normal)(
        normal.mean[None], DeferredCovariance(lazy.diagonal()[None], entries=lambda: lazy.to_dense()[None])
    )


def moments_of(components: Any) -> Any:
    """The normal with the moments of their equal mixture, which runs along the first dimension."""
    lazy = components.lazy_covariance_matrix
    deviations = components.loc - components.loc.mean(0)

    def entries() -> Tensor:
        return lazy.to_dense().mean(0) + torch.einsum("s...i,s...j->...ij", deviations, deviations) / len(deviations)

    variance = lazy.diagonal().mean(0) + deviations.square().mean(0)
    return type(components)(components.mean.mean(0), DeferredCovariance(variance, entries=entries))

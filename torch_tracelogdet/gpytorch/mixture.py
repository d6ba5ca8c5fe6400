"""Mixtures of predictions, one for each draw of a model's hidden layers."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .deferred import DeferredCovariance


def stacked(normals: Sequence[Any], replaces_first: bool) -> Any:
    """Along a new first dimension, or along their own first one. Any tasks are interleaved."""
    join = torch.cat if replaces_first else torch.stack
    variance = join([normal.lazy_covariance_matrix.diagonal() for normal in normals])

    def entries() -> Tensor:
        return join([normal.lazy_covariance_matrix.to_dense() for normal in normals])

    return type(normals[0])(join([normal.mean for normal in normals]), DeferredCovariance(variance, entries=entries))


def moments_of(components: Any) -> Any:
    """The normal with their mixture's moments. Points are drawn apart, so their means do not covary."""
    mean, lazy = components.mean, components.lazy_covariance_matrix
    deviations = mean - mean.mean(0)
    deviations = deviations if len(components.event_shape) == 2 else deviations[..., None]

    def entries() -> Tensor:
        within = torch.einsum("s...ia,s...ib->...abi", deviations, deviations) / len(mean)
        spread = torch.diag_embed(within).movedim((-2, -1), (-4, -2))
        return lazy.to_dense().mean(0) + spread.reshape(lazy.shape[1:])

    variance = lazy.diagonal().mean(0) + deviations.square().mean(0).flatten(-2)
    return type(components)(mean.mean(0), DeferredCovariance(variance, entries=entries))

"""What BoTorch needs of us: its input transforms, its loss, and its `posterior`."""

import itertools
import sys
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import torch
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..ops.internals import module_with
from .internals import data_loader_of, original_inputs

if TYPE_CHECKING:
    from botorch.posteriors import Posterior as BoTorchPosterior


def _keeps_order(transformed: Tensor, original: Tensor) -> bool:
    """Says whether each column rises with the same column of the original, as it does after scaling or warping."""
    if transformed.shape[-2:] != original.shape[-2:]:
        return False
    transformed, original = torch.broadcast_tensors(transformed, original)
    return bool((transformed.gather(-2, original.argsort(-2)).diff(dim=-2) >= -1e-6 * transformed.abs().max()).all())


def has_transformed_inputs(model: ExactGP) -> bool:
    """Says whether the model's inputs were made by its transform, even if the transform has changed since.

    In eval mode a model holds inputs that are already transformed, and BoTorch keeps no record of how.
    If they are not what the transform gives now, then either its state was loaded, or
    `set_train_data` was called in eval mode.
    """
    if (original := original_inputs(model)) is None:
        return False
    held = model.train_inputs[0]
    fresh = model.input_transform.preprocess_transform(original)
    if held.shape[-2] != fresh.shape[-2]:
        return False
    if (held.shape == fresh.shape and torch.allclose(held, fresh)) or _keeps_order(held, original):
        return True
    if _keeps_order(fresh, original):
        return False
    raise ValueError(
        "The model's training inputs are not what its input transform now gives, since one of them was changed in "
        "eval mode. Call model.train() before you load a state or set the data."
    )


class CustomLoss:
    """The method `compute_custom_loss`, which also picks up the data loader that BoTorch has when it asks for it."""

    def __get__(self, objective: MarginalLogLikelihood, owner: type | None = None) -> Callable[..., Tensor]:
        if objective is None:
            return lambda objective, **kwargs: objective.compute_custom_loss(**kwargs)
        loader = data_loader_of(sys._getframe(1))
        batches = None if loader is None else itertools.chain.from_iterable(map(iter, itertools.repeat(loader)))
        return partial(objective._botorch_loss, batches)


def default_loss(objective: MarginalLogLikelihood, batches: Iterator[Any] | None, **kwargs: Any) -> Tensor:
    """Returns the loss that BoTorch would have made.

    That is the model's own, or of the loader's next batch, or of all the data.
    """
    model = objective.model
    if hasattr(model, "compute_custom_loss"):
        return model.compute_custom_loss(mll=objective, **kwargs)
    inputs = model.train_inputs
    if batches:
        batch = next(batches)
        return -objective(model(*batch[: len(inputs)]), *batch[len(inputs) :], **kwargs)
    output = model(*inputs)
    params = map(model.transform_inputs, inputs) if hasattr(model, "transform_inputs") else inputs
    return -objective(output, model.train_targets, *params, **kwargs)


@cache
def _predicting_by_attribute(kind: type) -> type:
    return type(kind.__name__, (kind,), {"__call__": lambda self, *inputs: self.tracelogdet_predict(*inputs)})


def posterior_of(
    model: ExactGP,
    predict: Callable[..., Any],
    X: Tensor,
    output_indices: list[int] | None,
    observation_noise: bool | Tensor,
    posterior_transform: Callable[..., Any] | None,
    **keywords: Any,
) -> "BoTorchPosterior":
    """Returns BoTorch's posterior of a private model in eval mode, with `predict` in the place of the model's call."""
    from botorch.models.model import Model
    from botorch.posteriors import GPyTorchPosterior

    if isinstance(model, Model):
        # The model's own method runs, with its own transforms, on a copy whose call is ours.
        copy = module_with(model, lambda tensor: tensor)
        copy.__class__ = _predicting_by_attribute(copy.__class__)
        copy.tracelogdet_predict = predict
        keywords |= {} if output_indices is None else {"output_indices": output_indices}
        return copy.posterior(
            X, observation_noise=observation_noise, posterior_transform=posterior_transform, **keywords
        )
    normal = predict(X)
    if isinstance(observation_noise, Tensor):
        outputs = normal.event_shape[1:].numel()
        noise = observation_noise.expand(*normal.batch_shape, normal.event_shape[0], outputs).flatten(-2)
        normal = type(normal)(normal.mean, normal.lazy_covariance_matrix + DiagLinearOperator(noise))
    elif observation_noise:
        normal = model.likelihood(normal, X)
    posterior = GPyTorchPosterior(normal if output_indices is None else normal[..., torch.tensor(output_indices)])
    return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

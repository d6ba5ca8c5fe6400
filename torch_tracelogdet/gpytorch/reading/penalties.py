"""What an objective adds to the log-likelihood: priors, added loss terms, and minus the KL terms."""

import inspect
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import KLGaussianAddedLossTerm
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ...errors import NumericalError
from ...matrices.graph import leaves_of
from .lock import one_at_a_time


@cache
def _takes(function: Callable[..., Any], count: int) -> bool:
    """Says whether a method can be called with so many arguments."""
    try:
        inspect.signature(function).bind(None, *range(count))
    except TypeError:
        return False
    return True


def _has_divergence(module: Module) -> bool:
    method = getattr(type(module), "kl_divergence", None)
    return inspect.isfunction(method) and _takes(method, 0)


def modules_with_divergence(model: ExactGP) -> list[Module]:
    """Lists the modules that have a `kl_divergence()`, with each before any that it holds."""
    return [module for module in model.modules() if _has_divergence(module)]


@one_at_a_time
def divergence(modules: Sequence[Any]) -> Tensor | float:
    """Returns the sum of their KL terms.

    A module may already count those that it holds, and its graph shows whether it does.
    """
    total: Tensor | float = 0.0
    counted: set[Module] = set()
    for module in modules:
        if module in counted:
            continue
        inner = [part for part in module.modules() if part is not module and part in modules]
        with torch.set_grad_enabled(torch.is_grad_enabled() or bool(inner)):
            term = torch.as_tensor(module.kl_divergence()).sum()
        reached = set(leaves_of(term)) if inner else set()
        for part in inner:
            trained = {x for x in part.parameters() if x.requires_grad}
            if not (trained and term.requires_grad) or trained & reached:
                counted.add(part)
        total = total + term
    return total


def _log_prior(name: str, prior: MultivariateNormal, value: Tensor) -> Tensor:
    try:
        return prior.log_prob(value)
    except ValueError as error:
        raise NumericalError(
            f"The parameter of {name} is {value.detach().squeeze().tolist()}, where that prior has no density. Start "
            "it inside the prior's support, and give it an Interval constraint that keeps it there."
        ) from error


@one_at_a_time
def added_losses(model: ExactGP, inputs: Sequence[Tensor], copies: int) -> Tensor | float:
    """Sums the model's added loss terms, with GPyTorch's sign for an exact GP: they are added to the likelihood."""
    total: Tensor | float = 0.0
    for term in model.added_loss_terms():
        if isinstance(term, KLGaussianAddedLossTerm):  # It is written for a variational bound, which subtracts it.
            total = total - term.loss() * term.n * term.data_dim / copies
        else:
            total = total + term.loss(*inputs if _takes(type(term).loss, len(inputs)) else ())
    return total


def penalised(value: Tensor, model: ExactGP, inputs: Sequence[Tensor], layers: Sequence[Module], copies: int) -> Tensor:
    """Returns a log-likelihood in nats, of the model's batch shape, with all that the model adds to it.

    Args:
        layers: The modules whose KL terms are taken off.
        copies: How many items the batch has. They share each KL term, so that their sum counts it once.
    """
    value = value + added_losses(model, inputs, copies) - divergence(layers) / copies
    for name, module, prior, closure, _ in model.named_priors():
        term = _log_prior(name, prior, closure(module))
        value = value + term.reshape(*term.shape[: value.dim()], -1).sum(-1)
    return value

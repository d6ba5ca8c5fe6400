"""Runs a model's `forward` so that its kernels stay unevaluated and its hidden layers give marginals.

A *view* of a module is another object, of a subclass, that shares the module's `__dict__`. So it has the module's
state, and whatever it updates is updated in the module, yet the user's own object keeps its class.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, cast

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from gpytorch.models.deep_gps import DeepGPLayer
from torch import Tensor
from torch.nn import Module

from ...ops.internals import children_of
from .hidden import by_marginals, hidden_layers, samples_wanted
from .lock import one_at_a_time
from .terms import SymbolicKernel


def _alias(module: Module, kind: type) -> Any:
    other: Any = object.__new__(kind)
    object.__setattr__(other, "__dict__", vars(module))
    return other


def _symbolic(kind: type[Any]) -> type:
    def call(self: Kernel, x1: Tensor, x2: Tensor | None = None, *others: Any, **keywords: Any) -> Any:
        kernel = _alias(self, kind)
        is_usual = kind.__call__ is Kernel.__call__ and not (others or {"diag", "last_dim_is_batch"} & set(keywords))
        if not is_usual or not (x2 is None or x2 is x1):
            return kernel(x1, x2, *others, **keywords) if x2 is not None else kernel(x1, **keywords)
        X = x1 if kernel.active_dims is None else x1.index_select(-1, kernel.active_dims)
        X = X[:, None] if X.dim() == 1 else X
        return SymbolicKernel(X, X, kernel, **keywords) if kernel.ard_num_dims in (None, X.shape[-1]) else kernel(x1)

    return type(kind.__name__, (kind,), {"__call__": call})


def _with_viewed_children(kind: type[Any]) -> type:
    members = {
        "__getattr__": lambda self, name: _child_view(kind.__getattr__(self, name)),
        "_modules": property(lambda self: {name: _child_view(child) for name, child in children_of(self).items()}),
        "__class__": property(lambda self: kind),  # A slice of a container is made by calling this.
    }
    return type(kind.__name__, (kind,), members)


@cache
def _view_kind(kind: type) -> type:
    if issubclass(kind, Kernel):
        return _symbolic(kind)
    return by_marginals(kind) if issubclass(kind, DeepGPLayer) else _with_viewed_children(kind)


def _child_view(child: Module | Tensor) -> Any:
    """Returns a view of a child that leads to a kernel or a hidden layer.

    A GP within the model keeps its own kernels.
    """
    if not isinstance(child, torch.nn.Module):
        return child
    wanted = DeepGPLayer if isinstance(child, gpytorch.models.GP) else DeepGPLayer | Kernel
    return (
        _alias(child, _view_kind(cast(type, type(child))))
        if any(isinstance(x, wanted) for x in child.modules())
        else child
    )


@one_at_a_time
def run_forward(
    model: ExactGP, inputs: Sequence[Tensor], samples: int = 1, transform: Callable[..., Tensor] | None = None
) -> MultivariateNormal:
    """Returns the model's prior at these inputs.

    Args:
        samples: How many draws a `DeepGPLayer` makes.
        transform: Takes the place of a BoTorch model's `transform_inputs`.
    """
    view = _alias(model, _view_kind(model.__class__))
    if transform:
        view = object.__new__(type(view))
        vars(view).update(vars(model), transform_inputs=transform)
    token = samples_wanted.set(samples)
    try:
        prior = view.forward(*inputs)
    except RuntimeError:
        if not hidden_layers(model) or gpytorch.settings.num_likelihood_samples.value() == samples:
            raise
        # The user's code reads the setting too, as a skip connection in GPyTorch's tutorial does.
        with gpytorch.settings.num_likelihood_samples(samples):
            prior = view.forward(*inputs)
    finally:
        samples_wanted.reset(token)
    if not isinstance(prior, MultivariateNormal):
        raise TypeError(f"The model returned a {type(prior).__name__}. It must return a MultivariateNormal.")
    return prior

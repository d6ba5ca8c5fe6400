"""Runs a model whose `forward` holds hidden layers that sample, such as GPyTorch's `DeepGPLayer`."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models.deep_gps import DeepGPLayer
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.overrides import TorchFunctionMode

# A layer may form the joint covariance of the rows in a call, so it is given this many at most.
_ROWS = 2048


def hidden_layers(model: Any) -> list[Any]:
    return [module for module in model.modules() if isinstance(module, DeepGPLayer)]


def hidden_divergence(model: Any) -> Tensor | float:
    """The KL terms of all the variational layers."""
    layers = (module for module in model.modules() if isinstance(module, gpytorch.models.ApproximateGP))
    return sum((layer.variational_strategy.kl_divergence().sum() for layer in layers), 0.0)


def _rows_of(given: Any, rows: slice) -> Any:
    if isinstance(given, MultitaskMultivariateNormal):
        return _independent(given.mean[..., rows, :], given.variance[..., rows, :], True)
    return given[..., rows, :]


def _independent(mean: Tensor, variance: Tensor, has_tasks: bool) -> Any:
    if has_tasks:
        return MultitaskMultivariateNormal(mean, DiagLinearOperator(variance.flatten(-2)))
    return MultivariateNormal(mean, DiagLinearOperator(variance))


def _count_of(given: Any) -> int:
    if isinstance(given, MultitaskMultivariateNormal):
        return given.event_shape[0]
    return given.shape[-2] if isinstance(given, Tensor) and given.dim() > 1 else 0


@cache
def _marginal_kind(kind: type[Any]) -> type:
    def call(self: Any, *inputs: Any, **keywords: Any) -> Any:
        counts = {_count_of(given) for given in (*inputs, *(x for x in keywords.values() if _count_of(x)))}
        if len(counts) == 1 and max(counts) > _ROWS and not any(map(_count_of, keywords.values())):
            runs = (slice(start, start + _ROWS) for start in range(0, max(counts), _ROWS))
            outputs: Any = (kind.__call__(self, *(_rows_of(x, run) for x in inputs), **keywords) for run in runs)
        else:
            outputs = [kind.__call__(self, *inputs, **keywords)]
        means, variances, has_tasks = [], [], False
        for output in outputs:
            if not isinstance(output, MultivariateNormal):  # A subclass may draw for itself.
                return output if isinstance(outputs, list) else kind.__call__(self, *inputs, **keywords)
            has_tasks = isinstance(output, MultitaskMultivariateNormal)
            means.append(output.mean)
            variances.append(output.variance)
        return _independent(torch.cat(means, -1 - has_tasks), torch.cat(variances, -1 - has_tasks), has_tasks)

    return type(kind.__name__, (kind,), {"__call__": call})


@contextmanager
def by_marginals(model: Any, samples: int) -> Iterator[None]:
    """In here a `DeepGPLayer` gives its rows independently, so a draw from it costs O(n) however it is written.

    Its own distribution is joint, and in train mode only the diagonal of that is right.
    """
    with ExitStack() as stack:
        stack.enter_context(gpytorch.settings.num_likelihood_samples(samples))
        for layer in hidden_layers(model):
            stack.callback(object.__setattr__, layer, "__class__", type(layer))
            object.__setattr__(layer, "__class__", _marginal_kind(type(layer)))  # type: ignore[arg-type]
        yield


class AtTheMean(TorchFunctionMode):
    """In here every normal draw gives its mean, and takes nothing from a generator.

    Attributes:
        drew: Whether anything asked for one.
    """

    drew = False

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if function not in (torch.randn, torch.randn_like, Tensor.normal_, torch.normal):
            return function(*args, **kwargs)
        self.drew = True
        kwargs = {name: value for name, value in kwargs.items() if name != "generator"}
        if function is Tensor.normal_:
            return args[0].fill_(args[1] if len(args) > 1 else kwargs.get("mean", 0.0))
        if function is torch.normal:
            return torch.zeros_like(function(*args, **kwargs)) + (args[0] if args else kwargs.get("mean", 0.0))
        return (torch.zeros if function is torch.randn else torch.zeros_like)(*args, **kwargs)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """In here the global generators start from this seed. Afterwards they go on as if nothing had been drawn."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda" and torch.cuda.default_generators:
            torch.cuda.default_generators[device.index].manual_seed(seed)
        yield


@torch.no_grad()
def initialise(model: Any, seed: int) -> None:
    """A layer draws its variational mean at its first call. Left until then, each rank would draw its own."""
    for layer in hidden_layers(model):
        strategy = layer.variational_strategy
        if not getattr(strategy, "variational_params_initialized", True):
            with seeded(seed, strategy.inducing_points.device):
                strategy(strategy.inducing_points)


def prior_at_the_mean(model: Any, inputs: Any) -> tuple[Any, bool]:
    """What `forward` gives with every hidden layer at its mean, and whether any would have been drawn."""
    with (
        seeded(0, inputs[0].device),
        by_marginals(model, 1),
        gpytorch.settings.lazily_evaluate_kernels(),
        AtTheMean() as mode,
    ):
        return model.forward(*inputs), mode.drew

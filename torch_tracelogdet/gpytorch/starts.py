"""Starting values that are scaled to the data, so that a fit does not depend on their units."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.models import ExactGP
from torch import Tensor

from ..common import tuning
from ..matrices.graph import leaves_of
from ..neighbours.coordinates import centre_and_spread
from .charts import Bounded, Chart, InputLayer, Linear, flattened
from .parameters import supports_of, write
from .reading.description import Description
from .reading.kernels import evaluate
from .reading.probing import spread_rows
from .reading.reader import Reader
from .reading.terms import TermsKernel

# The rows that the statistics are taken from.
_ROWS = 4096
# What GPyTorch starts every positive parameter at.
_DEFAULT = math.log(2)


class _Recipe(NamedTuple):
    """One way to scale a start to the data.

    Attributes:
        lengthscale: In spreads of a column, for a kernel of so many columns. None keeps the user's own.
        signal, noise: As shares of the variance that the mean leaves.
    """

    lengthscale: Callable[[int], float] | None
    signal: float
    noise: float


_OWN_LENGTHSCALES = _Recipe(None, _DEFAULT, _DEFAULT)
# What GPyTorch's own start would be on standardised data.
_AS_IF_STANDARDISED = _Recipe(lambda _: _DEFAULT, _DEFAULT, _DEFAULT)
# Typical rows then lie about one lengthscale apart, in any number of dimensions (Hvarfner, Hellsten and Nardi, 2024).
_SMOOTH = _Recipe(math.sqrt, 1.0, 0.1)


def _or_one(scale: Tensor) -> Tensor:
    return torch.where((scale > 0) & scale.isfinite(), scale, 1.0)


def _assign(module: gpytorch.Module, name: str, value: Tensor) -> None:
    """Sets a positive parameter, if it is free. Along dimensions that it lacks, it takes the geometric mean."""
    parameter = getattr(module, name, None)
    if not (isinstance(parameter, torch.nn.Parameter) and parameter.requires_grad):
        return
    if chart := Bounded.of(parameter, module.constraint_for_parameter_name(name)):
        logs = _or_one(torch.as_tensor(value, dtype=torch.float64, device=parameter.device)).log()
        try:
            logs = logs.expand(torch.broadcast_shapes(logs.shape, parameter.shape))
        except RuntimeError:
            logs = logs.mean().expand(parameter.shape)
        mean = logs.sum_to_size(parameter.shape) * parameter.numel() / logs.numel()
        write(chart, chart.of_value(chart.feasible(mean.exp())))


def _scale_lengths(kernel: Kernel, X: Tensor, factor: float) -> None:
    spread = centre_and_spread(X)[1]
    if (kernel.ard_num_dims or 1) == 1:
        spread = spread.square().mean(-1, keepdim=True).sqrt()
    spread = _or_one(spread)
    if isinstance(kernel, kernels.PeriodicKernel | kernels.CosineKernel):  # Any lengthscale of theirs has no units.
        _assign(kernel, "raw_period_length", _DEFAULT * spread)
    elif isinstance(kernel, kernels.SpectralMixtureKernel):
        harmonics = torch.arange(1, kernel.num_mixtures + 1, device=X.device)[:, None, None] / kernel.num_mixtures
        _assign(kernel, "raw_mixture_means", harmonics * _DEFAULT / (factor * spread[..., None, :, :]))
        _assign(kernel, "raw_mixture_scales", 1 / (2 * math.pi * factor * spread[..., None, :, :]))
    else:
        _assign(kernel, "raw_lengthscale", factor * spread)


def _active(kernel: Kernel, X: Tensor) -> Tensor:
    return X if kernel.active_dims is None else X[..., kernel.active_dims]


def _mean_variance(kernel: Kernel, X: Tensor, params: dict[str, Any]) -> Tensor:
    few = X[..., :: max(X.shape[-2] // 64, 1), :]
    return _or_one(evaluate(kernel, params, few, few).diagonal(0, -2, -1).double().mean(-1))


def _carries_variance(kernel: Kernel) -> bool:
    kinds = kernels.ScaleKernel | kernels.LinearKernel | kernels.ConstantKernel | kernels.SpectralMixtureKernel
    return any(isinstance(part, kinds | kernels.IndexKernel) for part in kernel.modules())


def _scale_product(factors: Sequence[tuple[Kernel, Tensor]], variance: Tensor, recipe: _Recipe) -> None:
    """Scales a product of kernels. The first factor that can do so carries the variance."""
    carrier = next((kernel for kernel, _ in factors if _carries_variance(kernel)), None)
    for kernel, X in factors:
        _scale(kernel, X, variance if kernel is carrier else torch.ones_like(variance), recipe)


def _scale(kernel: Kernel, X: Tensor, variance: Tensor, recipe: _Recipe) -> None:
    """Sets a kernel's parameters for its own columns X, so that it has about this variance."""
    if isinstance(kernel, TermsKernel):
        for factors in kernel.products:
            parts = [(kernel.parts[factor.part], X[..., factor.columns]) for factor in factors]
            _scale_product(parts, variance / len(kernel.products), recipe)
    elif isinstance(kernel, kernels.AdditiveKernel):
        for part in kernel.kernels:
            _scale(part, _active(part, X), variance / len(kernel.kernels), recipe)
    elif isinstance(kernel, kernels.ProductKernel):
        _scale_product([(part, _active(part, X)) for part in kernel.kernels], variance, recipe)
    elif isinstance(kernel, kernels.ScaleKernel):
        _scale(kernel.base_kernel, X, torch.ones_like(variance), recipe)
        _assign(kernel, "raw_outputscale", variance / _mean_variance(kernel.base_kernel, X, {}))
    elif isinstance(kernel, kernels.LinearKernel):
        squares = X.double().square().mean(-2, keepdim=True)
        squares = squares.mean(-1, keepdim=True) if kernel.raw_variance.shape[-1] == 1 else squares
        _assign(kernel, "raw_variance", variance[..., None, None] / (squares * X.shape[-1]))
    elif isinstance(kernel, kernels.IndexKernel):
        _assign(kernel, "raw_var", variance[..., None] / 2)
        factor = getattr(kernel, "covar_factor", None)
        if isinstance(factor, torch.nn.Parameter) and factor.requires_grad:
            factor.mul_((variance.log().mean().exp() / 2 / _or_one(factor.square().sum(-1).mean())).sqrt())
    else:
        _assign(kernel, "raw_constant", variance[..., None])
        _assign(kernel, "raw_mixture_weights", variance[..., None] / getattr(kernel, "num_mixtures", 1))
        if recipe.lengthscale:
            _scale_lengths(kernel, X, recipe.lengthscale(X.shape[-1]))


def _observed_mean(values: Tensor) -> Tensor:
    return values.nanmean(-2, keepdim=True)


def _variance(values: Tensor) -> Tensor:
    return _observed_mean((values - _observed_mean(values)).square())


def _follow(recipe: _Recipe, reader: Reader, read: Description) -> None:
    """Sets the parameters by a recipe.

    An offset that the mean cannot take up is left to the kernel, and not to the noise.
    """
    left = _or_one(_observed_mean(read.residual.square()))[..., 0, :]
    terms = read.prior.terms
    if terms:
        _scale(
            terms.kernel.kernel, terms.kernel.x1, recipe.signal * (left if read.prior.tasks else left[..., 0]), recipe
        )
    noise = recipe.noise * _or_one(_variance(read.residual))[..., 0, :]
    for part in reader.likelihood.modules():
        has_own = hasattr(part, "raw_task_noises")
        _assign(part, "raw_task_noises", noise)
        _assign(part, "raw_noise", noise.amin(-1, keepdim=True) / 10 if has_own else noise)


def _input_layers(reader: Reader, rows: Tensor) -> list[InputLayer]:
    """Returns charts for the linear layers that are given columns which no parameter has touched."""
    given: dict[torch.nn.Linear, Tensor] = {}
    layers = [x for x in reader.model.modules() if type(x) is torch.nn.Linear]
    layers = [
        x for x in layers if "weight" in dict(x.named_parameters()) and all(p.requires_grad for p in x.parameters())
    ]
    hooks = [x.register_forward_pre_hook(lambda layer, inputs: given.update({layer: inputs[0]})) for x in layers]
    with torch.enable_grad():
        reader.read(rows)
    for hook in hooks:
        hook.remove()
    charts = []
    for layer, X in given.items():
        if not X.requires_grad and X.dim() > 1:
            centre, spread = (x[0] for x in centre_and_spread(X.flatten(0, -2)))
            charts.append(InputLayer(layer, centre, _or_one(spread)))
    return charts


def _linear_in_the_mean(reader: Reader, read: Description) -> list[Tensor]:
    """Returns the free parameters that the mean is linear in, and that nothing else depends on."""
    mean = read.prior.mean
    rest = sum(one.kernel(one.X[:2], one.X[:2]).sum() + one.noise.sum() for one in read.processes(read.batch))
    taken = {*leaves_of(torch.as_tensor(rest)), *(support.parameter for support in supports_of(reader.model))}
    taken |= {x for _, x, constraint in reader.model.named_parameters_and_constraints() if constraint is not None}
    own = set(reader.model.parameters())
    found = [x for x in leaves_of(mean) if x in own and x not in taken]
    if not found:
        return []
    slopes = torch.autograd.grad(mean.sum(), found, create_graph=True)
    found = [x for x, slope in zip(found, slopes, strict=True) if not set(leaves_of(slope)) & set(found)]
    return found if sum(x.numel() for x in found) <= tuning.FIT_MOST_PARAMETERS else []


@torch.enable_grad()
def _mean_chart(reader: Reader, rows: Tensor) -> Linear | None:
    """Returns the chart of the mean's parameters.

    Its origin is the least-squares fit, and a step of 1 moves the mean by the spread of the targets.
    """
    read = reader.read(rows)
    if not (tensors := _linear_in_the_mean(reader, read)):
        return None
    weights = _or_one(_variance(read.targets.double())).rsqrt() * ~read.targets.isnan()
    scaled = (read.residual.detach().nan_to_num() * weights).flatten()
    # Differentiating a gradient by the vector that it was weighted with gives the Jacobian, a column at a time.
    seeds = torch.zeros_like(read.residual, requires_grad=True)
    slopes = torch.cat(
        [
            x.flatten()
            for x in torch.autograd.grad(read.prior.mean * weights.expand_as(seeds), tensors, seeds, create_graph=True)
        ]
    )
    J = torch.stack([torch.autograd.grad(slope, seeds, retain_graph=True)[0].flatten() for slope in slopes], 1)
    sizes = _or_one(J.norm(dim=0))
    values, vectors = torch.linalg.eigh((J / sizes).T @ (J / sizes))
    is_seen = values > max(1e-14, (16 * torch.finfo(tensors[0].dtype).eps) ** 2) * len(values)
    basis = vectors * torch.where(is_seen, values, 1.0).rsqrt() / sizes[:, None]
    origin = flattened(tensors) + basis @ (is_seen * ((J @ basis).T @ scaled))
    return Linear(tensors, basis * math.sqrt(len(scaled)), origin)


class Starts(NamedTuple):
    """The starts of a fit. Each holds a value for every one of the model's parameters.

    Attributes:
        own: The user's; and the same with the mean and the variances scaled to the targets.
        scaled: Starts whose lengthscales are scaled to the columns too.
        charts: For the parameters whose natural step depends on the units.
    """

    own: list[list[Tensor]]
    scaled: list[list[Tensor]]
    charts: list[Chart]


def values_of(model: ExactGP) -> list[Tensor]:
    return [x.detach().clone() for x in model.parameters()]


def restore(model: ExactGP, values: Sequence[Tensor]) -> None:
    for parameter, value in zip(model.parameters(), values, strict=True):
        if parameter.requires_grad:
            parameter.detach().copy_(value)


@torch.no_grad()
def starts_of(reader: Reader) -> Starts:
    """Finds the starts, for a copy that shares the parameters. It leaves those anywhere."""
    model = reader.model
    rows = spread_rows(reader, _ROWS)
    original = values_of(model)
    layers = _input_layers(reader, rows)
    found = [original]
    for recipe in (_OWN_LENGTHSCALES, _AS_IF_STANDARDISED, _SMOOTH):
        restore(model, original)
        if recipe.lengthscale:
            for layer in layers:
                write(layer, flattened(layer.tensors))
        if mean := _mean_chart(reader, rows):
            write(mean, torch.zeros_like(flattened(mean.tensors)))
        _follow(recipe, reader, reader.read(rows))
        found.append(values_of(model))
    charts: list[Chart] = [mean] if mean else []
    charts += [layer for layer in layers if not mean or not set(layer.tensors) & set(mean.tensors)]
    for part in model.modules():
        factor = getattr(part, "covar_factor", None) if isinstance(part, kernels.IndexKernel) else None
        if isinstance(factor, torch.nn.Parameter) and factor.requires_grad:
            charts.append(Linear([factor], _or_one(factor.square().mean().sqrt()).item()))
    return Starts(found[:2], found[2:], charts)

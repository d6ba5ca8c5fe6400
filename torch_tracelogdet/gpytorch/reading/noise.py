"""What a Gaussian likelihood adds to the covariance."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from linear_operator.operators import DiagLinearOperator, LinearOperator
from torch import Tensor

from ...errors import NumericalError
from ...ops.internals import module_with
from ..internals import is_interleaved
from .lock import one_at_a_time
from .outputs import by_task


class Noise(NamedTuple):
    """What a likelihood adds to the covariance of some rows.

    Attributes:
        variances: They broadcast to shape (..., rows, tasks).
        between_tasks: The covariance of one row's noise over its tasks, if that is not diagonal.
    """

    variances: Tensor
    between_tasks: Tensor | None = None


@one_at_a_time
def noise_operator(
    likelihood: Likelihood, prior: MultivariateNormal, params: Sequence[Tensor], kwargs: dict[str, Any]
) -> LinearOperator:
    """Finds the noise's covariance, by giving the likelihood a covariance of zero."""
    layout = {"interleaved": is_interleaved(prior)} if isinstance(prior, MultitaskMultivariateNormal) else {}
    zero = type(prior)(prior.mean, DiagLinearOperator(torch.zeros_like(prior.loc)), **layout)
    return likelihood(zero, *params, **kwargs).lazy_covariance_matrix


def require_sound_noise(variances: Tensor) -> None:
    is_sound = (variances > 0) & variances.isfinite()
    if not is_sound.all():
        raise NumericalError(
            f"The likelihood's noise is {variances[~is_sound][0].item():g}, and must be positive and finite. Give it a "
            "constraint, or lower the learning rate. Leave out any rows whose noise is infinite."
        )


def _between_tasks(prior: MultivariateNormal, noise: LinearOperator) -> Tensor | None:
    """Returns the covariance of one row's noise over its tasks, or None if that is diagonal.

    It must be all that there is.
    """
    probe = torch.arange(1, noise.shape[-1] + 1, dtype=noise.dtype, device=noise.device).square().sin()
    image = (noise @ probe[:, None])[..., 0]
    if torch.allclose(image, noise.diagonal() * probe, rtol=1e-6, atol=0):
        return None
    places = by_task(prior, torch.arange(len(probe), device=noise.device))[0]
    units = torch.nn.functional.one_hot(places, len(probe)).to(noise.dtype)
    block = units @ (noise @ units.T)
    if not torch.allclose(by_task(prior, image), by_task(prior, probe) @ block, atol=1e-5 * block.abs().max().item()):
        raise ValueError(
            "The likelihood's noise is correlated between points. To train, use "
            "tld.gpytorch.TraceMarginalLogLikelihood. To predict, call the model itself."
        )
    return block.double()


def _at_rows(likelihood: Likelihood, rows: Tensor) -> Likelihood:
    """Returns the likelihood of these rows alone. Only one that holds a fixed noise for each row needs a copy."""
    fixed = [part.noise for part in likelihood.modules() if isinstance(part, FixedGaussianNoise)]
    return (
        module_with(likelihood, lambda x: x[..., rows] if any(x is one for one in fixed) else x)
        if fixed
        else likelihood
    )


def read_noise(
    likelihood: Likelihood, prior: MultivariateNormal, inputs: Sequence[Tensor], rows: Tensor | None
) -> Noise:
    """Reads the noise at these training rows, or at all. `inputs` are those that the kernel saw."""
    if type(likelihood) is GaussianLikelihood and type(likelihood.noise_covar) is HomoskedasticNoise:
        return Noise(likelihood.noise[..., None])
    if type(likelihood) is FixedNoiseGaussianLikelihood and type(likelihood.noise_covar) is FixedGaussianNoise:
        inputs = ()  # It would take its shape from them, and misread that of images.
    noise = noise_operator(likelihood if rows is None else _at_rows(likelihood, rows), prior, inputs, {})
    if noise.shape[-1] != prior.loc.shape[-1]:
        raise ValueError(f"The likelihood has a noise for {noise.shape[-1]} rows, and the data {prior.loc.shape[-1]}.")
    between = None if isinstance(noise, DiagLinearOperator) else _between_tasks(prior, noise)
    return Noise(by_task(prior, noise.diagonal()), between)

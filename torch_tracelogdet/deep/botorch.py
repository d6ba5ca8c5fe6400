"""A `Latent` as BoTorch's posterior. Only a call of `DeepGP.posterior` imports this."""

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import CholLinearOperator, TriangularLinearOperator
from torch import Tensor

from ..ops.cholesky import checked_cholesky
from .latent import Latent


def as_posterior(
    function: Latent, outputs_wanted: list[int] | None, observation_noise: bool | Tensor, dtype: torch.dtype
) -> GPyTorchPosterior:
    chosen = slice(None) if outputs_wanted is None else outputs_wanted
    mean = function.means[..., chosen]
    roots = function.roots[..., chosen, :, :]
    if observation_noise is not False:
        noise = function.noises[..., chosen] if observation_noise is True else observation_noise
        roots = checked_cholesky(roots @ roots.mT + noise.expand(mean.shape).mT.diag_embed())[0]
    *batch, points, outputs = mean.shape
    # Each output's block lies on the diagonal.
    blocks = torch.eye(outputs, dtype=roots.dtype, device=roots.device)[:, None, :, None] * roots[..., None, :]
    root = blocks.reshape(*batch, outputs * points, outputs * points).to(dtype)
    covariance = CholLinearOperator(TriangularLinearOperator(root))
    if outputs == 1:
        return GPyTorchPosterior(MultivariateNormal(mean[..., 0].to(dtype), covariance))
    return GPyTorchPosterior(MultitaskMultivariateNormal(mean.to(dtype), covariance, interleaved=False))

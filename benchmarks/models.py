"""The GPyTorch model that the likelihood and training benchmarks share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
from torch import Tensor

import torch_tracelogdet as tld

from .cases import Case
from .peers import gpytorch_settings


class ExactGP(gpytorch.models.ExactGP):
    def __init__(self, X: Tensor, y: Tensor, case: Case | None = None) -> None:
        """With a case's kernel and hyperparameters, or else an RBF kernel at GPyTorch's starting values."""
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        kernels, dimensions = gpytorch.kernels, X.shape[1]
        matern = case and case.kernel == "matern32"
        base = (
            kernels.MaternKernel(1.5, ard_num_dims=dimensions) if matern else kernels.RBFKernel(ard_num_dims=dimensions)
        )
        self.kernel = kernels.ScaleKernel(base)
        self.to(X)
        if case:
            base.lengthscale = X.new_tensor(case.lengthscale)
            self.kernel.outputscale, self.likelihood.noise = X.new_tensor(case.outputscale), X.new_tensor(case.noise)

    def forward(self, X: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(X.new_zeros(len(X)), self.kernel(X))


@contextmanager
def objective(who: str, model: Any, **keywords: Any) -> Iterator[Any]:
    """The marginal likelihood of "ours", "cholesky" or "gpytorch", with the settings that it runs under."""
    if who == "ours":
        yield tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, **keywords)
        return
    with gpytorch_settings(), gpytorch.settings.max_cholesky_size(10**9 if who == "cholesky" else 800):
        yield gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

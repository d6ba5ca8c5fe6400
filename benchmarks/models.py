"""The GPyTorch model that the likelihood and training benchmarks share."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import torch
from torch import Tensor

import torch_tracelogdet as tld

from .cases import Case, regression_set
from .peers import gpytorch_settings


class ExactGP(gpytorch.models.ExactGP):
    def __init__(self, X: Tensor, y: Tensor, case: Case | None = None) -> None:
        """With a case's kernel and hyperparameters, or else an RBF kernel at GPyTorch's starting values."""
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        kernels, dimensions = gpytorch.kernels, X.shape[1]
        smoothness = {"matern12": 0.5, "matern32": 1.5}.get(case.kernel) if case else None
        base = (
            kernels.MaternKernel(smoothness, ard_num_dims=dimensions)
            if smoothness
            else kernels.RBFKernel(ard_num_dims=dimensions)
        )
        self.kernel = kernels.ScaleKernel(base)
        self.to(X)
        if case:
            base.lengthscale = X.new_tensor(case.lengthscale)
            self.kernel.outputscale, self.likelihood.noise = X.new_tensor(case.outputscale), X.new_tensor(case.noise)

    def forward(self, X: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(X.new_zeros(len(X)), self.kernel(X))


STRUCTURES = ("inducing points", "random features", "grid interpolation", "linear", "multitask")


class _Multitask(ExactGP):
    def forward(self, X: Tensor) -> Any:
        return gpytorch.distributions.MultitaskMultivariateNormal(X.new_zeros(len(X), 4), self.kernel(X))


def structured(kind: str, n: int) -> ExactGP:
    """A model of n rows in float64, whose covariance GPyTorch holds as something cheaper than its entries."""
    X, y = regression_set("generated2", n // 4 if kind == "multitask" else n)
    kernels, model = gpytorch.kernels, ExactGP(X, y)
    if kind == "multitask":
        model = _Multitask(X, torch.stack([y, -y, y.sin(), y.cos()], 1))
        model.likelihood = gpytorch.likelihoods.MultitaskGaussianLikelihood(4)
    model.kernel = {
        "inducing points": lambda: kernels.InducingPointKernel(model.kernel, X[: n // 40].clone(), model.likelihood),
        "random features": lambda: kernels.ScaleKernel(kernels.RFFKernel(min(n // 8, 256), 2)),
        "grid interpolation": lambda: kernels.GridInterpolationKernel(kernels.RBFKernel(), 24, 2, [(-5, 5)] * 2),
        "linear": kernels.LinearKernel,
        "multitask": lambda: kernels.MultitaskKernel(kernels.RBFKernel(), 4),
    }[kind]()
    return model.double()


@contextmanager
def objective(who: str, model: Any, **keywords: Any) -> Iterator[Any]:
    """The marginal likelihood of "ours", "cholesky" or "gpytorch", with the settings that it runs under."""
    if who == "ours":
        yield tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, **keywords)
        return
    with gpytorch_settings(), gpytorch.settings.max_cholesky_size(10**9 if who == "cholesky" else 800):
        yield gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)

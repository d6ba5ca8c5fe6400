"""Exact GP regression in GPyTorch: one call to fit, and one to predict."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

import torch_tracelogdet as tld

from .common import Data, Fit, arguments, load, show


class GP(gpytorch.models.ExactGP):
    def __init__(self, data: Data, features: torch.nn.Module | None = None, kernel: str = "matern") -> None:
        super().__init__(data.X, data.y, gpytorch.likelihoods.GaussianLikelihood())
        self.features = (features or torch.nn.Identity()).to(data.X)
        self.mean = gpytorch.means.ConstantMean()
        kernels = gpytorch.kernels
        width = self.features(data.X[:1]).shape[1]
        base = kernels.RBFKernel(width) if kernel == "rbf" else kernels.MaternKernel(1.5, ard_num_dims=width)
        self.kernel = kernels.ScaleKernel(base)
        self.to(data.X)

    def forward(self, X: Tensor) -> Any:
        Z = self.features(X)
        return gpytorch.distributions.MultivariateNormal(self.mean(Z), self.kernel(Z))


@torch.no_grad()
def predict(model: GP, new: Tensor, method: str = "auto") -> tuple[Tensor, Tensor]:
    """The means, and the variances with the noise."""
    predictive = model.likelihood(tld.gpytorch.Posterior(model, method=method)(new))
    return predictive.mean, predictive.variance


if __name__ == "__main__":
    given = arguments(__doc__, "exact_gp", rows=3000, steps=None)
    data = load(given.data, given.rows)
    model = GP(data)
    print(tld.gpytorch.fit(model, corrections=given.steps))
    show(Fit([], *predict(model, data.X_test, given.method)), data, given.plot)

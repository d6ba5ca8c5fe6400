"""Exact GP regression in GPyTorch. Two lines differ from the usual: the marginal likelihood, and the prediction."""

from typing import Any

import gpytorch
import torch
from torch import Tensor

import torch_tracelogdet as tld

from .common import Data, Fit, arguments, load, minimise, show


class GP(gpytorch.models.ExactGP):
    def __init__(self, data: Data, features: torch.nn.Module | None = None) -> None:
        super().__init__(data.X, data.y, gpytorch.likelihoods.GaussianLikelihood())
        self.features = (features or torch.nn.Identity()).to(data.X)
        self.mean = gpytorch.means.ConstantMean()
        dimensions = self.features(data.X[:1]).shape[1]
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel(ard_num_dims=dimensions))
        self.to(data.X)

    def forward(self, X: Tensor) -> Any:
        Z = self.features(X)
        return gpytorch.distributions.MultivariateNormal(self.mean(Z), self.kernel(Z))


@torch.no_grad()
def predict(model: GP, new: Tensor) -> tuple[Tensor, Tensor]:
    """The means, and the variances with the noise."""
    predictive = model.likelihood(tld.gpytorch.Posterior(model)(new))
    return predictive.mean, predictive.variance


def train(model: GP, likelihood: Any, data: Data, steps: int, rate: float = 0.1) -> Fit:
    losses = minimise(lambda: -likelihood(model(data.X), data.y), model.parameters(), steps, rate)
    return Fit(losses, *predict(model, data.X_test))


if __name__ == "__main__":
    given = arguments(__doc__, "exact_gp", rows=3000, steps=50)
    data = load(given.data, given.rows)
    model = GP(data)
    likelihood = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, method=given.method)
    show(train(model, likelihood, data, given.steps), data, given.plot)

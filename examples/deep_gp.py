"""GPyTorch's two-layer `DeepGP`, with its last layer swapped for a GP on all the rows.

`Variational` is the usual model, for comparison. `Swapped` has the same hidden layer, and no other inducing points.
"""

from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.deep_gps import DeepGP, DeepGPLayer
from torch import Tensor

import torch_tracelogdet as tld

from .common import Data, Fit, arguments, load, on_batches, scaled_kernel, show


class HiddenLayer(DeepGPLayer):
    """A variational GP for each output, about a linear mean. With `outputs=None`, it is a last layer."""

    def __init__(self, inputs: int, outputs: int | None, inducing: int = 128, kernel: str = "rbf") -> None:
        batch = torch.Size([outputs] if outputs else [])
        posterior = gpytorch.variational.CholeskyVariationalDistribution(inducing, batch)
        strategy = gpytorch.variational.VariationalStrategy(self, torch.randn(*batch, inducing, inputs), posterior)
        super().__init__(strategy, inputs, outputs)
        self.mean = gpytorch.means.LinearMean(inputs, batch) if outputs else gpytorch.means.ConstantMean()
        self.kernel = scaled_kernel(kernel, inputs, batch)
        if outputs:  # It starts near a linear map that keeps the inputs' scale.
            self.mean.weights.data /= inputs**0.5
            self.kernel.outputscale, self.kernel.base_kernel.lengthscale = 0.05, inputs**0.5

    def forward(self, X: Tensor) -> Any:
        return MultivariateNormal(self.mean(X), self.kernel(X))


class Variational(DeepGP):
    def __init__(self, hidden: HiddenLayer, inducing: int, kernel: str) -> None:
        super().__init__()
        self.hidden, self.last = hidden, HiddenLayer(hidden.output_dims, None, inducing, kernel)
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, X: Tensor) -> Any:
        return self.last(self.hidden(X))


class Swapped(gpytorch.models.ExactGP):
    def __init__(self, hidden: HiddenLayer, data: Data) -> None:
        super().__init__(data.X, data.y, gpytorch.likelihoods.GaussianLikelihood())
        self.hidden, self.mean = hidden, gpytorch.means.ConstantMean()
        self.kernel = scaled_kernel("matern", hidden.output_dims)
        self.to(data.X)

    def forward(self, X: Tensor) -> Any:
        H = self.hidden(X).rsample()
        return MultivariateNormal(self.mean(H), self.kernel(H))


def train(data: Data, steps: int, method: str = "vecchia") -> Fit:
    torch.manual_seed(0)
    model = Swapped(HiddenLayer(data.X.shape[1], 3, inducing=32), data)
    losses = on_batches(tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model), steps)
    with torch.no_grad():
        predictive = model.likelihood(tld.gpytorch.Posterior(model, method=method)(data.X_test))
    return Fit(losses, predictive.mean, predictive.variance)


if __name__ == "__main__":
    given = arguments(__doc__, "deep_gp", rows=8000, steps=600, method="vecchia")
    data = load(given.data, given.rows)
    show(train(data, given.steps, given.method), data, given.plot)

"""A deep GP in plain torch, with no inducing points: both layers' covariances go through `GaussianLogProb`.

The hidden layer H has a GP prior about a linear map of X, and a mean-field Gaussian posterior. The loss is minus the
evidence lower bound, E[log p(y | H) + log p(H | X)] + the posterior's entropy, from one sample of H a step.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

import torch_tracelogdet as tld

from .common import Data, Fit, arguments, load, minimise, show

LogProb = Callable[[Tensor, Any, Tensor], Tensor]
# Past this many rows, no covariance is formed, and no graph of one is kept.
MOST_DENSE = 2000


class Layer(nn.Module):
    def __init__(self, dimensions: int, variance: float, noise: float, log_prob: LogProb) -> None:
        super().__init__()
        self.log_lengthscale = nn.Parameter(torch.full((dimensions,), math.log(dimensions) / 2))
        self.log_variance, self.log_noise = (nn.Parameter(torch.tensor(math.log(x))) for x in (variance, noise))
        self.log_prob = log_prob

    def kernel(self, left: Tensor, right: Tensor) -> Tensor:
        a = left / self.log_lengthscale.exp()
        b = right / self.log_lengthscale.exp()
        return torch.exp(self.log_variance + a @ b.T - a.square().sum(1)[:, None] / 2 - b.square().sum(1) / 2)

    def covariance(self, inputs: Tensor) -> tld.KernelMatrix:
        return tld.KernelMatrix(self.kernel, inputs, self.log_noise.exp())

    def forward(self, inputs: Tensor, outputs: Tensor) -> Tensor:
        """The outputs share one covariance, and so share all the work on it."""
        noise = self.log_noise.exp()
        if len(inputs) > MOST_DENSE:
            return self.log_prob(outputs.T, self.covariance(inputs), noise).sum()
        return self.log_prob(
            outputs.T, self.kernel(inputs, inputs) + torch.diag(noise.expand(len(inputs))), noise
        ).sum()

    def predict(self, inputs: Tensor, outputs: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
        """The means, of shape (outputs, points), and the variances with the noise."""
        mean, variance = tld.Posterior(self.covariance(inputs), outputs.T)(new)
        return mean, variance + self.log_noise.exp()


class DeepGP(nn.Module):
    def __init__(self, data: Data, log_prob: LogProb, width: int = 3) -> None:
        super().__init__()
        self.data = data
        (n, dimensions) = data.X.shape
        self.linear = nn.Linear(dimensions, width, bias=False)
        self.first = Layer(dimensions, 0.1, 0.01, log_prob)
        self.second = Layer(width, 1.0, 0.3, log_prob)
        # The posterior is of H less the linear map.
        self.mean = nn.Parameter(torch.zeros(n, width))
        self.log_spread = nn.Parameter(torch.full((n, width), -2.5))
        self.to(data.X)

    def loss(self) -> Tensor:
        X = self.data.X
        y = self.data.y
        deviation = self.mean + self.log_spread.exp() * torch.randn_like(self.mean)
        entropy = (self.log_spread + math.log(2 * math.pi * math.e) / 2).sum()
        return -(self.first(X, deviation) + self.second(self.linear(X) + deviation, y[:, None]) + entropy) / len(y)

    @torch.no_grad()
    def predict(self, new: Tensor, samples: int = 8) -> tuple[Tensor, Tensor]:
        """Draws each new point's hidden value, given the training rows' mean ones, and mixes what follows."""
        X = self.data.X
        y = self.data.y
        mean, variance = self.first.predict(X, self.mean, new)
        hidden = self.linear(new) + mean.T + variance.sqrt()[:, None] * torch.randn(samples, *mean.T.shape).to(mean)
        found = self.second.predict(self.linear(X) + self.mean, y[:, None], hidden.flatten(0, 1))
        means, variances = (part.view(samples, -1) for part in found)
        return means.mean(0), variances.mean(0) + means.var(0)


def train(data: Data, log_prob: LogProb, steps: int, seed: int = 0) -> tuple[DeepGP, Fit]:
    torch.manual_seed(seed)
    model = DeepGP(data, log_prob)
    return model, Fit(minimise(model.loss, model.parameters(), steps, 0.05), *model.predict(data.X_test))


if __name__ == "__main__":
    given = arguments(__doc__, "free_hidden", rows=8000, steps=60)
    data = load(given.data, given.rows)
    show(train(data, tld.nn.GaussianLogProb(method=given.method, risk=1e-9), given.steps)[1], data, given.plot)

"""Times one large call, in a process of its own.

Arguments: a file that `torch.save` wrote, with the work's name, its data and its hyperparameters. It adds the result.
"""

import resource
import sys
import time
import warnings
from typing import Any

import gpytorch
import torch
from torch import Tensor

import torch_tracelogdet as tld


class Model(gpytorch.models.ExactGP):
    def __init__(self, X: Tensor, y: Tensor, nu: float, lengthscale: list[float], scale: float, noise: float) -> None:
        super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(nu, ard_num_dims=X.shape[1]))
        self.to(X)
        self.kernel.base_kernel.lengthscale = X.new_tensor(lengthscale)
        self.kernel.outputscale = X.new_tensor(scale)
        self.likelihood.noise = X.new_tensor(noise)

    def forward(self, X: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(X.new_zeros(len(X)), self.kernel(X))


def step(model: Model, budget: float) -> list[Tensor]:
    objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, memory_budget=budget)
    value = objective(model(*model.train_inputs), model.train_targets)
    return [value.detach(), torch.cat([x.flatten() for x in torch.autograd.grad(value, list(model.parameters()))])]


@torch.no_grad()
def predict(model: Model, budget: float, new: Tensor, keywords: dict[str, Any]) -> list[Tensor]:
    found = tld.gpytorch.Posterior(model, memory_budget=budget, **keywords)(new)
    return [found.mean, found.variance]


if __name__ == "__main__":
    name, of_model, *arguments = torch.load(sys.argv[1])
    warnings.simplefilter("error", tld.ConvergenceWarning)
    model = Model(*of_model)
    _ = tld.gpytorch
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    began = time.perf_counter()
    result = [x.cpu() for x in (step if name == "step" else predict)(model, *arguments)]  # type: ignore[operator]
    seconds = time.perf_counter() - began
    torch.save([result, seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024], sys.argv[1])

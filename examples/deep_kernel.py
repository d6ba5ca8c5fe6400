"""Deep kernel learning: a small network makes the GP's inputs, and both are trained on the marginal likelihood."""

import torch

import torch_tracelogdet as tld

from .common import Data, arguments, load, show
from .exact_gp import GP, train

RATE = 0.03


def deep_kernel_gp(data: Data, seed: int = 0) -> GP:
    torch.manual_seed(seed)
    return GP(data, torch.nn.Sequential(torch.nn.Linear(data.X.shape[1], 32), torch.nn.Tanh(), torch.nn.Linear(32, 2)))


if __name__ == "__main__":
    given = arguments(__doc__, "deep_kernel", rows=8000, steps=60)
    data = load(given.data, given.rows)
    model = deep_kernel_gp(data)
    likelihood = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model, method=given.method)
    show(train(model, likelihood, data, given.steps, RATE), data, given.plot)

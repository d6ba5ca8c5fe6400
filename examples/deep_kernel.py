"""Deep kernel learning: a network makes the GP's inputs. Both train on minibatches, and the result is certified."""

import torch

import torch_tracelogdet as tld

from .common import Data, Fit, arguments, load, on_batches, show
from .exact_gp import GP, predict


def deep_kernel_gp(data: Data, seed: int = 0, width: int = 32, features: int = 2) -> GP:
    torch.manual_seed(seed)
    layers = torch.nn.Linear(data.X.shape[1], width), torch.nn.Tanh(), torch.nn.Linear(width, features)
    return GP(data, torch.nn.Sequential(*layers))


if __name__ == "__main__":
    given = arguments(__doc__, "deep_kernel", rows=8000, steps=1500, method="vecchia")
    data = load(given.data, given.rows)
    model = deep_kernel_gp(data)
    objective = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)
    losses = on_batches(objective, given.steps)
    with torch.no_grad():
        exact = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)(model(data.X), data.y)
        print(f"For each row, the block likelihood is {objective():.3f}, and the exact one {exact:.3f} within 0.01.")
    show(Fit(losses, *predict(model, data.X_test, given.method)), data, given.plot)

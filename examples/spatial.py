"""Fits rho in the spatial autoregression y = rho W y + noise. The traces of W are taken once."""

import argparse

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torch_tracelogdet as tld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=int, default=150, help="of the square map")
parser.add_argument("--rho", type=float, default=0.8, help="that the data are made with")
given = parser.parse_args()

n = given.side**2
line = scipy.sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(given.side, given.side))
neighbours = scipy.sparse.kronsum(line, line, format="csr")
scale = scipy.sparse.diags_array(neighbours.sum(1) ** -0.5)
W = scale @ neighbours @ scale
data = scipy.sparse.linalg.spsolve(
    (scipy.sparse.eye_array(n) - given.rho * W).tocsc(), np.random.default_rng(0).normal(size=n)
)
y = torch.from_numpy(data)
lagged = torch.from_numpy(W @ data)

pencil = tld.Pencil(W, floor=-1, ceiling=1)
raw = torch.zeros((), dtype=torch.float64, requires_grad=True)
optimiser = torch.optim.LBFGS([raw], line_search_fn="strong_wolfe")


def loss() -> torch.Tensor:
    """Minus the log-likelihood per row, with the noise's variance profiled out."""
    optimiser.zero_grad()
    rho = 0.99 * raw.tanh()
    value = (y - rho * lagged).square().mean().log() / 2 - pencil.logdet(1.0, -rho) / n
    value.backward()
    return value


optimiser.step(loss)
fitted = 0.99 * raw.tanh().item()
print(f"rho = {fitted:.4f}, and the data were made with {given.rho}.")
print(f"log det (I - rho W) = {pencil.estimate(1.0, -fitted)}")

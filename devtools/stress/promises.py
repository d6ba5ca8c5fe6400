"""The stress search's cases for the promises around the interval: trained matrices, composite kernels, odd targets, and
computed inverses. The reference is float64 LAPACK. A case is a miss if a number is wrong with no error and no warning.
"""

import math
from collections import Counter

import numpy as np
import torch

import torch_tracelogdet as tld

from ..composite import Trial, random_composite
from .users import run_case


def _trained(random: np.random.Generator) -> str:
    """Adam moves a low-rank term by the gradient of each call, and the next call's interval must still hold."""
    n = int(random.integers(1600, 2200))
    rank = int(random.integers(1, 8))
    d = torch.from_numpy(random.uniform(0.5, 1, n))
    W = torch.from_numpy(0.01 * random.standard_normal((n, rank))).requires_grad_()
    optimiser = torch.optim.Adam([W], 0.01)
    for _ in range(random.integers(2, 12)):
        A = tld.Operator(lambda v: d[:, None] * v + W @ (W.T @ v), n, batched=True)
        found = tld.estimate(A, floor=0.5, risk=1e-9)
        truth = d.log().sum() + torch.logdet(torch.eye(rank) + W.T @ (W / d[:, None]))
        if not found.lower <= truth <= found.upper:
            return f"MISS: gave {found} for {truth}"
        optimiser.zero_grad()
        # The first term cancels the true gradient, so that only the probes' error is followed.
        (truth - found.value).backward()
        optimiser.step()
    return "converged"


def _composite(random: np.random.Generator) -> str:
    trial = Trial(random_composite(random), int(random.integers(1540, 2000)), random)
    lost = trial.lost(int(random.integers(1000)), is_dense=random.random() < 0.3)
    return f"MISS: lost {lost:.3g} nats" if lost > 0.5 else "converged"


def _odd_targets(random: np.random.Generator) -> str:
    """Targets that a solve is soon done with, and close pairs of rows that the neighbours do not show."""
    n = int(random.integers(1000, 1800))
    pairs = int(random.integers(1, 5))
    length = random.uniform(0.004, 0.008)
    X = torch.from_numpy(random.random((n, 3)))
    steps = length * torch.nn.functional.normalize(torch.from_numpy(random.standard_normal((pairs, 2))))
    X[-pairs:, :2] = X[:pairs, :2] + 10 ** random.uniform(-3.5, -2) * steps
    new = torch.cat([X[:pairs, :2] + 0.3 * steps, torch.from_numpy(random.random((pairs, 1)))], 1)
    noise = 10 ** random.uniform(-9, -6)
    kernel = tld.kernels.RBF([length, length, math.inf]) + tld.kernels.Matern(0.5, [math.inf, math.inf, 1e-6], noise)
    factor = torch.linalg.cholesky(kernel(X, X) + noise * torch.eye(n))
    y = factor @ torch.from_numpy(random.standard_normal(n)) * random.choice([0, 1e-6, 1])
    half = torch.linalg.solve_triangular(factor, torch.cat([kernel(X, new), y[:, None]], 1), upper=False)
    mean = half[:, :-1].T @ half[:, -1]
    variance = 1 + noise - half[:, :-1].square().sum(0)
    found = tld.Posterior(tld.KernelMatrix(kernel, X, noise), y, method="traces")(new)
    share = (found[1] / variance - 1).max()
    lost = ((found[0] - mean).square() / (variance + noise)).mean() / 2
    return (
        f"MISS: a variance is {share:.2g} too large, and the means lose {lost:.2g}"
        if share > 0.05 or lost > 0.01
        else "converged"
    )


def _computed_inverse(random: np.random.Generator) -> str:
    """The interval must hold for the matrix as it is, and for its transpose."""
    n = int(random.choice([random.integers(2, 30), random.integers(100, 300)]))
    dtype, decades = (torch.float32, 6) if random.random() < 0.7 else (torch.float64, 13)
    Q = torch.linalg.qr(torch.from_numpy(random.standard_normal((n, n)))).Q
    scales = torch.from_numpy(10 ** random.uniform(-2, 2, n) if random.random() < 0.3 else np.ones(n))
    A = torch.linalg.inv((Q * torch.logspace(0, random.uniform(1, decades), n).double() @ Q.T).to(dtype))
    A = A * (scales * scales[:, None]).to(dtype)
    y = torch.from_numpy(random.standard_normal(n)) * A.diagonal().abs().min().sqrt()
    for M in (A, A.T):
        logdet = M.double().logdet()
        likelihood = -(logdet + y @ torch.linalg.solve(M.double(), y) + n * math.log(2 * math.pi)) / 2
        doubt = 1e-15 * n * torch.linalg.cond(M.double() / scales / scales[:, None])
        try:
            found = [tld.estimate(M), tld.estimate_log_prob(y, M)]
        except ValueError:
            return "refused"
        ends = [torch.ops.tracelogdet.logdet(M)[1:], *((one.lower, one.upper) for one in found)]
        for (lower, upper), truth in zip(ends, (logdet, logdet, likelihood), strict=True):
            if lower > truth + doubt or upper < truth - doubt:
                return f"MISS: gave [{lower}, {upper}] for {truth}"
    return "converged" if all(one.converged for one in found) else "held, and not converged"


SEARCHES = (_trained, _composite, _odd_targets, _computed_inverse)


def run_promise_case(seed: int) -> Counter[str]:
    return run_case(SEARCHES, 3, seed)

"""The stress search's large cases: kernel matrices as people build them, and floors as people mistake them.

The reference is a float64 Cholesky factor. A case is a miss if its interval misses, if a sound matrix is refused, or
if its gradient loses more nats than `tol` allows with no warning.
"""

import math
import warnings
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_tracelogdet as tld

from .. import nats
from ..cases import Case, grid_laplacian, stationary_kernel
from ..forcing import through


def _by_products(case: Case, left: Tensor, right: Tensor) -> Tensor:
    """With torch's default distances, which lose half their digits far from the origin."""
    return case.outputscale * torch.exp(-(torch.cdist(left, right) ** 2) / (2 * case.lengthscale[0] ** 2))


def _draw(random: np.random.Generator, most_signal: float) -> tuple[Case, Tensor]:
    n = int(random.integers(1540, 2000) if random.random() < 0.7 else random.integers(600, 1500))
    dimensions = int(random.choice([1, 2, 2, 3, 6]))
    kernel = str(random.choice(["rbf", "rbf", "matern32", "matern12"]))
    scale = 10 ** random.uniform(-1, 1)
    lengthscale = (10 ** random.uniform(-0.4, 0.4, dimensions) * 10 ** random.uniform(-0.4, 0.9)).tolist()
    X = torch.from_numpy(random.standard_normal((n, dimensions)))
    if random.random() < 0.2:
        X = X[random.integers(n, size=n)]
    if random.random() < 0.3:
        X = X[X[:, 0].argsort()]
    return Case("", kernel, "", scale / most_signal ** random.uniform(0.1, 1), scale, lengthscale), X


def _judge(found: tld.Estimate, truth: float, doubt: float) -> str:
    if not (found.lower <= truth + doubt and truth - doubt <= found.upper and found.lower <= found.upper):
        return f"MISS: gave {found} for {truth}"
    return "converged" if found.converged else "held, and not converged"


def _logdet(A: Tensor) -> float:
    """Of the lower triangle, mirrored. NaN if that is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(A.double())
    return math.nan if failed else 2 * factor.diagonal().log().sum().item()


def _gradient(random: np.random.Generator, keywords: dict[str, Any]) -> str:
    dtype = torch.float64 if random.random() < 0.6 else torch.float32
    streamed = random.random() < 0.4
    case, X = _draw(random, 1e8 if dtype == torch.float64 else 1e4)
    fisher = nats.stationary(X / X.new_tensor(case.lengthscale), case.kernel, case.outputscale, case.noise)
    white = torch.from_numpy(random.standard_normal(len(X)))
    y = fisher.factor @ white
    logs = case.logs()
    values = logs.exp()
    if streamed:
        A: Any = case.streamed(X.to(dtype), logs)
    else:
        A = (stationary_kernel(case.kernel, values[:-1], X, X) + torch.diag(values[-1].expand(len(X)))).to(dtype)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = tld.estimate_log_prob(y, A, floor=case.noise, **keywords)
        lost = fisher.lost(torch.autograd.grad(found.value, logs)[0] - fisher.exact(y))
    if lost > 20 * keywords["tol"] and found.converged and not caught:
        return f"MISS: {found} lost {lost:.3g} nats"
    truth = (
        -(fisher.factor.diagonal().log().sum() + white.square().sum() / 2).item() - len(y) * math.log(2 * math.pi) / 2
    )
    # The reference is of the kernel before it was rounded.
    outcome = _judge(found, truth, 8 * torch.finfo(dtype).eps * len(y) * (1 + case.outputscale / case.noise))
    return "warned of its gradient" if caught and not outcome.startswith("MISS") else outcome


def _sum_of_kernels(random: np.random.Generator, keywords: dict[str, Any]) -> str:
    """A large constant, line or trend under a small kernel, evaluated and differentiated in float32."""
    case, X = _draw(random, 100)
    kind = random.integers(3)
    X = X.float().double()

    def kernel(values: Tensor, left: Tensor, right: Tensor) -> Tensor:
        squares = ((left[:, None] - right) / values[:-3]).square().sum(-1)
        small = -squares / 2 if case.kernel == "rbf" else -(squares + 1e-30).sqrt()
        large = 1.0 if kind == 0 else left @ right.T if kind == 1 else (-squares / 32).exp()
        return values[-1] * large + values[-3] * small.exp()

    def covariance(values: Tensor, X: Tensor) -> Tensor:
        return kernel(values, X, X) + torch.diag(values[-2].expand(len(X)))

    logs = torch.cat([case.logs().detach(), X.new_tensor([math.log(case.noise * 10 ** random.uniform(2, 4.3))])])
    fisher = nats.of_function(lambda logs: covariance(logs.exp(), X), logs.requires_grad_())
    y = fisher.factor @ torch.from_numpy(random.standard_normal(len(X)))
    values = logs.exp().float()
    streamed = tld.KernelMatrix(partial(kernel, values), X.float(), values[-2])
    A = streamed if random.random() < 0.5 else covariance(values, X.float())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tld.ConvergenceWarning)
        value = tld.gaussian_log_prob(y, A, floor=case.noise * (1 - 1e-6), **keywords)
    lost = fisher.lost(torch.autograd.grad(value, logs)[0] - fisher.exact(y))
    if any(one.category is tld.ConvergenceWarning for one in caught):
        return "warned of its gradient"
    return f"MISS: lost {lost:.3g} nats" if lost > 20 * keywords["tol"] else "converged"


def _offset_inputs(random: np.random.Generator, keywords: dict[str, Any]) -> str:
    case, X = _draw(random, 1e3)
    X = ((X if random.random() < 0.5 else X[:, :1].sort(0).values) * 3 + 10 ** random.uniform(0, 2.2)).float()
    kernel = partial(_by_products, replace(case, lengthscale=[3 * case.lengthscale[0]]))
    A = kernel(X, X) + case.noise * torch.eye(len(X))
    given = tld.KernelMatrix(kernel, X, case.noise) if random.random() < 0.5 else A
    try:
        found = tld.estimate(given, floor=case.noise, **keywords)
    except ValueError:
        # Rounding that takes over a fifth of the floor, or that parts the triangles visibly, may be refused.
        broken = math.isnan(_logdet(A - 0.8 * case.noise * torch.eye(len(X))))
        if broken or (A - A.T).norm() > 1e-4 * A.norm() or (A - A.T).abs().max() > 3e-4 * A.max():
            return "refused"
        raise
    return _judge(found, _logdet(A), 1e-6 if given is A else 1e-6 * len(X) * case.outputscale / case.noise)


def _mistaken_floor(random: np.random.Generator, keywords: dict[str, Any]) -> str:
    kind = random.integers(3)
    if kind == 0:
        noise = 10 ** random.uniform(-3, -0.3)
        dimensions = int(random.integers(1, 4))
        A, truth = grid_laplacian(round(1600 ** (1 / dimensions)), dimensions, noise)
    else:
        case, X = _draw(random, 1e3)
        A = case.covariance(X, X) + case.noise * torch.eye(len(X))
        noise = case.noise
        if kind == 2:  # The floor is the noise, and one pair of entries breaks it.
            i, j = random.choice(len(X), 2, replace=False)
            A[i, j] = A[j, i] = 0
        truth = _logdet(A)
    floor = (
        noise if kind == 2 else noise**0.5 if noise < 0.5 and random.random() < 0.5 else noise * random.uniform(1.5, 9)
    )
    try:
        return _judge(tld.estimate(A, floor=floor, **keywords), truth, 1e-6)
    except (tld.FloorError, tld.NotPositiveDefiniteError):
        return "refused"


def run_case(seed: int) -> Counter[str]:
    """Counts the outcome. A miss is counted under its description."""
    random = np.random.default_rng([1, seed])
    keywords = {"method": "traces" if random.random() < 0.2 else "auto", "tol": 1e-2 if random.random() < 0.8 else 1e-3}
    search = _sum_of_kernels if seed % 7 == 6 else (_gradient, _offset_inputs, _gradient, _mistaken_floor)[seed % 4]
    forced = ("", "", "", "vecchia", "slq")[seed % 5] * (keywords["method"] == "auto")
    with through(forced) if forced else ExitStack():
        outcome = search(random, keywords | ({"risk": 1e-9} if forced == "slq" else {}))
    return Counter([f"{outcome}, in {search.__name__} {seed} with {keywords}" if outcome[:4] == "MISS" else outcome])

"""The stress search's cases where we meet the user's code: awkward kernels, many outputs, and predictions.

The reference is a float64 Cholesky factor. A case is a miss if a number is wrong with no error and no warning.
"""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_tracelogdet as tld

from .. import nats
from ..cases import Case, stationary_kernel

Kernel = Callable[[Tensor, Tensor], Tensor]


def _draw(random: np.random.Generator, least: int, most: int, most_signal: float) -> tuple[Case, Tensor]:
    n = int(random.integers(least, most))
    dimensions = int(random.choice([1, 2, 2, 3, 5]))
    lengthscale = (10 ** random.uniform(-0.3, 0.3, dimensions) * 10 ** random.uniform(-0.5, 0.6)).tolist()
    kernel = str(random.choice(["rbf", "matern32", "matern12"]))
    scale = 10 ** random.uniform(-1, 1)
    X = torch.from_numpy(random.standard_normal((n, dimensions)))
    if random.random() < 0.3:  # One site is visited many times.
        X[random.choice(n, int(n * random.uniform(0.05, 0.3)), replace=False)] = X[0].clone()
    return Case("", kernel, "", scale / most_signal ** random.uniform(0, 1), scale, lengthscale), X


def _log_prob(y: Tensor, A: Tensor) -> Tensor:
    return torch.distributions.MultivariateNormal(A.new_zeros(len(A)), scale_tril=torch.linalg.cholesky(A)).log_prob(y)


class _Module(torch.nn.Module):
    def __init__(self, name: str, scales: Tensor) -> None:
        super().__init__()
        self.name = name
        self.scales = torch.nn.Parameter(scales.detach().clone())

    def forward(self, left: Tensor, right: Tensor, call: Callable[[Kernel], Any] | None = None) -> Any:
        return call(self) if call else stationary_kernel(self.name, self.scales, left, right)


def _changing_kernel(random: np.random.Generator) -> str:
    """The kernel is another by the backward pass, and its tensor is no leaf, has a hook and keeps its gradient."""
    case, X = _draw(random, 300, 1100, 1e3)
    fisher = nats.stationary(X / X.new_tensor(case.lengthscale), case.kernel, case.outputscale, case.noise)
    y = fisher.factor @ torch.from_numpy(random.standard_normal(len(X)))
    logs = case.logs()
    hooked = list[Tensor]()
    values = logs.exp()
    (scales := values[:-1]).retain_grad()
    scales.register_hook(hooked.append)

    def value_of(kernel: Kernel) -> Tensor:
        return tld.gaussian_log_prob(y, tld.KernelMatrix(kernel, X, values[-1]), risk=1e-9)

    kind = random.integers(3)
    module = _Module(case.kernel, 2 * scales)
    state = {"scales": scales}
    if kind == 0:
        value = torch.func.functional_call(module, state, (X, X, value_of))
    elif kind == 1:
        value = value_of(lambda a, b: stationary_kernel(case.kernel, state["scales"], a, b))
        state["scales"] = module.scales
    else:
        seen = scales
        value = value_of(lambda a, b: stationary_kernel(case.kernel, seen, a, b))
        seen = 2 * scales
    value.backward()
    if logs.grad is None or scales.grad is None or len(hooked) != 1:
        return f"MISS: the hook ran {len(hooked)} times"
    lost = max(fisher.lost(g - fisher.exact(y)) for g in (logs.grad, torch.cat([scales.grad * scales, logs.grad[-1:]])))
    return f"MISS: lost {lost:.3g} nats" if lost > 0.2 else "converged"


def _late_parameter(random: np.random.Generator) -> str:
    case, X = _draw(random, 600, 1100, 1e3)
    X = torch.cat([X, (torch.arange(len(X)) >= len(X) * random.uniform(0.3, 0.95))[:, None]], 1)

    def kernel(logs: list[Tensor], left: Tensor, right: Tensor) -> Tensor:
        total = left.new_zeros(len(left), len(right))
        for task in left[:, -1].unique().long().tolist():
            own = torch.outer(left[:, -1] == task, right[:, -1] == task)
            total = total + logs[task].exp() * case.covariance(left[:, :-1], right[:, :-1]) * own
        return total

    logs = [X.new_zeros((), requires_grad=True) for _ in range(2)]
    noise = case.noise * torch.eye(len(X))
    fisher = nats.of_function(lambda both: kernel(list(both), X, X) + noise, torch.stack(logs))
    y = fisher.factor @ torch.from_numpy(random.standard_normal(len(X)))
    value = tld.gaussian_log_prob(y, tld.KernelMatrix(partial(kernel, logs), X, case.noise), risk=1e-9)
    lost = fisher.lost(torch.stack(torch.autograd.grad(value, logs)) - fisher.exact(y))
    return f"MISS: lost {lost:.3g} nats" if lost > 0.2 else "converged"


def _by_block(random: np.random.Generator) -> str:
    """A white term, or rounding that depends on the block. The truth is the matrix as built whole, or in float64."""
    case, X = _draw(random, 600, 1500, 300)
    kind = random.integers(5)
    white = case.noise * 10 ** random.uniform(-1, 1)
    if kind > 2:
        X = (X[: len(X) // 4].repeat(4, 1) if random.random() < 0.6 else X).float()

    def kernel(left: Tensor, right: Tensor) -> Tensor:
        if kind <= 2:
            same = (left is right, len(left) == len(right), torch.equal(left, right))[kind]
            return case.covariance(left, right) + (white * torch.eye(len(left)) if same else 0)
        a, b = ((x - left.mean(0) * (kind == 3)) / x.new_tensor(case.lengthscale) for x in (left, right))
        if kind == 4 and a.dtype == torch.float32 and min(len(a), len(b)) > 100:  # TF32, which large products get
            a = a.half().float()
            b = b.half().float()
        squares = a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T
        return case.outputscale * torch.exp(-squares.clamp_min(1e-30).sqrt())

    wholes = [kernel(Z, Z).double() + case.noise * torch.eye(len(X)) for Z in (X.double(), X)]
    y = torch.linalg.cholesky(wholes[0]) @ torch.from_numpy(random.standard_normal(len(X)))
    matrix = tld.KernelMatrix(kernel, X, case.noise)
    if random.random() < 0.3:
        found = tld.estimate_solve(matrix, y)
        truths = [torch.linalg.solve(A, y) for A in wholes]
    else:
        found = tld.estimate_log_prob(y, matrix, tol=float(random.choice([1e-2, 1e-3])), risk=1e-9)
        truths = [_log_prob(y, A) for A in wholes if not torch.linalg.cholesky_ex(A)[1]]
    if not any(((found.lower <= truth + 1e-9) & (truth - 1e-9 <= found.upper)).all() for truth in truths):
        return f"MISS: gave {found} for kind {kind}"
    return "converged" if found.converged.all() else "held, and not converged"


def _many_outputs(random: np.random.Generator) -> str:
    case, X = _draw(random, 1540, 1900, 1e3)
    fisher = nats.stationary(X / X.new_tensor(case.lengthscale), case.kernel, case.outputscale, case.noise)
    count = int(10 ** random.uniform(0.5, 2.4))
    logs = case.logs()
    Y = torch.from_numpy(random.standard_normal((count, len(X)))) @ fisher.factor.T
    A = case.streamed(X, logs)
    given = A if random.random() < 0.5 else A.kernel(X, X) + A.noise * torch.eye(len(X))
    (gradient,) = torch.autograd.grad(tld.gaussian_log_prob(Y, given, floor=case.noise, risk=1e-9).sum(), logs)
    lost = fisher.lost(gradient - fisher.exact(Y), count)
    return f"MISS: lost {lost:.3g} nats over {count} outputs" if lost > 0.2 else "converged"


def _mixture(random: np.random.Generator) -> str:
    """A spectral mixture on a line, with weights over several decades."""
    n = int(random.integers(1540, 2000))
    parts = int(random.integers(2, 7))
    noise = 10 ** random.uniform(-2.5, -0.5)
    X = torch.from_numpy(random.uniform(0, 10 ** random.uniform(0.7, 1.6), (n, 1)))
    draws = [random.uniform(-2.5, 0, parts), random.uniform(-1, 0.5, parts), random.uniform(-1.3, 0, parts)]
    logs = torch.from_numpy(np.append(np.concatenate(draws), math.log10(noise)) * math.log(10)).requires_grad_()

    def kernel(values: Tensor, left: Tensor, right: Tensor) -> Tensor:
        gaps = 2 * math.pi * (left - right.T)
        terms = (
            w * torch.cos(mean * gaps) * torch.exp(-((spread * gaps) ** 2) / 2)
            for w, mean, spread in values[:-1].view(3, -1).T
        )
        return sum(terms, gaps.new_zeros(()))

    def covariance(logs: Tensor) -> Tensor:
        return kernel(logs.exp(), X, X) + logs[-1].exp() * torch.eye(n)

    fisher = nats.of_function(covariance, logs)
    y = fisher.factor @ torch.from_numpy(random.standard_normal(n))
    A = tld.KernelMatrix(partial(kernel, logs.exp()), X, logs[-1].exp()) if random.random() < 0.5 else covariance(logs)
    lost = fisher.lost(torch.autograd.grad(tld.gaussian_log_prob(y, A, floor=noise), logs)[0] - fisher.exact(y))
    return f"MISS: lost {lost:.3g} nats" if lost > 0.2 else "converged"


def _prediction(random: np.random.Generator) -> str:
    case, X = _draw(random, 1000, 2600, 1e4)
    factor = torch.linalg.cholesky(case.covariance(X, X) + case.noise * torch.eye(len(X)))
    y = factor @ torch.from_numpy(random.standard_normal(len(X)))
    new = torch.from_numpy(random.standard_normal((int(random.integers(8, 200)), X.shape[1])))
    new[:6] = X[0] + 0.03 * new[:6]
    half = torch.linalg.solve_triangular(factor, case.covariance(X, new.requires_grad_()), upper=False)
    mean = half.T @ torch.linalg.solve_triangular(factor, y[:, None], upper=False)[:, 0]
    variance = case.outputscale - half.square().sum(0)
    tol = float(random.choice([1e-2, 1e-2, 2e-3]))
    posterior = tld.Posterior(tld.KernelMatrix(case.covariance, X, case.noise), y, method="traces", tol=tol)
    for found in (posterior(new.detach()), posterior(new)):
        share = (found[1] / variance - 1).detach()
        if (
            share.max() > 5 * tol
            or share.min() < -1e-6
            or ((found[0] - mean).square() / (variance + case.noise)).mean() > tol
        ):
            return f"MISS: the variances are off by {share.min():.2g} to {share.max():.2g}"
    ours, exact = (torch.autograd.grad(x.sum(), new)[0] for x in (found[1], variance))
    share = ((ours - exact).norm(dim=1) / (exact.norm(dim=1) + 1e-9 * case.outputscale)).max()
    return f"MISS: a variance's gradient is off by {share:.2g}" if share > 5 * tol else "converged"


SEARCHES = (_changing_kernel, _late_parameter, _by_block, _many_outputs, _mixture, _prediction)


def run_case(searches: Sequence[Callable[[np.random.Generator], str]], stream: int, seed: int) -> Counter[str]:
    """Counts the outcome of the search whose turn it is. A miss is counted under its description."""
    search = searches[seed % len(searches)]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tld.ConvergenceWarning)
        outcome = search(np.random.default_rng([stream, seed]))
    if any(one.category is tld.ConvergenceWarning for one in caught) and "lost" in outcome:
        outcome = "warned of its gradient"
    return Counter([f"{outcome}, in {search.__name__} {seed}" if outcome[:4] == "MISS" else outcome])


def run_user_case(seed: int) -> Counter[str]:
    return run_case(SEARCHES, 2, seed)

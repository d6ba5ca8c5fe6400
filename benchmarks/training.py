"""Training from one start with our traces, with Cholesky, and with GPyTorch's default."""

import time
from itertools import product
from typing import Any

import gpytorch
import torch
from linear_operator import to_linear_operator
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import DATA, real_cases
from devtools.models import gpytorch_settings, objective
from devtools.tables import Row
from examples import common, deep_kernel, exact_gp, free_hidden

from .harness import Settings, report

CONTENDERS = ("cholesky", "ours", "gpytorch")


def _data(name: str, n: int, settings: Settings) -> common.Data:
    data = common.load(DATA / "gp" / f"{name}.npz" if real_cases() else None, n)
    return common.Data(*(part.to(settings.device) for part in data))


def _train(who: str, model: exact_gp.GP, data: common.Data, steps: int, rate: float) -> Row:
    began = time.perf_counter()
    with objective(who, model, method="traces") as likelihood:
        losses = common.minimise(lambda: -likelihood(model(data.X), data.y), model.parameters(), steps, rate)
        fit = common.Fit(losses, *exact_gp.predict(model, data.X_test))
    seconds = time.perf_counter() - began
    with objective("cholesky", model.train()) as likelihood, torch.no_grad():
        exact = likelihood(model(data.X), data.y).item()
    return {
        "who": who,
        "exact likelihood": round(exact, 4),
        "RMSE": round(common.rmse(fit, data), 5),
        "seconds": seconds,
    }


def _compared(rows: list[Row]) -> list[Row]:
    """Each against the Cholesky run before it."""
    for index, row in enumerate(rows):
        base = rows[index - index % len(CONTENDERS)]
        row["likelihood gap"] = row["exact likelihood"] - base["exact likelihood"]
        row["RMSE change, %"] = 100 * (row["RMSE"] / base["RMSE"] - 1)
    return rows


def run(settings: Settings) -> None:
    n = settings.size_or(3000, 120)
    rows = []
    for name in (settings.cases or ["power", "elevators", "kin40k"])[: 1 if settings.quick else None]:
        data = _data(name, n, settings)
        for who in CONTENDERS:
            torch.manual_seed(0)
            rows.append({"data": name} | _train(who, exact_gp.GP(data), data, 3 if settings.quick else 20, 0.25))
    report("training", _compared(rows), settings)


def _deep_gp(who: str, data: common.Data, steps: int, seed: int) -> Row:
    def by_cholesky(y: Tensor, covariance: Tensor, _: Tensor) -> Tensor:
        return torch.distributions.MultivariateNormal(y[0] * 0, covariance, validate_args=False).log_prob(y)

    def by_gpytorch(y: Tensor, covariance: Tensor, noise: Tensor) -> Tensor:
        added = noise.expand(len(covariance))
        lazy = to_linear_operator(covariance - added.diag()).add_diagonal(added)
        # Its probes must not change the samples of H that the others see.
        with gpytorch_settings(), torch.random.fork_rng():
            return torch.stack([gpytorch.distributions.MultivariateNormal(row * 0, lazy).log_prob(row) for row in y])

    log_probs: dict[str, Any] = {"cholesky": by_cholesky, "gpytorch": by_gpytorch}
    began = time.perf_counter()
    model, fit = free_hidden.train(data, log_probs.get(who) or tld.nn.GaussianLogProb(method="traces"), steps, seed)
    seconds = time.perf_counter() - began
    for layer in (model.first, model.second):
        del layer.log_prob
        layer.log_prob = by_cholesky
    torch.manual_seed(0)
    with torch.no_grad():
        bound = -sum(model.loss().item() for _ in range(8)) / 8
    return {
        "who": who,
        "exact likelihood": round(bound, 4),
        "RMSE": round(common.rmse(fit, data), 5),
        "seconds": seconds,
    }


def run_deep(settings: Settings) -> None:
    """Two deep models, on the exact likelihood. For the deep GP, that is the evidence lower bound, by Cholesky."""
    (n,), steps, seeds = (
        settings.sizes_or([900], [100]),
        2 if settings.quick else 40,
        range(1 if settings.quick else 3),
    )
    data, rows = _data((settings.cases or ["elevators"])[0], n, settings), []
    for seed, who in product(seeds, CONTENDERS):
        model = deep_kernel.deep_kernel_gp(data, seed)
        rows.append({"model": "deep kernel", "seed": seed} | _train(who, model, data, steps, 0.05))
    for seed, who in product(seeds, CONTENDERS):
        rows.append({"model": "deep GP", "seed": seed} | _deep_gp(who, data, steps, seed))
    report("deep", _compared(rows), settings)

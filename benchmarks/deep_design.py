"""`DeepGP` beside BoTorch's `SingleTaskGP`: as an emulator of a simulator, and as the model of an optimisation.

The functions take points in the unit cube. Figures are medians over the seeds.
"""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.stats import qmc
from torch import Tensor

import torch_tracelogdet as tld
from devtools.tables import Row
from devtools.tasks import regression_scores

from .harness import Settings, geometric_mean, remembered, report

Function = Callable[[Tensor], Tensor]
_SEEDS = 5
# An optimisation starts from 5 d rows, and adds so many batches of so many points.
_ROUNDS = 10
_BATCH = 3


def step(X: Tensor) -> Tensor:
    return (X[:, 0] > 0.5).double()


def _xiong(X: Tensor) -> Tensor:
    """After Xiong and others (2007): it oscillates on the left, and is nearly straight on the right."""
    x = X[:, 0]
    return -((40 * (x - 0.85) ** 4).sin() * (2.5 * (x - 0.95)).cos() + (x - 0.9) / 2 + 1) / 2


def _gramacy_lee(X: Tensor) -> Tensor:
    """Gramacy and Lee's (2008) peak and trough on a plain, over [-2, 4] squared."""
    x = 6 * X - 2
    return 10 * x[:, 0] * (-x.square().sum(1)).exp()


def _g_function(X: Tensor) -> Tensor:
    weights = torch.arange(X.shape[1]) / 2
    return (((4 * X - 2).abs() + weights) / (1 + weights)).prod(1)


def _borehole(X: Tensor) -> Tensor:
    low = X.new_tensor([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    high = X.new_tensor([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045])
    radius, reach, upper, upper_head, lower, lower_head, length, conductivity = (low + (high - low) * X).T
    log = (reach / radius).log()
    resistance = log * (1 + 2 * length * upper / (log * radius**2 * conductivity) + upper / lower)
    return 2 * math.pi * upper * (upper_head - lower_head) / resistance


def _cliff(X: Tensor) -> Tensor:
    """A slope that rises to a cliff, where it falls by 2. Its top is 0."""
    return X[:, 0] - 0.63 - 2 * (X[:, 0] > 0.63) - 2 * (X[:, 1:] - 0.3).square().sum(1)


def _spike(X: Tensor) -> Tensor:
    """A narrow, pointed peak on a wide hill. Its top is 0."""
    distance = (X - X.new_tensor([0.7, 0.25, 0.6])).norm(dim=1)
    return torch.expm1(-12 * distance) - 0.3 * distance.square()


def _hartmann(X: Tensor) -> Tensor:
    function = Hartmann(6, negate=True)
    return function(X) - function.optimal_value


_SIMULATORS = {"step": (1, step), "Xiong": (1, _xiong), "Gramacy and Lee": (2, _gramacy_lee)}
_SIMULATORS |= {"G function": (4, _g_function), "borehole": (8, _borehole)}
_OBJECTIVES = {"Hartmann 6": (6, _hartmann), "cliff": (3, _cliff), "spike": (3, _spike)}


def design(rows: int, dimensions: int, seed: int) -> Tensor:
    return torch.from_numpy(qmc.LatinHypercube(dimensions, seed=seed).random(rows))


def ours(X: Tensor, y: Tensor, settings: Settings) -> Any:
    return tld.nn.DeepGP(noise=0.0).fit(X, y, 3 if settings.quick else None, progress=False)


def single_task_gp(X: Tensor, y: Tensor, settings: Settings) -> Any:
    model = SingleTaskGP(X, y[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _medians(key: tuple[Any, ...], work: Callable[[Any, int], Row], settings: Settings) -> tuple[Row, Row]:
    """Returns ours, and the peer's."""

    def quietly(who: Any, seed: int) -> Row:
        torch.manual_seed(seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work(partial(who, settings=settings), seed)

    def of(who: Any) -> Row:
        seeds = range(1 if settings.quick else _SEEDS)
        runs = [remembered(settings, (*key, who.__name__, seed), partial(quietly, who, seed)) for seed in seeds]
        return {name: statistics.median(run[name] for run in runs) for name in runs[0]}

    return of(ours), of(single_task_gp)


def _emulate(function: Function, rows: int, dimensions: int, fit: Any, seed: int) -> Row:
    X = design(rows, dimensions, seed)
    new = torch.from_numpy(np.random.default_rng(seed).random((1000, dimensions)))
    began = time.perf_counter()
    model = fit(X, function(X))
    seconds = time.perf_counter() - began
    with torch.no_grad():
        found = model.posterior(new[:, None])
    normal = torch.distributions.Normal(found.mean.flatten(), found.variance.flatten().sqrt())
    return regression_scores(normal, function(new)) | {"seconds": seconds}


def run_emulation(settings: Settings) -> None:
    cases = [(name, factor * d) for name, (d, _) in _SIMULATORS.items() for factor in (10, 40)]
    cases += [("G function", 100)]
    rows = []
    for name, n in cases[: 1 if settings.quick else None]:
        dimensions, function = _SIMULATORS[name]
        own, peer = _medians(("emulation", name, n), partial(_emulate, function, n, dimensions), settings)
        row: Row = {"function": name, "rows": n} | {f"{x} / the peer's": own[x] / peer[x] for x in ("RMSE", "CRPS")}
        row |= {"95% covers": own["95% covers"], "the peer's covers": peer["95% covers"]}
        rows.append(row | {"seconds": own["seconds"], "x ours": peer["seconds"] / own["seconds"]})
    mean = geometric_mean([row["RMSE / the peer's"] for row in rows[:10]])
    report("emulation", [*rows[:10], {"function": "geometric mean", "RMSE / the peer's": mean}, *rows[10:]], settings)


def _optimise(function: Function, dimensions: int, rounds: int, fit: Any, seed: int) -> Row:
    X = design(5 * dimensions, dimensions, seed)
    bounds = X.new_tensor([[0.0] * dimensions, [1.0] * dimensions])
    began = time.perf_counter()
    for _ in range(rounds):
        y = function(X)
        acquisition = qLogExpectedImprovement(fit(X, y), y.max(), SobolQMCNormalSampler(torch.Size([128])))
        X = torch.cat([X, optimize_acqf(acquisition, bounds, _BATCH, 4, 256, options={"maxiter": 40})[0]])
    return {"regret": -function(X).max().item(), "seconds": time.perf_counter() - began}


def run_optimisation(settings: Settings) -> None:
    rows = []
    rounds = 1 if settings.quick else _ROUNDS
    for name, (dimensions, function) in list(_OBJECTIVES.items())[-1 if settings.quick else 0 :]:
        own, peer = _medians(("optimisation", name), partial(_optimise, function, dimensions, rounds), settings)
        row: Row = {"function": name, "evaluations": 5 * dimensions + rounds * _BATCH}
        rows.append(row | own | {f"the peer's {score}": value for score, value in peer.items()})
    report("optimisation", rows, settings)

"""A deep GP and a deep kernel on the block likelihood, beside GPyTorch's variational models in the same time.

Everyone trains in float32 by Adam, at a rate that falls to zero when the time is up. Our time includes the search for
neighbours. Each peer is tuned on the held-out rows of the first seed, one setting at a time. We are not tuned by case.
"""

import copy
import itertools
import math
import statistics
import time
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import real_cases, regression_set
from devtools.models import gpytorch_settings
from devtools.tables import Row
from examples import deep_gp, deep_kernel
from examples.common import Data, scaled_kernel

from .harness import Settings, remembered, report

_SECONDS, _HIDDEN, _WIDTH, _FEATURES = 30.0, 8, 128, 4
# Ours: the rate and the weight decay of what makes the features, and the rate of the last layer's few parameters.
_OURS = {"deep_gp": (0.08, 0.0, 0.6), "deep_kernel": (0.02, 0.1, 0.05)}
# The peers' rows and hidden draws in a step. The tutorial's 1024 and 10 take too few steps in this time.
_BATCH, _DRAWS = 256, 1


class Choice(NamedTuple):
    rate: float = 0.03
    kernel: str = "rbf"
    inducing: int = 128


class _VariationalKernel(gpytorch.models.ApproximateGP):
    def __init__(self, features: torch.nn.Module, data: Data, choice: Choice) -> None:
        points = features(data.X[: choice.inducing]).detach()
        posterior = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, points, posterior))
        self.features, self.likelihood = features, gpytorch.likelihoods.GaussianLikelihood()
        self.mean, self.kernel = gpytorch.means.ConstantMean(), scaled_kernel(choice.kernel, points.shape[1])

    def forward(self, Z: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean(Z), self.kernel(Z))

    def __call__(self, X: Tensor) -> Any:
        return super().__call__(self.features(X))


def _model(kind: str, is_ours: bool, data: Data, choice: Choice, seed: int) -> Any:
    """The hidden layer, or the network, starts the same for both."""
    torch.manual_seed(seed)
    if kind == "deep_gp":
        hidden = deep_gp.HiddenLayer(data.X.shape[1], _HIDDEN, choice.inducing, choice.kernel)
        rows = data.X[torch.randperm(len(data.X))[: choice.inducing]]
        hidden.variational_strategy.inducing_points.data[:, : len(rows)] = rows
        model = deep_gp.Swapped(hidden, data) if is_ours else deep_gp.Variational(hidden, *choice[:0:-1])
        return model.to(data.X)
    exact = deep_kernel.deep_kernel_gp(data, seed, _WIDTH, _FEATURES)
    return exact if is_ours else _VariationalKernel(exact.features, data, choice).to(data.X)


def _losses(model: Any, data: Data, seed: int) -> Iterator[Tensor]:
    if isinstance(model, gpytorch.models.ExactGP):
        ours = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model, seed=seed)
        return (-ours(batch) for _ in itertools.count() for batch in ours.batches())
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(data.y))
    batches = (rows for _ in itertools.count() for rows in torch.randperm(len(data.y)).split(_BATCH))
    return (-bound(model(data.X[rows]), data.y[rows]).mean() for rows in batches)


@torch.no_grad()
def _scores(model: Any, data: Data) -> Row:
    """Of the mixture over 10 draws. Coverage is of the central 95% of that mixture."""
    began, noise = time.perf_counter(), model.likelihood.noise
    with gpytorch.settings.num_likelihood_samples(10), warnings.catch_warnings():
        warnings.simplefilter("ignore", tld.ApproximationWarning)
        if isinstance(model, gpytorch.models.ExactGP):
            parts = [tld.gpytorch.Posterior(model, method="vecchia").components(data.X_test)]
        else:
            parts = list(map(model.eval(), data.X_test.split(256)))
        mean, variance = (torch.cat([getattr(x, name) for x in parts], -1) for name in ("mean", "variance"))
    normal = torch.distributions.Normal(torch.atleast_2d(mean), (variance + noise).sqrt())
    densities = normal.log_prob(data.y_test)
    return {
        "test likelihood": (densities.logsumexp(0).mean() - math.log(len(densities))).item(),
        "RMSE": (normal.mean.mean(0) - data.y_test).square().mean().sqrt().item(),
        "coverage": ((normal.cdf(data.y_test).mean(0) - 0.5).abs() <= 0.475).double().mean().item(),
        "seconds to predict": time.perf_counter() - began,
    }


def _optimiser(kind: str, model: Any, peers_rate: float | None) -> torch.optim.Optimizer:
    if peers_rate:
        return torch.optim.Adam(model.parameters(), peers_rate)
    (rate, decay, last), below = _OURS[kind], list((model.hidden if kind == "deep_gp" else model.features).parameters())
    rest = [x for x in model.parameters() if not any(x is other for other in below)]
    groups: list[dict[str, Any]] = [{"params": below, "lr": rate, "weight_decay": decay}, {"params": rest}]
    return torch.optim.AdamW(groups, last, weight_decay=0)


def _train(kind: str, data: Data, is_ours: bool, choice: Choice, seed: int, seconds: float) -> Row:
    """The scores at the end, and on the first seed the test likelihood along the way."""
    model, states = _model(kind, is_ours, data, choice, seed), list[tuple[float, Any]]()
    optimiser = _optimiser(kind, model, None if is_ours else choice.rate)
    rates, marks = (
        [group["lr"] for group in optimiser.param_groups],
        [seconds / k for k in (2.5, 8) if not seed and seconds == _SECONDS],
    )
    with gpytorch_settings(), gpytorch.settings.num_likelihood_samples(_DRAWS):
        began, steps = time.perf_counter(), 0
        for loss in _losses(model, data, seed):
            if (spent := time.perf_counter() - began) > seconds:
                break
            for group, rate in zip(optimiser.param_groups, rates, strict=True):
                group["lr"] = rate * (1 - spent / seconds)
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            steps += 1
            if marks and spent > marks[-1]:
                states.append((marks.pop(), copy.deepcopy(model.state_dict())))
        row = {"steps": steps} | _scores(model, data)
        curve = []
        for spent, state in states:
            model.train().load_state_dict(state)
            curve.append((spent, _scores(model, data)["test likelihood"]))
    return row | {"curve": [*curve, (seconds, row["test likelihood"])]}


def _tuned(score: Any, settings: Settings) -> Choice:
    best = Choice(inducing=16 if settings.quick else 128)
    for name, values in (
        () if settings.quick else {"rate": [0.01, 0.1], "kernel": ["matern"], "inducing": [512]}.items()
    ):
        best = max([best, *(best._replace(**{name: value}) for value in values)], key=score)  # type: ignore[arg-type,attr-defined]
    return best


def _rows(kind: str, name: str, settings: Settings) -> list[Row]:
    X, y = (x.to(settings.device, torch.float32) for x in regression_set(name, *settings.sizes_or([40_000], [200])))
    cut, seconds = len(y) * 9 // 10, 0.2 if settings.quick else _SECONDS
    train, scores = partial(_train, kind, Data(X[:cut], y[:cut], X[cut:], y[cut:])), dict[Choice, float]()

    def trial(choice: Choice) -> float:
        try:
            return train(False, choice, 0, seconds)["test likelihood"]
        except RuntimeError:  # It diverged.
            return -math.inf

    def score(choice: Choice) -> float:
        if choice not in scores:
            scores[choice] = remembered(settings, (kind, name, "trial", *choice), partial(trial, choice))
        return scores[choice]

    choice, rows = _tuned(score, settings), []
    for who, allowed in (("ours", seconds), ("ours", seconds / 5), ("GPyTorch", seconds)):
        runs = [
            remembered(settings, (kind, name, who, allowed, seed), partial(train, who == "ours", choice, seed, allowed))
            for seed in range(1 if settings.quick else 3)
        ]
        row: Row = {"data": name, "who": who, "seconds": allowed}
        row |= {key: statistics.fmean(run[key] for run in runs) for key in runs[0] if key != "curve"}
        row |= {"steps": round(row["steps"]), "its range": " to ".join(_ends([x["test likelihood"] for x in runs]))}
        rows.append(
            row | {"tuned to": "" if who == "ours" else "{}, {}, {}".format(*choice), "curve": runs[0]["curve"]}
        )
    return rows


def _ends(values: list[float]) -> list[str]:
    return [f"{end:.3g}" for end in (min(values), max(values))]


def run(settings: Settings, kind: str) -> None:
    names = settings.cases or ["elevators", "bike", "california", "kin40k_all"]
    groups = [
        _rows(kind, name, settings) for name in (names if real_cases() and not settings.quick else ["generated6"])
    ]
    figure = Figure(figsize=(3.3 * len(groups), 3.2), layout="constrained")
    for axes, rows in zip(figure.subplots(1, len(groups), squeeze=False)[0], groups, strict=True):
        for row in rows:
            axes.plot(*zip(*row.pop("curve"), strict=True), "o-", label=f"{row['who']}, given {row['seconds']:g} s")
        axes.set(title=rows[0]["data"], xlabel="seconds of training")
    figure.axes[0].set(ylabel="test log likelihood")
    figure.axes[-1].legend(fontsize="small")
    figure.savefig(settings.out / f"{kind}.png", dpi=90)
    report(kind, [row for rows in groups for row in rows], settings)

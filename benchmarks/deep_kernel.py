"""The deep kernel example on all of `elevators`, from fit to prediction, beside GPyTorch's exact and variational GPs.

All three start from one network, which was first fitted on a thousand rows.
"""

import copy
import itertools
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

from devtools.cases import real_cases, regression_set
from devtools.models import gpytorch_settings, objective
from devtools.tables import Row
from examples import common, deep_kernel, exact_gp

from .harness import Settings, once, report

_RATE = 0.01


class _Variational(gpytorch.models.ApproximateGP):
    def __init__(self, start: exact_gp.GP, points: Tensor) -> None:
        posterior = gpytorch.variational.CholeskyVariationalDistribution(len(points))
        super().__init__(gpytorch.variational.VariationalStrategy(self, start.features(points).detach(), posterior))
        self.features, self.mean, self.kernel, self.likelihood = (
            start.features,
            start.mean,
            start.kernel,
            start.likelihood,
        )

    def forward(self, Z: Tensor) -> Any:
        return gpytorch.distributions.MultivariateNormal(self.mean(Z), self.kernel(Z))


def _exact(who: str, model: exact_gp.GP, data: common.Data, steps: int) -> common.Fit:
    model.set_train_data(data.X, data.y, strict=False)
    with objective(who, model) as likelihood:
        if who == "ours":
            return exact_gp.train(model, likelihood, data, steps, _RATE)
        losses = common.minimise(lambda: -likelihood(model(data.X), data.y), model.parameters(), steps, _RATE)
        with torch.no_grad():
            predictive = model.likelihood(model.eval()(data.X_test))
            return common.Fit(losses, predictive.mean, predictive.variance)


def _variational(start: exact_gp.GP, data: common.Data, steps: int) -> common.Fit:
    """With 256 inducing points and batches of 512, for three epochs in place of each exact step."""
    model = _Variational(start, data.X[:256]).to(data.X)
    bound, batches = (
        gpytorch.mlls.VariationalELBO(model.likelihood, model, len(data.y)),
        itertools.cycle(zip(data.X.split(512), data.y.split(512), strict=True)),
    )

    def loss() -> Tensor:
        X, y = next(batches)
        return -bound(model(model.features(X)), y)

    losses = common.minimise(loss, model.parameters(), 3 * steps * len(data.y.split(512)), _RATE)
    with torch.no_grad():
        predictive = model.likelihood(model.eval()(model.features(data.X_test)))
        return common.Fit(losses, predictive.mean, predictive.variance)


def run(settings: Settings) -> None:
    (n,), steps = settings.sizes_or([16_599], [200]), 1 if settings.quick else 6
    X, y = (
        part.to(settings.device, torch.float32)
        for part in regression_set("elevators" if real_cases() else "generated6", n)
    )
    cut, rows = len(y) * 9 // 10, list[Row]()
    data, few = (
        common.Data(X[:cut], y[:cut], X[cut:], y[cut:]),
        common.Data(X[: min(cut, 1000)], y[: min(cut, 1000)], X[:1], y[:1]),
    )
    start = deep_kernel.deep_kernel_gp(few)
    with objective("ours", start) as likelihood:
        exact_gp.train(start, likelihood, few, 7 * steps, deep_kernel.RATE)
    contenders: dict[str, Any] = {
        "ours": partial(_exact, "ours"),
        "gpytorch exact": partial(_exact, "gpytorch"),
        "gpytorch variational": _variational,
    }
    for who, fit in contenders.items():
        torch.manual_seed(0)
        with gpytorch_settings():
            timing = once(partial(fit, copy.deepcopy(start), data, steps), settings.device)
        row: Row = {"who": who, "n": cut, "seconds": timing.seconds, "MiB": timing.mebibytes}
        rows.append(
            row
            | {"RMSE": common.rmse(timing.result, data), "test likelihood": common.log_likelihood(timing.result, data)}
        )
    report("deep_kernel", rows, settings)

"""Means and variances at new points: against float64 Cholesky, and beside GPyTorch's."""

from functools import partial

import gpytorch
import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED, Case, real_cases, regression_set
from devtools.models import ExactGP, gpytorch_settings
from devtools.references import divergence, exact
from devtools.tables import Row

from .harness import Settings, geometric_mean, race, report


def _predict(who: str, case: Case, X: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    """From a float32 model, with nothing cached."""
    model = ExactGP(X.float(), y.float(), case).eval()
    torch.manual_seed(0)
    with torch.no_grad(), gpytorch_settings(), gpytorch.settings.fast_pred_var("fast" in who):
        found = (tld.gpytorch.Posterior(model, accuracy="noisy") if who == "ours" else model)(new.float())
        return found.mean, found.variance


def _row(case: Case, n: int, count: int, settings: Settings) -> Row:
    X, y = (part.to(settings.device) for part in regression_set(case.data, n + count))
    X, y, new, targets = X[:-count], y[:-count], X[-count:], y[-count:]
    truth = exact(case, X, y, new)
    row = dict[str, float | str](case=case.name)
    contenders = {who: partial(_predict, who, case, X, y, new) for who in ("ours", "gpytorch", "gpytorch fast")}
    found = race(contenders, settings, rounds=1)
    for who, timing in found.items():
        row[f"{who}: seconds"] = timing.seconds
        if not timing.note:
            row[f"{who}: KL"] = divergence(timing.result, truth, case.noise)
            row[f"{who}: RMSE, %"] = (
                100 * ((timing.result[0] - targets).norm() / (truth[0] - targets).norm() - 1).item()
            )
    row["least variance / exact"] = least = (
        ((found["ours"].result[1] + case.noise) / (truth[1] + case.noise)).min().item()
    )
    assert least > 1 - 1e-4 and float(row["ours: KL"]) <= 1e-2 and abs(float(row["ours: RMSE, %"])) < 1, row
    return row | {"x ours": found["gpytorch"].seconds / found["ours"].seconds}


def run(settings: Settings) -> None:
    """A peer that is stopped at the cap counts at the cap, so its true ratio is higher."""
    cases = [
        case
        for case in real_cases() + real_cases("large") or GENERATED
        if not settings.cases or any(part in case.name for part in settings.cases)
    ]
    # `bike` holds its own target, and `kin40k_all` repeats `kin40k` at this size.
    cases = [case for case in cases if case.data not in ("bike", "kin40k_all")][: 1 if settings.quick else None]
    n = settings.size_or(8192, 300)
    rows = [_row(case, n, 40 if settings.quick else 1000, settings) for case in cases]
    report(
        "prediction",
        [*rows, {"case": "geometric mean", "x ours": geometric_mean([row["x ours"] for row in rows])}],
        settings,
    )

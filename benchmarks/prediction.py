"""Means and variances at new points: against float64 Cholesky, beside GPyTorch's, and on the satellite's test cells."""

import time
from dataclasses import replace
from functools import partial

import gpytorch
import numpy as np
import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import DATA, GENERATED, Case, real_cases, regression_set
from devtools.models import ExactGP, gpytorch_settings
from devtools.references import divergence, exact
from devtools.tables import Row

from .harness import Settings, geometric_mean, once, race, report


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
    truth, row = exact(case, X, y, new), dict[str, float | str](case=case.name)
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
    cases = [case for case in cases if case.data != "kin40k_all"][: 1 if settings.quick else None]
    (n,) = settings.sizes_or([8192], [300])
    rows = [_row(case, n, 40 if settings.quick else 1000, settings) for case in cases]
    report(
        "prediction",
        [*rows, {"case": "geometric mean", "x ours": geometric_mean([row["x ours"] for row in rows])}],
        settings,
    )


def _fitted(start: Case, X: Tensor, y: Tensor, steps: int) -> Case:
    logs = start.logs()
    optimiser = torch.optim.Adam([logs], lr=0.15)
    for _ in range(steps):
        optimiser.zero_grad()
        values = logs.exp().to(X)
        kernel = tld.kernels.Matern(0.5, values[:-2], values[-2])
        (-tld.gaussian_log_prob(y, tld.KernelMatrix(kernel, X, values[-1]), risk=1e-9)).backward()
        optimiser.step()
    *lengthscale, outputscale, noise = logs.exp().tolist()
    return replace(start, lengthscale=lengthscale, outputscale=outputscale, noise=noise)


def run_satellite(settings: Settings) -> None:
    """Fits on a subset, conditions on all the rows, and predicts the masked cells, in degrees."""
    if not real_cases("large"):
        return report("cells", [], settings)
    (n,) = settings.sizes_or([105_569], [700])
    subset, steps, count = (300, 2, 50) if settings.quick else (4000, 25, None)
    with np.load(DATA / "large/satellite.npz") as file:
        X, y, new, targets = (
            torch.from_numpy(file[key]).to(settings.device, torch.float64) for key in ("X", "y", "X_test", "y_test")
        )
    centre, spread, level, unit = X.mean(0), X.std(0), y.mean(), y.std()
    X, y, new, targets = (
        (X[:n] - centre) / spread,
        (y[:n] - level) / unit,
        (new[:count] - centre) / spread,
        targets[:count],
    )
    began = time.perf_counter()
    case = _fitted(Case("satellite", "matern12", "slow", 0.01, 1.0, [1.0, 1.0]), X[:subset], y[:subset], steps)
    row: Row = {"n": len(y), "cells": len(new), "fit seconds": time.perf_counter() - began}
    kernel = tld.kernels.Matern(0.5, case.lengthscale, case.outputscale)
    own = once(
        lambda: tld.Posterior(tld.KernelMatrix(kernel, X, case.noise), y, memory_budget=3.5 * 2**30, accuracy="noisy")(
            new
        ),
        settings.device,
    )
    errors, reach = own.result[0] * unit + level - targets, 1.96 * unit * (own.result[1] + case.noise).sqrt()
    row |= {
        "seconds": own.seconds,
        "MiB": own.mebibytes,
        "RMSE": errors.square().mean().sqrt().item(),
        "MAE": errors.abs().mean().item(),
    }
    return report("cells", [row | {"95% coverage": (errors.abs() <= reach).double().mean().item()}], settings)

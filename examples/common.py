"""What the examples share: their arguments, their data, the training loop and the plot."""

import argparse
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange


class Data(NamedTuple):
    X: Tensor
    y: Tensor
    X_test: Tensor
    y_test: Tensor


class Fit(NamedTuple):
    losses: list[float]
    predictions: Tensor
    variances: Tensor  # with the noise


def arguments(
    description: str | None, name: str, rows: int, steps: int | None, method: str | None = "auto"
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, help="an .npz file that holds X and y; by default, generated data")
    parser.add_argument("--rows", type=int, default=rows, help="to train on; up to 1000 more are held out")
    parser.add_argument("--steps", type=int, default=steps, help="of the optimiser; for a call of fit, its corrections")
    if method:
        parser.add_argument("--method", choices=["auto", "traces", "cholesky", "vecchia"], default=method)
    parser.add_argument("--plot", type=Path, default=Path("results", f"{name}.png"))
    return parser.parse_args()


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        with np.load(path) as file:
            X = file["X"].astype(np.float64)
            y = file["y"].astype(np.float64).ravel()
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise SystemExit(f"Could not read {path} ({error}). Pass a file made by numpy.savez(path, X=X, y=y).") from None
    if len(X) != len(y) or len(y) < 5 or not (np.isfinite(X).all() and np.isfinite(y).all()):
        raise SystemExit(f"In {path}, X and y must have the same number of rows, at least 5, and no NaN or infinity.")
    return X.reshape(len(X), -1), y


def load(path: Path | None, rows: int) -> Data:
    """Standardised, in float64. The first rows are for training, so shuffle a file that is in order."""
    if path:
        X, y = _read(path)
    else:
        random = np.random.default_rng(0)
        X = random.uniform(-2, 2, (rows + 1000, 3))
        y = np.tanh(3 * X[:, 0] + np.sin(2 * X[:, 1])) + 0.2 * X[:, 2] + 0.2 * random.standard_normal(len(X))
    X, y = ((a - a.mean(0)) / np.where(a.std(0) > 1e-12, a.std(0), 1) for a in (X, y))
    rows = min(rows, len(y) * 4 // 5)
    return Data(*(torch.from_numpy(a[part]) for part in (slice(rows), slice(rows, rows + 1000)) for a in (X, y)))


def minimise(loss: Callable[[], Tensor], parameters: Iterable[Tensor], steps: int, rate: float) -> list[float]:
    """By Adam, at a rate that falls to zero."""
    optimiser = torch.optim.Adam(parameters)
    losses = []
    for step in (bar := trange(steps, disable=None)):
        optimiser.param_groups[0]["lr"] = rate * (1 - step / steps)
        optimiser.zero_grad()
        value = loss()
        value.backward()
        optimiser.step()
        losses.append(value.item())
        bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)
    return losses


def on_batches(objective: Any, steps: int) -> list[float]:
    """Each call of `batches` starts an epoch, with new neighbours."""
    batches = (batch for _ in itertools.count() for batch in objective.batches())
    return minimise(lambda: -objective(next(batches)), objective.parameters(), steps, 0.04)


def rmse(fit: Fit, data: Data) -> float:
    return (fit.predictions - data.y_test).square().mean().sqrt().item()


def show(fit: Fit, data: Data, path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    *others, right, band = figure.subplots(1, 3 if fit.losses else 2)
    for left in others:
        left.plot(fit.losses)
        left.set(xlabel="step", ylabel="loss, nats per row")
    right.plot(data.y_test, fit.predictions, ".", alpha=0.4)
    right.axline((0, 0), slope=1, color="black", linewidth=1)
    right.set(xlabel="held-out target", ylabel="prediction")
    order = fit.predictions.argsort()
    reach = 1.96 * fit.variances.sqrt()
    lower = (fit.predictions - reach)[order]
    upper = (fit.predictions + reach)[order]
    band.fill_between(range(len(order)), lower, upper, alpha=0.3, label="95% interval")
    band.plot(data.y_test[order], ".", color="black", markersize=2, label="held-out target")
    band.set(xlabel="held-out points, in the order of their predictions")
    band.legend()
    covered = ((fit.predictions - data.y_test).abs() <= reach).double().mean().item()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
    print(f"Test RMSE {rmse(fit, data):.4f}, and the 95% intervals hold {covered:.0%}. The plot is in {path}.")

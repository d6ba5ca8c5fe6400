"""Prediction tasks on the public data, in their own units, and the scores that models are judged by."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .cases import DATA
from .tables import Row

_TRAINING_SHARE = 0.75
# The quantiles that a CRPS is summed over, where it has no closed form.
_LEVELS = 64


class Task(NamedTuple):
    """`classes` is None for regression, whose targets are standardised so that scores can be compared."""

    X: Tensor
    y: Tensor
    X_test: Tensor
    y_test: Tensor
    classes: int | None

    def to(self, device: torch.device) -> "Task":
        return Task(self.X.to(device), self.y.to(device), self.X_test.to(device), self.y_test.to(device), self.classes)

    def standardised(self) -> "Task":
        """For a peer that needs it. Images are scaled as a whole."""
        dims = 0 if self.X.dim() == 2 else None
        centre = self.X.mean(dims)
        spread = self.X.std(dims).clamp_min(1e-12)
        return self._replace(X=(self.X - centre) / spread, X_test=(self.X_test - centre) / spread)


def _generated(name: str) -> tuple[np.ndarray, np.ndarray]:
    random = np.random.default_rng(0)
    X = random.uniform(-2, 2, (8000, 3))
    signal = np.tanh(3 * X[:, 0] + np.sin(2 * X[:, 1])) + 0.2 * X[:, 2]
    y = signal + (0.05 + 0.1 * abs(X[:, 1])) * random.standard_normal(len(X))
    return X, np.digitize(y, [-0.5, 0.5]) if name == "generated classes" else y


def task(name: str, rows: int | None = None, split: int | None = None) -> Task:
    """The first 75% of a data set, or so many rows, for training, and up to 10,000 others for the test.

    A `split` shuffles the rows first. The names "generated" and "generated classes" need no data folder.
    """
    if name.startswith("generated"):
        X, y = _generated(name)
    else:
        with np.load(next(DATA.glob(f"*/{name}.npz"))) as file:
            X = file["X"]
            y = file["y"]
    order = np.arange(len(y)) if split is None else np.random.default_rng(split).permutation(len(y))
    classes = int(y.max()) + 1 if y.dtype.kind in "iu" and y.max() < 100 and y.min() == 0 else None
    X = X.reshape(-1, 1, 28, 28) if name == "mnist5k" else X
    inputs = torch.from_numpy(X[order]).float()
    targets = (
        torch.from_numpy(y[order]).long() if classes else torch.from_numpy((y[order] - y.mean(0)) / y.std(0)).float()
    )
    cut = rows or int(_TRAINING_SHARE * len(y))
    return Task(inputs[:cut], targets[:cut], inputs[cut:][:10_000], targets[cut:][:10_000], classes)


def small_cnn() -> torch.nn.Module:
    """For images of 1 x 28 x 28, with 16 features."""
    nn = torch.nn
    convolutions = nn.Conv2d(1, 8, 5, 2, 2), nn.ReLU(), nn.Conv2d(8, 16, 3, 2, 1), nn.ReLU()
    return nn.Sequential(*convolutions, nn.Flatten(), nn.Dropout(0.25), nn.Linear(16 * 7 * 7, 16))


def _scores(density: Tensor, mean: Tensor, crps: Tensor, level: Tensor, y: Tensor) -> Row:
    off_centre = (level - 0.5).abs()
    numbers = {"likelihood": density.mean(), "RMSE": (mean - y).square().mean().sqrt(), "CRPS": crps.mean()}
    numbers |= {"95% covers": (off_centre <= 0.475).double().mean(), "50% covers": (off_centre <= 0.25).double().mean()}
    return {name: number.item() for name, number in numbers.items()}


def regression_scores(predictive: Any, y: Tensor) -> Row:
    """Means over the test targets, for a distribution with `cdf` and `icdf`. The likelihood is a log."""
    levels = ((torch.arange(_LEVELS, device=y.device) + 0.5) / _LEVELS).view(-1, *[1] * y.dim())
    errors = y - predictive.icdf(levels)
    crps = 2 * (errors * (levels - (errors < 0).float())).mean(0)
    return _scores(predictive.log_prob(y), predictive.mean, crps, predictive.cdf(y), y)


def _mean_magnitude(mean: Tensor, variance: Tensor) -> Tensor:
    z = mean / (2 * variance).sqrt()
    return (2 * variance / math.pi).sqrt() * (-z * z).exp() + mean * z.erf()


def mixture_scores(weights: Tensor, means: Tensor, variances: Tensor, y: Tensor) -> Row:
    """The same for a mixture of normals along the first dimension, whose CRPS is that of Grimit and others (2006)."""
    weights = weights.view(-1, *[1] * y.dim())
    parts = torch.distributions.Normal(means, variances.sqrt())
    between = weights * weights[:, None] * _mean_magnitude(means - means[:, None], variances + variances[:, None])
    crps = (weights * _mean_magnitude(y - means, variances)).sum(0) - between.sum((0, 1)) / 2
    density = (parts.log_prob(y) + weights.log()).logsumexp(0)
    return _scores(density, (weights * means).sum(0), crps, (weights * parts.cdf(y)).sum(0), y)


def class_scores(probabilities: Tensor, y: Tensor) -> Row:
    likelihood = probabilities.gather(1, y[:, None]).clamp_min(1e-30).log().mean()
    return {"likelihood": likelihood.item(), "accuracy": (probabilities.argmax(1) == y).double().mean().item()}

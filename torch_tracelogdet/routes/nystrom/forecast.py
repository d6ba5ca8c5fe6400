"""Forecasts what a pass would find, from a few rows."""

import math

import torch

from ...common import tuning
from ...common.goal import Goal
from ...linalg.nystrom import gram_factor
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...ops.products import times_transpose
from .gradient_line import dilution

# Tuned against the time of the GP cases, which common/tuning.py describes.
_FORECAST_ROWS = 96  # that a forecast samples

# Fitted to what the pass found on the GP cases, which common/tuning.py describes.
# Of the bound on tr X^2 that ignores the preconditioner.
_LEAST_SQUARE_SHARE = 0.3
_TYPICAL_SQUARE_SHARE = 0.55
# The gradient's errors, from X's variance.
_NATS_ROUGHNESS = 0.003
_FROBENIUS_ROUGHNESS = 0.1
_ROUGHNESS_POWER = 1.4


def _roughness(pivots: PivotedCholesky, mean: float, variance: float, goal: Goal) -> float:
    """Returns what `Density.best_slope` is likely to find, from the first two moments alone."""
    n = pivots.system.n
    power = _ROUGHNESS_POWER
    lost = min(_NATS_ROUGHNESS * (n * variance) ** power, 4 * n * variance * (variance / mean) ** 2)
    lost /= dilution(pivots, variance + mean * mean, goal)
    frobenius = _FROBENIUS_ROUGHNESS * variance**power
    return max(lost / goal.nats, frobenius / goal.gradient_tol**2) ** tuning.GRADIENT_ERROR_RATIO_POWER


def forecast(pivots: PivotedCholesky, goal: Goal) -> float:
    """Returns the error ratio that a pass would find now, estimated from a few rows of R."""
    n = pivots.system.n
    C = gram_factor(pivots)
    L = pivots.factor
    index, chance = pivots.draw(_FORECAST_ROWS)
    # Less the level that every row has, which needs no sampling.
    rows = pivots.residual_rows(index)
    level = pivots.level()
    rows[torch.arange(len(index), device=index.device), index] -= level
    y, q = (torch.linalg.solve_triangular(C, x.T, upper=False).T for x in (times_transpose(rows, L.T), L[index]))
    # The rest is on a few rows' worth of numbers, and is done on the CPU.
    projected, overlap, along = torch.stack([times_transpose(rows, rows) - y @ y.T, q @ q.T, y @ q.T]).cpu()
    pairs = projected * overlap / chance / chance[:, None]
    pairs.diagonal().mul_(chance)
    at_most = (projected.diagonal() / chance).sum().item() / n
    # The correction is a difference of noisy sums, so it is only half believed.
    square = (
        max(at_most - pairs.sum().item() / n, _LEAST_SQUARE_SHARE * at_most) + _TYPICAL_SQUARE_SHARE * at_most
    ) / 2
    total = pivots.traces[-1][1] / n - level
    mean = max(total - (along.diagonal() / chance).sum().item() / n, total / 3, 1e-12)
    square = max(square, mean * mean)
    if not math.isfinite(square):
        return math.inf
    variance = max(square - mean * mean, _LEAST_SQUARE_SHARE * square)
    mean = mean + level
    square += level * (2 * mean - level)
    width = math.log1p(mean) - mean * mean / square * math.log1p(square / mean)
    return max(width / (2 * goal.tol), _roughness(pivots, mean, variance, goal))

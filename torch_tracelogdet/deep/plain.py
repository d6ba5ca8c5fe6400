"""Fits the last layer alone, on the inputs themselves. On few rows, such a plain GP is often the best there is."""

import math

import numpy as np
import torch
from torch import Tensor

from ..blocks.index import block_index
from ..blocks.likelihood import native_log_prob
from ..fitting.ascent import Function, ascend
from ..fitting.search import best_optimum
from .last_layer import LastLayer, hyperparameters_of

# For each block: to find the optimum's neighbourhood, and then to reach it.
_FEW_NEIGHBOURS = 64
_MANY_NEIGHBOURS = 208
# Of the logs, about those of standardised data.
_REACH = 14.0
# Smoothnesses, as a kernel's table holds them: twice nu, or 0.
_MATERN_12 = 1
_MATERN_32 = 3
_MATERN_52 = 5
_RBF = 0


class _Surrogate:
    """One output's block likelihood, by the logs of its noise, its variance and its rates."""

    def __init__(self, X: Tensor, y: Tensor, seed: int) -> None:
        self._X = X
        self._y = y
        self._seed = seed
        self.smoothness = _MATERN_32
        self.high = np.full(2 + X.shape[1], _REACH)
        self.low = -self.high
        self.families = np.arange(len(self.high)).clip(max=2)

    def _function(self, point: np.ndarray, neighbours: int) -> Function:
        neighbours = min(neighbours, len(self._X))
        index = block_index(self._X * self._X.new_tensor(point[2:]).exp(), neighbours, self._seed)

        @torch.enable_grad()
        def function(point: np.ndarray) -> tuple[float, np.ndarray]:
            logs = self._X.new_tensor(point).requires_grad_()
            table, noise = hyperparameters_of(logs[None], logs.new_full((1, 1), self.smoothness))
            value = native_log_prob(self._X, table, noise.expand(len(self._X)), self._y, index, neighbours).sum()
            gradient = torch.autograd.grad(value, logs)[0].cpu().numpy()
            if not (np.isfinite(gradient).all() and value.isfinite()):
                return -math.inf, 0 * point
            return value.item(), gradient

        return function

    def sample_near(self, point: np.ndarray) -> tuple[Function, float]:
        return self._function(point, _FEW_NEIGHBOURS), 1.0

    def whole_near(self, point: np.ndarray) -> Function:
        return self._function(point, _MANY_NEIGHBOURS)


def _best(surrogate: _Surrogate, start: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the best logs and smoothness. Matern 3/2 is fitted in full, and the other kernels from its optimum."""
    first = best_optimum(surrogate, [start])
    values = {_MATERN_32: first.value}
    points = {_MATERN_32: first.iterate.point}

    def try_smoothness(smoothness: int) -> None:
        surrogate.smoothness = smoothness
        iterate, values[smoothness] = ascend(first.function, first.iterate, enough=0.3, most=20)
        points[smoothness] = iterate.point

    try_smoothness(_MATERN_52)
    try_smoothness(_RBF if values[_MATERN_52] > values[_MATERN_32] else _MATERN_12)
    best = max(values, key=lambda smoothness: values[smoothness])
    return points[best], best


@torch.no_grad()
def fit_plain(last: LastLayer, X: Tensor, targets: Tensor, seed: int) -> None:
    """Moves a last layer that has been started for X to each output's optimum, and chooses its smoothness."""
    for logs, smoothness, y in zip(last.logs, last.smoothness, targets.split(1, 1), strict=True):
        known = ~y[:, 0].isnan()
        point, best = _best(_Surrogate(X[known], y[known], seed), logs.double().cpu().numpy())
        logs.copy_(torch.from_numpy(point))
        smoothness.fill_(best)

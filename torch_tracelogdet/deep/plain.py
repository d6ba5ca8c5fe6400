"""Fits the last layer alone, on the inputs themselves. On few rows, such a plain GP is often the best there is."""

import math

import numpy as np
import torch
from torch import Tensor

from ..blocks.index import block_index
from ..blocks.likelihood import native_log_prob
from ..fitting.ascent import Function, climb
from ..fitting.search import Summit, best_summit
from .last_layer import LastLayer, hyperparameters_of

# For each block: to find the optimum's neighbourhood, and then to reach it.
_FEW_NEIGHBOURS = 64
_MANY_NEIGHBOURS = 208
# Of the logs, about those of standardised data.
_REACH = 14.0
# Twice nu, or 0 for the RBF kernel. The first is fitted in full, and the others from its optimum.
_SMOOTHNESSES = (3, 5, 1, 0)


class _Landscape:
    """One output's block likelihood, by the logs of its noise, its variance and its rates."""

    def __init__(self, X: Tensor, y: Tensor, seed: int) -> None:
        self._X = X
        self._y = y
        self._seed = seed
        self.smoothness = _SMOOTHNESSES[0]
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
            return (
                (value.item(), gradient) if np.isfinite(gradient).all() and value.isfinite() else (-math.inf, 0 * point)
            )

        return function

    def sample_near(self, point: np.ndarray) -> tuple[Function, float]:
        return self._function(point, _FEW_NEIGHBOURS), 1.0

    def whole_near(self, point: np.ndarray) -> Function:
        return self._function(point, _MANY_NEIGHBOURS)


def _best(landscape: _Landscape, start: np.ndarray) -> tuple[np.ndarray, int]:
    first: Summit = best_summit(landscape, [start])
    found = {landscape.smoothness: (first.value, first.climber.point)}
    for landscape.smoothness in _SMOOTHNESSES[1:]:
        # A smoother kernel is tried only while smoothness gains, and a rougher one only if it does not.
        if landscape.smoothness == 5 or (found[5][0] > found[3][0]) == (landscape.smoothness == 0):
            climber, value = climb(first.function, first.climber, 0.3, 20)
            found[landscape.smoothness] = value, climber.point
    smoothness = max(found, key=lambda key: found[key][0])
    return found[smoothness][1], smoothness


@torch.no_grad()
def fit_plain(last: LastLayer, X: Tensor, targets: Tensor, seed: int) -> None:
    """Moves a last layer that has been started for X to each output's optimum, and chooses its smoothness."""
    for logs, smoothness, y in zip(last.logs, last.smoothness, targets.split(1, 1), strict=True):
        known = ~y[:, 0].isnan()
        point, best = _best(_Landscape(X[known], y[known], seed), logs.double().cpu().numpy())
        logs.copy_(torch.from_numpy(point))
        smoothness.fill_(best)

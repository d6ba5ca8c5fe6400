"""Sums and products of kernels, whose parameters may act along only a few directions of the matrix."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import torch_tracelogdet as tld

from . import nats

Kernel = Callable[[Tensor, Tensor], Tensor]
# A term takes its own positive parameters, and the column that it acts on.
Term = Callable[[Tensor, int], Kernel]


def _matern(p: Tensor, column: int) -> Kernel:
    def kernel(left: Tensor, right: Tensor) -> Tensor:
        t = math.sqrt(3) * (left[:, column, None] - right[:, column]).abs() / p[1]
        return p[0] * (1 + t) * (-t).exp()

    return kernel


def _periodic(p: Tensor, column: int) -> Kernel:
    def kernel(left: Tensor, right: Tensor) -> Tensor:
        phase = math.pi * (left[:, column, None] - right[:, column]) / p[2]
        return p[0] * (-2 * (phase.sin() / p[1]).square()).exp()

    return kernel


def _linear(p: Tensor, column: int) -> Kernel:
    return lambda left, right: p[0] * torch.outer(left[:, column] - 0.5, right[:, column] - 0.5)


def _groups(p: Tensor, column: int, count: int = 12) -> Kernel:
    return lambda left, right: p[0] * ((count * left[:, column, None]).floor() == (count * right[:, column]).floor())


class Composite(NamedTuple):
    """A sum of products of terms, on the unit cube. Each term is given with its column and its parameters."""

    name: str
    products: list[list[tuple[Term, int, list[float]]]]
    noise: float

    def logs(self) -> Tensor:
        """Of all the terms' parameters in order, and then of the noise."""
        values = [value for factors in self.products for _, _, own in factors for value in own]
        return torch.tensor([*values, self.noise], dtype=torch.float64).log()

    def kernel(self, values: Tensor, left: Tensor, right: Tensor) -> Tensor:
        numbers = iter(values)
        total = left.new_zeros(())
        for factors in self.products:
            parts = [term(torch.stack([next(numbers) for _ in own]), column) for term, column, own in factors]
            total = total + math.prod(part(left, right) for part in parts)
        return total

    def covariance(self, logs: Tensor, X: Tensor) -> Tensor:
        return self.kernel(logs.exp(), X, X) + logs[-1].exp() * torch.eye(len(X), dtype=X.dtype)

    def native(self, values: Tensor) -> Kernel | None:
        """The same as a native kernel, if it is a sum of Matern terms."""
        if any(len(factors) > 1 or factors[0][0] is not _matern for factors in self.products):
            return None
        far = values.new_full((3,), math.inf)
        terms = (
            tld.kernels.Matern(1.5, torch.where(torch.arange(3) == column, length, far), scale)
            for ((_, column, _),), (scale, length) in zip(self.products, values[:-1].view(-1, 2), strict=True)
        )
        return sum(terms)  # type: ignore[arg-type,return-value]


_ROUGH = (_matern, 0, [1.0, 0.001])
COMPOSITES = [
    Composite("rough + weak smooth", [[_ROUGH], [(_matern, 1, [0.01, 1.0])]], 0.05),
    Composite("three sums", [[_ROUGH], [(_matern, 1, [0.03, 0.3])], [(_matern, 2, [0.003, 0.05])]], 0.02),
    Composite("rough + product", [[_ROUGH], [(_matern, 1, [0.1, 0.5]), (_matern, 2, [0.2, 0.5])]], 0.05),
    Composite("rough + periodic", [[_ROUGH], [(_periodic, 1, [0.01, 1.0, 0.21])]], 0.05),
    Composite("rough + linear", [[_ROUGH], [(_linear, 1, [0.1])], [(_linear, 2, [0.02])]], 0.05),
    Composite("rough + groups", [[_ROUGH], [(_groups, 1, [0.01])]], 0.05),
    Composite("rough x periodic", [[(_matern, 0, [1.0, 0.02]), (_periodic, 1, [1.0, 1.0, 0.3])]], 0.02),
]


def random_composite(random: np.random.Generator) -> Composite:
    """A rough term, and one or two weak ones of any kind."""

    def between(low: float, high: float) -> float:
        return float(low * (high / low) ** random.random())

    def weak(column: int) -> tuple[Term, int, list[float]]:
        scale = between(0.002, 0.1)
        choices: list[tuple[Term, list[float]]] = [
            (_matern, [scale, between(0.05, 2)]),
            (_periodic, [scale, between(0.5, 2), between(0.1, 0.5)]),
            (_linear, [10 * scale]),
            (_groups, [scale]),
        ]
        term, own = choices[random.integers(len(choices))]
        return term, column, own

    products = [[(_matern, 0, [1.0, between(5e-4, 5e-3)])], *([weak(k + 1)] for k in range(random.integers(1, 3)))]
    return Composite("random", products, between(0.01, 0.1))  # type: ignore[arg-type]


class Trial:
    """A composite kernel on n rows, with targets that are drawn from it."""

    def __init__(self, composite: Composite, n: int, random: np.random.Generator) -> None:
        self._composite = composite
        self._X = torch.from_numpy(random.random((n, 3)))
        self._fisher = nats.of_function(lambda logs: composite.covariance(logs, self._X), composite.logs())
        self._y = self._fisher.factor @ torch.from_numpy(random.standard_normal(n))
        self._exact = self._fisher.exact(self._y)

    def lost(self, seed: int, is_dense: bool = False, method: str = "auto") -> float:
        """The nats that the likelihood's gradient loses at risk=1e-9."""
        composite = self._composite
        logs = self._composite.logs().requires_grad_()
        values = logs.exp()
        kernel = composite.native(values) or (lambda left, right: composite.kernel(values, left, right))
        A = composite.covariance(logs, self._X) if is_dense else tld.KernelMatrix(kernel, self._X, values[-1])
        value = tld.gaussian_log_prob(self._y, A, floor=composite.noise, risk=1e-9, seed=seed, method=method)
        return self._fisher.lost(torch.autograd.grad(value, logs)[0] - self._exact)

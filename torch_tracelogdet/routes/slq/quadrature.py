"""Brackets z^T f(B) z for each probe, from Lanczos's numbers alone. docs/method/rounding.md has the derivation.

The rules are those of Golub and Meurant (2010).
Lanczos gives B V = V T + beta v e_k^T + E, where V need not stay orthogonal. With y = (T + t I)^-1 e_1, Paige's
identity for V^T V leaves, for a unit z and any t >= 0,

    z^T (B + t I)^-1 z = y_1 + r^T (B + t I)^-1 r + at most (2k + 2) e |y|^2,    |r| <= beta |y_k| + sqrt(k) e |y|,

where e bounds the columns of E. Each f here is an integral of that over t, and y_1 integrates to Gauss's rule.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch

from ...ops.margins import ONE_TERM
from ...ops.rounding import gamma

# The integrals over t end at this many times |T|, and what lies beyond is bounded apart.
_REACH = 1e6


class Line(NamedTuple):
    """level + slope (x - 1). What probes average is M = log B less this, whose trace is known."""

    level: float
    slope: float

    def under_log(self, x: np.ndarray) -> np.ndarray:
        return np.log(x) - self.level - self.slope * (x - 1)

    def largest(self, floor: float, ceiling: float) -> float:
        """Bounds |M|_2. The difference is concave, so it is extreme at an end or at 1 / slope."""
        peak = min(max(1 / self.slope, floor), ceiling) if self.slope else floor
        return ONE_TERM * float(abs(self.under_log(np.array([floor, peak, ceiling]))).max())


def _eigen(alphas: np.ndarray, betas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if alphas.shape[1] > 48:
        pairs = (scipy.linalg.eigh_tridiagonal(a, b[:-1]) for a, b in zip(alphas, betas, strict=True))
        nodes, weights = zip(*((values, vectors[0] ** 2) for values, vectors in pairs), strict=True)
        return np.array(nodes), np.array(weights)
    T = torch.from_numpy(alphas).diag_embed() + torch.from_numpy(betas[:, :-1]).diag_embed(-1)
    values, vectors = torch.linalg.eigh(T)
    return values.numpy(), vectors[:, 0].square().numpy()


@dataclass(frozen=True)
class Rules:
    """Gauss's rules, with a row for each probe.

    Attributes:
        energies: |z|^2.
        log_product: Of the betas.
        size: Bounds |T|.
        error: e, which also covers the loss of local orthogonality and the rounding of the rules themselves.
    """

    nodes: np.ndarray
    weights: np.ndarray
    energies: np.ndarray
    log_product: np.ndarray
    size: float
    error: float
    summing: float

    @classmethod
    def of(cls, alphas: np.ndarray, betas: np.ndarray, energies: np.ndarray, n: int, product_error: float) -> "Rules":
        size = float(abs(alphas).max() + 2 * betas.max())
        summing = gamma(8 * (n + alphas.shape[1] + 8))
        nodes, weights = _eigen(alphas, betas)
        with np.errstate(divide="ignore"):
            logs = np.log(betas).sum(1)
        return cls(np.maximum(nodes, 1e-150), weights, energies, logs, size, product_error + summing * size, summing)

    def __getitem__(self, rows: slice) -> "Rules":
        names = ("nodes", "weights", "energies", "log_product")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def __len__(self) -> int:
        return len(self.nodes)

    def mean_of(self, values: np.ndarray) -> float:
        """Returns an estimate of the mean over B's eigenvalues, from a function's values at the nodes."""
        return float((self.weights * values).sum()) / len(self)

    def best_line(self, has_slope: bool) -> Line:
        """Fits the line to log x by least squares."""
        logs = np.log(self.nodes)
        x = self.nodes - 1
        centred = x - self.mean_of(x)
        spread = self.mean_of(centred**2)
        slope = 0.0
        if has_slope:
            slope = self.mean_of(centred * logs) / spread if spread > 1e-20 else 1 / (1 + self.mean_of(x))
        return Line(self.mean_of(logs - slope * x), max(slope, 0.0))

    def _residuals(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds two parts of r at each t, for each probe: that along Lanczos's next vector, and that of rounding.

        Both fall as -t moves away from the nodes.
        |y|^2 is the sum of weight / distance^2. The weights' roots are a row of T's eigenvectors, good to `summing`.
        """
        logs, squares = np.zeros((2, len(self), len(shifts)))
        nearest = np.full_like(logs, np.inf)
        for node, weight in zip(self.nodes.T, self.weights.T, strict=True):
            distance = abs(node[:, None] + shifts)
            logs = logs + np.log(distance)
            nearest = np.minimum(nearest, distance)
            squares += weight[:, None] / distance / distance
        exact = np.exp(np.minimum(self.log_product[:, None] - logs, 100))
        norm = np.sqrt(squares) + self.summing / nearest
        return ONE_TERM * exact, ONE_TERM * math.sqrt(self.nodes.shape[1]) * self.error * norm

    def _most_energy(self, eigenvalues: np.ndarray, overlaps: np.ndarray) -> np.ndarray:
        """Bounds the probes' energy along one eigenvector, for each of these eigenvalues outside the nodes.

        Along it, z has as much as r at minus that eigenvalue. Residuals that point different ways cannot all lie along
        it, so the greatest eigenvalue of their Gram matrix bounds their energy. Its trace and its row sums bound that.
        """
        exact, rounding = (np.sqrt(self.energies)[:, None] * part for part in self._residuals(-eigenvalues))
        gram = np.minimum((exact**2).sum(0), (exact * np.einsum("ij,jt->it", overlaps, exact)).max(0))
        return (np.sqrt(gram) + np.linalg.norm(rounding, axis=0)) ** 2

    def edges(self, least_energy: float, overlaps: np.ndarray) -> tuple[float, float]:
        """Returns a floor (or 0) and a ceiling, given so much energy of the probes along B's extreme eigenvectors."""
        shares = np.exp2(-np.arange(1, 41) / 4)
        below = self.nodes.min() * np.append(shares, 1 - shares)
        above = self.nodes.max() * (1 + np.exp2(np.arange(-20, 100) / 2))
        empty = [x[self._most_energy(x, overlaps) < least_energy] for x in (below, above)]
        return float(empty[0].max(initial=0.0)), float(empty[1].min(initial=math.inf))

    def _gaps(self, floor: float, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Bounds the integral of |r|^2 / (floor + t): alone, and weighted by 2 max(level - log t, 0)."""
        top = _REACH * max(self.size, 1.0, math.exp(level))
        grid = np.geomspace(floor / 256, top, int(3 * math.log2(top * 256 / floor)) + 2)
        starts = np.append(0, grid[:-1])
        pieces = np.add(*self._residuals(starts)) ** 2 * np.log1p((grid - starts) / (floor + starts))
        weights = 2 * np.maximum(level - np.log(np.append(grid[0] / math.e, grid[:-1])), 0) + 2 * (starts == 0)
        beyond = ((self.size + math.sqrt(self.nodes.shape[1]) * self.error) / top) ** 2
        return pieces.sum(1) + beyond, ONE_TERM * (pieces * weights).sum(1)

    def gauss(self, line: Line) -> np.ndarray:
        """Estimates z^T M z by Gauss's rule."""
        return self.energies * (self.weights * line.under_log(self.nodes)).sum(1)

    def brackets(self, line: Line, floor: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns lower and upper bounds on z^T M z, and an upper bound on z^T M^2 z.

        log x is the integral of 1 / (1 + t) - 1 / (x + t). In M^2, the weight of 1 / (x + t) is
        2 (level - log t - slope (1 + t)). The last part stands for -2 slope (x - 1) log x, which is cut off at t = top:
        that only raises the bound.
        """
        level, slope = line
        values = line.under_log(self.nodes)
        least = self.nodes[:, 0]
        gap, weighted_gap = self._gaps(floor, level)
        rounding = (2 * self.nodes.shape[1] + 2) * self.error
        largest = abs(values).max(1)
        doubt = rounding * ((self.weights / self.nodes).sum(1) + slope) + self.summing * (largest + abs(level) + 1)
        top = _REACH * (self.size + 1) ** 2
        # The integral of |weight| |y|^2, with |y| <= 1 / (least + t); and then the polynomial part of M^2.
        weight = 2 * (abs(np.log(least)) + 2 + abs(level) + slope) / least + 4 * slope * np.log1p(top / least + top)
        weight += 2 * slope * (slope * (self.size + 1) + abs(level))
        square = (self.weights * values**2).sum(1) + weighted_gap + 2 * slope / _REACH
        square += rounding * weight + self.summing * largest**2
        if self.nodes.shape[1] == 1:  # One node is not exact for x^2.
            square += slope**2 * np.exp(2 * self.log_product)
        gauss = self.gauss(line)
        return gauss - self.energies * (gap + doubt), gauss + self.energies * doubt, self.energies * square

"""One batch of probes, by Lanczos. It asks for its products, so that others can share the passes."""

import math
from collections.abc import Generator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...linalg.certificate import NotDefinite
from ...linalg.inverse import Whitening
from ...linalg.lanczos import Lanczos
from ...ops.products import times_transpose
from ...ops.rounding import gamma
from .outliers import Krylov
from .quadrature import Rules

T = TypeVar("T")
# Work that yields vectors, is sent A times them, and at last returns something.
Passes = Generator[Tensor, Tensor, T]

MAX_STEPS = 1000


class Run(NamedTuple):
    """What one batch of probes has given so far.

    Attributes:
        pilots: The rules of the first few probes, at a step that the others had no say in.
        solutions: About B^-1 times the probes.
        residual: Of those solutions, as a share of the probes, in the mean square.
    """

    rules: Rules
    pilots: Rules
    solutions: Tensor
    residual: float
    finished: bool


class ProbeBatch:
    """Lanczos on some probes, which can be taken further after a look at what it has found."""

    def __init__(self, B: Whitening, probes: Tensor, pilots: int = 1, kept_steps: int = 0) -> None:
        """Starts Lanczos on the probes. It keeps the vectors of the first `kept_steps`."""
        self._B = B
        self._lanczos = Lanczos(probes)
        self._pilots = pilots
        self._kept_steps = kept_steps
        self._vectors = [self._lanczos.vector.clone()] if kept_steps else []
        self._solution = torch.zeros_like(probes)
        self._direction = torch.zeros_like(probes)
        # T = L D L^T gives the solution by short recurrences, from L's last entry and the residual's share.
        self._ratio = torch.zeros_like(self._lanczos.norms)
        self._left = torch.ones_like(self._lanczos.norms)
        self._history = list[np.ndarray]()
        self._pilot_steps = 0

    def _step(self) -> Passes[np.ndarray]:
        """Returns each probe's squared residual."""
        B = self._B
        lanczos = self._lanczos
        vector = lanczos.vector
        before = lanczos.beta
        spread = B.spread(lanczos.vector)
        alpha = lanczos.advance(B.collect(spread, (yield spread)))
        beta = lanczos.beta
        pivot = torch.addcmul(alpha, self._ratio, before, value=-1)
        self._direction = torch.addcmul(vector, self._direction, self._ratio, value=-1, out=self._direction)
        self._solution.addcmul_(self._direction, self._left / pivot)
        self._ratio = beta / pivot
        self._left = -self._left * self._ratio
        spread_norm = torch.linalg.vector_norm(spread / B.system.weights[:, None], dim=0)
        numbers = torch.stack([alpha, beta, spread_norm, lanczos.norms, pivot, self._left]).cpu().numpy()
        if not (numbers[4] > 0).all():
            B.test_floor(0.0)
            raise NotDefinite("Lanczos met a direction of negative curvature")
        self._history.append(numbers[:4])
        if len(self._history) <= self._kept_steps:
            self._vectors.append(lanczos.vector.clone())
        return numbers[5] ** 2

    def until(self, residual: float) -> Passes[Run]:
        """Takes one step or more, until the residual of B x = z is this share of z, in the mean square."""
        while True:
            squares = yield from self._step()
            steps = len(self._history)
            if not self._pilot_steps and squares[: self._pilots].mean() <= max(residual**2, 1e-4):
                self._pilot_steps = steps
            if (finished := bool(self._pilot_steps and squares.mean() <= residual**2)) or steps >= MAX_STEPS:
                break
        alphas, betas, spread_norms, norms = np.stack(self._history, -1)
        error = self._B.product_error(float(spread_norms.max()), float((abs(alphas) + 2 * betas).max()))
        energies = norms[:, 0] ** 2
        early = (slice(self._pilots), slice(self._pilot_steps or None))
        rules = Rules.of(alphas, betas, energies, self._B.size, error)
        pilots = Rules.of(alphas[early], betas[early], energies[: self._pilots], self._B.size, error)
        return Run(rules, pilots, self._solution * self._lanczos.norms, math.sqrt(squares.mean()), finished)

    def krylov(self) -> Krylov:
        alphas, betas = np.stack(self._history, -1)[:2, :, : self._kept_steps]
        return Krylov(self._vectors, alphas, betas)

    def overlaps(self) -> np.ndarray:
        """Bounds the magnitudes of the inner products between the directions of the probes' residuals."""
        directions = self._lanczos.vector.T
        return abs(times_transpose(directions, directions).cpu().numpy()) + gamma(2 * self._B.size + 8)

"""The probe route: preconditioned stochastic Lanczos quadrature, for where exact traces cannot reach `tol`.

It refines a value inside an interval that was certified some other way. Its own figure has a standard error, and is
never certified.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.special
import torch
from torch import Tensor

from ...matrices.base import Scaled
from ...matrices.sensitivity import LowRank, Sensitivity
from ..deflation.preconditioner import Preconditioner
from ..krylov.conjugate_gradients import column_dots, conjugate_gradients
from ..krylov.lanczos import jacobi_matrix, random_signs
from ..options import Options
from ..solution import Inverse, Solution

PROBES = 64
_MAX_ITERATIONS = 1000


def standard_error(samples: Tensor) -> Tensor:
    """Of the mean over the first dimension. It is widened by Student's t, so that 1.96 of them cover 95%."""
    count = len(samples)
    return samples.std(0) / math.sqrt(count) * float(scipy.special.stdtrit(count - 1, 0.975) / 1.959964)


def _quadrature(lengths: np.ndarray, turns: np.ndarray) -> tuple[float, float]:
    """Gauss's rule for log, from one column's steps of conjugate gradients, and its least node."""
    diagonal, beside = jacobi_matrix(lengths, turns)
    nodes, vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside[:-1])
    return float((vectors[0] ** 2 * np.log(np.maximum(nodes, 1e-300))).sum()), float(nodes[0])


class Probes(Inverse):
    """With z of covariance P, A^-1 = c P^-1 + E[(A^-1 z - c P^-1 z) (P^-1 z)^T], and only that part is sampled."""

    def __init__(self, system: Scaled, P: Preconditioner | None, options: Options) -> None:
        self.system, self._P, n = system, P, system.n
        self.slack = P.slack if P else math.inf
        random = np.random.default_rng(options.seed)
        z = random_signs(n, PROBES, random, system.device)
        if P:
            z += P.basis @ (P.triangle.T @ random_signs(P.rank, PROBES, random, system.device))
        self._preconditioned = self.apply(z)
        start = column_dots(z, self._preconditioned)
        lengths, turns = [], []
        # The error of the quadrature falls like the energy of the residual, and of the gradient like its root.
        for step in conjugate_gradients(system.matmul, self.apply, z):
            lengths.append(step.length[0])
            turns.append(step.turn[0])
            self.finished = bool((step.energy <= min(options.tol, 1e-2) * 1e-4 * start).all())
            if self.finished or len(lengths) >= _MAX_ITERATIONS or not step.energy.isfinite().all():
                break
        self._solution = step.solution
        # The c that makes c P^-1 A nearest to I. With a poor P, c = 1 would add more noise than it removes.
        rayleigh = 1 / lengths[0]
        self._share = (rayleigh.mean() / (rayleigh.square() * (1 + turns[0])).mean()).item() if P else 0.0
        columns = zip(torch.stack(lengths, 1).cpu().numpy(), torch.stack(turns, 1).cpu().numpy(), strict=True)
        logs, nodes = zip(*(_quadrature(*column) for column in columns), strict=True)
        self.samples, self.least = start[0] * start.new_tensor(logs), min(nodes)

    def apply(self, vectors: Tensor) -> Tensor:
        return self._P.apply(vectors) if self._P else vectors

    def sensitivity(self) -> Sensitivity:
        w, known = self.system.weights[:, None], self._preconditioned
        difference = (self._solution - self._share * known) * w / (2 * PROBES)
        if not self._P:
            return Sensitivity(low_rank=LowRank(known * w, difference))
        exact = Sensitivity(low_rank=LowRank(self._P.basis * w, self._P.basis * (w / -2), w[:, 0] ** 2))
        return exact.times(w.new_tensor(self._share)).plus(known * w, difference)


def refine(certified: Solution, system: Scaled, P: Preconditioner | None, options: Options) -> tuple[Solution, float]:
    """Moves the value to the probes' estimate. Also returns the least eigenvalue of P^-1 A that they saw."""
    probes = Probes(system, P, options)
    value = probes.samples.mean().item() + (P.logdet if P else 0.0) + system.offset[0]
    error: float | None = standard_error(probes.samples).item()
    advice = f"The value comes from random probes, with a standard error of {error:.3g}. {certified.advice}"
    if not probes.finished:
        error = None
        advice = f"Random probes did not converge in {_MAX_ITERATIONS} steps, so the value is rough. {certified.advice}"
    value = min(max(value, certified.lower), certified.upper)
    changes = {"value": value, "method": "probes", "standard_error": error, "advice": advice, "inverse": probes}
    return replace(certified, **changes), probes.least  # type: ignore[arg-type]

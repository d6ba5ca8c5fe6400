"""Prediction with no factor of the whole matrix.

For any weights v, the variance k** - 2 v^T k* + v^T A v is too large by r^T A^-1 r, where r = k* - A v. The inverse
factor estimates that. Local weights come first, and conjugate gradients lower the variance where they are not enough.
The mean is k*^T x + v^T (y - A x), whose error is the product of the errors of x and v.
"""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from .._report import warn
from ..matrices.kernel import KernelMatrix
from ..ops.products import update
from ..routes.krylov.conjugate_gradients import column_dots, conjugate_gradients
from ..routes.krylov.lanczos import jacobi_matrix, random_signs
from ..routes.krylov.solve import MAX_ITERATIONS
from ..routes.neighbours.factor import InverseFactor
from ..routes.options import Options
from .factored import FactoredPredictor
from .local import MOST_NEIGHBOURS, Local
from .points import Prediction, cross_covariance

# The points whose excess is measured: half are those that look worst, and half are drawn at random.
_CHECKED, _CHECKING_STEPS = 32, 8
# The share of `tol` that a sample may show, and that all the points may.
_SAMPLE_SHARE, _SHARE = 0.25, 0.7


class IterativePredictor:
    def __init__(
        self,
        source: KernelMatrix,
        F: InverseFactor,
        targets: Tensor,
        options: Options,
        room: float,
        first: int,
        factorise: Callable[[int], FactoredPredictor | None],
    ) -> None:
        """`first` is how many neighbours to try first. `factorise` gives a factor, if so many points are worth one."""
        self._factorise = factorise
        self._factored: FactoredPredictor | None = None
        self._source, self._F, self._tol, self._first = source, F, options.tol, first
        self._matrix, self._w, n = F.system.tiled, F.system.weights[:, None], F.system.n
        self._noise = source._noise().detach().min().item() + options.jitter
        self._step = int(min(max(room / (128 * n), 1), 512))
        self._run = int(min(max(room / (64 * (MOST_NEIGHBOURS + F.rank)), self._step), 65536))
        self._solve(targets)

    def _precondition(self, vectors: Tensor) -> Tensor:
        return self._F.apply(vectors * self._w) * self._w

    def _solve(self, targets: Tensor) -> None:
        """A few probes go along, to show how far the inverse factor can understate an energy."""
        count, history = targets.shape[1], []
        probes = self._matrix.diagonal().sqrt()[:, None] * random_signs(self._matrix.n, 3, 0, targets.device)
        steps = conjugate_gradients(self._matrix.matmul, self._precondition, torch.cat([targets, probes], 1))
        for step in islice(steps, MAX_ITERATIONS):
            history.append(torch.cat([step.length, step.turn]))
            # The first bounds the energy of the error of x, and the second is about that energy.
            worst = (step.residual * self._w).square().sum(0)[:count].max() / self._F.floor
            if len(history) > 1 and worst <= self._tol and step.energy[0, :count].max() <= self._tol / 100:
                break
        else:
            warn(f"The solve for the mean did not converge in {MAX_ITERATIONS} steps. Add noise, or use float64.")
        self.solution, self._residual = step.solution[:, :count].contiguous(), step.residual[:, :count]
        self._least = 1.0
        for column in zip(*torch.stack(history, -1).cpu().numpy(), strict=True):
            diagonal, beside = jacobi_matrix(*column)
            self._least = (
                scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1]).min(initial=self._least)
                if len(diagonal)
                else self._least
            )

    def _divergences(self, variance: Tensor, energy: Tensor, known: Tensor | float = 0.0) -> Tensor:
        """About each point's KL, in the greater of its two directions and with the mean's part.

        The variance is too large by `known`, and then by a residual whose r^T F F^T r is `energy`.
        """
        share = ((known + energy / self._least) / (variance.clamp_min(0) + self._noise)).clamp(0, 0.999)
        excess = share / (1 - share)
        return (excess - excess.log1p() + excess * self._tol) / 2

    def _times_weights(self, local: Local, points: Tensor) -> Tensor:
        """A v. Where few rows are in use, evaluating those costs less than a pass."""
        weights, rows = local.dense_weights(points), local.index[points].unique()
        if 4 * len(rows) > self._matrix.n * self._matrix.share_not_kept:
            return self._matrix.matmul(weights)
        out, everything = torch.zeros_like(weights), torch.arange(self._matrix.n, device=rows.device)
        for part in rows.split(self._matrix.tile):
            for start in range(0, self._matrix.n, self._matrix.tile):
                band = slice(start, start + self._matrix.tile)
                update(out[band], self._matrix.block(everything[band], part), weights[part].T)
        return out

    def _shortfall(self, local: Local, new: Tensor, tol: float, may_pass: bool) -> float:
        """How many times too large the divergence is. With a few passes, a sample's is known closely."""
        order = (local.gain / (local.variance.clamp_min(0) + self._noise)).argsort(descending=True, stable=True)
        worst, others = order[: _CHECKED // 2], order[_CHECKED // 2 :]
        drawn = others[
            torch.from_numpy(np.random.default_rng(0).permutation(len(others))[: _CHECKED // 2]).to(order.device)
        ]
        points = torch.cat([worst, drawn])
        residual = cross_covariance(self._source, new[points]).T - self._times_weights(local, points)
        allowed = tol * len(new) * (_SAMPLE_SHARE if len(others) > len(drawn) else _SHARE)

        def shortfall(energy: Tensor, known: Tensor | float) -> float:
            found = self._divergences(local.variance[points], energy, known)
            return (
                found[: len(worst)].sum() + found[len(worst) :].sum() * len(others) / max(len(drawn), 1)
            ).item() / allowed

        found = shortfall(column_dots(residual, self._precondition(residual))[0], 0.0)
        steps = conjugate_gradients(self._matrix.matmul, self._precondition, residual)
        for step in islice(steps, _CHECKING_STEPS if may_pass and found > 1 else 0):
            known = column_dots(step.solution, residual + step.residual)[0]
            found, least = shortfall(step.energy[0], known), shortfall(0 * known, known)
            if found <= max(1, 2 * least):
                break
        return found

    def _refined(self, new: Tensor, prior: Tensor, weights: Tensor, tol: float) -> tuple[Tensor, Tensor]:
        """The variances and weights, after as many steps as `tol` needs."""
        cross = cross_covariance(self._source, new).T
        steps = conjugate_gradients(self._matrix.matmul, self._precondition, cross - self._matrix.matmul(weights))
        for step in islice(steps, MAX_ITERATIONS):
            variance = prior - column_dots(weights + step.solution, cross + step.residual)[0]
            if self._divergences(variance, step.energy[0]).mean() <= _SHARE * tol:
                break
        else:
            warn(f"The variances did not converge in {MAX_ITERATIONS} steps, so they are too large. Add noise.")
        return variance, weights + step.solution

    def _predict_run(self, new: Tensor, with_weights: bool) -> Iterator[Prediction]:
        # A gradient is off by about the share that the variance is, and not by its square.
        tol = self._tol / 100 if with_weights else self._tol
        enough, count = False, self._first
        if not self._factored:
            local = Local(self._source, self._F, self.solution, new, self._step)
            while not enough and count <= MOST_NEIGHBOURS:
                local.condition(min(count, self._F.size))
                shortfall = self._shortfall(
                    local, new, tol, count == MOST_NEIGHBOURS or not self._matrix.share_not_kept
                )
                # At best, the divergence falls about as the fourth power of the neighbours.
                enough, count = shortfall <= 1, count * 2 ** max(math.ceil(math.log2(max(shortfall, 1)) / 4), 1)
            self._factored = None if enough else self._factorise(len(new))
        if self._factored:
            yield from self._factored.predict(new, with_weights)
            return
        for start in range(0, len(new), self._step):
            points = slice(start, start + self._step)
            if enough:
                variance, weights = local.variance[points], local.dense_weights(points) if with_weights else None
                correction = (local.weights[points, None] @ self._residual[local.index[points]])[:, 0]
            else:
                variance, weights = self._refined(new[points], local.prior[points], local.dense_weights(points), tol)
                correction = weights.T @ self._residual
            yield Prediction(points, local.mean[points] + correction, variance, weights)

    def predict(self, new: Tensor, with_weights: bool) -> Iterator[Prediction]:
        for start in range(0, len(new), self._run):
            for found in self._predict_run(new[start : start + self._run], with_weights):
                first = start + found.points.start
                yield found._replace(points=slice(first, first + len(found.variance)))

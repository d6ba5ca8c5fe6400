"""Draws probes until the interval and the gradient are good enough.

The method is stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017), on a whitened matrix B.
The first batch runs until it has shown the edges of B's spectrum closely enough. Its first few probes only choose the
line that is taken from log B. Later batches run only as deep as `tol` needs.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...common import tuning
from ...common.goal import Goal
from ...common.randomness import private_stream, random_normals
from ...linalg.certificate import Certificate
from ...linalg.inverse import Whitening
from . import gradient, outliers, tails
from .probe_batch import MAX_STEPS, Passes, ProbeBatch, Run
from .quadrature import Rules

# Tuned on the slow cases (see common/tuning.py). v is the variance of the whitened matrix's eigenvalues.
# The first batch looks at its interval each time that its residual has fallen by the first factor. It stops once
# its bound on the remainder's norm is within the second factor of what it has seen. These two were not tuned.
_LOOK_STRIDE = 1.25
_CLOSE_EDGES = 1.25

PILOTS = 3
# With a vector to solve for, these fill two of the product's vectors.
FIRST_BATCH = PILOTS + tails.LEAST_COUNT
# Lanczos holds about this many float64 vectors for each probe.
_VECTORS = 14
_MOST_KEPT_STEPS = 20
_MOST_GRADIENT_PROBES = 1024  # Past this a call takes hours, and a warning serves the user better.


class Sampler:
    """One call's probes.

    Args:
        for_value: False where only the gradient is wanted.
        room: The bytes that it may take.
        check_cost: Is told how many more products with a vector are needed, and may raise.
    """

    def __init__(
        self, B: Whitening, goal: Goal, for_value: bool, room: float, check_cost: Callable[[float], None]
    ) -> None:
        self._B = B
        self._goal = goal
        self._for_value = for_value
        self._check_cost = check_cost
        matrix = B.system.matrix
        self._random = private_stream("probes", goal.options.seed, matrix.key() if goal.needs_fresh_probes else None)
        self._n = B.size
        self._risk = goal.options.risk * tails.share_of_run(matrix.probe_runs) if for_value else 0.0
        matrix.probe_runs += for_value
        self._allowed = 0.94 * goal.tol * B.system.n
        # The Lanczos vectors that are kept, to find B's outliers by.
        self._kept_steps = 0
        if goal.gradient and B.has_gram:
            self._kept_steps = int(min(room / (64 * FIRST_BATCH * self._n), _MOST_KEPT_STEPS))
        self._variates: tuple[outliers.ControlVariate, ...] = ()
        self._outlier_noise = 0.0
        self._widest = int(min(max(room / 2 / (8 * _VECTORS * B.system.n) // 8, 1), 16)) * 8
        self._most_kept = min(max(room / (64 * B.system.n), 64), _MOST_GRADIENT_PROBES) if goal.gradient else 0
        self._rules: list[Rules] = []
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self._brackets: list[np.ndarray] = []
        self._finished = True
        self._exact = False
        self._floor = 0.0
        self._largest = math.inf

    def _gaussian(self, count: int) -> Tensor:
        return random_normals(self._n, count, self._random, self._B.system.device)

    def _depth(self) -> float:
        """Returns the residual that later batches stop at. The quadrature's gap is a few times its square."""
        goal = self._goal
        for_value = math.sqrt(min(goal.tol, 1e-2) * (0.02 if self._risk else 1e-4)) if self._for_value else 1.0
        return min(for_value, gradient.residual_for(self._n, goal) if goal.gradient else 1.0, 0.05)

    def _record(self, probes: Tensor, run: Run, skipped: int = 0) -> None:
        self._finished &= run.finished
        self._rules.append(run.rules[skipped:])
        if self._floor:
            self._brackets.append(np.stack(self._rules[-1].brackets(self._line, self._floor)))
        if self._kept < self._most_kept or (self._exact and self._goal.gradient):
            self._pairs.append((probes, run.solutions))

    @property
    def _count(self) -> int:
        return sum(map(len, self._rules))

    @property
    def _kept(self) -> int:
        return sum(z.shape[1] for z, _ in self._pairs)

    def _first(self) -> Passes[None]:
        probes = self._gaussian(FIRST_BATCH)
        batch = ProbeBatch(self._B, probes, PILOTS, self._kept_steps)
        run = yield from self._until_edges(batch, probes)
        if self._goal.gradient and self._B.has_gram:
            self._deflate(batch.krylov(), float(run.rules.nodes.max()))

    def _deflate(self, krylov: outliers.Krylov, greatest: float) -> None:
        """Builds control variates, if the probes that are due would leave too much noise along B's top eigenvector."""
        count = PILOTS + max(self._count, self._wanted_for_value(), self._wanted_for_gradient())
        harmless = gradient.harmless_noise(count, self._goal)
        self._outlier_noise = max(self._share * greatest - 1, 0.0) ** 2
        if self._outlier_noise > harmless and len(krylov.vectors) > 2:
            self._variates, self._outlier_noise = outliers.deflate(krylov, self._share, harmless)

    def _until_edges(self, batch: ProbeBatch, probes: Tensor) -> Passes[Run]:
        B = self._B
        depth = self._depth()
        energy = tails.least_energy(FIRST_BATCH, self._risk) if self._risk else math.inf
        # Residuals at right angles would only just show B to be definite at the first. Any show it well at the second.
        target = min(depth, math.sqrt(energy / self._n))
        deepest = min(depth, math.sqrt(energy / self._n / FIRST_BATCH) / 2)
        while True:
            run = yield from batch.until(target)
            B.test_floor(float(run.rules.nodes.min()))
            floor, ceiling = run.rules.edges(energy, batch.overlaps()) if self._risk else (0.0, math.inf)
            if is_last := run.residual <= deepest or not run.finished or run.rules.nodes.shape[1] >= MAX_STEPS:
                floor = max(floor, B.proven_floor()) if self._risk and not (floor and B.has_gram) else floor
            self._start_from(probes, run, floor, ceiling)
            at_best = self._line.largest(float(run.rules.nodes.min()), float(run.rules.nodes.max()))
            if is_last or self._largest <= _CLOSE_EDGES * at_best:
                return run
            if self._largest < math.inf and not self._wanted_for_value():
                return run
            target = max(run.residual / _LOOK_STRIDE, deepest)

    def _start_from(self, probes: Tensor, run: Run, floor: float, ceiling: float) -> None:
        """Takes all that later batches need from the first, as it now stands."""
        self._line = run.pilots.best_line(self._B.excess is not None)
        self._steps = run.rules.nodes.shape[1]
        self._share, noise = gradient.best_share(run.rules, self._B.has_gram)
        self._noise = gradient.noise_met(run.rules, self._share, noise, self._B.signal, self._n)
        self._variance = run.rules.mean_of(self._line.under_log(run.rules.nodes) ** 2)
        self.rounding = run.rules.error / float(run.rules.nodes.min())
        self._floor = floor
        self._rules = []
        self._pairs = []
        self._brackets = []
        self._largest = self._line.largest(floor, ceiling) if floor and ceiling < math.inf else math.inf
        self._record(probes, run, PILOTS)

    def energy_bound(self, residual: Tensor) -> Tensor | None:
        """Returns a bound on r^T A^-1 r, once the probes have shown both of B's edges.

        Only then is their risk reported.
        """
        return self._B.energy_bound(residual, self._floor) if self._largest < math.inf else None

    def _means(self) -> tuple[float, float, float]:
        low, high, square = (math.fsum(row) / self._count for row in np.concatenate(self._brackets, 1))
        return low, high, square

    def _wanted_for_value(self) -> int:
        if not self._for_value or not self._finished:
            return 0
        if not self._floor or self._largest == math.inf:
            variance_of_mean = 2 * self._n * self._variance / tails.LEAST_COUNT
            return tuning.ROUGH_PROBES if variance_of_mean > (self._allowed / 8) ** 2 else 0
        low, high, square = self._means()
        allowed = self._allowed - (high - low) / 2
        if tails.half_width(square, self._largest, self._count, self._risk, self._n) <= allowed + 0.05 * self._allowed:
            return 0
        count = tails.count_for(square, self._largest, allowed - 0.02 * self._allowed, self._risk, self._n)
        is_within_reach = allowed > 0 and min(count, self._n) <= tuning.MOST_PROBES
        return max(count, self._count + 8) if is_within_reach else tuning.ROUGH_PROBES

    def _probes_for_gradient(self) -> float:
        for_outliers = gradient.probes_for_outliers(self._outlier_noise, self._goal)
        return max(gradient.probes_for(self._noise, self._goal), for_outliers)

    def _wanted_for_gradient(self) -> float:
        return self._probes_for_gradient() - PILOTS if self._goal.gradient else 0.0

    def run(self) -> Passes[None]:
        yield from self._first()
        # An unbounded value warns in any case, so it is not worth a long wait for its gradient.
        most = self._most_kept
        if self._for_value and not self._floor:
            most = min(most, tuning.ROUGH_PROBES * (4 if self._B.has_gram else 1))
        while self._finished and not self._exact:
            wanted = max(self._wanted_for_value(), min(self._wanted_for_gradient(), most))
            if wanted <= self._count:
                break
            self._check_cost((max(wanted, self._wanted_for_gradient()) - self._count) * self._steps * 0.7)
            # The unit vectors give the trace itself.
            self._exact = wanted >= self._n and (bool(self._floor) or self._B.has_gram)
            if self._exact:
                self._rules = []
                self._pairs = []
                self._brackets = []
            while self._count < (self._n if self._exact else wanted):
                probes = self._next(self._n - self._count if self._exact else 8 * math.ceil((wanted - self._count) / 8))
                self._record(probes, (yield from ProbeBatch(self._B, probes).until(self._depth())))

    def _next(self, count: int) -> Tensor:
        count = min(count, self._widest)
        if not self._exact:
            return self._gaussian(count)
        probes = torch.zeros(self._n, count, dtype=torch.float64, device=self._B.system.device)
        probes.diagonal(-self._count).fill_(math.sqrt(self._n))
        return probes

    def _pairs_for_gradient(self) -> list[tuple[Tensor, Tensor]]:
        """Picks the probes for the backward pass, which each one costs.

        Past twenty times the number needed, they gain nothing.
        """
        if self._exact or len(self._pairs) != 1:
            return self._pairs
        count = math.ceil(min(max(20 * self._probes_for_gradient(), PILOTS), self._kept))
        return [(z[:, :count], x[:, :count]) for z, x in self._pairs]

    def certificate(self) -> Certificate:
        B = self._B
        level, slope = self._line
        samples = torch.from_numpy(np.concatenate([rules.gauss(self._line) for rules in self._rules]))
        sampled = Certificate(samples.mean().item(), -math.inf, math.inf, "probes", floor=B.floor, advice="")
        sampled.inverse = gradient.ProbedInverse(
            B, self._share, self._pairs_for_gradient(), () if self._exact else self._variates
        )
        if self._finished:
            sampled.standard_error = (
                self._n * self._depth() ** 2 if self._exact else tails.standard_error(samples).item()
            )
        else:
            sampled.advice = f"Lanczos did not converge in {MAX_STEPS} steps, so the value is rough. "
        if self._floor and self._largest < math.inf:
            low, high, square = self._means()
            half = 0.0 if self._exact else tails.half_width(square, self._largest, self._count, self._risk, self._n)
            sampled.lower = low - half
            sampled.upper = high + half
            sampled.risk = self._goal.options.risk
            limit = (
                "Rounding is the limit"
                if high - low > self._allowed
                else f"It would take over {tuning.MOST_PROBES} probes"
            )
            sampled.advice += f"{limit}. Raise tol."
        if not self._finished or (not self._exact and self._wanted_for_gradient() > self._kept):
            sampled.gradient_advice = (
                f"It would take {self._wanted_for_gradient():.0f} probes, for {self._goal.parameters} parameters. "
                'Raise tol or memory_budget, or use method="cholesky".'
            )
        excess, doubt = B.excess or (0.0, 0.0)
        known = level * self._n + slope * excess
        error = slope * doubt + 2**-50 * (abs(level) * self._n + abs(slope * excess))
        return sampled.shifted(known, error).shifted(*B.known)

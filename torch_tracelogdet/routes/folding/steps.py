"""The steps of a fold.

For c above every eigenvalue, log det B = log det B (c - B) - log det (c - B). The second matrix is well conditioned,
so the traces of one squaring pin it down. The first is about three times better conditioned than B. Repeat.
"""

import math

import numpy as np
from torch import Tensor

from ...common.goal import Goal
from ...linalg.certificate import Certificate, FloorSuspect, NotDefinite
from ...linalg.lanczos import start_vector
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...matrices.scaled import Scaled
from ...moments.quadrature import Bound
from ...ops.arguments import HALVES
from ...ops.devices import cheap_squarings
from ...ops.rounding import gamma
from .accounts import Entry, Ledger
from .inverse import FoldInverse
from .squaring import Level
from .whitening import whitened

# A gain of 2 a step covers float64's whole range well before this.
_MAX_STEPS = 80
# In units of the ceiling. Nearer than this, c - B would be ill-conditioned itself.
_LEAST_CENTRE = 1.01
# Of B's floor, what is sure to be the system's: W^T P W is within 0.02 of I.
_WHITENED_FLOOR = 0.97


class _Fold:
    def __init__(self, system: Scaled, pivots: PivotedCholesky | None, promised: bool, goal: Goal) -> None:
        self.system = system
        self.promised = promised
        self.goal = goal
        self.n = system.n
        self._pivots = pivots
        self._start = start_vector(system.n, system.device)
        X, error, self.offset, self.root = whitened(system, pivots)
        shift = X.diagonal().mean().item()
        X.diagonal().sub_(shift)
        error += gamma(2) * (X.diagonal().norm().item() + (1 + abs(shift)) * math.sqrt(self.n))
        self.ledger = Ledger(self.n, error, 1 - (self.root.error if self.root else 0) if promised else -math.inf)
        self.level = Level(X, 1 + shift, self.ledger.floor, math.inf, self._start, self._lanczos_steps)
        self.tol = max(goal.tol, 1e-13)
        self.exact = goal.options.precision in ("auto", "float64")
        # Four traces a step would need a centre so far out that a step gains little.
        self.order = 4
        if self.exact and self.tol <= 1e-4:
            self.order = 8 if self.tol > 1e-8 else 12
        self.products = self.half_products = 0
        self.inverse: FoldInverse | None = None
        if goal.gradient or goal.solves:
            mild = (promised or self.root) and self.level.greatest < 3e4 and goal.eigenvalue_tol(self.n) > 1e-3
            narrow = mild and goal.options.precision != "float64"
            self.inverse = FoldInverse(system, self.root, "float32" if narrow else "float64", goal.nats)

    @property
    def _lanczos_steps(self) -> int:
        return 12 if self.promised else 24

    def _share(self) -> float:
        """Returns the width per row that each of the steps still to come may use."""
        condition = self.level.greatest / max(self.level.likely_floor, 1e-300)
        steps = math.log(max(condition, 1), 3) + 1 if condition < 1e30 else 12
        return max(1.96 * self.tol - self.ledger.spent(), 0.1 * self.tol) / max(steps, 1.5)

    def _precision(self) -> tuple[str, bool]:
        """Returns the cheapest way to square whose rounding fits this step's share, or else the best allowed."""
        level = self.level
        asked = self.goal.options.precision
        if asked == "float64" or self.order > 4:
            return "float64", False
        ladder = [(asked, False), (asked, True)] if asked in HALVES else [(asked, False)]
        if asked == "auto":
            ladder = [*cheap_squarings(level.X.device), ("float64", False)]
        allowed = 1.25 * level.greatest * level.likely_floor * min(self._share() / 2 * math.sqrt(self.n), 0.15)
        return next((rung for rung in ladder if level.expected_error(*rung) <= allowed), ladder[-1])

    def _centre(self) -> tuple[float, Bound, Bound]:
        """Returns the least c whose term fits the share, but no less than the c that gains most."""
        level = self.level
        share = self._share() * (0.7 if self.goal.options.precision in HALVES else 1)
        top = level.ceiling * (1 + 1e-9)

        def term(centre: float) -> tuple[float, Bound, Bound]:
            edges = ((centre - level.ceiling) * (1 - 1e-12), (centre - level.floor) * (1 + 1e-12))
            return centre, *level.spectrum.mapped(centre, -1).bounds(*edges)

        margin = max(_LEAST_CENTRE, (level.greatest + max(level.floor, level.least, 0)) / top) - 1
        centre, low, high = term(top * (1 + margin))
        if high.value - low.value <= share or margin >= 2:
            return centre, low, high
        # The rules' nodes and weights do not depend on c, so one pair of them gives the width at every c.
        # They are taken well clear of the spectrum, where the errors of the traces do not cost them a node.
        reference, low, high = term(top * (1 + max(margin, 0.3)))
        centres = top * (1 + np.geomspace(margin, 2, 60))
        widths = np.zeros(60)
        for sign, bound in ((-1, low), (1, high)):
            nodes = centres[:, None] - level.mean + np.array(bound.fixed + bound.free, float)
            widths += sign * (np.log(nodes.clip(1e-300)) * level.spectrum.mapped(reference, -1).weights(bound)).sum(1)
            widths += bound.allowance * ((reference - level.mean) / (centres - level.mean)) ** 3
        return term(centres[min(int((widths > share).sum()), 59)].item())

    def _step(self) -> None:
        level = self.level
        centre, lower, upper = self._centre()
        X, mean, scale, error = level.folded(centre)
        floor = scale * min(edge * (centre - edge) for edge in (level.floor, level.ceiling))
        self.ledger.record(
            Entry(error, floor * (1 - math.copysign(1e-9, floor)), centre, scale), lower.value, upper.value
        )
        if self.inverse:
            self.inverse.include(level.X, scale * (centre - level.mean), -scale)
        peak = min(max(centre / 2, level.floor), level.ceiling)
        ceiling = scale * peak * (centre - peak) * (1 + 1e-9) + error
        del level.X, level.result
        self.level = Level(X, mean, self.ledger.floor, ceiling, self._start, self._lanczos_steps)

    def _check_sign(self) -> None:
        level = self.level
        ledger = self.ledger
        if self.promised and level.least + level.lanczos_error < level.floor:
            raise FloorSuspect
        if level.least + level.lanczos_error < -ledger.noise:
            if self.promised:
                raise FloorSuspect
            rounding = 4 * self.system.matrix.roundoff * float(self.system.norm)
            raise NotDefinite(None if -level.least / ledger.gain < rounding else "it has a negative eigenvalue")

    def _square(self) -> None:
        level = self.level
        precision, split = self._precision()
        error = level.narrow_to(precision)
        self.ledger.entries[-1].error += error
        self.ledger.noise += error
        level.square(precision, split, self.order)
        self.products += self.order // 2 - 1
        if precision in HALVES:
            self.half_products += 3 if split else 1
        if self.promised and level.floor > 0 and not level.spectrum.allows(level.floor):
            raise FloorSuspect

    def _closing(self) -> tuple[Certificate, float]:
        """Returns the solution if we stopped here, and the part of its width per row that more steps could remove."""
        level = self.level
        ledger = self.ledger
        n = self.n
        lower, upper = level.spectrum.bounds(level.floor, level.ceiling)
        allowance, floor = ledger.close(level.floor)
        rest = (lower.value + upper.value) / 2 if level.floor > 0 else upper.value
        value = rest + (ledger.lower + ledger.upper) / 2
        ends = (-math.inf, math.inf)
        if allowance < math.inf:
            ends = (lower.value + ledger.lower - allowance, upper.value + ledger.upper + allowance)
        rounding = gamma(4) * n * (abs(ledger.lower) + abs(ledger.upper) + abs(value))
        offset = self.offset
        # P is at least I, so a floor for B is one for the system.
        certificate = Certificate(n * value, n * ends[0], n * ends[1], rank=offset.rank, floor=_WHITENED_FLOOR * floor)
        error = max(offset.upper - offset.value, offset.value - offset.lower) + rounding
        return certificate.shifted(offset.value, error), upper.value - lower.value

    def _matrix(self) -> Tensor:
        """Returns the first B again, in float64."""
        X = whitened(self.system, self._pivots)[0]
        X.diagonal().add_(1)
        return X

    def run(self) -> Certificate:
        lower = -math.inf
        upper = math.inf
        floor = 0.0
        for _ in range(_MAX_STEPS):
            self._check_sign()
            self._square()
            certificate, open_width = self._closing()
            lower = max(lower, certificate.lower)
            upper = min(upper, certificate.upper)
            floor = max(floor, certificate.floor)
            level = self.level
            width = (upper - lower) / self.n
            lost = level.floor <= 0 and self.ledger.noise > level.mean and (self.exact or level.least <= 0)
            # Another step would also raise a floor that is still loosely proven, and so lower the allowance.
            stalled = open_width < min(width, 1) / 20 and (self.promised or level.floor > 0.7 * level.least)
            if width <= 1.98 * self.tol or stalled or lost or not level.ceiling > 0:
                break
            self._step()
        if lower == -math.inf and not self.promised and self.exact:
            raise NotDefinite
        certificate.lower = lower
        certificate.upper = upper
        certificate.floor = max(floor, float(self.promised))
        certificate.squarings = self.products
        certificate.half_products = self.half_products
        if not self.exact:
            certificate.advice = (
                f'Rounding in {self.goal.options.precision} is the limit. Pass precision="auto", or a floor.'
            )
        if self.inverse:
            # Chebyshev's error is at its greatest on the floor, where a kernel matrix has most of its eigenvalues.
            self.inverse.finish(self.level, min(0.7 * self.goal.gradient_tol, self.goal.eigenvalue_tol(self.n)))
            if self.goal.gradient and upper - lower < math.inf:
                certificate.gradient_advice = self.inverse.polish(self._matrix)
            if not self.exact and upper - lower > 2 * self.tol * self.n:
                self.inverse.advice = certificate.advice
            certificate.inverse = self.inverse
        return certificate


def fold(system: Scaled, pivots: PivotedCholesky | None, promised: bool, goal: Goal) -> Certificate:
    """Folds the system, deflated by `pivots`. If `promised`, it has a floor of 1; otherwise one is proven."""
    return _Fold(system, pivots, promised, goal).run()

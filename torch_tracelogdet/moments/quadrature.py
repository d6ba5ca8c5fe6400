"""Bounds on the mean log eigenvalue, from quadrature rules.

The derivatives of log alternate in sign. So the polynomial that touches log at some free nodes, and meets it at the
floor, the ceiling, both or neither, lies on one side of log over the whole spectrum, wherever the free nodes are.
Its expectation is a bound that is linear in the moments. The Gauss, Radau and Lobatto nodes make it the best one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from itertools import pairwise

from .polynomials import ONE, ZERO, Measure, Polynomial, Recurrence, derivative, digits, evaluate, log, times_root

# Enough for the worst cancellation, which is order 64 about a centre far from the spectrum.
DIGITS = 120
# Nodes that would coincide are moved this far apart, relative to their size.
NUDGE = Decimal("1e-15")


def outward(value: Decimal, direction: int) -> float:
    return math.nextafter(float(value), direction * math.inf)


@dataclass(frozen=True)
class Bound:
    """A bound on the mean log eigenvalue. `polynomial` and the nodes are in x = eigenvalue - centre."""

    value: float  # allowance included
    allowance: float  # for the errors of the moments
    polynomial: Polynomial
    free: list[Decimal]
    fixed: list[Decimal]


class Spectrum:
    """What traces say of n eigenvalues: their moments about a centre, with errors."""

    def __init__(self, n: int, centre: Decimal, measure: Measure) -> None:
        self.n = n
        self.centre = centre
        self.measure = measure
        self.order = len(measure.moments) - 1

    @classmethod
    def of(cls, n: int, traces: Sequence[float], errors: Sequence[float], centre: float = 0.0) -> "Spectrum":
        """Builds a spectrum from tr (A - centre I)^k for k = 1, 2, ..., and bounds on their errors."""
        with digits(DIGITS):
            moments = [ONE] + [Decimal(trace) / n for trace in traces]
            doubts = [ZERO] + [Decimal(error) / n for error in errors]
            # The errors must also cover this arithmetic, even where the traces are exact.
            doubts = [doubt + abs(moment).scaleb(-80) for doubt, moment in zip(doubts, moments, strict=True)]
            return cls(n, Decimal(centre), Measure(moments, doubts))

    def mapped(self, offset: float, slope: float) -> "Spectrum":
        """Returns the spectrum of offset I + slope A."""
        with digits(DIGITS):
            factor = Decimal(slope)
            powers = [ONE] + [factor**k for k in range(1, self.order + 1)]
            moments = [moment * power for moment, power in zip(self.measure.moments, powers, strict=True)]
            errors = [error * abs(power) for error, power in zip(self.measure.errors, powers, strict=True)]
            return Spectrum(self.n, Decimal(offset) + factor * self.centre, Measure(moments, errors))

    def truncated(self, order: int) -> "Spectrum":
        return Spectrum(self.n, self.centre, Measure(*(part[: order + 1] for part in self.measure)))

    @cached_property
    def recurrence(self) -> Recurrence:
        with digits(DIGITS):
            return Recurrence(self.measure)

    def _recurrence_within(self, floor: float | None, ceiling: float | None) -> tuple[Recurrence, list[Decimal]]:
        measure = self.measure
        fixed = []
        for edge, sign in ((floor, 1), (ceiling, -1)):
            if edge is not None:
                fixed.append(Decimal(edge) - self.centre)
                measure = measure.weighted(fixed[-1], sign)
        return Recurrence(measure) if fixed else self.recurrence, fixed

    def allows(self, floor: float | None = None, ceiling: float | None = None) -> bool:
        """Says whether the moments may be those of a spectrum that lies within these edges."""
        with digits(DIGITS):
            return self._recurrence_within(floor, ceiling)[0].possible

    def nodes(self, floor: float | None = None, ceiling: float | None = None) -> list[float]:
        """Returns the free nodes of the best rule with these fixed ones. Gauss's lie within the spectrum's range."""
        with digits(DIGITS):
            recurrence, _ = self._recurrence_within(floor, ceiling)
            return [float(self.centre + node) for node in recurrence.nodes(len(recurrence.centres))]

    def rule(self, floor: float | None = None, ceiling: float | None = None) -> Bound:
        """Returns the best bound with these fixed nodes: a lower bound with a floor, and an upper bound without."""
        side = 1 if floor is None else -1
        with digits(DIGITS):
            recurrence, fixed = self._recurrence_within(floor, ceiling)
            best = Bound(side * math.inf, 0.0, [], [], [])
            fewest = 0 if fixed else 1
            for count in range(len(recurrence.centres), fewest - 1, -1):
                bound = self._touching(recurrence.nodes(count), fixed, side)
                if bound and side * bound.value < side * best.value:
                    best = bound
                    # Fewer nodes only help where the moments' errors are what limits this rule.
                    if bound.allowance < 1e-10:
                        break
                elif bound:
                    break
            return best

    def _touching(self, free: list[Decimal], fixed: list[Decimal], side: int) -> Bound | None:
        centre = self.centre
        taken = list(fixed)
        if len(set(fixed)) < len(fixed):
            return None
        for start in free:
            node = start
            while any(abs(node - other) < NUDGE * abs(centre + node) / 2 for other in taken):
                node += NUDGE * abs(centre + node)
            taken.append(node)
        free = taken[len(fixed) :]
        points = sorted(centre + node for node in taken)
        if not all(point.is_finite() and point > 0 for point in points):
            return None
        nodes = [node for node in free for _ in range(2)] + fixed
        # Each level of divided differences can cancel as many digits as the nodes have in common.
        closest = min([points[0]] + [b - a for a, b in pairwise(points)])
        with digits(34 + len(nodes) * (1 + (max(points[-1], abs(centre)) / closest).adjusted())):
            logs = {node: log(centre + node) for node in taken}
            table = [logs[node] for node in nodes]
            for level in range(1, len(nodes)):
                for i in range(len(nodes) - 1, level - 1, -1):
                    gap = nodes[i] - nodes[i - level]
                    table[i] = (table[i] - table[i - 1]) / gap if gap else 1 / (centre + nodes[i])
        polynomial = [table[-1]]
        for node, difference in zip(nodes[-2::-1], table[-2::-1], strict=True):
            polynomial = times_root(polynomial, node)
            polynomial[0] += difference
        allowance = self.measure.doubt(polynomial) + Decimal("1e-20")
        value = outward(self.measure.expect(polynomial) + side * allowance, side)
        return Bound(value, float(allowance), polynomial, free, fixed)

    def bounds(self, floor: float | None, ceiling: float | None) -> tuple[Bound, Bound]:
        """Returns the best lower and upper bounds, for a spectrum known to lie within these edges."""
        ceiling = ceiling if ceiling is not None and math.isfinite(ceiling) else None
        upper = self.rule()
        lower = self.rule(floor) if floor is not None and floor > 0 else Bound(-math.inf, 0.0, [], [], [])
        # A rule that uses every moment is tighter, unless the errors of the moments spoil it.
        if ceiling is not None and self.order % 2 == 0:
            upper = min(upper, self.rule(None, ceiling), key=lambda bound: bound.value)
        elif ceiling is not None and lower.fixed:
            lower = max(lower, self.rule(floor, ceiling), key=lambda bound: bound.value)
        return lower, upper

    def weights(self, bound: Bound) -> list[float]:
        """Returns the rule's weights: at its fixed nodes, then at its free ones."""
        with digits(DIGITS):
            nodes = bound.fixed + bound.free
            weights = []
            for node in nodes:
                basis = [ONE]
                for other in nodes:
                    basis = basis if other is node else times_root(basis, other)
                weights.append(float(self.measure.expect(basis) / evaluate(basis, node)))
            return weights

    def edge_slopes(self, bound: Bound) -> list[float]:
        """Returns the derivative of a bound by each of its fixed nodes."""
        weights = self.weights(bound)
        with digits(DIGITS):
            slope = derivative(bound.polynomial)
            return [
                weight * float(1 / (self.centre + node) - evaluate(slope, node))
                for node, weight in zip(bound.fixed, weights, strict=False)
            ]

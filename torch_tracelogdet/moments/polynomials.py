"""Polynomials with decimal coefficients, lowest degree first, and their expectations under uncertain moments.

Moment problems lose digits quickly. Long decimals keep that loss out of the bounds, so that only the uncertainty of
the traces themselves is left to allow for.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from decimal import Context, Decimal, getcontext, localcontext
from functools import lru_cache
from operator import mul
from typing import NamedTuple

import numpy as np

Polynomial = list[Decimal]
ZERO = Decimal(0)
ONE = Decimal(1)
_THREE_DIGITS = Context(prec=3, Emin=-999_999, Emax=999_999, rounding="ROUND_HALF_EVEN", traps=[])


def digits(count: int) -> AbstractContextManager[Context]:
    """Returns a context for arithmetic to so many digits, whatever the caller's decimal settings."""
    return localcontext(Context(prec=count, Emin=-999_999, Emax=999_999, rounding="ROUND_HALF_EVEN", traps=[]))


@lru_cache(maxsize=1 << 14)
def _anchor_log(anchor: Decimal, precision: int) -> Decimal:
    with digits(precision):
        return anchor.ln()


def log(x: Decimal) -> Decimal:
    """Returns the logarithm to within a few units of the present precision.

    It is several times faster than `Decimal.ln`.
    """
    precision = getcontext().prec
    anchor = _THREE_DIGITS.plus(x)
    # log(x / anchor) = 2 atanh(z), and each term of that series gains five digits.
    z = (x - anchor) / (x + anchor)
    square = z * z
    total = ZERO
    for k in range(precision // 5 * 2 + 1, 0, -2):
        total = total * square + ONE / k
    return _anchor_log(anchor, precision // 64 * 64 + 70) + 2 * z * total


def times_root(p: Polynomial, root: Decimal) -> Polynomial:
    """Returns p(x) (x - root)."""
    return [high - root * low for high, low in zip([ZERO, *p], [*p, ZERO], strict=True)]


def squared(p: Polynomial) -> Polynomial:
    out = [ZERO] * (2 * len(p) - 1)
    for i, a in enumerate(p):
        for j, b in enumerate(p):
            out[i + j] += a * b
    return out


def evaluate(p: Polynomial, x: Decimal) -> Decimal:
    total = ZERO
    for coefficient in reversed(p):
        total = total * x + coefficient
    return total


def derivative(p: Polynomial) -> Polynomial:
    return [k * coefficient for k, coefficient in enumerate(p)][1:]


class Measure(NamedTuple):
    """The moments of a measure from order 0, each known to within its error."""

    moments: list[Decimal]
    errors: list[Decimal]

    def expect(self, p: Sequence[Decimal], power: int = 0) -> Decimal:
        """Returns the expectation of p(x) x^power."""
        return sum(map(mul, p, self.moments[power:]), ZERO)

    def doubt(self, p: Sequence[Decimal], power: int = 0) -> Decimal:
        """Returns how far that expectation may be off."""
        return sum(map(mul, map(abs, p), self.errors[power:]), ZERO)

    def weighted(self, root: Decimal, sign: int) -> "Measure":
        """Returns the measure times sign (x - root), which has one moment fewer."""
        m, e = self
        return Measure(
            [sign * (m[k + 1] - root * m[k]) for k in range(len(m) - 1)],
            [e[k + 1] + abs(root) * e[k] for k in range(len(m) - 1)],
        )


class Recurrence:
    """The monic orthogonal polynomials of a measure, as far as its moments resolve them.

    Attributes:
        polynomials: Those whose squared norm, in `norms`, is certainly positive.
        centres: The diagonal of the Jacobi matrix.
        possible: False if the moments prove that the measure is negative somewhere.
    """

    def __init__(self, measure: Measure) -> None:
        self.polynomials: list[Polynomial] = []
        self.norms: list[Decimal] = []
        self.centres: list[Decimal] = []
        self.possible = True
        order = len(measure.moments) - 1
        current = [ONE]
        for degree in range(order // 2 + 1):
            square = squared(current)
            norm = measure.expect(square)
            doubt = measure.doubt(square)
            if norm <= doubt:
                self.possible = norm >= -doubt and self._vanishes(measure, current, norm + doubt)
                return
            self.polynomials.append(current)
            self.norms.append(norm)
            if 2 * degree == order:
                return
            self.centres.append(measure.expect(square, 1) / norm)
            current = times_root(current, self.centres[-1])
            if degree:
                ratio = norm / self.norms[-2]
                for k, coefficient in enumerate(self.polynomials[-2]):
                    current[k] -= ratio * coefficient

    @staticmethod
    def _vanishes(measure: Measure, p: Polynomial, norm: Decimal) -> bool:
        """Says whether a polynomial vanishes on the measure.

        A polynomial of almost no norm must be almost orthogonal to every power, by Cauchy and Schwarz.
        """
        for power in range((len(measure.moments) + 1) // 2):
            excess = abs(measure.expect(p, power)) - measure.doubt(p, power)
            if excess > 0 and excess**2 > norm * (measure.moments[2 * power] + measure.errors[2 * power]):
                return False
        return True

    def nodes(self, count: int) -> list[Decimal]:
        """Returns the nodes of the Gauss rule, in ascending order, to float64 accuracy."""
        if count <= 1:
            return self.centres[:count]
        middle = self.centres[0]
        width = (self.norms[1] / self.norms[0]).sqrt()
        jacobi = np.diag([float((centre - middle) / width) for centre in self.centres[:count]])
        for j in range(1, count):
            jacobi[j, j - 1] = float(self.norms[j] / self.norms[j - 1] / width / width) ** 0.5
        return [middle + width * Decimal(node) for node in np.linalg.eigvalsh(jacobi).tolist()]

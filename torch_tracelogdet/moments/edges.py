"""A floor and a ceiling that the traces alone prove."""

import math
from dataclasses import dataclass
from decimal import Decimal
from itertools import pairwise

from .polynomials import ONE, ZERO, Polynomial, derivative, digits, evaluate, squared, times_root
from .quadrature import DIGITS, NUDGE, Spectrum, outward


@dataclass(frozen=True)
class Edge:
    """A proven floor or ceiling. No eigenvalue fits past it, because `witness` is too large there."""

    value: float
    witness: Polynomial


def proven_edge(spectrum: Spectrum, direction: int) -> Edge:
    """Returns the proven ceiling (direction 1) or floor (-1).

    Each eigenvalue has weight 1/n, so q(x)^2 <= n E[q^2] there for any polynomial q. Christoffel's kernel is the
    best q, and it grows monotonically past the Gauss nodes.
    """
    with digits(DIGITS):
        recurrence = spectrum.recurrence
        count = len(recurrence.norms)
        if spectrum.order < 2:
            return Edge(direction * math.inf, [])
        # The mean and variance alone give an edge however singular the moments are.
        mean = spectrum.measure.moments[1]
        spread = squared([-mean, ONE])
        reach = (spectrum.n * max(spectrum.measure.expect(spread) + spectrum.measure.doubt(spread), ZERO)).sqrt()
        best = mean + direction * reach
        witness = [-mean, ONE]
        for size in range(count, 1, -1):
            edge = _christoffel(spectrum, size, direction, best)
            if edge:
                best, witness = edge
                break
        if count == len(recurrence.centres) and 1 < count <= spectrum.order // 2:
            best, witness = _past_atoms(spectrum, direction, best) or (best, witness)
        return Edge(outward(spectrum.centre + best, direction), witness)


def _limit(spectrum: Spectrum, witness: Polynomial) -> Decimal:
    square = squared(witness)
    return spectrum.n * (spectrum.measure.expect(square) + spectrum.measure.doubt(square))


def _first_excluded(
    spectrum: Spectrum, witness: Polynomial, inner: Decimal, outer: Decimal
) -> tuple[Decimal, Polynomial] | None:
    """Runs Newton's method from outside, which stays outside since the witness is convex past its roots."""
    target = max(_limit(spectrum, witness), ZERO).sqrt()
    slope = derivative(witness)
    if abs(evaluate(witness, outer)) < target:
        return None
    for _ in range(200):
        value = evaluate(witness, outer)
        step = (value - target.copy_sign(value)) / evaluate(slope, outer)
        if not step.is_finite() or (outer - step - inner) * (outer - inner) <= 0:
            break
        outer -= step
        if abs(step) <= abs(outer - inner) * NUDGE:
            break
    return outer, witness


def _christoffel(spectrum: Spectrum, size: int, direction: int, outer: Decimal) -> tuple[Decimal, Polynomial] | None:
    recurrence = spectrum.recurrence
    nodes = recurrence.nodes(size - 1)
    inner = nodes[-1 if direction > 0 else 0]
    inner += direction * (nodes[-1] - nodes[0]) * NUDGE * 1000
    reach = outer - inner
    if reach * direction <= 0:
        return None
    # Any point gives a valid witness, so float64 is enough to look for the best.
    centres = [float((centre - inner) / reach) for centre in recurrence.centres[: size - 1]]
    steps = [math.sqrt(float(b / a / reach / reach)) for a, b in pairwise(recurrence.norms[:size])]
    low = 0.0
    high = 1.0
    for _ in range(45):
        point = (low + high) / 2
        before = 0.0
        current = 1.0
        total = 1.0
        step_before = 0.0
        for centre, step in zip(centres, steps, strict=True):
            before, current = current, ((point - centre) * current - step_before * before) / (step or 1e-300)
            total = total + current * current
            step_before = step
        low, high = (point, high) if total < spectrum.n else (low, point)
    at = inner + reach * Decimal(high)
    witness = [ZERO] * size
    for polynomial, norm in zip(recurrence.polynomials[:size], recurrence.norms, strict=False):
        weight = evaluate(polynomial, at) / norm
        for k, coefficient in enumerate(polynomial):
            witness[k] += weight * coefficient
    near = at + reach / 1000
    return _first_excluded(spectrum, witness, inner, near) or _first_excluded(spectrum, witness, inner, outer)


def _past_atoms(spectrum: Spectrum, direction: int, outer: Decimal) -> tuple[Decimal, Polynomial] | None:
    """Finds a witness where the moments are those of a few atoms: the polynomial with those roots."""
    atoms = spectrum.recurrence.nodes(len(spectrum.recurrence.centres))
    witness = [ONE]
    for atom in atoms:
        witness = times_root(witness, atom)
    inner = atoms[-1 if direction > 0 else 0]
    return _first_excluded(spectrum, witness, inner, outer) if (outer - inner) * direction > 0 else None


def edge_gradient(spectrum: Spectrum, edge: Edge) -> list[float]:
    """Returns the derivative of a proven edge by each moment from order 1."""
    with digits(DIGITS):
        square = squared(edge.witness)
        slope = evaluate(derivative(square), Decimal(edge.value) - spectrum.centre)
        gradient = [float(spectrum.n * coefficient / slope) if slope else 0.0 for coefficient in square[1:]]
        return gradient + [0.0] * (spectrum.order - len(gradient))

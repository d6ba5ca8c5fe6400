"""Takes traces of higher and higher order, until they pin the log det down."""

import math

import numpy as np

from ...common.goal import Goal
from ...linalg.certificate import Certificate, NotDefinite
from ...linalg.sparse_scaling import Scaling
from ...moments.edges import proven_edge
from ...moments.quadrature import Spectrum
from ...ops.rounding import gamma
from .powers import PolynomialInverse, Powers

_MOST_SPARSE_FILL = 400  # entries a row of a power, past which LU was the cheaper on the public sparse matrices

_ORDERS = (4, 6, 8, 12, 16, 24, 32)


def by_traces(scaled: Scaling, floor: float, goal: Goal, budget: float) -> Certificate:
    system = scaled.system
    n = scaled.system.n
    powers = Powers(scaled.A, scaled.disc_floor, scaled.ceiling, budget)
    scaled.test_floor(floor)
    most = _MOST_SPARSE_FILL if goal.options.family == "auto" else math.inf
    for order in (2, *_ORDERS):
        if order > 2 and (powers.fill(order // 2) > most or not powers.affords(order // 2)):
            break
        spectrum = Spectrum.of(n, *powers.traces(order)).mapped(powers.centre, powers.radius)
        if not spectrum.allows(floor=-system.error):
            raise NotDefinite("its traces show a negative eigenvalue")
        if scaled.floor > 0 and not spectrum.allows(scaled.floor):
            scaled.require_floor(min(spectrum.nodes()[0], scaled.floor * (1 - 1e-12)), floor)
        least = max(scaled.floor, proven_edge(spectrum, -1).value)
        ceiling = min(scaled.ceiling, proven_edge(spectrum, 1).value)
        low, high = spectrum.bounds(least, ceiling)
        if low.value > high.value:
            raise NotDefinite("its traces contradict each other")
        rounding = system.error / (least - system.error) if least > 2 * system.error else math.inf
        width = high.value - low.value + 2 * rounding
        # Two traces are not asked for the gradient unless they are all that fits.
        if order > 2 and (width <= 1.98 * goal.tol or (goal.options.family == "auto" and order >= 8 and width > 0.5)):
            break
    inverse = PolynomialInverse(system, powers, (least, ceiling), (low, high), goal.eigenvalue_tol(n))
    certificate = Certificate(n * high.value, -math.inf, math.inf, squarings=spectrum.order // 2 - 1, inverse=inverse)
    if rounding < math.inf:
        certificate.value = n * (low.value + high.value) / 2
        certificate.floor = least - system.error
        certificate.lower = n * (low.value - rounding)
        certificate.upper = n * (high.value + rounding)
    else:
        # Hadamard's inequality needs no floor.
        logs = np.log(scaled.A.diagonal())
        certificate.upper = float(logs.sum() + gamma(n + 8) * (np.abs(logs).sum() + n))
    if goal.gradient and not inverse.is_close:
        certificate.gradient_advice = (
            "The polynomial for A^-1 would fill in too much. Raise memory_budget, or pass a floor."
        )
    certificate.advice = f"Sparse traces up to order {spectrum.order} were not enough. " + (
        'Pass a floor, raise tol, or use method="auto".'
        if goal.options.family == "traces"
        else "Raise tol or memory_budget."
    )
    return certificate.shifted(*system.offset).settled(goal.tol * n)

"""How far a promised floor is relied on.

A kernel matrix that was computed or stored in low precision is not quite above noise * I, and users will pass the
noise all the same. So the routes rely on a little less than was promised.
"""

import math


def usable_floor(floor: float, n: int, roundoff: float, norm: float, asymmetry: float) -> float | None:
    """The floor less a slack for the rounding of the entries, or None where rounding may have swamped it."""
    # Eight roundings of every entry, all conspiring; and the same if their signs are random.
    worst = 8 * roundoff * norm
    typical = worst / math.sqrt(n)
    slack = min(worst, max(typical, floor / 32)) + 4 * asymmetry / math.sqrt(n)
    return floor - slack if slack < floor / 2 else None


def is_violated(floor: float, eigenvalue: float, roundoff: float, norm: float, asymmetry: float) -> bool:
    """Whether an eigenvalue lies so far under the floor that the caller is mistaken, and not the rounding."""
    leeway = 0.25 if roundoff > 1e-10 else 1e-6
    return eigenvalue < floor * (1 - leeway) - 64 * roundoff * norm - asymmetry

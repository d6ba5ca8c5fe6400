"""What every route gives, or raises."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

from ..matrices.dense import indefinite_error, singular_error
from .inverse import Inverse, Quadratic


@dataclass
class Certificate:
    """An interval for one matrix's log det, with a value in it.

    For a batch that was factorised at once, its numbers are arrays.

    Attributes:
        method, route: As in `Estimate`. The planner sets the route.
        floor: A proven floor for the system of `inverse`, or 0.
        floor_of_symmetric: Where the matrix is not symmetric, a floor of its symmetric part, in its own units; or 0.
        advice: What would help, if `tol` was not reached.
        gradient_advice: Set where the gradient may lose more nats than `tol` allows.
        risk: The chance that the interval misses.
        quadratic: The solve, where the route made it on its way.
        norm: An estimate of the matrix's Frobenius norm. It only decides a warning.
    """

    value: float
    lower: float
    upper: float
    method: str = "traces"
    route: str = ""
    rank: int = 0
    squarings: int = 0
    half_products: int = 0
    neighbours: int = 0
    risk: float = 0.0
    standard_error: float | None = None
    floor: float = 0.0
    floor_of_symmetric: float | None = None
    advice: str = "Rounding is the limit at this condition number. Raise tol."
    gradient_advice: str = ""
    norm: float = 0.0
    inverse: Inverse | None = field(default=None, repr=False)
    quadratic: Quadratic | None = field(default=None, repr=False)

    def meets(self, allowed: float) -> bool:
        return self.value - self.lower <= allowed and self.upper - self.value <= allowed

    def shifted(self, offset: float, error: float) -> "Certificate":
        """Adds a term that is known to within an error. The rounding of the sum is allowed for."""
        lower, upper = (end + offset for end in (self.lower, self.upper))
        lower -= error + 2**-51 * (abs(self.lower) + abs(offset) + error)
        upper += error + 2**-51 * (abs(self.upper) + abs(offset) + error)
        return replace(self, value=self.value + offset, lower=lower, upper=upper)

    def settled(self, allowed: float) -> "Certificate":
        """Moves the value inside the interval, and to within `allowed` of both ends if there is such a place."""
        low = self.upper - allowed * (1 - 1e-6)
        high = self.lower + allowed * (1 - 1e-6)
        value = min(max(self.value, low), high) if low <= high else self.value
        return replace(self, value=min(max(value, self.lower), self.upper))


class FloorSuspect(Exception):
    """A route met something that the promised floor rules out. The planner finds out why."""


class NotDefinite(Exception):
    """A route could not show that the matrix is positive definite. The planner explains why."""

    def __init__(self, evidence: str | None = None) -> None:
        self.evidence = evidence  # None where the matrix is singular to within rounding


@contextmanager
def explaining_indefiniteness(roundoff: float, index: tuple[int, ...]) -> Iterator[None]:
    """Turns a route's `NotDefinite` into the public error, which names the batch item and the cure."""
    try:
        yield
    except NotDefinite as failure:
        raise (
            indefinite_error(failure.evidence, index) if failure.evidence else singular_error(roundoff, index)
        ) from None

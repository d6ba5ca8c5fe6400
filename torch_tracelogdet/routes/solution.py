"""What every route gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from ..matrices.base import Scaled
from ..matrices.dense import indefinite_error, singular_error
from ..matrices.sensitivity import Sensitivity


class Quadratic(NamedTuple):
    """y^T A^-1 y, of shape (..., columns)."""

    value: Tensor
    lower: Tensor
    upper: Tensor
    error: Tensor  # bounds the norm of the solution's error
    solution: Tensor  # A^-1 y


class Inverse(ABC):
    """What a route knows of the inverse of its scaled system.

    Attributes:
        slack: If finite, r^T A^-1 r <= (r^T apply(r) + slack |r|^2) / floor for every r, rounding included.
        rough_solves: Whether steps cost so much that a solve should take no more than the promises need.
        advice: What would help, if `apply` is too poor to solve with.
    """

    system: Scaled
    slack: float = math.inf
    rough_solves = False
    advice: str = 'Add noise, raise memory_budget, or use method="cholesky".'

    @abstractmethod
    def apply(self, vectors: Tensor) -> Tensor:
        """A positive definite approximation to the system's inverse, times float64 vectors."""

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """The gradient of log det, which is about A^-1."""


@dataclass
class Solution:
    """A route's answer for one matrix. For a batch that was factorised at once, its numbers are arrays.

    Attributes:
        floor: A proven floor for the system of `inverse`, or 0.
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
    rank: int = 0
    squarings: int = 0
    half_products: int = 0
    neighbours: int = 0
    risk: float = 0.0
    standard_error: float | None = None
    floor: float = 0.0
    advice: str = "Rounding is the limit at this condition number. Raise tol."
    gradient_advice: str = ""
    norm: float = 0.0
    inverse: Inverse | None = field(default=None, repr=False)
    quadratic: Quadratic | None = field(default=None, repr=False)

    def meets(self, allowed: float) -> bool:
        return self.value - self.lower <= allowed and self.upper - self.value <= allowed

    def shifted(self, offset: float, error: float) -> "Solution":
        """Adds a term that is known to within an error. The rounding of the sum is allowed for."""
        lower, upper = (end + offset for end in (self.lower, self.upper))
        lower -= error + 2**-51 * (abs(self.lower) + abs(offset) + error)
        upper += error + 2**-51 * (abs(self.upper) + abs(offset) + error)
        return replace(self, value=self.value + offset, lower=lower, upper=upper)

    def settled(self, allowed: float) -> "Solution":
        """Moves the value inside the interval, and to within `allowed` of both ends if there is such a place."""
        low, high = self.upper - allowed * (1 - 1e-6), self.lower + allowed * (1 - 1e-6)
        value = min(max(self.value, low), high) if low <= high else self.value
        return replace(self, value=min(max(value, self.lower), self.upper))


class FloorSuspect(Exception):
    """A route met something that the promised floor rules out. The planner finds out why."""


class NotDefinite(Exception):
    """A route could not show that the matrix is positive definite. The planner words the error."""

    def __init__(self, evidence: str | None = None) -> None:
        self.evidence = evidence  # None where the matrix is singular to within rounding


@contextmanager
def worded(roundoff: float, index: tuple[int, ...]) -> Iterator[None]:
    try:
        yield
    except NotDefinite as failure:
        raise (
            indefinite_error(failure.evidence, index) if failure.evidence else singular_error(roundoff, index)
        ) from None

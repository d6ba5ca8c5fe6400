"""What every route takes and gives."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..errors import BudgetError
from ..matrices.base import Scaled, Sensitivity
from ..ops.arguments import DTYPES
from ..ops.memory import total_memory

# A smaller `tol` aims for fewer nats, but only a loss above this is worth a warning.
LEAST_NATS = 0.02
_KEYWORDS = ("tol", "method", "precision", "jitter", "errors", "memory_budget", "seed")


@dataclass(frozen=True)
class Options:
    """The keywords of `estimate`, checked, and what the caller will ask for afterwards."""

    tol: float = 1e-2
    method: str = "auto"
    precision: str = "auto"
    jitter: float = 0.0
    errors: str = "raise"
    memory_budget: float | None = None
    seed: int = 0
    gradient: bool = False
    solve: int = 0  # for how many vectors

    @classmethod
    def of(cls, gradient: bool = False, solve: int = 0, /, **keywords: Any) -> "Options":
        """From a user's keywords, among which the last two fields are not."""
        if unknown := keywords.keys() - _KEYWORDS:
            raise TypeError(f"{min(unknown)!r} is not a keyword. Those are floor, {', '.join(_KEYWORDS)}.")
        return cls(**keywords, gradient=gradient, solve=solve)

    def __post_init__(self) -> None:
        for name, allowed in (
            ("method", ("auto", "traces", "cholesky")),
            ("precision", ("auto", *DTYPES)),
            ("errors", ("raise", "mark")),
        ):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} is {getattr(self, name)!r}. Pass one of {allowed}.")
        if not 0 < self.tol < math.inf:
            raise ValueError(f"tol is {self.tol}. Pass a positive number of nats per row, such as 1e-2.")
        if not 0 <= self.jitter < math.inf:
            raise ValueError(f"jitter is {self.jitter}. Pass a finite number, zero or more.")
        if self.memory_budget is not None and not self.memory_budget > 0:
            raise ValueError(f"memory_budget is {self.memory_budget}. Pass a positive number of bytes.")

    @property
    def gradient_tol(self) -> float:
        """The error allowed in A^-1, relative and in the Frobenius norm: 5% at tol=1e-2, and 1% at 1e-3."""
        return min(0.0495 * (self.tol / 1e-2) ** 0.7, 0.2)

    @property
    def nats(self) -> float:
        """What a fit that follows the gradient may lose in all: 0.2 at tol=1e-2. docs/method.md defines it."""
        return 20 * self.tol

    def eigenvalue_tol(self, n: int) -> float:
        """The relative error that every eigenvalue of the gradient may have at once, and keep both promises."""
        return min(self.gradient_tol, 1.6 * math.sqrt(self.nats / n))

    def budget(self, device: torch.device) -> float:
        """In bytes. The default looks at the memory that there is, not at what is free, so results repeat."""
        return self.memory_budget or 0.75 * total_memory(device)

    def require(self, needed: float, device: torch.device, work: str) -> None:
        if needed > self.budget(device):
            raise BudgetError(
                f"{work} needs {needed / 2**30:.3g} GiB, and the memory budget is {self.budget(device) / 2**30:.3g} "
                "GiB. Raise memory_budget, or pass a KernelMatrix or a sparse matrix."
            )


class Inverse(ABC):
    """What a route knows of the inverse of its scaled system.

    Attributes:
        slack: If finite, r^T A^-1 r <= (r^T apply(r) + slack |r|^2) / floor for every r, rounding included.
        advice: What would help, if `apply` is too poor to solve with.
    """

    system: Scaled
    slack: float = math.inf
    advice: str = 'Add noise, raise memory_budget, or use method="cholesky".'

    @abstractmethod
    def apply(self, vectors: Tensor) -> Tensor:
        """A positive definite approximation to the system's inverse, times float64 vectors."""

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """The gradient of log det, which is about A^-1."""


@dataclass
class Solution:
    """A route's answer for one matrix.

    Attributes:
        floor: A proven floor for the system of `inverse`, or 0.
        advice: What would help, if `tol` was not reached.
        gradient_advice: Set where the gradient may lose more nats than `tol` allows.
        norm, signals: The matrix's norm, and about how many of its eigenvalues stand clear of the floor. They only
            decide a warning.
    """

    value: float
    lower: float
    upper: float
    method: str = "traces"
    rank: int = 0
    squarings: int = 0
    half_products: int = 0
    standard_error: float | None = None
    floor: float = 0.0
    advice: str = "Rounding is the limit at this condition number. Raise tol."
    gradient_advice: str = ""
    norm: float = 0.0
    signals: float = 20.0
    inverse: Inverse | None = field(default=None, repr=False)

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

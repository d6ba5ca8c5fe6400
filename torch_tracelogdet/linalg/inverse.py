"""What a route knows of a matrix's inverse, for the solve and the gradient."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ..matrices.scaled import Scaled
from ..matrices.sensitivity import Explicit, Patches, Sensitivity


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
        """Multiplies float64 vectors by a positive definite approximation to the system's inverse."""

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """Returns the gradient of log det, which is about A^-1."""


class WrittenInverse(Inverse):
    """The entries of the inverse, of one matrix or of a whole batch. They are empty if no gradient is wanted."""

    def __init__(self, inverse: Tensor) -> None:
        self.inverse = inverse

    def apply(self, vectors: Tensor) -> Tensor:
        return self.inverse.double() @ vectors

    def sensitivity(self) -> Sensitivity:
        return Sensitivity(Explicit(self.inverse))


class Whitening(Inverse):
    """A well-conditioned B = F^T A F, whose log det differs from A's by a known amount. Probes need one.

    A product with B is `collect(x, A x)` for x = `spread(v)`, so that others can share the pass over A.

    Attributes:
        size: Of B.
        known: log det A - log det B, and a bound on its error.
        excess: tr (B - I) and a bound on its error, where it is known.
        floor: Of `system`, for solves; or 0.
        has_gram: Whether the matrix can take F F^T as a gradient.
        signal: The mean log of a row's variance given its neighbours, over the least such variance; if that is known.
    """

    size: int
    known: tuple[float, float]
    excess: tuple[float, float] | None
    floor: float
    has_gram = False
    signal = math.inf

    @abstractmethod
    def spread(self, vectors: Tensor) -> Tensor: ...

    @abstractmethod
    def collect(self, spread: Tensor, images: Tensor) -> Tensor: ...

    @abstractmethod
    def product_error(self, spread_norm: float, size: float) -> float:
        """Bounds the error of B times a unit vector that was spread to this norm, in the units of `system`.

        `size` is about |B|_2.
        """

    @abstractmethod
    def proven_floor(self) -> float:
        """Returns a floor of B, or 0. It may cost as much as a few passes."""

    @abstractmethod
    def test_floor(self, ritz_value: float) -> None:
        """Raises, or stops relying on the floor, if B's having an eigenvalue this low contradicts it."""

    def energy_bound(self, residual: Tensor, floor: float) -> Tensor | None:
        """Bounds r^T A^-1 r for each column, in the units of `system`, given this floor of B; or returns None."""
        return None

    def lift(self, vectors: Tensor) -> Tensor:
        """Multiplies vectors by F."""
        return self.spread(vectors)

    def gram(self, gain: float) -> Patches | None:
        """Returns the gradient of `known`, plus gain F F^T, if `has_gram`."""
        return None

    def matmul(self, vectors: Tensor) -> Tensor:
        spread = self.spread(vectors)
        return self.collect(spread, self.system.matrix.matmul(spread))

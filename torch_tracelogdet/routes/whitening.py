"""What probes need: a well-conditioned B = F^T A F, whose log det differs from A's by a known amount."""

from abc import abstractmethod

from torch import Tensor

from ..matrices.sensitivity import Patches
from .solution import Inverse


class Whitening(Inverse):
    """A product with B is `collect(x, A x)` for x = `spread(v)`, so that others can share the pass over A.

    Attributes:
        size: Of B.
        known: log det A - log det B, and a bound on its error.
        excess: tr (B - I) and a bound on its error, where it is known.
        floor: Of `system`, for solves; or 0.
        has_gram: Whether the matrix can take F F^T as a gradient.
    """

    size: int
    known: tuple[float, float]
    excess: tuple[float, float] | None
    floor: float
    has_gram = False

    @abstractmethod
    def spread(self, vectors: Tensor) -> Tensor: ...

    @abstractmethod
    def collect(self, spread: Tensor, images: Tensor) -> Tensor: ...

    @abstractmethod
    def product_error(self, spread_norm: float, size: float) -> float:
        """Of B times a unit vector that was spread to this norm, in the units of `system`. `size` is about |B|_2."""

    @abstractmethod
    def proven_floor(self) -> float:
        """Of B, or 0. It may cost as much as a few passes."""

    @abstractmethod
    def test_floor(self, ritz_value: float) -> None:
        """Raises, or stops relying on the floor, if B's having an eigenvalue this low contradicts it."""

    def lift(self, vectors: Tensor) -> Tensor:
        """F times vectors."""
        return self.spread(vectors)

    def gram(self, gain: float) -> Patches | None:
        """The gradient of `known`, plus gain F F^T, if `has_gram`."""
        return None

    def matmul(self, vectors: Tensor) -> Tensor:
        spread = self.spread(vectors)
        return self.collect(spread, self.system.matrix.matmul(spread))

"""What a route is, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..matrices.base import Matrix, TiledMatrix
from .options import Options
from .solution import Solution

T = TypeVar("T")

# Up to this size a factorisation costs less than planning anything else. Tuned on the GP benchmark.
SMALL = 1536


@dataclass
class Task:
    """One matrix on its way through the routes.

    Attributes:
        floor: One positive entry for each row. It promises that A - diag(floor) is positive semidefinite.
        index: Its place in a batch, for messages.
        best: What an earlier route proved before it declined.
    """

    matrix: Matrix
    floor: Tensor | None
    options: Options
    index: tuple[int, ...] = ()
    best: Solution | None = None
    _shared: dict[Callable[["Task"], Any], Any] = field(default_factory=dict)

    def shared(self, make: Callable[["Task"], T]) -> T:
        """Work that several routes can use. It is made once."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def free_shared(self) -> None:
        self._shared.clear()

    @property
    def tiled(self) -> TiledMatrix:
        assert isinstance(self.matrix, TiledMatrix)
        return self.matrix

    @property
    def least_floor(self) -> float:
        return 0.0 if self.floor is None else self.floor.min().item()

    @property
    def budget(self) -> float:
        return self.options.budget(self.matrix.workplace)

    @property
    def is_small(self) -> bool:
        return self.matrix.n <= SMALL and not self.tiled.streamed

    @property
    def whole_bytes(self) -> float:
        """What the route of last resort for a dense matrix takes: a fold or a factorisation."""
        per_entry = 32 if self.options.method == "traces" else 24 if self.options.gradient else 16
        return (per_entry + 16 * self.tiled.streamed) * self.matrix.n**2

    @property
    def can_be_whole(self) -> bool:
        """Whether that route is open."""
        return self.tiled.may_factorise and self.whole_bytes <= self.budget


class Declined(NamedTuple):
    """Why a route gave up, in words that say what would have let it go on; and what it proved, if anything."""

    reason: str
    partial: Solution | None = None


class Route(ABC):
    """One way to a log det. It holds no state."""

    name: str
    takes: type[Matrix]

    @abstractmethod
    def objection(self, task: Task) -> str | None:
        """Why it does not apply, if it does not."""

    @abstractmethod
    def memory(self, task: Task) -> float:
        """The least that it can work in, in bytes."""

    @abstractmethod
    def solve(self, task: Task) -> Solution | Declined:
        """It raises `FloorSuspect`, `NotDefinite` or `FloorError` where the matrix is at fault, and not the route."""

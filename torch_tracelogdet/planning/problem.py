"""One matrix on its way through the planner, and what the planner asks of each route."""

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

from ..common import tuning
from ..common.goal import Goal
from ..linalg.certificate import Certificate
from ..matrices.base import Matrix, TiledMatrix
from ..ops.devices import prices

# The host's work in the quickest iterative route, counted in small operations. It is from the GP cases on an H200.
_LEAST_CALLS = 1000

logger = logging.getLogger("torch_tracelogdet")
T = TypeVar("T")


@dataclass(frozen=True)
class Problem:
    """One matrix, as one route sees it on one turn.

    Attributes:
        floor: One positive entry for each row, on the CPU. It promises that A - diag(floor) is positive semidefinite.
        index: Its place in a batch, for messages.
        targets: The vectors that will be solved for.
        rivals: The routes that are still to have a turn. There are none on a route's second turn.
        best: What an earlier route proved before it declined.
    """

    matrix: Matrix
    floor: Tensor | None
    goal: Goal
    index: tuple[int, ...] = ()
    targets: Tensor | None = None
    rivals: Sequence["Candidate"] = ()
    is_first_turn: bool = True
    best: Certificate | None = None
    _shared: dict[Callable[["Problem"], Any], Any] = field(default_factory=dict)

    def shared(self, make: Callable[["Problem"], T]) -> T:
        """Returns work that several routes can use, and makes it only once."""
        if make not in self._shared:
            self._shared[make] = make(self)
        return self._shared[make]

    def free_shared(self) -> None:
        self._shared.clear()

    def _open_rivals(self, forecast_only: bool = False) -> list["Candidate"]:
        routes = (route for route in self.rivals if not (forecast_only and route.cost_is_known))
        return [route for route in routes if not route.objection(self) and route.memory(self) <= self.budget]

    def least_rival_cost(self, forecast_only: bool) -> float:
        """Returns what the rivals would cost at best. This takes no work."""
        return min((route.least_cost(self) for route in self._open_rivals(forecast_only)), default=math.inf)

    def rival_cost(self, under: float = math.inf, forecast_only: bool = False) -> float:
        """Returns the least that a rival is forecast to cost, if that is under this. No forecast is made in vain."""
        for route in sorted(self._open_rivals(forecast_only), key=lambda route: route.least_cost(self)):
            under = min(under, route.cost(self)) if route.least_cost(self) < under else under
        return under

    def cheaper_rival(self, route: "Candidate") -> str | None:
        """Returns a deferral, if a later route is forecast to cost less."""
        known = min((rival.cost(self) for rival in self._open_rivals() if rival.cost_is_known), default=math.inf)
        is_cheaper = known < route.least_cost(self) or self.rival_cost(route.cost(self)) < route.cost(self) < math.inf
        return "A later route is forecast to cost less." if is_cheaper else None

    @property
    def is_named(self) -> bool:
        """Whether the caller named routes in `method`. They then run even where another would cost less."""
        return bool(self.goal.options.named_routes)

    @property
    def is_insisted_on(self) -> bool:
        """Whether one route was named alone. Its interval is then wanted, however wide that is."""
        return len(self.goal.options.named_routes) == 1

    @property
    def is_certified(self) -> bool:
        """Whether only the gradient is still wanting."""
        return bool(self.best and self.best.meets(self.goal.tol * self.matrix.n))

    @property
    def has_final_interval(self) -> bool:
        """Whether an earlier route's interval stands: it meets `tol`, or the caller insisted on that route."""
        return self.is_certified or (self.is_insisted_on and self.best is not None)

    @property
    def room(self) -> float:
        """The bytes that are left beside the tiles that are kept."""
        return self.budget - self.matrix.held

    @property
    def tiled(self) -> TiledMatrix:
        assert isinstance(self.matrix, TiledMatrix)
        return self.matrix

    @property
    def least_floor(self) -> float:
        return 0.0 if self.floor is None else self.floor.min().item()

    @property
    def budget(self) -> float:
        return self.goal.options.budget(self.matrix.workplace)

    @property
    def is_small(self) -> bool:
        """Whether a factorisation would be done before an iterative route had got under way."""
        cubes = tuning.COSTS.inverse if self.goal.gradient else tuning.COSTS.factor
        is_brief = cubes * self.matrix.n**3 <= _LEAST_CALLS * prices(self.matrix.device).call and self.can_be_whole
        return (self.matrix.n <= tuning.SMALL or is_brief) and not self.tiled.streamed

    @property
    def whole_bytes(self) -> float:
        """What the route of last resort for a dense matrix takes: a fold or a factorisation."""
        of_cholesky = 24 if self.goal.gradient else 16
        per_entry = 32 if self.goal.options.family == "traces" else of_cholesky
        return (per_entry + 16 * self.tiled.streamed) * self.matrix.n**2

    @property
    def can_be_whole(self) -> bool:
        """Whether that route is open."""
        named = self.goal.options.named_routes
        is_allowed = bool(named & {"cholesky", "folding"}) if named else self.tiled.may_factorise
        return is_allowed and self.whole_bytes <= self.budget


class Declined(NamedTuple):
    """Why a route gave up, in words that say what would have let it go on; and what it proved, if anything.

    A route that `is_deferred` gave up only because a later one looked cheaper, and is tried again if they all decline.
    """

    reason: str
    partial: Certificate | None = None
    is_deferred: bool = False


class Candidate(ABC):
    """A route, as the planner sees it. It holds no state."""

    name: str
    takes: type[Matrix]
    cost_is_known = False  # whether it is the same for every matrix of a size

    @abstractmethod
    def objection(self, problem: Problem) -> str | None:
        """Returns why it does not apply, if it does not."""

    def memory(self, problem: Problem) -> float:
        """Returns the least that it can work in, in bytes. Most routes size their work to the budget."""
        return 0.0

    def deferral(self, problem: Problem) -> str | None:
        """Returns why the later routes should go first, if they should."""
        return None

    def least_cost(self, problem: Problem) -> float:
        """Returns what it would cost on the easiest matrix, in the units of `costs`. This must take no work."""
        return math.inf

    def cost(self, problem: Problem) -> float:
        """Returns what it is forecast to cost on this matrix, or inf if it would not certify it."""
        return self.least_cost(problem)

    @abstractmethod
    def solve(self, problem: Problem) -> Certificate | Declined:
        """Runs the route. It raises `FloorSuspect`, `NotDefinite` or `FloorError` where the matrix is at fault."""

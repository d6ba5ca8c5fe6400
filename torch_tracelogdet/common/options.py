"""What the caller asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import torch

from ..errors import BudgetError
from ..ops.arguments import DTYPES
from ..ops.memory import free_memory, total_memory

# Each value of `method`, and whether it may factorise: always, never, or where that costs least. Past the first two,
# they are the names of routes.
_FAMILIES = {
    "auto": "auto",
    "traces": "traces",
    "cholesky": "cholesky",
    "nystrom": "traces",
    "vecchia": "traces",
    "slq": "traces",
    "folding": "traces",
    "sparse_traces": "traces",
    "sparse_lu": "cholesky",
    "cg": "traces",
}

_PRECISIONS = ("auto", *DTYPES)
_ERRORS = ("raise", "mark")

# Work that runs out of memory is tried again with a quarter of the budget, while that is over so many bytes.
_LEAST_RETRIED = 2**26
Result = TypeVar("Result")


@dataclass(slots=True)
class Options:
    """The keywords of `estimate`, checked. Nothing changes them: a part of the work that needs others gets a copy."""

    tol: float = 1e-2
    method: str = "auto"
    precision: str = "auto"
    jitter: float = 0.0
    errors: str = "raise"
    memory_budget: float | None = None
    seed: int = 0
    risk: float = 0.0
    progress: bool = False

    def __post_init__(self) -> None:
        if self.method not in _FAMILIES and not (self.named_routes and self.named_routes <= _FAMILIES.keys()):
            raise ValueError(f"method is {self.method!r}. Pass one of {tuple(_FAMILIES)}.")
        if self.precision not in _PRECISIONS:
            raise ValueError(f"precision is {self.precision!r}. Pass one of {_PRECISIONS}.")
        if self.errors not in _ERRORS:
            raise ValueError(f"errors is {self.errors!r}. Pass one of {_ERRORS}.")
        if not 0 < self.tol < math.inf:
            raise ValueError(f"tol is {self.tol}. Pass a positive number of nats per row, such as 1e-2.")
        if not 0 <= self.risk < 1:
            raise ValueError(
                f"risk is {self.risk}. Pass the chance that you allow the interval to miss, such as 1e-9, or 0 for an "
                "interval that holds in the worst case. It must be under 1."
            )
        if not 0 <= self.jitter < math.inf:
            raise ValueError(f"jitter is {self.jitter}. Pass a finite number, zero or more.")
        if self.memory_budget is not None and not self.memory_budget > 0:
            raise ValueError(f"memory_budget is {self.memory_budget}. Pass a positive number of bytes.")
        # A scalar of NumPy or torch would carry its own type and precision into every bound.
        self.tol = float(self.tol)
        self.risk = float(self.risk)

    @property
    def named_routes(self) -> set[str]:
        """The routes that the caller named, joined by + as `Estimate.route` joins them; or none."""
        return set() if self.method in ("auto", "traces", "cholesky") else set(str(self.method).split("+"))

    @property
    def family(self) -> str:
        """The kind of method: "traces" if it must not factorise, "cholesky" if it must, or else "auto"."""
        return _FAMILIES.get(self.method) or ("auto" if self.named_routes & {"cholesky", "sparse_lu"} else "traces")

    def budget(self, device: torch.device) -> float:
        """Returns the memory budget in bytes.

        The default looks at the memory that there is, not at what is free, so results repeat.
        """
        return self.memory_budget or 0.75 * total_memory(device)

    def within_free_memory(self, device: torch.device, work: Callable[["Options"], Result]) -> Result:
        """Does work that sizes its tiles to the budget. The default budget then leaves out the memory in use."""
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            return work(self)  # Ranks must make the same choices, whatever each has free.
        budget = self.memory_budget or min(self.budget(device), 0.75 * free_memory(device))
        while budget > _LEAST_RETRIED:
            try:
                return work(replace(self, memory_budget=budget))
            except torch.OutOfMemoryError:
                budget = min(budget, total_memory(device)) / 4
        return work(replace(self, memory_budget=budget))

    def with_share_of_budget(self, share: float, device: torch.device) -> "Options":
        return replace(self, memory_budget=share * self.budget(device))

    def require(self, needed: float, device: torch.device, work: str) -> None:
        if needed > self.budget(device):
            raise BudgetError(
                f"{work} needs {needed / 2**30:.3g} GiB, and the memory budget is {self.budget(device) / 2**30:.3g} "
                "GiB. Raise memory_budget, or pass a KernelMatrix or a sparse matrix."
            )

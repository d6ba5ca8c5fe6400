"""What the caller asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import torch

from ..errors import BudgetError
from ..ops.arguments import DTYPES
from ..ops.memory import free_memory, total_memory

# A smaller `tol` aims for fewer nats, but only a loss above this is worth a warning.
LEAST_NATS = 0.02
# A fit may lose this many times `tol` nats to the gradient, in all.
NATS_PER_TOL = 20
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

# Work that runs out of memory is tried again with a quarter of the budget, while that is over so many bytes.
_LEAST_RETRIED = 2**26
Result = TypeVar("Result")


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
    risk: float = 0.0
    progress: bool = False
    gradient: bool = False
    columns: int = 0  # how many vectors will be solved for
    solve_tol: float = 0.0  # where only a solve is wanted, the relative error that it aims for
    parameters: int = 20  # about how many numbers the gradient goes to
    is_flexible: bool = False  # whether those are enough for a fit to learn fixed probes
    reports_interval: bool = False  # whether the caller will see the interval, and not only the value
    allowed_variance: float = 0.0  # for a prediction: that of the whitened spectrum, for neighbours to serve a point
    copies: int = 1  # how many times a log det counts, over the batch and the outputs

    def __post_init__(self) -> None:
        if self.method not in _FAMILIES and not (self.named_routes and self.named_routes <= _FAMILIES.keys()):
            raise ValueError(f"method is {self.method!r}. Pass one of {tuple(_FAMILIES)}.")
        for name, allowed in (
            ("precision", ("auto", *DTYPES)),
            ("errors", ("raise", "mark")),
        ):
            if getattr(self, name) not in allowed:
                raise ValueError(f"{name} is {getattr(self, name)!r}. Pass one of {allowed}.")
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
        vars(self).update(tol=float(self.tol), risk=float(self.risk))

    def asking(self, gradient: bool, columns: int, copies: int) -> "Options":
        """Does as `replace`, without checking the keywords again, which a call on a small matrix would feel."""
        other = object.__new__(Options)
        vars(other).update(vars(self), gradient=gradient, columns=columns, copies=copies)
        return other

    @property
    def task(self) -> Literal["log det", "solve", "prediction"]:
        """What is planned for. A prediction includes a solve."""
        if self.allowed_variance:
            return "prediction"
        return "solve" if self.solve_tol else "log det"

    @property
    def named_routes(self) -> set[str]:
        """The routes that the caller named, joined by + as `Estimate.route` joins them; or none."""
        return set() if self.method in ("auto", "traces", "cholesky") else set(str(self.method).split("+"))

    @property
    def family(self) -> str:
        """The kind of method: "traces" if it must not factorise, "cholesky" if it must, or else "auto"."""
        return _FAMILIES.get(self.method) or ("auto" if self.named_routes & {"cholesky", "sparse_lu"} else "traces")

    @property
    def needs_fresh_probes(self) -> bool:
        """Whether the probes are keyed by the matrix, so that no earlier call can have turned it towards them.

        Otherwise they are fixed, which keeps the value smooth for a line search over a few parameters.
        """
        if self.gradient and self.is_flexible:
            return True
        return bool(self.risk) and (self.reports_interval or not self.gradient)

    @property
    def solves(self) -> bool:
        return self.columns > 0

    @property
    def gradient_tol(self) -> float:
        """The error allowed in A^-1, relative and in the Frobenius norm: 5% at tol=1e-2, and 1% at 1e-3."""
        return min(0.0495 * (self.tol / 1e-2) ** 0.7, 0.2)

    @property
    def total_nats(self) -> float:
        """What a fit that follows the gradient may lose in all: 0.2 at tol=1e-2."""
        return NATS_PER_TOL * self.tol

    @property
    def nats(self) -> float:
        """The same for one log det. With c copies the error, the information and the loss all grow c-fold."""
        return self.total_nats / self.copies

    def eigenvalue_tol(self, n: int) -> float:
        """Returns the relative error that every eigenvalue of the gradient may have at once, and keep both promises."""
        return min(self.gradient_tol, 1.6 * math.sqrt(self.nats / n))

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

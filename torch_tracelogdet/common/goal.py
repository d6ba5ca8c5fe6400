"""What the planner and the routes work towards: the user's keywords, and what the call will need afterwards."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

from .options import Options

# A smaller `tol` aims for fewer nats, but only a loss above this is worth a warning.
LEAST_NATS = 0.02
# A fit may lose this many times `tol` nats to the gradient, in all.
NATS_PER_TOL = 20


@dataclass(frozen=True)
class Goal:
    """One matrix's aims.

    Attributes:
        options: The user's keywords.
        tol: What a route's interval may take, in nats per row. The planner keeps some of `options.tol` back, to cover
            the input's own asymmetry and rounding.
        columns: How many vectors will be solved for.
        solve_tol: Where only a solve is wanted, the relative error that it aims for.
        parameters: About how many numbers the gradient goes to.
        is_flexible: Whether those are enough for a fit to learn fixed probes.
        reports_interval: Whether the caller will see the interval, and not only the value.
        allowed_variance: For a prediction, that of the whitened spectrum at which neighbours serve a point.
        copies: How many times a log det counts, over the batch and the outputs.
    """

    options: Options
    tol: float
    gradient: bool = False
    columns: int = 0
    solve_tol: float = 0.0
    parameters: int = 20
    is_flexible: bool = False
    reports_interval: bool = False
    allowed_variance: float = 0.0
    copies: int = 1

    @classmethod
    def of(cls, options: Options, **aims: Any) -> "Goal":
        return cls(options, options.tol, **aims)

    def with_options(self, **keywords: Any) -> "Goal":
        return replace(self, options=replace(self.options, **keywords))

    @property
    def task(self) -> Literal["log det", "solve", "prediction"]:
        """What is planned for. A prediction includes a solve."""
        if self.allowed_variance:
            return "prediction"
        return "solve" if self.solve_tol else "log det"

    @property
    def needs_fresh_probes(self) -> bool:
        """Whether the probes are keyed by the matrix, so that no earlier call can have turned it towards them.

        Otherwise they are fixed, which keeps the value smooth for a line search over a few parameters.
        """
        if self.gradient and self.is_flexible:
            return True
        return bool(self.options.risk) and (self.reports_interval or not self.gradient)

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

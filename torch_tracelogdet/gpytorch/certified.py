"""What a fit reports, and the objective that certifies it."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..api.gaussian import estimate_log_prob
from ..api.reporting import summed
from ..common import tuning
from ..common.estimate import Estimate
from ..common.options import Options
from .evaluation import ModelMatrix, least_budget
from .reading.description import Process
from .reading.reader import Reader

# For each entry of a matrix that is factorised and inverted.
_SMALL_BYTES = 48


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns. Likelihoods are in nats for all the rows together, and leave out the priors.

    Attributes:
        likelihood: The exact log marginal likelihood at the fitted parameters, with its interval. It is summed over
            the model's batch. It is None if nothing was certified.
        shortfall: An estimate of the nats that the exact objective, priors included, could still gain near here.
            **It is local**, and is not a bound: it says nothing of a better optimum elsewhere. It is None if
            nothing was certified, or if the model has too many parameters to tell.
        approximate: The block likelihood at those parameters, priors included. It has no interval.
        corrections: How many steps were tried by exact gradients.

    Example:
        >>> import torch_tracelogdet as tld
        >>> tld.gpytorch.Fit(None, None, -12.5, 0).certified
        False
    """

    likelihood: Estimate | None
    shortfall: float | None
    approximate: float
    corrections: int

    @property
    def certified(self) -> bool:
        """Whether there is an exact likelihood, and its interval met `tol`."""
        return self.likelihood is not None and bool(self.likelihood.converged)

    def __repr__(self) -> str:
        if self.likelihood is None:
            return f"Fit(nothing was certified: the block likelihood, an approximation, is {self.approximate:.8g})"
        short = "an unknown number of" if self.shortfall is None else f"about {self.shortfall:.2g}"
        return f"Fit({self.likelihood}, {short} nats short after {self.corrections} corrections)"


class Certifying:
    """A model's exact objective, which keeps the intervals of its likelihood.

    Attributes:
        processes: Those of the last call.
    """

    def __init__(self, reader: Reader, options: Options) -> None:
        self._reader = reader
        self._options = options
        self.likelihood = reader.likelihood
        self.processes: list[Process] = []
        self._estimates: list[Estimate] = []

    def _estimate(self, process: Process, count: int) -> Estimate:
        """Certifies the likelihood of one process.

        `count` processes share the memory, the risk, and the nats that the gradient may lose.
        """
        options = self._options
        n = len(process.X)
        budget = max(options.budget(process.X.device) / count, least_budget(n))
        matrix = ModelMatrix(process.kernel, process.X, process.noise, None, torch.float64, False, count)
        method = "cholesky" if n <= tuning.SMALL and _SMALL_BYTES * n * n <= budget else "auto"
        keywords: dict[str, Any] = {"tol": options.tol, "risk": options.risk / count, "seed": options.seed}
        return estimate_log_prob(process.residual, matrix, method=method, memory_budget=budget, **keywords)

    def total(self) -> Tensor:
        """Evaluates the objective in nats for all the rows together, with the penalties."""
        read = self._reader.read()
        self.processes = [one.at(read.observed(read.batch, one.item, one.tasks)) for one in read.processes(read.batch)]
        self.processes = [one for one in self.processes if len(one.X)]
        estimates = [self._estimate(one, len(self.processes)) for one in self.processes]
        self._estimates = [replace(one, value=one.value.detach()) for one in estimates]
        penalties = self._reader.penalised(read.residual.new_zeros(read.whole_batch), read)
        return sum((one.value.sum() for one in estimates), penalties.sum())

    def likelihood_found(self) -> Estimate:
        """Returns the likelihood of the last call, with its interval."""
        return summed(self._estimates)

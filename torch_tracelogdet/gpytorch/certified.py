"""What a fit reports, and the objective that certifies it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..api.gaussian import estimate_log_prob
from ..api.reporting import joined_names
from ..moments.result import Estimate
from .objective import TraceMarginalLogLikelihood


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns. Likelihoods are in nats for all the rows together, and leave out the priors.

    Attributes:
        likelihood: The exact log marginal likelihood at the fitted parameters, with its interval. It is summed over
            the model's batch. It is None if nothing was certified.
        shortfall: An estimate of the nats that the exact objective, priors included, could still gain near here. It
            is not a bound. It is None if nothing was certified, or if the model has too many parameters to tell.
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


class Certifying(TraceMarginalLogLikelihood):
    """Keeps the intervals that the objective drops."""

    estimates: list[Estimate]

    def _in_one_step(self, *_: Any) -> None:
        return None

    def _evaluate(self, residual: Tensor, covariance: Any, **keywords: Any) -> Tensor:
        estimate = estimate_log_prob(residual, covariance, **({"method": self.method, **self._options} | keywords))
        self.estimates.append(replace(estimate, value=estimate.value.detach()))
        return estimate.value

    def total(self) -> Tensor:
        model, self.estimates = self.model, []
        inputs, y = model.train_inputs, model.train_targets
        prior = model(*inputs)
        params = map(model.transform_inputs, inputs) if hasattr(model, "transform_inputs") else inputs
        return self(prior, y, *params).double().sum() * prior.event_shape.numel()

    def likelihood_found(self) -> Estimate:
        """Of the last call."""
        each = self.estimates
        value, lower, upper = (
            torch.cat([getattr(one, end).flatten() for one in each]) for end in ("value", "lower", "upper")
        )
        rounding = 2.0**-52 * (len(value) - 1) * (lower.abs() + upper.abs()).sum().nan_to_num(posinf=0.0)
        return replace(
            each[0],
            value=value.sum(),
            lower=lower.sum() - rounding,
            upper=upper.sum() + rounding,
            converged=torch.stack([one.converged.all() for one in each]).all(),
            standard_error=each[0].standard_error if value.numel() == 1 else None,
            risk=math.fsum(one.risk for one in each),
            method=joined_names(name for one in each for name in one.method.split("+")),
            route=joined_names(name for one in each for name in one.route.split("+")),
        )

"""Turns a finished call into an `Estimate`, or a warning."""

import math
import sys
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ._call import Call
from .errors import ConvergenceWarning, for_item
from .moments.result import Estimate
from .routes.options import LEAST_NATS


def to_estimate(ends: Tensor, calls: Sequence[Call], weights: Sequence[float]) -> Estimate:
    """`ends` holds value, lower and upper in its last dimension. Each call's log det entered it with its weight."""
    for call in calls:
        _warn_if_rough(call)
    solutions = [solution for call in calls if call.outcome for solution in call.outcome.solutions]
    value, (lower, upper) = ends[..., 0], ends.detach()[..., 1:].unbind(-1)
    options = calls[0].options
    converged = torch.maximum(value.detach() - lower, upper - value.detach()) <= options.tol * calls[0].source.n
    variance: Tensor | None = None
    failures: dict[tuple[int, ...], str] = {}
    for call, weight in zip(calls, weights, strict=True):
        assert call.outcome
        failures |= call.outcome.failures
        errors = [solution.standard_error for solution in call.outcome.solutions]
        if any(error is not None for error in errors):
            part = lower.new_tensor([(weight * (error or 0.0)) ** 2 for error in errors]).view(call.outcome.batch)
            variance = part if variance is None else variance + part
    return Estimate(
        value,
        lower,
        upper,
        converged,
        method="+".join(sorted({solution.method for solution in solutions} - {""})) or options.method,
        rank=max((solution.rank for solution in solutions), default=0),
        squarings=max((solution.squarings for solution in solutions), default=0),
        half_products=max((solution.half_products for solution in solutions), default=0),
        jitter=options.jitter,
        standard_error=None if variance is None else variance.sqrt().expand(value.shape),
        risk=min(math.fsum(solution.risk for solution in solutions), sum(call.options.risk for call in calls)),
        neighbours=max((solution.neighbours for solution in solutions), default=0),
        failures=failures if options.errors == "mark" else None,
    )


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Blames the first caller outside this package and torch."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("torch", __package__):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def _warn_if_rough(call: Call) -> None:
    """Warns where the value converged and the gradient may not have, since nothing else would show it."""
    assert call.outcome
    for index, solution in call.outcome.items() if call.options.gradient else ():
        if solution.gradient_advice and solution.meets(call.options.tol * call.outcome.n):
            nats = max(call.options.total_nats, LEAST_NATS)
            warn(
                f"A fit may lose more than {nats:.2g} nats to the gradient{for_item(index)}. {solution.gradient_advice}"
            )
            return


def warn_if_short(call: Call) -> bool:
    """Warns of the first item whose log det, or whose solve, did not reach `tol`. Says whether it warned."""
    outcome, tol = call.outcome, call.options.tol
    assert outcome
    _warn_if_rough(call)
    allowed, message = tol * outcome.n, None
    ends = outcome.ends
    # A marked item's value is NaN, so it is not among these.
    reaches = np.maximum(ends[..., 0] - ends[..., 1], ends[..., 2] - ends[..., 0])
    for index in map(tuple, np.argwhere(reaches > allowed)[:1].tolist() if np.count_nonzero(reaches > allowed) else ()):
        reach, advice = reaches[index] / outcome.n, dict(outcome.items()).get(index, outcome.solutions[0]).advice
        proven = f"only {reach:.2g} nats per row is proven" if math.isfinite(reach) else "the interval is unbounded"
        message = f"tol={tol:g} was not certified{for_item(index)}: {proven}. {advice}"
    if not message and (found := outcome.quadratic) and (found.upper - found.lower > allowed).any():
        message = (
            f"tol={tol:g} was not certified: rounding leaves the solve for y^T A^-1 y uncertain by "
            f"{(found.upper - found.lower).max().item() / outcome.n:.2g} per row. Raise tol, add noise, or rescale y."
        )
    if message:
        warn(message)
    return bool(message)

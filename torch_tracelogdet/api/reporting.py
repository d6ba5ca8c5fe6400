"""Turns a finished call into an `Estimate`, or a warning."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..autograd.request import Request
from ..common.estimate import Estimate
from ..common.goal import LEAST_NATS
from ..common.options import Options
from ..errors import for_item, warn
from ..planning.certificates import BatchCertificates


def joined_names(names: Iterable[str]) -> str:
    return "+".join(sorted(set(names) - {""}))


def to_estimate(ends: Tensor, requests: Sequence[Request], weights: Sequence[float]) -> Estimate:
    """Builds the `Estimate` of some calls.

    `ends` holds value, lower and upper in its last dimension. Each call's log det entered it with its weight.
    """
    for request in requests:
        warn_if_rough(request)
    each = [certificate for request in requests if request.certificates for certificate in request.certificates.each]
    value = ends[..., 0]
    lower, upper = ends.detach()[..., 1:].unbind(-1)
    goal = requests[0].goal
    converged = torch.maximum(value.detach() - lower, upper - value.detach()) <= goal.tol * requests[0].source.n
    variance: Tensor | None = None
    failures: dict[tuple[int, ...], str] = {}
    for request, weight in zip(requests, weights, strict=True):
        assert request.certificates
        failures |= request.certificates.failures
        errors = [certificate.standard_error for certificate in request.certificates.each]
        if any(error is not None for error in errors):
            part = lower.new_tensor([(weight * (error or 0.0)) ** 2 for error in errors]).view(
                request.certificates.batch
            )
            variance = part if variance is None else variance + part
    return Estimate(
        value,
        lower,
        upper,
        converged,
        method=joined_names(certificate.method for certificate in each) or goal.options.method,
        route=joined_names(certificate.route for certificate in each),
        rank=max((certificate.rank for certificate in each), default=0),
        squarings=max((certificate.squarings for certificate in each), default=0),
        half_products=max((certificate.half_products for certificate in each), default=0),
        jitter=goal.options.jitter,
        standard_error=None if variance is None else variance.sqrt().expand(value.shape),
        risk=min(
            math.fsum(certificate.risk for certificate in each), sum(request.goal.options.risk for request in requests)
        ),
        neighbours=max((certificate.neighbours for certificate in each), default=0),
        failures=failures if goal.options.errors == "mark" else None,
    )


def factorised(value: Tensor, lower: Tensor, upper: Tensor, options: Options) -> Estimate:
    """Builds the `Estimate` of a call that `autograd.small` served."""
    converged = torch.ones_like(lower, dtype=torch.bool)
    failures: dict[tuple[int, ...], str] | None = {} if options.errors == "mark" else None
    return Estimate(
        value, lower, upper, converged, "cholesky", jitter=options.jitter, failures=failures, route="cholesky"
    )


def warn_if_rough(request: Request) -> None:
    """Warns where the value converged and the gradient may not have, since nothing else would show it."""
    assert request.certificates
    if not request.goal.gradient:
        return
    for index, certificate in request.certificates.items():
        if certificate.gradient_advice and certificate.meets(request.goal.tol * request.certificates.n):
            nats = max(request.goal.total_nats, LEAST_NATS)
            warn(
                f"A fit may lose more than {nats:.2g} nats to the gradient{for_item(index)}. "
                f"{certificate.gradient_advice}"
            )
            return


def _why_the_logdet_is_short(certificates: BatchCertificates, tol: float) -> str | None:
    ends = certificates.ends
    reaches = np.maximum(ends[..., 0] - ends[..., 1], ends[..., 2] - ends[..., 0])
    is_short = reaches > tol * certificates.n  # A marked item's value is NaN, so it is not among these.
    if not np.count_nonzero(is_short):
        return None
    index = tuple(np.argwhere(is_short)[0].tolist())
    reach = reaches[index] / certificates.n
    advice = dict(certificates.items()).get(index, certificates.each[0]).advice
    proven = f"only {reach:.2g} nats per row is proven" if math.isfinite(reach) else "the interval is unbounded"
    return f"tol={tol:g} was not certified{for_item(index)}: {proven}. {advice}"


def _why_the_solve_is_short(certificates: BatchCertificates, tol: float) -> str | None:
    forms = certificates.quadratic
    if not forms or not (forms.upper - forms.lower > tol * certificates.n).any():
        return None
    width = (forms.upper - forms.lower).max().item() / certificates.n
    message = (
        f"tol={tol:g} was not certified: rounding leaves the solve for y^T A^-1 y uncertain by {width:.2g} per row. "
        "Raise tol, add noise, or rescale y."
    )
    if any(one.floor_of_symmetric is not None for one in certificates.each):
        message += " If the matrix is not quite symmetric, pass (A + A.mT) / 2."
    return message


def warn_if_short(request: Request) -> bool:
    """Warns of the first item whose log det, or whose solve, did not reach `tol`. Says whether it warned."""
    certificates = request.certificates
    tol = request.goal.tol
    assert certificates
    warn_if_rough(request)
    message = _why_the_logdet_is_short(certificates, tol) or _why_the_solve_is_short(certificates, tol)
    if message:
        warn(message)
    return bool(message)


def summed(each: Sequence[Estimate]) -> Estimate:
    """Adds up all the items of some estimates."""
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

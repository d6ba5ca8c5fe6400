"""A `Gram` matrix's log det, quadratic forms and solves, from the float64 matrix of its smaller side."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.goal import Goal
from ..errors import NotPositiveDefiniteError, NumericalError, require_finite_targets
from ..linalg import gram_bounds as bounds
from ..linalg.inverse import Quadratic
from ..matrices.gram import gram_matrix, smaller_side
from ..matrices.inputs import Source, as_source
from ..ops.internals import transforms_active
from ..ops.rounding import F64, gamma, update_error
from .gram_product import InFloat64, suits_our_product
from .request import Request

_ADVICE = "Rounding is the limit for so little noise beside Z. Add noise, or raise tol."
# The distortions that are tried in float64, where the noise alone does not show the first.
_DISTORTIONS = (1e-7, 1e-5, 1e-3, 0.1)


class Side(NamedTuple):
    """The smaller side's matrix S, with its `distortion` b from linalg/gram_bounds.py. The noise has the jitter."""

    Z: Tensor
    noise: Tensor
    S: Tensor
    distortion: Tensor

    @property
    def is_whole(self) -> bool:
        return self.S.shape[-1] == self.Z.shape[-2]


def _checked(source: Source, goal: Goal) -> tuple[Tensor, Tensor]:
    Z = source.tensors[0]
    noise = source.tensors[1] + goal.options.jitter
    is_sound = noise.isfinite() & (noise > 0 if Z.shape[-1] < Z.shape[-2] else noise >= 0)
    if goal.options.errors == "mark":  # A bad item must pass on no NaN to what it shares with the others.
        is_sound = is_sound & Z.isfinite().all(-1).all(-1)
        return torch.where(is_sound[..., None, None], Z, 0), torch.where(is_sound, noise, math.nan)
    if not transforms_active() and not is_sound.all():
        found = noise[~is_sound].flatten()[0].item()
        raise (NotPositiveDefiniteError if found <= 0 else NumericalError)(
            f"The Gram matrix's noise is {found:g}, and must be positive and finite. Constrain it, as exp(raw) does."
        )
    return Z, torch.where(is_sound, noise, math.nan)


def side_of(source: Source, goal: Goal) -> Side:
    Z, noise = _checked(source, goal)
    F = smaller_side(Z)
    m, terms = F.shape[-2:]
    goal.options.require(24 * noise.numel() * m * m, Z.device, f"A Gram matrix whose smaller side is {m}")
    is_large = suits_our_product(m, terms)
    S = InFloat64.apply(F, noise) if is_large else gram_matrix(F, noise)
    share = max(gamma(terms + 4), update_error(terms, F64, Z.device))
    trace = S.detach().diagonal(0, -2, -1).sum(-1)
    error = bounds.error_norm(trace, noise.detach(), m, share)
    distortion = bounds.distortion_by_noise(error, noise.detach())
    if transforms_active() or not S.numel():
        return Side(Z, noise, S, distortion)
    for tried in _DISTORTIONS:
        if (distortion > tried).any():
            shown = bounds.is_distorted_under(S.detach(), trace, error, tried)
            distortion = torch.where(shown, distortion.clamp_max(tried), distortion)
    return Side(Z, noise, S, distortion)


def regression(side: Side, y: Tensor, is_bad: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the ends of each y^T A^-1 y, then A^-1 y, and a bound on its error. The first two have a graph."""
    if not transforms_active():
        require_finite_targets(y)
    Z = side.Z.double()
    noise = torch.where(is_bad, 1.0, side.noise)
    S = torch.where(is_bad[..., None, None], torch.eye(Z.shape[-1], dtype=F64, device=Z.device), side.S)
    w = torch.cholesky_solve(Z.mT @ y, torch.linalg.cholesky_ex(S)[0])
    r = y - Z @ w
    value = r.square().sum(-2) / noise[..., None] + w.square().sum(-2)
    rounding, excess, error = bounds.regression_errors(*(x.detach() for x in (Z, noise, y, w, r)))
    ends = torch.stack([value, (value - rounding - excess).clamp_min(0), value + rounding], -1)
    ends, x = (torch.where(is_bad[..., None, None], math.nan, part) for part in (ends, r / noise[..., None, None]))
    return ends, x, torch.where(is_bad[..., None], math.inf, error)


def _widened(ends: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """Widens intervals by so much below and above. A marked item's ends stay infinite."""
    known = ends.detach()
    lower = (known[..., 1] - below).nan_to_num(-math.inf, math.inf, -math.inf)
    upper = (known[..., 2] + above).nan_to_num(math.inf, math.inf, -math.inf)
    return torch.stack([ends[..., 0], lower, upper], -1)


def inner_problem(side: Side, goal: Goal) -> tuple[Source, Tensor | None, Goal]:
    """Returns S, its floor and its goal.

    Only a caller who rules a factorisation out gets a floor, and so the other routes, whose gradient by Z is rougher.
    """
    floor = side.noise.detach()[..., None].expand(side.S.shape[:-1]).nan_to_num() / 2
    sure = floor * (side.distortion[..., None] < 0.01) if goal.options.family == "traces" else None
    tol = 0.45 * goal.tol
    return as_source(side.S), sure, replace(goal.with_options(tol=tol, jitter=0.0), tol=tol)


def terms_from_side(
    request: Request, side: Side, targets: Tensor | None, inner: Request, logdet: Tensor, forms: Tensor
) -> tuple[Request, Tensor, Tensor]:
    """Turns the log det and the forms of the smaller side, from the call `inner`, into the Gram matrix's own."""
    source = request.source
    goal = request.goal
    m = side.S.shape[-1]
    b = side.distortion
    error = torch.where(b < 1, bounds.logdet_error(b, m), math.inf)
    if side.is_whole:
        moved = forms.detach()[..., 2] * (b / (1 - b).clamp_min(0))[..., None]
        forms = _widened(forms, moved, moved)
    else:
        rest = (source.n - m) * side.noise.log()
        logdet = logdet + rest[..., None]
        error = error + gamma(4) * (logdet.detach()[..., 0].abs() + rest.detach().abs())
        forms = forms if targets is None else regression(side, targets, logdet[..., 0].isnan())[0]
    if goal.options.jitter:  # The sum of the noise and the jitter was rounded.
        error = error + gamma(2) * source.n
        moved = gamma(2) * forms.detach()[..., 2]
        forms = _widened(forms, moved, moved)
    logdet = _widened(logdet, error, error)
    assert inner.certificates
    report = replace(inner.certificates, n=source.n)
    report.each = [replace(one, advice=_ADVICE) for one in report.each]
    if not transforms_active():
        report.ends = logdet.detach().cpu().numpy()
        if targets is not None:
            value, lower, upper = forms.detach().unbind(-1)
            report.quadratic = Quadratic(value, lower, upper, value, targets[..., :0])
    return Request(source, replace(goal, gradient=inner.goal.gradient), report), logdet, forms

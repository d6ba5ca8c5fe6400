"""The KL divergence between Gaussians: from factors where those can be had, and otherwise by solves."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.goal import Goal
from ..linalg.inverse import WrittenInverse
from ..matrices.inputs import Floor, MatrixLike, Source, as_floor, as_source
from ..ops.arguments import ArrayLike
from ..ops.backends import warn_if_float64_is_emulated
from ..ops.devices import without_autocast
from ..ops.factorisation import Stage
from ..ops.internals import forward_mode_active, transforms_active
from ..ops.margins import TWO_TERMS
from ..ops.rounding import cholesky_error, gamma
from ..planning.batches import factorise_together
from ..planning.certificates import BatchCertificates
from ..routes.cholesky.bounds import backward_error, inverse_residual
from ..routes.cholesky.float64 import Factorisation
from .attach import attach
from .dense_derivatives import inverse_of, symmetric
from .forms import as_vectors, combine
from .request import Request, jittered_floor
from .terms import logdet_and_forms, logdet_and_forms_of_vectors


def _widened(A: Tensor, jitter: float) -> Tensor:
    return A.double() + jitter * torch.eye(A.shape[-1], dtype=torch.float64, device=A.device) if jitter else A.double()


def _factors(source: Source, A: Tensor, floor: Floor, goal: Goal, invert: bool) -> BatchCertificates | None:
    if not (known := source.recall("factors")):
        stage = Stage.INVERSE if invert or source.memory is not None else None
        floor = jittered_floor(as_floor(floor, source), goal.options.jitter)
        known = factorise_together(A, floor, source.roundoff, goal, stage)
        source.remember("factors", known)
    return known


def _trace_error(factors: Factorisation, trace: Tensor, diagonal: Tensor) -> Tensor:
    """Bounds the error of tr(P^-1 S), for a semidefinite S with this diagonal, taken with the computed inverse.

    In the factor's scaling that inverse is X X^T, where X = L^-T comes from one triangular solve, and X^T P X is within
    `share` of I. P is its lower triangle, mirrored, and a part of up to sqrt(2) times the distortion, which S's own
    asymmetry may double. Forming X X^T, and the sum with S, are off by gamma |X|^2 tr S.
    """
    diagnostics = factors.diagnostics
    n = factors.system.n
    unit = cholesky_error(n, trace.device)
    residual = inverse_residual(diagnostics, n, unit)
    share = (
        backward_error(diagnostics, unit) * diagnostics.inverse_norm
        + residual * (2 + residual)
        + 3 * factors.distortion
    )
    numbers = np.stack([np.where(share < 0.01, share, np.inf), gamma(3 * n + 16) * diagnostics.inverse_norm])
    relative, absolute = torch.from_numpy(numbers).to(trace.device).view(2, *factors.inverse.shape[:-2])
    return TWO_TERMS * (relative * trace.abs() + absolute * (diagonal * factors.system.weights.square()).sum(-1))


def _pull_back(goal: Goal, of_ends: Tensor, wanted: Sequence[bool], *tensors: Tensor) -> Sequence[Tensor | None]:
    """Returns the divergence's gradients by Q, P and the shift."""
    Q, P, shift, whole_Q, inverse_Q, inverse_P = tensors
    if torch.is_grad_enabled():
        whole_Q = _widened(symmetric(Q), goal.options.jitter)
        inverse_Q = inverse_of(Q, goal.options)
        inverse_P = inverse_of(P, goal.options)
    half = of_ends.sum(-1)[..., None, None] / 2
    x = inverse_P @ shift[..., None]
    by_Q = ((inverse_P - inverse_Q) * half).sum_to_size(Q.shape).to(Q.dtype) if wanted[0] else None
    by_P = None
    if wanted[1]:
        rest = torch.addcmul(inverse_P @ whole_Q @ inverse_P - inverse_P, x, x.mT)
        rest = (rest * (half / -2)).sum_to_size(P.shape).to(P.dtype)
        by_P = rest + rest.mT
    return by_Q, by_P, (2 * half * x)[..., 0].sum_to_size(shift.shape)


def _from_factors(
    q: Source, p: Source, shift: Tensor, floors: tuple[Any, Any], goal: Goal
) -> tuple[list[Request], Tensor] | None:
    """Returns the divergence from two factors; or None where that does not apply, or cannot certify `tol`."""
    if (
        not (p.is_dense and q.is_dense)
        or goal.options.family == "traces"
        or transforms_active()
        or forward_mode_active()
    ):
        return None
    (Q,) = q.tensors
    (P,) = p.tensors
    n = q.n
    count = math.prod(np.broadcast_shapes(shift.shape[:-1], q.batch, p.batch))
    if not count * n or 80 * count * n * n > goal.options.budget(p.device) or q.device != p.device:
        return None
    warn_if_float64_is_emulated(p.device)
    gradient = torch.is_grad_enabled() and Q.requires_grad
    with torch.no_grad(), without_autocast(p.device):
        whole_Q = _widened(Q.detach(), goal.options.jitter)
        of_q = _factors(q, whole_Q, floors[0], goal, gradient)
        of_p = of_q and _factors(p, _widened(P.detach(), goal.options.jitter), floors[1], goal, True)
        if not (of_q and of_p):
            return None
        assert isinstance(of_q.shared, WrittenInverse) and isinstance(of_p.shared, Factorisation)
        inverse = of_p.shared.inverse
        trace = ((inverse * whole_Q).sum(-1) + shift * (inverse @ shift[..., None])[..., 0]).sum(-1)
        error = _trace_error(of_p.shared, trace, whole_Q.diagonal(0, -2, -1) + shift.square())
        if not (error <= goal.tol * n / 10).all():
            return None
        logdets = [torch.from_numpy(one.ends).to(p.device) for one in (of_p, of_q)]
        ends = combine(
            -n / 2, (0.5, logdets[0]), (-0.5, logdets[1]), (0.5, torch.stack([trace, trace - error, trace + error], -1))
        )
    ends = attach(ends, partial(_pull_back, goal), (Q, P, shift), (whole_Q, of_q.shared.inverse, inverse))
    return [Request(p, goal, of_p), Request(q, goal, of_q)], ends


def _stacked(parts: Sequence[Tensor], p: Source) -> Tensor:
    """Stacks sets of vectors of shape (..., count, n), along one first dimension."""
    batch = np.broadcast_shapes(*(part.shape[:-2] for part in parts), p.batch)
    return torch.cat([part.expand(*batch, *part.shape[-2:]) for part in parts], -2).movedim(-2, 0)


def _trace_with_gram(
    q: Source, is_bad: Tensor, p: Source, floor: Floor, shift: Tensor, goal: Goal
) -> tuple[Request, Tensor, Tensor]:
    """Returns p's log det, and tr(P^-1 (Q + shift shift^T)) as a sum of quadratic forms."""
    Z = torch.where(is_bad[..., None, None], 0.0, q.tensors[0].double())
    noise = q.tensors[1] + goal.options.jitter
    goal.options.require(64 * q.n**2, q.device, f"The trace in a KL divergence of size {q.n}")
    vectors = _stacked([shift[..., None, :], Z.mT, torch.eye(q.n, dtype=Z.dtype, device=Z.device)], p)
    request, logdet, forms = logdet_and_forms_of_vectors(p, floor, vectors, goal)
    count = 1 + Z.shape[-1]
    trace = forms[:count].sum(0) + torch.where(is_bad, 1.0, noise)[..., None] * forms[count:].sum(0)
    return request, logdet, trace + trace.detach()[..., :1] * gamma(len(forms) + 4) * trace.new_tensor([0, -1, 1])


def divergence(
    mean_q: ArrayLike,
    covariance_q: MatrixLike,
    mean_p: ArrayLike,
    covariance_p: MatrixLike,
    floors: tuple[Any, Any],
    goal: Goal,
) -> tuple[list[Request], Tensor]:
    q = as_source(covariance_q)
    p = as_source(covariance_p)
    if not (q.is_dense or q.is_gram) or q.n != p.n:
        raise ValueError(
            f"covariance_q must be a dense tensor or a Gram, of size {p.n}. Only covariance_p can be of another kind."
        )
    shift = as_vectors(mean_q, "mean_q", p) - as_vectors(mean_p, "mean_p", p)
    if direct := _from_factors(q, p, shift, floors, goal):
        return direct
    goal = goal.with_options(risk=goal.options.risk / 2)
    of_q, logdet_q, _ = logdet_and_forms(q, floors[0], None, goal)
    if q.is_gram:
        of_p, logdet_p, trace = _trace_with_gram(q, logdet_q[..., 0].isnan(), p, floors[1], shift, goal)
        return [of_p, of_q], combine(-q.n / 2, (0.5, logdet_p), (-0.5, logdet_q), (0.5, trace))
    Q = q.tensors[0].double()
    if of_q.goal.options.errors == "mark":
        Q = torch.where(logdet_q[..., :1, None].isnan(), 1.0, Q)
    Q = Q + of_q.goal.options.jitter * torch.eye(q.n, dtype=Q.dtype, device=Q.device)
    # tr(P^-1 Q) is the sum of q_i^T P^-1 e_i, and each of those is a difference of two quadratic forms. The scales
    # balance the two vectors, and are powers of two so that they round nothing.
    scales = torch.exp2((Q.detach().diagonal(0, -2, -1).log2() / 2).round())
    rows = Q / scales[..., None]
    units = torch.diag_embed(scales)
    vectors = _stacked([shift[..., None, :], rows + units, rows - units], p)
    of_p, logdet_p, forms = logdet_and_forms_of_vectors(p, floors[1], vectors, goal)
    plus = forms[1 : q.n + 1].sum(0)
    minus = forms[q.n + 1 :].sum(0)
    summing = (plus + minus).detach()[..., :1] * q.n * 2.0**-53 * plus.new_tensor([0, -1, 1])
    terms = ((0.5, logdet_p), (-0.5, logdet_q), (0.5, forms[0]), (0.125, plus + summing), (-0.125, minus))
    return [of_p, of_q], combine(-q.n / 2, *terms)

"""A Gram matrix by our one-triangle product, and its log det in mixed precision. F is the smaller side."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..common.goal import Goal
from ..linalg import gram_bounds as bounds
from ..linalg.inverse import WrittenInverse
from ..matrices.gram import gram_matrix, smaller_side
from ..matrices.inputs import Source
from ..ops.internals import Context, forward_mode_active, transforms_active
from ..ops.products import allocate, mirror, update
from ..ops.rounding import F64, U32, gamma, unit_roundoff, update_error
from ..ops.stationary import gradients_with_graph
from ..planning.batches import factorise_together
from ..planning.certificates import BatchCertificates
from .attach import attach
from .request import Request

_LARGE_GRAM = 2**21  # multiply-adds in one Gram product. Under this, torch takes the batch at once. Not tuned.
# In units of tol: the worst-case distortion that float32 may leave. The gradient is then within a tenth of tol.
_GRAM_DISTORTION = 25  # guard


def suits_our_product(side: int, terms: int) -> bool:
    return side * side * terms >= _LARGE_GRAM and not (transforms_active() or forward_mode_active())


def _at_least_float32(F: Tensor) -> Tensor:
    return F if F.element_size() >= 4 else F.float()


def product(F: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns F F^T in this dtype, which is float64 unless F `suits_our_product`."""
    if not suits_our_product(*F.shape[-2:]):
        wide = F.to(dtype)
        return wide @ wide.mT
    S = allocate(*F.shape[:-1], F.shape[-2], dtype=dtype, device=F.device).zero_()
    wide = _at_least_float32(F)
    for index in np.ndindex(*F.shape[:-2]):
        rows = wide[index]
        mirror(update(S[index], rows, rows, lower=True))
    return S


def _with_noise(F: Tensor, noise: Tensor, dtype: torch.dtype) -> Tensor:
    S = product(F, dtype)
    S.diagonal(0, -2, -1).add_(noise[..., None])
    return S


def _times(G: Tensor, F: Tensor) -> Tensor:
    """Returns G F for a symmetric G. It is laid out as F is, so that autograd need not copy it."""
    is_turned = F.stride(-1) != 1
    if not suits_our_product(*F.shape[-2:]):
        return (F.mT.to(G.dtype) @ G).mT if is_turned else G @ F.to(G.dtype)
    wide = _at_least_float32(F)
    out = allocate(*(F.mT if is_turned else F).shape, dtype=G.dtype, device=F.device).zero_()
    for index in np.ndindex(*G.shape[:-2]):
        left, right = (wide[index].T, G[index]) if is_turned else (G[index], wide[index].T)
        update(out[index], left, right)
    return (out.mT if is_turned else out).to(F.dtype)


class InFloat64(torch.autograd.Function):
    """`gram_matrix`, at half the cost in each direction."""

    @staticmethod
    def forward(ctx: Context, F: Tensor, noise: Tensor) -> Tensor:
        ctx.save_for_backward(F, noise)
        return _with_noise(F, noise, F64)

    @staticmethod
    def backward(ctx: Context, G: Tensor) -> tuple[Tensor | None, ...]:
        F, noise = ctx.saved_tensors
        wanted = ctx.needs_input_grad
        if torch.is_grad_enabled():
            return tuple(gradients_with_graph(gram_matrix, (F, noise), wanted, G))
        return _times(G + G.mT, F) if wanted[0] else None, G.diagonal(0, -2, -1).sum(-1) if wanted[1] else None


def gradients(
    weights: Tensor, wanted: Sequence[bool], Z: Tensor, noise: Tensor, inverse: Tensor
) -> list[Tensor | None]:
    """Returns a log det's gradients by the features and the noise, from the inverse on the smaller side."""
    F = smaller_side(Z)
    of_Z = of_noise = None
    if wanted[0]:
        of_F = _times(inverse * (2 * weights).to(inverse.dtype)[..., None, None], F)
        of_Z = of_F if F is Z else of_F.mT
    if wanted[1]:
        trace = inverse.diagonal(0, -2, -1).sum(-1, dtype=F64) + (Z.shape[-2] - F.shape[-2]) / noise.double()
        of_noise = (weights * trace).to(noise.device)
    return [of_Z, of_noise]


def logdet_by_torch(Z: Tensor, noise: Tensor) -> Tensor:
    S = gram_matrix(smaller_side(Z), noise.to(Z.device, F64))
    return torch.logdet(S) + (Z.shape[-2] - S.shape[-1]) * noise.double().log()


def _pull_back(of_ends: Tensor, wanted: Sequence[bool], *tensors: Tensor) -> Sequence[Tensor | None]:
    if torch.is_grad_enabled():
        return gradients_with_graph(logdet_by_torch, tensors[:2], wanted, of_ends.sum(-1))
    return gradients(of_ends.sum(-1), wanted, *tensors)


def _is_small_and_flat(S: Tensor, trace: np.ndarray) -> bool:
    """Says whether S is small, and the standard deviation of its eigenvalues is under their mean."""
    m = S.shape[-1]
    return m <= bounds.MOST_ROWS and bool((torch.linalg.matrix_norm(S).cpu().numpy() < (2 / m) ** 0.5 * trace).all())


def _factorised(
    S: Tensor, trace: np.ndarray, error: np.ndarray, to_show: float | None, goal: Goal
) -> tuple[BatchCertificates, Tensor] | None:
    """Returns the report and the inverse, if the distortion can be shown to be at most `to_show`.

    That takes a second factorisation, unless the spectrum is flat enough for the gradient's inverse to show it.
    """
    by_inverse = to_show is not None and goal.gradient and S.dtype != F64 and _is_small_and_flat(S, trace)

    def is_shown() -> bool:
        return to_show is None or bool(bounds.is_distorted_under(S, trace, error, to_show).all())

    if not (by_inverse or is_shown()):
        return None
    if not (found := factorise_together(S, None, unit_roundoff(S.dtype), goal)):
        return None
    assert isinstance(found.shared, WrittenInverse)
    inverse = found.shared.inverse
    if by_inverse and not ((to_show and bounds.inverse_shows_as_much(S, inverse, trace, error, to_show)) or is_shown()):
        return None
    return found, inverse


def _attempt(
    F: Tensor, noise: Tensor, dtype: torch.dtype, goal: Goal, n: int
) -> tuple[BatchCertificates, Tensor] | None:
    """Tries the product in this dtype. Returns the report, and the inverse in the dtype that the gradient needs."""
    m, terms = F.shape[-2:]
    allowed = goal.tol * n
    if 7 * dtype.itemsize * noise.numel() * m * m > goal.options.budget(F.device):
        return None
    S = _with_noise(F, noise, dtype)
    trace, level = torch.stack([S.diagonal(0, -2, -1).sum(-1, dtype=F64), noise]).cpu().numpy()
    error = bounds.error_norm(trace, level, m, update_error(terms, dtype, F.device))
    # In this range, nothing that matters underflows or overflows in float32.
    in_float32 = error * (U32 / unit_roundoff(dtype))
    if not np.all((level > 1e-25) & (in_float32 > 1e-25) & (in_float32 < 1e25)):
        return None
    most = 1e-5 if dtype == F64 else min(_GRAM_DISTORTION * goal.tol, 0.5)
    most = min(most, bounds.allowed_distortion(allowed / 2, m))
    distortion = error / np.maximum(level - error, 1e-100)
    if not (factored := _factorised(S, trace, error, most if np.any(distortion > most) else None, goal)):
        return None
    found, inverse = factored
    rest = (n - m) * np.log(level)
    reach = bounds.logdet_error(np.minimum(distortion, most), m) + gamma(4) * (abs(rest) + abs(found.ends[..., 0]))
    report = replace(found, n=n)
    report.ends = found.ends + rest[..., None] + reach[..., None] * np.array([0, -1, 1])
    if dtype == F64 and goal.gradient:
        share = update_error(m, torch.float32, F.device) + 3 * U32
        if (share * bounds.gradient_condition(S, inverse, noise) <= goal.tol).all():
            return report, inverse.float()
    return report, inverse


def narrow_logdet(source: Source, goal: Goal) -> tuple[Request, Tensor] | None:
    """Returns the call, and the ends of its interval, with each product in float32 where that is sure to meet `tol`.

    None unless every item is sound, and Z is no wider than float32.
    """
    Z, noise = source.tensors
    F = smaller_side(Z)
    may_narrow = Z.dtype != F64 and goal.options.precision != "float64" and goal.options.method == "auto"
    if not (may_narrow and suits_our_product(*F.shape[-2:]) and noise.numel()):
        return None
    noise = noise + goal.options.jitter if goal.options.jitter else noise
    asked = replace(
        goal, gradient=torch.is_grad_enabled() and (Z.requires_grad or noise.requires_grad), columns=0, copies=1
    )
    with torch.no_grad():
        found = _attempt(F, noise, torch.float32, asked, source.n) or _attempt(F, noise, F64, asked, source.n)
    if not found:
        return None
    report, inverse = found
    if goal.options.jitter:  # The sum of the noise and the jitter was rounded.
        report.ends = report.ends + gamma(2) * (source.n + abs(report.ends)) * np.array([0, -1, 1])
    ends = torch.tensor(report.ends, device=F.device)
    return Request(source, goal, report), attach(ends, _pull_back, (Z, noise), (inverse,))

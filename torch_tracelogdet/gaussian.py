"""The Gaussian log-likelihood and KL divergence, each with an interval."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._autograd import Call, evaluate
from ._eager import eager
from ._report import to_estimate, warn, warn_if_rounded, warn_if_short
from .matrices.inputs import Source, as_floor, as_real_tensor, as_source
from .moments.result import Estimate
from .ops.internals import transforms_active
from .routes.options import Options

__all__ = ["estimate_kl", "estimate_log_prob", "gaussian_kl", "gaussian_log_prob"]


def _combine(constant: float, *terms: tuple[float, Tensor]) -> Tensor:
    """constant + the sum of weight * term. Each term, like the result, ends in (value, lower, upper)."""
    parts = [weight * (ends if weight > 0 else ends[..., [0, 2, 1]]) for weight, ends in terms]
    rounding = 2.0**-49 * (abs(constant) + sum(part.detach()[..., :1].abs() for part in parts).nan_to_num())  # type: ignore[union-attr]
    return constant + sum(parts) + rounding * parts[0].new_tensor([0, -1, 1])


def _as_vectors(values: Any, name: str, source: Source) -> Tensor:
    """Float64, of a shape (..., n) that broadcasts against the batch."""
    y, n = as_real_tensor(values, name), source.n
    if y.dim() == 0 or y.shape[-1] != n:
        hint = f" For several outputs, pass {name}.mT." if y.dim() > 1 and y.shape[-2] == n else ""
        raise ValueError(f"{name} has shape {tuple(y.shape)}, and the covariance has {n} rows. Pass (..., {n}).{hint}")
    try:
        np.broadcast_shapes(y.shape[:-1], source.batch)
    except ValueError:
        raise ValueError(
            f"{name} has the batch shape {tuple(y.shape[:-1])}, and the covariance {tuple(source.batch)}. "
            "Pass shapes that broadcast."
        ) from None
    if isinstance(values, Tensor) and y.device != source.device:
        raise ValueError(f"{name} is on {y.device}, and the covariance on {source.device}. Move them to one device.")
    return y.to(source.device, torch.float64)


def _with_forms(source: Source, floor: Any, y: Tensor, options: Options) -> tuple[Call, Tensor, Tensor]:
    """log det and y^T A^-1 y. Vectors that meet the same matrix become the columns of one solve."""
    shape = np.broadcast_shapes(y.shape[:-1], source.batch)
    padded = (1,) * (len(shape) - len(source.batch)) + tuple(source.batch)
    shared = [dim for dim, size in enumerate(shape) if padded[dim] != size]
    sizes = [shape[dim] for dim in shared]
    last = list(range(len(shape) - len(shared), len(shape)))
    columns = y.expand(*shape, source.n).movedim(shared, last).reshape(*source.batch, math.prod(sizes), source.n).mT
    call, logdet, forms = evaluate(source, as_floor(floor, source), columns, options)
    kept = [size for dim, size in enumerate(shape) if dim not in shared]
    return call, logdet, forms.reshape(*kept, *sizes, 3).movedim(last, shared)


def _log_prob(y: Any, covariance: Any, floor: Any, options: Options) -> tuple[Call, Tensor]:
    source = as_source(covariance)
    call, logdet, form = _with_forms(source, floor, _as_vectors(y, "y", source), options)
    warn_if_rounded(call)
    return call, _combine(-source.n * math.log(2 * math.pi) / 2, (-0.5, logdet), (-0.5, form))


@eager
def estimate_log_prob(
    y: Any,
    covariance: Any,
    *,
    floor: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Estimate:
    """log N(y | 0, covariance), with an interval for the whole of it.

    Args:
        y: Of shape (..., n), broadcast against the covariance's batch. Outputs that share a covariance, as in shape
            (outputs, n), share all the work on it.
        covariance: Anything that `estimate` takes, noise included.
        floor: As for `estimate`. Where the noise differs by row, pass it whole.

    The other keywords are those of `estimate`.
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    call, ends = _log_prob(y, covariance, floor, options)
    return to_estimate(ends, [call], [0.5])


@eager
def gaussian_log_prob(
    y: Any,
    covariance: Any,
    *,
    floor: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Tensor:
    """The value of `estimate_log_prob`, in the covariance's dtype. It warns where `tol` was not certified."""
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    call, ends = _log_prob(y, covariance, floor, options)
    warn_if_short(call)
    return ends[..., 0].to(call.source.dtype)


def _kl(
    mean_q: Any, covariance_q: Any, mean_p: Any, covariance_p: Any, floors: tuple[Any, Any], options: Options
) -> tuple[list[Call], Tensor]:
    q, p = as_source(covariance_q), as_source(covariance_p)
    if q.build or q.n != p.n:
        raise ValueError(
            f"covariance_q must be a dense tensor of covariance_p's size, {p.n}. Only the latter can be lazy."
        )
    options = replace(options, risk=options.risk / 2)
    call_q, logdet_q, _ = evaluate(q, as_floor(floors[0], q), None, options)
    shift = _as_vectors(mean_q, "mean_q", p) - _as_vectors(mean_p, "mean_p", p)
    Q = q.tensors[0].double()
    if call_q.options.errors == "mark":
        Q = torch.where(logdet_q[..., :1, None].isnan(), 1.0, Q)
    Q = Q + call_q.options.jitter * torch.eye(q.n, dtype=Q.dtype, device=Q.device)
    # tr(P^-1 Q) is the sum of q_i^T P^-1 e_i, and each of those is a difference of two quadratic forms. The scales
    # balance the two vectors, and are powers of two so that they round nothing.
    scales = torch.exp2((Q.detach().diagonal(0, -2, -1).log2() / 2).round())
    rows, units = Q / scales[..., None], torch.diag_embed(scales)
    batch = np.broadcast_shapes(shift.shape[:-1], q.batch, p.batch)
    parts = (shift[..., None, :], rows + units, rows - units)
    vectors = torch.cat([part.expand(*batch, *part.shape[-2:]) for part in parts], -2).movedim(-2, 0)
    call_p, logdet_p, forms = _with_forms(p, floors[1], vectors, options)
    plus, minus = forms[1 : q.n + 1].sum(0), forms[q.n + 1 :].sum(0)
    summing = (plus + minus).detach()[..., :1] * q.n * 2.0**-53 * plus.new_tensor([0, -1, 1])
    terms = ((0.5, logdet_p), (-0.5, logdet_q), (0.5, forms[0]), (0.125, plus + summing), (-0.125, minus))
    return [call_p, call_q], _combine(-q.n / 2, *terms)


@eager
def estimate_kl(
    mean_q: Any,
    covariance_q: Any,
    mean_p: Any,
    covariance_p: Any,
    *,
    floor_q: Tensor | float | None = None,
    floor_p: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Estimate:
    """KL(q || p) between two Gaussians, with an interval. The keywords are those of `estimate`.

    Its trace term takes a solve for 2n vectors, so it costs O(n^3) on every route. `covariance_q` must be dense.
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    calls, ends = _kl(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), options)
    return to_estimate(ends, calls, [0.5, 0.5])


@eager
def gaussian_kl(
    mean_q: Any,
    covariance_q: Any,
    mean_p: Any,
    covariance_p: Any,
    *,
    floor_q: Tensor | float | None = None,
    floor_p: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Tensor:
    """The value of `estimate_kl`, in covariance_p's dtype. It warns where `tol` was not certified."""
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    calls, ends = _kl(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), options)
    reach = (ends.detach()[..., 1:] - ends.detach()[..., :1]).abs()
    warned = warn_if_short(calls[0]) or warn_if_short(calls[1])
    if not warned and not transforms_active() and (reach > tol * calls[0].source.n).any():
        warn(f"tol={tol:g} was not certified: rounding in the solves is the limit. Raise tol, or add noise.")
    return ends[..., 0].to(calls[0].source.dtype)

"""Serves small dense input by one native call, since planning it would take longer than factorising it.

Each function gives None where that call does not apply, or meets anything but a sound matrix and a narrow interval. The
general path then takes the input, and is the only one that raises or warns. On a GPU, finding that out is the one
synchronisation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..common.grouping import Grouping
from ..common.options import Options
from ..matrices.gram import Gram, smaller_side
from ..matrices.inputs import Floor, MatrixLike, least_floors
from ..ops import small_dense
from ..ops.internals import Context, forward_mode_active, transforms_active
from ..ops.inverse_factor import inverse_forms, solve_slope
from ..ops.small_dense import is_dense
from ..ops.stationary import gradients_with_graph
from . import gram_product
from .dense_derivatives import factor_of, inverse_factor

F64 = torch.float64
Vectors: TypeAlias = Any  # whatever the user passed
# The work on an entry takes up to so many bytes.
_ENTRY_BYTES = 80
# Past so many multiply-adds, a Gram matrix of float32 features was faster in mixed precision.
_MOST_WIDE_GRAM = 1e8
_LEAST_NOISE = 1e-200  # Beside this, what underflows in a Gram matrix is nothing.


class Ends(NamedTuple):
    """A value with its gradient, and the ends of its interval."""

    value: Tensor
    lower: Tensor
    upper: Tensor


class _Rule(NamedTuple):
    """How a value is differentiated.

    Attributes:
        pull_back: Takes the gradient by the value, which inputs want theirs, and the saved tensors.
        by_torch: Takes the options and the inputs, and gives the value by torch's own operations.
    """

    pull_back: Callable[..., Sequence[Tensor | None]]
    by_torch: Callable[..., Tensor]


class _Served(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, work: tuple[Tensor, _Rule, Options, Sequence[Tensor]], *inputs: Tensor) -> Tensor:
        value, ctx.rule, ctx.options, saved = work
        ctx.save_for_backward(*inputs, *saved)
        return value

    @staticmethod
    def backward(ctx: Context, weights: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[1:]
        tensors = ctx.saved_tensors
        if not torch.is_grad_enabled():
            return None, *ctx.rule.pull_back(weights, wanted, *tensors)

        def again(*inputs: Tensor) -> Tensor:
            return ctx.rule.by_torch(ctx.options, *inputs).expand(weights.shape)

        return None, *gradients_with_graph(again, tensors[: len(wanted)], wanted, weights.double())


def _takes(A: MatrixLike, options: Options) -> bool:
    if not is_dense(A) or options.method not in ("auto", "cholesky") or transforms_active() or forward_mode_active():
        return False
    shape = A.shape
    device = A.device
    is_square = len(shape) > 1 and shape[-1] == shape[-2]
    return (
        is_square
        and small_dense.takes_size(shape[-1], device)
        and 0 < _ENTRY_BYTES * A.numel() <= options.budget(device)
    )


def _fit(vectors: Vectors, A: Tensor) -> bool:
    return (
        is_dense(vectors) and vectors.shape[-1:] == A.shape[-1:] and vectors.device == A.device and vectors.numel() > 0
    )


def _are_too_many(vectors: Tensor, A: Tensor) -> bool:
    return not A.is_cpu and vectors.numel() * A.shape[-1] > small_dense.MOST_VECTORS_ON_A_GPU * A.numel()


def _run(
    task: int, A: Tensor, floor: Floor, options: Options, gradient: bool, is_narrow: bool, *rest: Any
) -> small_dense.Results:
    return small_dense.run(A, task, gradient, is_narrow, options.tol, options.jitter, *least_floors(floor, A), *rest)


def _wants(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any([x.requires_grad for x in tensors])  # noqa: C419  A list is the quicker.


def _scaled(slope: Tensor, weights: Tensor) -> Tensor:
    """Multiplies each matrix by its weight."""
    return slope * (weights.to(slope.dtype).reshape(*slope.shape[:-2], 1, 1) if weights.dim() else weights)


def _symmetrised(half: Tensor, like: Tensor) -> Tensor:
    half = half.to(torch.promote_types(like.dtype, torch.float32))
    return half + half.mT


def _logdet_by_torch(options: Options, A: Tensor) -> Tensor:
    return 2 * factor_of(A, options)[0].diagonal(0, -2, -1).log().sum(-1)


_LOGDET = _Rule(lambda weights, _, A, inverse: [_scaled(inverse, weights)], _logdet_by_torch)


def logdet(A: MatrixLike, floor: Floor, options: Options, is_narrow: bool) -> Ends | None:
    """Returns the log det. If it `is_narrow`, the value is float32 unless the input is float64."""
    if isinstance(A, Gram):
        return _gram_logdet(A, options, is_narrow) if floor is None else None
    if not _takes(A, options):
        return None
    gradient = _wants(A)
    found = _run(small_dense.LOGDET, A, floor, options, gradient, is_narrow and A.dtype != F64)
    if found.declined.item():
        return None
    value = _Served.apply((found.value, _LOGDET, options, (found.slope,)), A) if gradient else found.value
    return Ends(value, found.lower, found.upper)


_GRAM = _Rule(gram_product.gradients, lambda _, Z, noise: gram_product.logdet_by_torch(Z, noise))


def _gram_logdet(A: Gram, options: Options, is_narrow: bool) -> Ends | None:
    """Counts the product's roundings with the factorisation's, and takes the noise as a jitter."""
    Z = A.Z
    if transforms_active() or forward_mode_active():
        return None
    is_number = isinstance(A.noise, float | int) or (is_dense(A.noise) and not A.noise.dim() and A.noise.is_cpu)  # type: ignore[union-attr]
    if not (is_number and is_dense(Z) and Z.numel()) or options.jitter or options.method not in ("auto", "cholesky"):
        return None
    level = A.noise.item() if isinstance(A.noise, Tensor) else A.noise
    side, terms = sorted(Z.shape[-2:])
    is_cheap = Z.dtype == F64 or Z.numel() * side <= _MOST_WIDE_GRAM or not gram_product.suits_our_product(side, terms)
    fits = small_dense.takes_size(side, Z.device) and _ENTRY_BYTES * Z.numel() <= options.budget(Z.device)
    if not (is_cheap and fits and _LEAST_NOISE < level < math.inf):
        return None
    gradient = _wants(Z, A.noise) if isinstance(A.noise, Tensor) else _wants(Z)
    S = gram_product.product(smaller_side(Z.detach()), F64)
    n = Z.shape[-2]
    given = small_dense.LOGDET, gradient, is_narrow and Z.dtype != F64, options.tol, level, math.ulp(0.0)
    found = small_dense.run(S, *given, None, None, 0.0, None, None, terms + 4.0, (n - side) * math.log(level))
    if found.declined.item():
        return None
    if not gradient:
        return Ends(*found[:3])
    noise = A.noise if isinstance(A.noise, Tensor) else torch.scalar_tensor(level, dtype=F64)
    return Ends(_Served.apply((found.value, _GRAM, options, (found.slope,)), Z, noise), found.lower, found.upper)


def _log_prob_pull_back(
    weights: Tensor, wanted: Sequence[bool], y: Tensor, A: Tensor, slope: Tensor, x: Tensor
) -> list[Tensor | None]:
    of_y = x * weights.neg().unsqueeze(-1)
    if not wanted[1]:
        return [of_y, None]
    if weights.numel() * A.shape[-1] ** 2 == A.numel():
        return [of_y, _scaled(slope, weights)]
    batch = A.shape[:-2]
    outer = of_y.reshape(*batch, -1, A.shape[-1]).mT @ x.reshape(*batch, -1, A.shape[-1])
    total = weights.reshape(*batch, 1, 1, -1).sum(-1, dtype=F64)
    return [of_y, _symmetrised(torch.addcmul(outer.mul_(-0.25), slope, total, value=0.5), A)]


def _log_prob_by_torch(options: Options, y: Tensor, A: Tensor) -> Tensor:
    half = inverse_factor(A, options)[0]
    forms = (y.double().reshape(*A.shape[:-2], -1, y.shape[-1]) @ half.mT).square().sum(-1)
    return (half.diagonal(0, -2, -1).log().sum(-1, keepdim=True) - forms / 2).reshape(y.shape[:-1])


_LOG_PROB = _Rule(_log_prob_pull_back, _log_prob_by_torch)


def log_prob(
    y: Vectors, A: MatrixLike, floor: Floor, options: Options, is_narrow: bool, most_pull: float
) -> Ends | None:
    """Returns log N(y | 0, A). Past `most_pull`, float32 cannot hold its gradient: see api/float32_warning.py."""
    if not (_takes(A, options) and _fit(y, A)):
        return None
    grouping = None
    if A.dim() > 2 and y.shape[:-1] != A.shape[:-2]:
        try:
            grouping = Grouping(np.broadcast_shapes(y.shape[:-1], A.shape[:-2]), A.shape[:-2])
        except ValueError:
            return None
        y = grouping.grouped(y, 1)
    if _are_too_many(y, A):
        return None
    gradient = _wants(y, A)
    limit = most_pull if A.requires_grad and A.dtype == torch.float32 else math.inf
    found = _run(small_dense.LOG_PROB, A, floor, options, gradient, is_narrow and A.dtype != F64, y, limit)
    if found.declined.item():
        return None
    work = found.value, _LOG_PROB, options, (found.slope, found.solution)
    ends = Ends(_Served.apply(work, y, A) if gradient else found.value, found.lower, found.upper)
    return Ends(*(grouping.restored(end, 0) for end in ends)) if grouping else ends


def _solve_pull_back(
    weights: Tensor, wanted: Sequence[bool], A: Tensor, B: Tensor, half: Tensor, x: Tensor
) -> list[Tensor | None]:
    is_vector = B.dim() < A.dim()
    adjoints = inverse_forms(half, weights.unsqueeze(-2) if is_vector else weights.mT, True)[1]
    of_B = adjoints.squeeze(-2) if is_vector else adjoints.mT
    return [solve_slope(adjoints, x, A.dtype != F64) if wanted[0] else None, of_B]


def _solve_by_torch(options: Options, A: Tensor, B: Tensor) -> Tensor:
    columns = B.double()[..., None] if B.dim() < A.dim() else B.double()
    half = inverse_factor(A, options)[0]
    return (half.mT @ (half @ columns)).reshape(B.shape)


_SOLVE = _Rule(_solve_pull_back, _solve_by_torch)


def solve(
    A: MatrixLike,
    B: Vectors,
    floor: Floor,
    tol: float,
    options: Options,
    is_narrow: bool,
) -> tuple[Tensor, Tensor] | None:
    """Returns A^-1 B, and a bound on the error of each column, which is within the share `tol` of its norm."""
    if not (_takes(A, options) and is_dense(B) and 0 < tol < 1):
        return None
    is_vector = B.shape == A.shape[:-1]
    if not (is_vector or B.shape[:-1] == A.shape[:-1]):
        return None
    rows = B if is_vector else B.mT
    if not _fit(rows, A) or _are_too_many(rows, A):
        return None
    gradient = _wants(A, B)
    found = _run(small_dense.SOLVE, A, floor, options, gradient, False, rows, tol)
    if found.declined.item():
        return None
    x = found.solution if is_vector else found.solution.mT
    x = x.float() if is_narrow and F64 not in (A.dtype, B.dtype) else x.detach()
    work = x, _SOLVE, options, (found.slope, found.solution)
    return _Served.apply(work, A, B) if gradient else x, found.lower.unsqueeze(-1 if is_vector else -2)


def _divergence_pull_back(weights: Tensor, wanted: Sequence[bool], *tensors: Tensor) -> list[Tensor | None]:
    """Adds up the items that share a prior before it multiplies by the inverse."""
    _, Q, _, P, slope, x, inverse, jitter = tensors
    of_mean = x * weights.unsqueeze(-1)
    of_P = None
    if wanted[3]:
        gains = weights.double()[..., None, None]
        if P.numel() < Q.numel():
            n = P.shape[-1]
            total = gains.sum()
            spread = (gains.reshape(1, -1) @ Q.double().reshape(-1, n * n)).view(P.shape)
            outer = of_mean.reshape(-1, n).mT @ x.reshape(-1, n)
        else:
            total = gains
            spread = Q * gains
            outer = of_mean.unsqueeze(-1) * x.unsqueeze(-2)
        spread.diagonal(0, -2, -1).add_(jitter * total.reshape(*total.shape[:-2], 1))
        of_P = _symmetrised((inverse @ spread @ inverse).add_(outer).addcmul(inverse, total, value=-1).mul_(-0.25), P)
    return [of_mean, _scaled(slope, weights) if wanted[1] else None, -of_mean if wanted[2] else None, of_P]


def _divergence_by_torch(options: Options, mean_q: Tensor, Q: Tensor, mean_p: Tensor, P: Tensor) -> Tensor:
    whitened = inverse_factor(P, options)[0] @ factor_of(Q, options)[0]
    shift = inverse_factor(P, options)[0] @ (mean_q.double() - mean_p)[..., None]
    squares = whitened.square().sum((-2, -1)) + shift.square().sum((-2, -1))
    return squares / 2 - whitened.diagonal(0, -2, -1).log().sum(-1)


_DIVERGENCE = _Rule(_divergence_pull_back, _divergence_by_torch)


def divergence(
    mean_q: Vectors,
    Q: MatrixLike,
    mean_p: Vectors,
    P: MatrixLike,
    floors: tuple[Floor, Floor],
    options: Options,
    is_narrow: bool,
) -> Ends | None:
    """Returns KL(q || p), where each Q has a P of its own, or they all share one."""
    if not (_takes(Q, options) and _takes(P, options) and P.device == Q.device and _fit(mean_q, Q) and _fit(mean_p, Q)):
        return None
    rows = Q.shape[:-1]
    if P.shape not in (Q.shape, Q.shape[-2:]) or any(x.shape != rows[-x.dim() :] for x in (mean_q, mean_p)):
        return None
    gradient = _wants(mean_q, Q, mean_p, P)
    shift = mean_q.detach().double() - mean_p.detach()
    prior = _run(small_dense.PRIOR, P, floors[1], options, False, False)
    rest = shift if shift.shape == rows else shift.expand(rows), 0.0, prior.slope, prior.solution
    found = _run(small_dense.DIVERGENCE, Q, floors[0], options, _wants(Q), is_narrow and P.dtype != F64, *rest)
    if found.declined.item():
        return None
    if not gradient:
        return Ends(*found[:3])
    saved = found.slope, found.solution, prior.slope, torch.scalar_tensor(options.jitter, dtype=F64)
    return Ends(_Served.apply((found.value, _DIVERGENCE, options, saved), mean_q, Q, mean_p, P), *found[1:3])


def factor(A: Tensor, options: Options) -> Tensor | None:
    """Returns the Cholesky factor in float64, with no gradient."""
    if not _takes(A, options):
        return None
    found = _run(small_dense.FACTOR, A, None, options, False, False)
    return None if found.declined.item() else found.slope

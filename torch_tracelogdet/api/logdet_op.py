"""`torch.ops.tracelogdet.logdet`. docs/guides/training-code.md describes it."""

import math
from typing import Any

import torch
from torch import Tensor

from ..autograd.dense_derivatives import inverse_of
from ..autograd.terms import logdet_and_forms
from ..common.goal import Goal
from ..common.options import Options
from ..matrices.inputs import Floor, as_floor, as_source, least_floors
from ..ops import small_dense
from ..ops.arguments import as_float64, check_matrices
from ..ops.backends import overload
from ..ops.dispatch import registry
from ..ops.hosting import with_float64
from ..ops.internals import Context, below_autograd, forward_mode_active, is_traced, transforms_active
from . import graphs
from .reporting import warn_if_rough

Ends = tuple[Tensor, Tensor, Tensor]

registry.define("logdet(Tensor A, Any? floor=None, float tol=0.01) -> (Tensor, Tensor, Tensor)")


def _ends(A: Tensor, *, floor: Tensor | None, **keywords: Any) -> Tensor:
    """Returns the value and the two ends, of shape (..., 3), with NaN for a bad item."""
    source = as_source(A)
    rows = as_floor(floor, source)
    is_bad = torch.zeros((), dtype=torch.bool, device=A.device)
    if isinstance(rows, Tensor):
        is_bad = ~((rows >= 0) & rows.isfinite()).all(-1, True)
        rows = torch.where(is_bad, 0.0, rows)
    request, ends, _ = logdet_and_forms(source, rows, None, Goal.of(Options(**keywords)))
    warn_if_rough(request)
    return torch.where(is_bad | ends[..., :1].isnan(), math.nan, ends)


class _Small(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, A: Tensor, floor: Floor, tol: float) -> Ends:
        value, lower, upper, inverse, *_ = _by_one_call(A, floor, tol, True)
        ctx.save_for_backward(A, value, inverse)
        ctx.mark_non_differentiable(lower, upper)
        ctx.set_materialize_grads(False)
        return value, lower, upper

    @staticmethod
    def backward(ctx: Context, weights: Tensor | None, *_: None) -> tuple[Tensor | None, None, None]:
        A, value, inverse = ctx.saved_tensors
        if weights is None:
            return None, None, None
        if torch.is_grad_enabled():
            inverse = inverse_of(torch.where(value.isnan()[..., None, None], math.nan, A), Options(errors="mark"))
        if weights.dim():
            weights = weights.to(inverse.dtype).view(*weights.shape, 1, 1)
        return inverse * weights, None, None


def _by_one_call(A: Tensor, floor: Floor, tol: float, gradient: bool) -> small_dense.Results:
    return small_dense.run(A, small_dense.LOGDET, gradient, False, tol, 0.0, *least_floors(floor, A))


def _general(A: Tensor, floor: Floor, tol: float) -> Ends:
    if floor is not None:
        floor = floor.detach() if isinstance(floor, Tensor) else as_float64(floor, A.device)
    if transforms_active() or forward_mode_active():
        ends = _ends(A, floor=floor, tol=tol, errors="mark")
    else:
        ends = overload("_call")("ends", [A], [floor], *graphs.options_with(tol=tol, errors="mark"))
    return ends[..., 0].clone(), ends.detach()[..., 1].clone(), ends.detach()[..., 2].clone()


def _check(A: Tensor, tol: float) -> None:
    check_matrices(A)
    if not 0 < tol < math.inf:
        Options(tol)


def _kernel(A: Tensor, floor: Floor = None, tol: float = 1e-2) -> Ends:
    _check(A, tol)
    return (
        _by_one_call(A, floor, tol, False)[:3]
        if small_dense.takes_size(A.shape[-1], A.device)
        else _general(A, floor, tol)
    )


@with_float64
def _with_gradient(A: Tensor, floor: Floor = None, tol: float = 1e-2) -> Ends:
    is_transformed = transforms_active() or forward_mode_active()
    if not (is_transformed or (torch.is_grad_enabled() and A.requires_grad)):
        with below_autograd():
            return (
                _kernel(A, floor, tol)
                if type(A) is Tensor and not (is_traced() or A.is_meta)
                else overload("logdet")(A, floor, tol)
            )
    _check(A, tol)
    if is_transformed or not small_dense.takes_size(A.shape[-1], A.device):
        return _general(A, floor, tol)
    return _Small.apply(A, floor.detach() if isinstance(floor, Tensor) else floor, tol)


@torch.library.register_fake("tracelogdet::logdet", lib=registry)
def _(A: Tensor, floor: Floor = None, tol: float = 1e-2) -> tuple[Tensor, ...]:
    _check(A, tol)
    return tuple(A.new_empty(A.shape[:-2], dtype=torch.float64) for _ in range(3))


graphs.FUNCTIONS["ends"] = _ends
registry.impl("logdet", with_float64(_kernel), "CompositeExplicitAutograd")
registry.impl("logdet", _with_gradient, "Autograd")
registry.impl("logdet", _with_gradient, "FuncTorchDynamicLayerFrontMode")

"""Fake, autograd and vmap rules.

`square` and `trace_powers` act on the symmetric part of their input, so their gradients are symmetric.
"""

from typing import Any

import torch
from torch import Tensor

from .arguments import Sum, check_matrices, check_order, leading, result_dtype
from .backends import cpu_module, overload
from .dispatch import registry
from .hosting import with_float64
from .internals import Context, VmapInfo, below_autograd, forward_mode_active, transforms_active


@torch.library.register_fake("tracelogdet::square", lib=registry)
def _(A: Tensor, precision: str) -> Tensor:
    check_matrices(A)
    return A.new_empty(A.shape, dtype=result_dtype(precision))


@torch.library.register_fake("tracelogdet::trace_product", lib=registry)
def _(A: Tensor, B: Tensor) -> Tensor:
    check_matrices(A, B)
    return A.new_empty(A.shape[:-2], dtype=torch.float64)


@torch.library.register_fake("tracelogdet::trace_powers", lib=registry)
def _(A: Tensor, order: int, precision: str) -> Tensor:
    check_matrices(A)
    check_order(order)
    result_dtype(precision)
    return A.new_empty((*A.shape[:-2], order), dtype=torch.float64)


@torch.library.register_fake("tracelogdet::_product", lib=registry)
def _(
    A: Tensor, B: Tensor | None, precision: str, split: bool, alpha: float, beta: float, store: bool
) -> tuple[Tensor, Tensor]:
    check_matrices(A, B)
    side = A.shape[-1] if store else 0
    out = A.new_empty((*A.shape[:-2], side, side), dtype=result_dtype(precision))
    return out, A.new_empty((*A.shape[:-2], len(Sum)), dtype=torch.float64)


if cpu_module:

    @torch.library.register_fake("tracelogdet::_small_logdet", lib=registry)
    def _(A: Tensor, floors: Tensor | None, floor: float, tol: float, invert: bool) -> tuple[Tensor, ...]:
        batch = A.shape[:-2]
        side = A.shape[-1] if invert else 0
        inverse = A.new_empty((*batch, side, side), dtype=torch.promote_types(A.dtype, torch.float32))
        return *(A.new_empty(batch, dtype=torch.float64) for _ in range(3)), inverse


def _symmetric(A: Tensor, dtype: torch.dtype) -> Tensor:
    A = A.to(dtype)
    return (A + A.mT) / 2


def _is_differentiated(*tensors: Tensor) -> bool:
    """Says whether a derivative may itself be differentiated or mapped.

    It must then be made of torch's own operations.
    """
    if torch.is_grad_enabled() or transforms_active():
        return True
    return any(torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors)


def _lower_product(A: Tensor, B: Tensor, precision: str) -> Tensor:
    return overload("_product")(A, B, precision, False, 0.0, 1.0, True)[0]


def _anticommutator(A: Tensor, B: Tensor, precision: str) -> Tensor:
    """Returns AB + BA for the symmetric parts."""
    if not _is_differentiated(A, B):
        return _lower_product(A, B, precision) + _lower_product(B, A, precision)
    dtype = result_dtype(precision)
    half = _symmetric(A, dtype) @ _symmetric(B, dtype)
    return half + half.mT


class _Rule(torch.autograd.Function):
    """Runs the op called `op` below autograd. The ops take any batch shape, so vmap only adds a dimension."""

    op: str

    @classmethod
    def run(cls, *arguments: Any) -> Tensor:
        with below_autograd():
            return overload(cls.op)(*arguments)

    @classmethod
    def apply_if_needed(cls, *arguments: Any) -> Tensor:
        """Applies the rule only if a derivative is wanted. Applying it takes longer than a small op does."""
        wants_gradient = torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in arguments)
        if wants_gradient or forward_mode_active() or transforms_active():
            return cls.apply(*arguments)
        return cls.run(*arguments)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: Tensor) -> None:
        tensors = [value for value in inputs if isinstance(value, Tensor)]
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)
        ctx.options = inputs[len(tensors) :]

    @classmethod
    def vmap(cls, info: VmapInfo, in_dims: tuple[int | None, ...], *arguments: Any) -> tuple[Tensor, int]:  # type: ignore[override]
        mapped = [leading(info.batch_size, value, dim) for value, dim in zip(arguments, in_dims, strict=True)]
        if any(isinstance(value, Tensor) and value.dim() < 3 for value in mapped):
            raise RuntimeError("vmap left fewer than two dimensions. Pass square matrices, of shape (..., n, n).")
        return cls.apply(*mapped), 0


class _Square(_Rule):
    op = "square"

    @staticmethod
    def forward(A: Tensor, precision: str) -> Tensor:
        return _Square.run(A, precision)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None]:
        (A,) = ctx.saved_tensors
        return _anticommutator(grad, A, *ctx.options).to(A.dtype), None

    @staticmethod
    def jvp(ctx: Context, tangent: Tensor, _: None) -> Tensor:
        return _anticommutator(tangent, *ctx.saved_tensors, *ctx.options)


class _TraceProduct(_Rule):
    op = "trace_product"

    @staticmethod
    def forward(A: Tensor, B: Tensor) -> Tensor:
        return _TraceProduct.run(A, B)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
        A, B = ctx.saved_tensors
        weight = grad[..., None, None]
        return tuple(
            (weight * other.mT).to(own.dtype) if needed else None
            for own, other, needed in zip((A, B), (B, A), ctx.needs_input_grad, strict=True)
        )

    @staticmethod
    def jvp(ctx: Context, left: Tensor, right: Tensor) -> Tensor:
        A, B = ctx.saved_tensors
        return (left.double() * B.mT + A * right.double().mT).sum((-2, -1))


class _TracePowers(_Rule):
    op = "trace_powers"

    @staticmethod
    def forward(A: Tensor, order: int, precision: str) -> Tensor:
        return _TracePowers.run(A, order, precision)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        (A,) = ctx.saved_tensors
        order, precision = ctx.options
        # Horner's rule for the sum of k grad[k - 1] A^(k - 1), in units of A's largest entry so that nothing overflows.
        base = _symmetric(A, torch.float64)
        unit = base.detach().abs().amax((-2, -1), keepdim=True).clamp_min(1e-300) if A.shape[-1] else base.new_ones(())
        base = base / unit
        identity = torch.eye(A.shape[-1], dtype=torch.float64, device=A.device)
        weights = [k * grad[..., k - 1, None, None] * unit ** (k - 1) for k in range(1, order + 1)]
        size = sum(weight.detach().abs() for weight in weights) + 1e-300
        total = weights[-1] / size * identity
        for step, weight in enumerate(reversed(weights[:-1])):
            if step == 0:
                total = weights[-1] / size * base
            else:
                total = total @ base if _is_differentiated(A, grad) else _lower_product(total, base, precision)
            total = total + weight / size * identity
        return (total * size).to(A.dtype), None, None

    @staticmethod
    def jvp(ctx: Context, tangent: Tensor, *_: None) -> Tensor:
        base = _symmetric(ctx.saved_tensors[0], torch.float64)
        term = tangent.double()
        slopes = []
        for k in range(1, ctx.options[0] + 1):
            term = term if k == 1 else term @ base
            slopes.append(k * term.diagonal(0, -2, -1).sum(-1))
        return torch.stack(slopes, -1)


for _rule in (_Square, _TraceProduct, _TracePowers):
    registry.impl(_rule.op, with_float64(_rule.apply_if_needed), "Autograd")
    # torch.func takes an autograd.Function only from outside its own layers.
    registry.impl(_rule.op, _rule.apply, "FuncTorchDynamicLayerFrontMode")

"""Fake, autograd and vmap rules.

`square` and `trace_powers` act on the symmetric part of their input, so their gradients are symmetric.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .arguments import Sum, check_matrices, check_order, leading, result_dtype
from .backends import cpu_module, overload, run_native
from .dispatch import on_the_cpu, registry
from .hosting import with_float64
from .internals import (
    Context,
    DispatchKeys,
    VmapInfo,
    below_autograd,
    forward_mode_active,
    is_plain_cpu,
    transforms_active,
)
from .rounding import has_cpu_kernels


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

    def _fake_gradient(A: Tensor, _: Tensor, precision: str) -> Tensor:
        return A.new_empty(A.shape, dtype=result_dtype(precision))

    for _name in ("_anticommutator", "_powers_gradient"):
        torch.library.register_fake(f"tracelogdet::{_name}", _fake_gradient, lib=registry)
        registry.impl(_name, torch.library.fallthrough_kernel, "Autograd")


def _symmetric(A: Tensor, dtype: torch.dtype) -> Tensor:
    A = A.to(dtype)
    return (A + A.mT) / 2


def _is_differentiated(*tensors: Tensor) -> bool:
    """Says whether a derivative may itself be differentiated or mapped.

    It must then be made of torch's own operations.
    """
    if torch.is_grad_enabled() or transforms_active():
        return True
    return forward_mode_active() and any(torch.autograd.forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def _lower_product(A: Tensor, B: Tensor, precision: str) -> Tensor:
    return overload("_product")(A, B, precision, False, 0.0, 1.0, True)[0]


def _anticommutator(A: Tensor, B: Tensor, precision: str) -> Tensor:
    """Returns AB + BA for the symmetric parts."""
    if not _is_differentiated(A, B):
        if has_cpu_kernels(A.device):
            return run_native(overload("_anticommutator"), A, B, precision)
        return _lower_product(A, B, precision) + _lower_product(B, A, precision)
    dtype = result_dtype(precision)
    half = _symmetric(A, dtype) @ _symmetric(B, dtype)
    return half + half.mT


def _scaled_transpose(A: Tensor, weights: Tensor, like: Tensor) -> Tensor:
    """Returns each matrix's transpose times its weight, in one pass that moves no entry."""
    if A.dtype != like.dtype or A.dtype == torch.float16:  # The weights may lie outside its range.
        return (weights[..., None, None] * A).mT
    return (A * weights.to(A.dtype).view(*weights.shape, 1, 1)).mT


class _Rule(torch.autograd.Function):
    """Runs the op called `op` below autograd. The ops take any batch shape, so vmap only adds a dimension."""

    op: str
    tensors = 1  # how many of the first arguments are
    # Takes the gradient by the result, which arguments want theirs, and the arguments.
    pull_back: Callable[..., tuple[Tensor | None, ...]]

    @classmethod
    def run(cls, *arguments: Any) -> Tensor:
        with below_autograd():
            return overload(cls.op)(*arguments)

    @classmethod
    def backward(cls, ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:  # type: ignore[override]
        return cls.pull_back(grad, ctx.needs_input_grad, *ctx.saved_tensors, *ctx.options)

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
    def pull_back(grad: Tensor, _: Sequence[bool], A: Tensor, precision: str) -> tuple[Tensor, None]:
        return _anticommutator(grad, A, precision), None

    @staticmethod
    def jvp(ctx: Context, tangent: Tensor, _: None) -> Tensor:
        return _anticommutator(tangent, *ctx.saved_tensors, *ctx.options)


class _TraceProduct(_Rule):
    op = "trace_product"
    tensors = 2

    @staticmethod
    def forward(A: Tensor, B: Tensor) -> Tensor:
        return _TraceProduct.run(A, B)

    @staticmethod
    def pull_back(grad: Tensor, wanted: Sequence[bool], A: Tensor, B: Tensor) -> tuple[Tensor | None, ...]:
        of_A = _scaled_transpose(B, grad, A) if wanted[0] else None
        of_B = _scaled_transpose(A, grad, B) if wanted[1] else None
        return of_A, of_B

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
    def pull_back(grad: Tensor, _: Sequence[bool], A: Tensor, order: int, precision: str) -> tuple[Tensor, None, None]:
        is_held = result_dtype(precision) == torch.float64 or A.dtype != torch.float64
        if order > 2 and is_held and has_cpu_kernels(A.device) and not _is_differentiated(A, grad):
            return run_native(overload("_powers_gradient"), A, grad.contiguous(), precision), None, None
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


def _autograd_kernel(rule: type[_Rule]) -> Callable[..., Tensor]:
    """Returns what applies a rule, but only if a derivative is wanted, since that takes longer than a small op does."""

    class Eager(torch.autograd.Function):
        """The form with `ctx` in `forward`, which costs a fifth as much to call as the one that torch.func needs."""

        @staticmethod
        def forward(ctx: Context, run: Callable[..., Tensor], *arguments: Any) -> Tensor:
            ctx.save_for_backward(*arguments[: rule.tensors])
            ctx.options = arguments[rule.tensors :]
            return run(*arguments)

        @staticmethod
        def backward(ctx: Context, grad: Tensor) -> tuple[Tensor | None, ...]:
            return None, *rule.pull_back(grad, ctx.needs_input_grad[1:], *ctx.saved_tensors, *ctx.options)

    directly = partial(on_the_cpu, rule.op)

    def kernel(keys: DispatchKeys, *arguments: Any) -> Tensor:
        if forward_mode_active() or transforms_active():
            return rule.apply(*arguments)
        run = directly if is_plain_cpu(keys) else rule.run
        if torch.is_grad_enabled() and (arguments[0].requires_grad or arguments[rule.tensors - 1].requires_grad):
            return Eager.apply(run, *arguments)
        return run(*arguments)

    return with_float64(kernel)


for _rule in (_Square, _TraceProduct, _TracePowers):
    registry.impl(_rule.op, _autograd_kernel(_rule), "Autograd", with_keyset=True)
    # torch.func takes an autograd.Function only from outside its own layers.
    registry.impl(_rule.op, _rule.apply, "FuncTorchDynamicLayerFrontMode")

"""Runs the planner inside autograd. Values and gradients are computed outside the graph, and attached here.

Second and forward-mode derivatives raise.
"""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .matrices.inputs import Floor, Source, check_floor
from .matrices.progress import Progress
from .ops.internals import keeps_graph, transforms_active
from .routes.batches import plan_dense
from .routes.options import Options
from .routes.outcome import Outcome
from .routes.planner import plan
from .routes.route import SMALL
from .routes.solution import Solution


@dataclass(eq=False)
class Call:
    """One call's input and options, and afterwards its outcome. Autograd passes it through untouched."""

    source: Source
    options: Options
    outcome: Outcome | None = None


def _run(call: Call, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...]) -> Outcome:
    source, options, n = call.source, call.options, call.source.n
    if isinstance(floor, Tensor):
        check_floor(floor)
    if floor is not None and options.jitter:
        floor = floor + (floor > 0) * torch.tensor(options.jitter, dtype=torch.float64)
        floor = floor if floor.dim() else floor.item()
    if source.build is None:
        (A,) = tensors
        # At once, before a pass over what may be a huge expanded view.
        options.require(n * n * A.element_size() * bool(A.numel()), A.device, f"A dense matrix of size {n}")
        if options.jitter:
            A = A.to(torch.float64, copy=True)
            A.diagonal(0, -2, -1).add_(options.jitter)
        return plan_dense(A, floor, source.roundoff, options, targets)
    if n == 0:
        return Outcome((), 0, [Solution(0.0, 0.0, 0.0)])
    options.require(n * 256, source.device, f"A matrix of size {n}, at a few vectors' worth a row,")
    matrix = source.build(*tensors, jitter=options.jitter)
    matrix.progress = Progress(options.progress and matrix.team.rank == 0)
    with matrix.team.together(), matrix.progress.shown():
        matrix.inspect()
        matrix.team.require_same(options.seed, options.risk, 0.0 if targets is None else targets.abs().sum().item())
        matrix.keep_tiles(options.budget(source.device))
        return Outcome((), n, [plan(matrix, floor, options, (), targets)])


def _without_autocast(device: torch.device) -> Any:
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else nullcontext()


def _forward(call: Call, floor: Floor, targets: Tensor | None, *tensors: Tensor) -> tuple[Tensor, Tensor]:
    """Value, lower and upper, of shape (..., 3): of log det, and of each column's quadratic form."""
    device = call.source.device
    with _without_autocast(device):
        if targets is not None and not targets.isfinite().all():
            raise ValueError("y holds a NaN or an infinity. Leave those rows out, of y and of the covariance.")
        outcome = call.outcome = _run(call, floor, targets, tensors)
        rows = [(solution.value, solution.lower, solution.upper) for solution in outcome.solutions]
        logdet = torch.tensor(rows, dtype=torch.float64, device=device).view(*outcome.batch, 3)
        if targets is None:
            return logdet, logdet.new_empty(*outcome.batch, 0, 3)
        outcome.solve(targets, call.options, call.source.roundoff)
        assert outcome.quadratic
        return logdet, torch.stack(outcome.quadratic[:3], -1)


def _leading(size: int, value: Any, dim: int | None) -> Any:
    if not isinstance(value, Tensor):
        return value
    return value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)


def _refuse(kind: str) -> NotImplementedError:
    return NotImplementedError(
        f"torch_tracelogdet has no {kind} derivatives of log det. For those, use torch.linalg.cholesky."
    )


class _Eager(torch.autograd.Function):
    """The form with `ctx` in `forward`, which costs half as much to call as the one that torch.func needs."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        output = _forward(*inputs)
        _Mappable.setup_context(ctx, inputs, output)
        return output

    @staticmethod
    def backward(ctx: Any, of_logdet: Tensor, of_quadratic: Tensor) -> tuple[Tensor | None, ...]:
        arguments: tuple[Any, ...] = (ctx.call, of_logdet, of_quadratic, *ctx.saved_tensors)
        tracked = torch.is_grad_enabled() or transforms_active()
        if not tracked and not keeps_graph():
            ctx.call.outcome.last_pass = True
            ctx.call = None  # As autograd frees saved tensors, so that a loss which is kept does not keep an inverse.
        return None, None, *(_Gradient.apply(*arguments) if tracked else _Gradient.forward(*arguments))

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise _refuse("forward-mode")


class _Mappable(_Eager):
    @staticmethod
    def forward(*inputs: Any) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        return _forward(*inputs)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call = inputs[0]
        # Saving the inputs also makes autograd object if they are changed before the backward pass.
        ctx.save_for_backward(*inputs[2:])

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], call: Call, *inputs: Tensor | None) -> Any:
        if call.source.build:
            raise NotImplementedError("vmap works on dense matrices only. Loop over the others.")
        mapped = [_leading(info.batch_size, value, dim) for value, dim in zip(inputs, in_dims[1:], strict=True)]
        # A mapped tensor does not show whether the tensor under it needs a gradient.
        if torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in mapped):
            call.options = replace(call.options, gradient=True)
        return _Mappable.apply(call, *mapped), (0, 0)


class _Gradient(torch.autograd.Function):
    """The backward pass, as a function of the inputs too, so that differentiating it raises and is never zero."""

    @staticmethod
    def forward(call: Call, of_logdet: Tensor, of_quadratic: Tensor, targets: Tensor | None, *tensors: Tensor) -> Any:
        outcome = call.outcome
        assert outcome
        if of_logdet.shape[:-1] != outcome.batch:
            return _one_at_a_time(call, of_logdet, of_quadratic, targets, tensors)
        # The ends of an interval move with its value.
        weights, column_weights = of_logdet.sum(-1), None if targets is None else of_quadratic.sum(-1)
        of_targets = None
        if column_weights is not None and outcome.quadratic:
            of_targets = 2 * outcome.quadratic.solution * column_weights[..., None, :]
        if not call.options.gradient:
            return of_targets, *[None] * len(tensors)
        with _without_autocast(call.source.device):
            gradients = outcome.pull_back(weights, column_weights, None if call.source.build else tensors[0])
        return of_targets, *(gradients or map(torch.zeros_like, tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise _refuse("second")

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> None:
        raise _refuse("second")

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], call: Call, *inputs: Tensor | None) -> Any:
        mapped = [_leading(info.batch_size, value, dim) for value, dim in zip(inputs[:2], in_dims[1:3], strict=True)]
        # A dimension that the forward pass did not have, as under jacrev, is marked by its size of 1.
        size = info.batch_size if any(dim is not None for dim in in_dims[3:]) else 1
        mapped += [_leading(size, value, dim) for value, dim in zip(inputs[2:], in_dims[3:], strict=True)]
        output = _Gradient.apply(call, *mapped)
        return output, tuple(None if value is None else 0 for value in output)


def _one_at_a_time(
    call: Call, of_logdet: Tensor, of_quadratic: Tensor, targets: Tensor | None, tensors: tuple[Tensor, ...]
) -> tuple[Tensor | None, ...]:
    """Serves several backward passes of one forward pass."""
    assert call.outcome
    shape, batch = of_logdet.shape[:-1], call.outcome.batch
    if call.source.build:
        raise NotImplementedError("vmap works on dense matrices only. Loop over the others.")
    extra = [dim for dim, size in enumerate(shape) if tensors[0].shape[dim] != size]
    front, sizes = list(range(len(extra))), [shape[dim] for dim in extra]
    passes = [
        x.movedim(extra, front).reshape(math.prod(sizes), *batch, *x.shape[len(shape) :])
        for x in (of_logdet, of_quadratic)
    ]
    A = tensors[0].reshape(*batch, *tensors[0].shape[-2:])
    results = [_Gradient.forward(call, first, second, targets, A) for first, second in zip(*passes, strict=True)]
    kept = [size for dim, size in enumerate(shape) if dim not in extra]
    return tuple(
        None
        if parts[0] is None
        else torch.stack(parts).reshape(*sizes, *kept, *parts[0].shape[-2:]).movedim(front, extra)
        for parts in zip(*results, strict=True)
    )


def evaluate(source: Source, floor: Floor, targets: Tensor | None, options: Options) -> tuple[Call, Tensor, Tensor]:
    """The call, and what `_forward` returns. `targets` is float64, of shape (*batch, n, columns)."""
    gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in source.tensors)
    options = replace(options, gradient=gradient, columns=0 if targets is None else max(targets.shape[-1], 1))
    if gradient and (source.build or (options.risk and source.n > SMALL)):
        options = replace(options, parameters=source.parameter_count() or options.parameters)
    call = Call(source, options)
    function = _Mappable if transforms_active() else _Eager
    logdet, forms = function.apply(call, floor, targets, *source.tensors)
    return call, logdet, forms

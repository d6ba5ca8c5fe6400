"""Runs the planner inside autograd. Values and gradients are computed outside the graph, and attached here.

Second and forward-mode derivatives of a dense matrix come from a factor. Those of any other kind raise.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..errors import require_finite_targets
from ..matrices.inputs import Floor
from ..ops.arguments import Mapped, leading
from ..ops.devices import keeps_tiles_for_backward, without_autocast
from ..ops.internals import Context, VmapInfo, keeps_graph, transforms_active
from .dense_derivatives import Point, bytes_needed, symmetric
from .request import Request, certify, refusal


def _or_zeros(value: Tensor | None, like: Tensor) -> Tensor:
    return torch.zeros_like(like, dtype=torch.float64) if value is None else value


def _thrice(value: Tensor) -> Tensor:
    """Repeats a derivative for both ends of an interval, which move with its value."""
    return torch.stack([value] * 3, -1)


def _through_dense_copy(
    request: Request, of_logdet: Tensor, of_quadratic: Tensor, targets: Tensor | None, *tensors: Tensor
) -> tuple[Tensor | None, ...]:
    """Returns the gradients of a kernel that was only tiled for speed, with a graph."""
    assert request.source.dense
    # Aliases, so that no path is counted twice where one input was computed from another.
    aliases = [tensor.view_as(tensor) for tensor in tensors]
    A = request.source.dense(*aliases)
    of_targets, of_A = Point.at(A, targets, request.goal.options).gradients(of_logdet.sum(-1), of_quadratic.sum(-1))
    wanted = [alias for alias in aliases if alias.requires_grad]
    gradients = (
        dict(zip(wanted, torch.autograd.grad(A, wanted, of_A, create_graph=True, allow_unused=True), strict=True))
        if wanted
        else {}
    )
    return None if targets is None else of_targets, *map(gradients.get, aliases)


class Terms(torch.autograd.Function):
    """A log det and its quadratic forms. With `ctx` in `forward`, it costs half as much to call as `MappableTerms`."""

    @staticmethod
    def forward(ctx: Context, *inputs: Any) -> tuple[Tensor, Tensor]:
        output = MappableTerms.forward(*inputs)
        MappableTerms.setup_context(ctx, inputs, output)
        return output

    @staticmethod
    def backward(ctx: Context, of_logdet: Tensor, of_quadratic: Tensor) -> tuple[Tensor | None, ...]:
        arguments: tuple[Any, ...] = (ctx.request, of_logdet, of_quadratic, *ctx.saved_tensors)
        tracked = torch.is_grad_enabled() or transforms_active()
        if tracked and not transforms_active() and not ctx.transformed:
            ctx.request.exact = True
            if ctx.request.source.twice_differentiable:
                return None, None, *_through_dense_copy(*arguments)
        if not tracked and not keeps_graph():
            ctx.request.certificates.last_pass = ctx.request.source.memory is None
            # As autograd frees saved tensors, so that a loss which is kept does not keep an inverse.
            ctx.request = None
        return None, None, *(_Gradient.apply(*arguments) if tracked else _Gradient.forward(*arguments))

    @staticmethod
    def jvp(
        ctx: Context, _: None, __: Tensor | None, dy: Tensor | None, *tangents: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        if not ctx.request.source.is_dense:
            raise refusal("forward-mode")
        targets, A = ctx.saved_tensors
        point = Point.at(A, targets, ctx.request.goal.options)
        of_logdet, of_forms = point.tangents(_or_zeros(dy, point.x), symmetric(_or_zeros(tangents[0], A)))
        return _thrice(of_logdet), _thrice(of_forms)


class MappableTerms(Terms):
    """The form that torch.func needs."""

    @staticmethod
    def forward(request: Request, floor: Floor, targets: Tensor | None, *tensors: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        """Returns the value, lower and upper, of shape (..., 3): of log det, and of each column's quadratic form."""
        device = request.source.device
        with without_autocast(device):
            if targets is not None:
                require_finite_targets(targets)
            certificates = request.certificates = certify(request, floor, targets, tensors)
            logdet = torch.from_numpy(certificates.ends.copy()).to(device)
            if targets is not None:
                certificates.solve(targets, request.goal, request.source.roundoff)
            if not request.source.is_dense and request.source.memory is None and not keeps_tiles_for_backward(device):
                certificates.drop_tiles()
            forms = certificates.quadratic
            return logdet, torch.stack(forms[:3], -1) if forms else logdet.new_empty(*certificates.batch, 0, 3)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.request = inputs[0]
        ctx.transformed = transforms_active()
        # Saving the inputs also makes autograd object if they are changed before the backward pass.
        ctx.save_for_backward(*inputs[2:])
        ctx.save_for_forward(*inputs[2:])

    @staticmethod
    def vmap(info: VmapInfo, in_dims: tuple[int | None, ...], request: Request, *inputs: Tensor | None) -> Mapped:
        if not request.source.is_dense:
            raise NotImplementedError("vmap works on dense matrices only. Loop over the others.")
        mapped = [leading(info.batch_size, value, dim) for value, dim in zip(inputs, in_dims[1:], strict=True)]
        # A mapped tensor does not show whether the tensor under it needs a gradient.
        if torch.is_grad_enabled() and any(isinstance(value, Tensor) and value.requires_grad for value in mapped):
            request.goal = replace(request.goal, gradient=True)
        return MappableTerms.apply(request, *mapped), (0, 0)


class _Gradient(torch.autograd.Function):
    """The backward pass, as a function of the inputs too, so that its own derivatives are right or raise."""

    @staticmethod
    def forward(
        request: Request, of_logdet: Tensor, of_quadratic: Tensor, targets: Tensor | None, *tensors: Tensor
    ) -> tuple[Tensor | None, ...]:
        certificates = request.certificates
        assert certificates
        if (
            request.exact
            and request.source.is_dense
            and bytes_needed(tensors[0]) <= request.goal.options.budget(request.source.device)
        ):
            by_y, by_A = Point.at(tensors[0], targets, request.goal.options).gradients(
                of_logdet.sum(-1), of_quadratic.sum(-1)
            )
            return None if targets is None else by_y, by_A.to(tensors[0].dtype)
        if of_logdet.shape[:-1] != certificates.batch:
            return _one_at_a_time(request, of_logdet, of_quadratic, targets, tensors)
        weights = of_logdet.sum(-1)
        column_weights = None if targets is None else of_quadratic.sum(-1)
        of_targets = None
        if column_weights is not None and certificates.quadratic:
            of_targets = 2 * certificates.quadratic.solution * column_weights[..., None, :]
        if not request.goal.gradient:
            return of_targets, *[None] * len(tensors)
        with without_autocast(request.source.device):
            gradients = certificates.pull_back(weights, column_weights, tensors[0] if request.source.is_dense else None)
        return of_targets, *(gradients or map(torch.zeros_like, tensors))

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.request = inputs[0]
        ctx.save_for_backward(*inputs[1:])
        ctx.save_for_forward(*inputs[1:])

    @staticmethod
    def _point(ctx: Context) -> tuple[Point, Tensor, Tensor, Tensor | None, Tensor]:
        if not ctx.request.source.is_dense:
            raise refusal("second")
        of_logdet, of_quadratic, targets, A = ctx.saved_tensors
        return Point.at(A, targets, ctx.request.goal.options), of_logdet.sum(-1), of_quadratic.sum(-1), targets, A

    @staticmethod
    def backward(ctx: Context, dy: Tensor | None, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        point, w, c, targets, A = _Gradient._point(ctx)
        directions = _or_zeros(dy, point.x), symmetric(_or_zeros(grads[0], A))
        by_y, by_A = point.gradient_tangents(w, c, *directions)
        return None, *map(_thrice, point.tangents(*directions)), None if targets is None else by_y, by_A.to(A.dtype)

    @staticmethod
    def jvp(
        ctx: Context, _: None, dw: Tensor | None, dc: Tensor | None, dy: Tensor | None, *tangents: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        point, w, c, targets, A = _Gradient._point(ctx)
        moved = point.gradient_tangents(w, c, _or_zeros(dy, point.x), symmetric(_or_zeros(tangents[0], A)))
        weighed = point.gradients(0 * w if dw is None else dw.sum(-1), 0 * c if dc is None else dc.sum(-1))
        return None if targets is None else moved[0] + weighed[0], (moved[1] + weighed[1]).to(A.dtype)

    @staticmethod
    def vmap(info: VmapInfo, in_dims: tuple[int | None, ...], request: Request, *inputs: Tensor | None) -> Mapped:
        mapped = [leading(info.batch_size, value, dim) for value, dim in zip(inputs[:2], in_dims[1:3], strict=True)]
        # A dimension that the forward pass did not have, as under jacrev, is marked by its size of 1.
        size = info.batch_size if any(dim is not None for dim in in_dims[3:]) else 1
        mapped += [leading(size, value, dim) for value, dim in zip(inputs[2:], in_dims[3:], strict=True)]
        output = _Gradient.apply(request, *mapped)
        return output, tuple(None if value is None else 0 for value in output)


def _one_at_a_time(
    request: Request, of_logdet: Tensor, of_quadratic: Tensor, targets: Tensor | None, tensors: tuple[Tensor, ...]
) -> tuple[Tensor | None, ...]:
    """Serves several backward passes of one forward pass."""
    assert request.certificates
    shape = of_logdet.shape[:-1]
    batch = request.certificates.batch
    if not request.source.is_dense:
        raise NotImplementedError("vmap works on dense matrices only. Loop over the others.")
    extra = [dim for dim, size in enumerate(shape) if tensors[0].shape[dim] != size]
    front = list(range(len(extra)))
    sizes = [shape[dim] for dim in extra]
    passes = [
        x.movedim(extra, front).reshape(math.prod(sizes), *batch, *x.shape[len(shape) :])
        for x in (of_logdet, of_quadratic)
    ]
    A = tensors[0].reshape(*batch, *tensors[0].shape[-2:])
    results = [_Gradient.forward(request, first, second, targets, A) for first, second in zip(*passes, strict=True)]
    kept = [size for dim, size in enumerate(shape) if dim not in extra]
    return tuple(
        None
        if parts[0] is None
        else torch.stack(parts).reshape(*sizes, *kept, *parts[0].shape[-2:]).movedim(front, extra)
        for parts in zip(*results, strict=True)
    )

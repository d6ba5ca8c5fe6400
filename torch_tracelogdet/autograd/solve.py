"""Runs a solve inside autograd. Its derivatives are more solves."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..matrices.inputs import Floor
from ..matrices.sensitivity import LowRank, Sensitivity
from ..ops.arguments import Mapped, leading
from ..ops.devices import without_autocast
from ..ops.internals import Context, VmapInfo
from .attach import last_derivative
from .gram import inner_problem, regression, side_of
from .request import Request, certify, refusal
from .terms import logdet_and_forms


class Solve(torch.autograd.Function):
    """A^-1 times columns, and a bound on each column's error. Its derivatives are solves that reuse the call's work."""

    @staticmethod
    def forward(request: Request, floor: Floor, columns: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        with without_autocast(request.source.device):
            certificates = request.certificates = request.certificates or certify(request, floor, columns, tensors)
            certificates.solve(columns, request.goal, request.source.roundoff)
        assert certificates.quadratic
        *_, error, solution = certificates.quadratic
        certificates.quadratic = None
        for index in certificates.failures:
            solution[index] = math.nan
            error[index] = math.inf
        return solution, error

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.request, ctx.floor = inputs[:2]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(output[0], *inputs[3:])
        ctx.save_for_forward(output[0], *inputs[3:])

    @staticmethod
    def backward(ctx: Context, of_solution: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        request = ctx.request
        x, *tensors = ctx.saved_tensors
        u = Solve.apply(request, ctx.floor, of_solution, *tensors)[0]
        if request.goal.options.errors == "mark":
            u = u.nan_to_num(0.0)
            x = x.nan_to_num(0.0)
        if not any(ctx.needs_input_grad[3:]) or not x.numel():
            return None, None, u, *[None] * len(tensors)
        if not request.source.is_dense:
            return None, None, u, *last_derivative(partial(_pull_back, request), refusal("second"), u, x, *tensors)
        outer = u @ x.mT
        return None, None, u, ((outer + outer.mT) / -2).to(tensors[0].dtype)

    @staticmethod
    def jvp(
        ctx: Context, _: None, __: Tensor | None, dy: Tensor | None, *tangents: Tensor | None
    ) -> tuple[Tensor, None]:
        if not ctx.request.source.is_dense:
            raise refusal("forward-mode")
        x, A = ctx.saved_tensors
        (dA,) = tangents
        right = torch.zeros_like(x) if dy is None else dy
        if dA is not None:
            right = right - (dA + dA.mT).double() @ x / 2
        return Solve.apply(ctx.request, ctx.floor, right, A)[0], None

    @staticmethod
    def vmap(
        info: VmapInfo,
        in_dims: tuple[int | None, ...],
        request: Request,
        floor: Floor,
        columns: Tensor,
        *tensors: Tensor,
    ) -> Mapped:
        if in_dims[1] is None and all(dim is None for dim in in_dims[3:]):
            wide = leading(info.batch_size, columns, in_dims[2]).movedim(0, -1)
            solved = Solve.apply(request, floor, wide.flatten(-2), *tensors)
            return tuple(part.unflatten(-1, wide.shape[-2:]).movedim(-1, 0) for part in solved), (0, 0)
        if not request.source.is_dense:
            raise NotImplementedError("vmap works on dense matrices only. Loop over the others.")
        mapped = [leading(info.batch_size, *pair) for pair in zip((floor, columns, *tensors), in_dims[1:], strict=True)]
        return Solve.apply(Request(request.source, request.goal), *mapped), (0, 0)


def _pull_back(request: Request, u: Tensor, x: Tensor, *_: Tensor) -> tuple[Any, ...]:
    """Returns the gradients of -sum(u * A x) by the source's tensors."""
    inverse = request.certificates and request.certificates.each[0].inverse
    assert inverse
    return tuple(inverse.system.matrix.pull_back(Sensitivity(low_rank=LowRank(u, x / -2))))


def solve_gram(request: Request, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Does for a `Gram` what `Solve` does for any other matrix."""
    with without_autocast(request.source.device):
        side = side_of(request.source, request.goal)
        if not side.is_whole:
            S, floor, of_side = inner_problem(
                side, replace(request.goal.with_options(method="auto"), solve_tol=0.0, columns=0)
            )
            with torch.no_grad():
                inner, logdet, _ = logdet_and_forms(S, floor, None, of_side)
            request.certificates = inner.certificates
            return regression(side, columns, logdet[..., 0].isnan())[1:]
        S, floor, of_side = inner_problem(side, request.goal)
        inner = Request(S, of_side)
        x, error = Solve.apply(inner, floor, columns, side.S)
        request.certificates = inner.certificates
        b = side.distortion[..., None]
        length = torch.linalg.vector_norm(x.detach(), dim=-2)
        return x, (error + b / (1 - b).clamp_min(0) * (length + error)).nan_to_num(math.inf, math.inf)

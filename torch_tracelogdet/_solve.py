"""`solve` and `estimate_solve`."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ._call import Call, leading, refusal, run, without_autocast
from ._derivatives import inverse_of
from ._eager import eager
from ._forms import Columns, as_vectors
from ._report import warn
from .matrices.inputs import Floor, as_floor, as_real_tensor, as_source
from .matrices.sensitivity import LowRank, Sensitivity
from .moments.result import Estimate
from .ops.internals import has_nested_forward_mode, transforms_active
from .routes.options import Options

# The iteration aims this far under `tol`, which leaves the rest for the worst case of rounding.
_AIM = 0.01


class _Solve(torch.autograd.Function):
    """A^-1 times columns, and a bound on each column's error. Its derivatives are solves that reuse the call's work."""

    @staticmethod
    def forward(call: Call, floor: Floor, columns: Tensor, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        with without_autocast(call.source.device):
            outcome = call.outcome = call.outcome or run(call, floor, columns, tensors)
            outcome.solve(columns, call.options, call.source.roundoff)
        assert outcome.quadratic
        (*_, error, solution), outcome.quadratic = outcome.quadratic, None
        for index in outcome.failures:
            solution[index], error[index] = math.nan, math.inf
        return solution, error

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.call, ctx.floor = inputs[:2]
        ctx.mark_non_differentiable(output[1])
        ctx.save_for_backward(output[0], *inputs[3:])
        ctx.save_for_forward(output[0], *inputs[3:])

    @staticmethod
    def backward(ctx: Any, of_solution: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        call, (x, *tensors) = ctx.call, ctx.saved_tensors
        u = _Solve.apply(call, ctx.floor, of_solution, *tensors)[0]
        if call.options.errors == "mark":
            u, x = u.nan_to_num(0.0), x.nan_to_num(0.0)
        if not any(ctx.needs_input_grad[3:]) or not x.numel():
            return None, None, u, *[None] * len(tensors)
        if call.source.build:
            return None, None, u, *_PullBack.apply(call, u, x, *tensors)
        outer = u @ x.mT
        return None, None, u, ((outer + outer.mT) / -2).to(tensors[0].dtype)

    @staticmethod
    def jvp(ctx: Any, _: None, __: Tensor | None, dy: Tensor | None, *tangents: Tensor | None) -> tuple[Tensor, None]:
        if ctx.call.source.build:
            raise refusal("forward-mode")
        (x, A), (dA,) = ctx.saved_tensors, tangents
        right = torch.zeros_like(x) if dy is None else dy
        return _Solve.apply(ctx.call, ctx.floor, right if dA is None else right - (dA + dA.mT).double() @ x / 2, A)[
            0
        ], None

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple[int | None, ...], call: Call, floor: Floor, columns: Tensor, *tensors: Tensor
    ) -> Any:
        if in_dims[1] is None and all(dim is None for dim in in_dims[3:]):
            wide = leading(info.batch_size, columns, in_dims[2]).movedim(0, -1)
            found = _Solve.apply(call, floor, wide.flatten(-2), *tensors)
            return tuple(part.unflatten(-1, wide.shape[-2:]).movedim(-1, 0) for part in found), (0, 0)
        if call.source.build:
            raise NotImplementedError("vmap works on dense matrices only. Loop over the others.")
        mapped = [leading(info.batch_size, *pair) for pair in zip((floor, columns, *tensors), in_dims[1:], strict=True)]
        return _Solve.apply(Call(call.source, call.options), *mapped), (0, 0)


class _PullBack(torch.autograd.Function):
    """The gradients of -sum(u * A x), as a function of the inputs too, so that differentiating it raises."""

    @staticmethod
    def forward(call: Call, u: Tensor, x: Tensor, *tensors: Tensor) -> Any:
        inverse = call.outcome and call.outcome.solutions[0].inverse
        assert inverse
        return tuple(inverse.system.matrix.pull_back(Sensitivity(low_rank=LowRank(u, x / -2))))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> None:
        raise refusal("second")


def _solved(A: Any, B: Any, floor: Any, tol: float, options: Options) -> tuple[Call, Tensor, Tensor, Tensor]:
    """The solution, a bound on the error of each entry's column, and whether that is within `tol`: all of one shape."""
    if not 0 < tol < 1:
        raise ValueError(f"tol is {tol}. Pass a relative error between 0 and 1, such as 1e-4.")
    source, right = as_source(A), as_real_tensor(B, "B")
    is_vector = right.dim() == 1 or right.shape == (*source.batch, source.n)
    if right.dim() == 0 or right.shape[-1 if is_vector else -2] != source.n:
        raise ValueError(
            f"B has shape {tuple(right.shape)}, and A has {source.n} rows. Pass ({source.n},) or (..., {source.n}, k)."
        )
    if not transforms_active() and not right.isfinite().all():
        raise ValueError("B holds a NaN or an infinity. Every entry must be finite.")
    right = right if isinstance(B, Tensor) else right.to(source.device)
    if not is_vector:
        right = right[(None,) * (len(source.batch) + 2 - right.dim())].movedim(-1, 0)
    columns = Columns(as_vectors(right, "B", source), source)
    call = Call(source, replace(options, solve_tol=_AIM * tol, columns=max(columns.matrix.shape[-1], 1)))
    x, error = _Solve.apply(call, as_floor(floor, source), columns.matrix, *source.tensors)
    if not source.build and has_nested_forward_mode():
        x = inverse_of(source.tensors[0], options) @ columns.matrix
    x, error = columns.restored(x.mT), columns.restored(error[..., None])
    converged = error <= tol * (torch.linalg.vector_norm(x.detach(), dim=-1, keepdim=True) - error).clamp_min(1e-290)
    x, error, converged = (
        part.expand(x.shape) if is_vector else part.expand(x.shape).movedim(0, -1) for part in (x, error, converged)
    )
    return call, x, error, converged


@eager
def estimate_solve(
    A: Any,
    B: Any,
    *,
    floor: Tensor | float | None = None,
    tol: float = 1e-4,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Estimate:
    """A^-1 B, with an interval for each entry. Its half-width bounds the norm of the error of that whole column.

    Args:
        A: Anything that `estimate` takes. An operator needs a floor for its bound.
        B: Of shape (n,) or (..., n, k); or one vector for each matrix of a batch, as `torch.linalg.solve` takes it.
        tol: The relative error allowed in each column, in the Euclidean norm.

    The other keywords are those of `estimate`. The bound is worst-case, so `seed` and `risk` change nothing.
    """
    options = Options(1e-2, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    call, x, error, converged = _solved(A, B, floor, tol, options)
    marked = call.outcome.failures if call.outcome and errors == "mark" else None
    used = "+".join(sorted({one.method for one in call.outcome.solutions} - {""})) if call.outcome else method
    centre = x.detach().nan_to_num()
    return Estimate(x, centre - error, centre + error, converged, used, jitter=jitter, failures=marked)


@eager
def solve(
    A: Any,
    B: Any,
    *,
    floor: Tensor | float | None = None,
    tol: float = 1e-4,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Tensor:
    """The value of `estimate_solve`, in A's dtype or a wider one of B's. It warns where `tol` was not certified."""
    options = Options(1e-2, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    call, x, error, converged = _solved(A, B, floor, tol, options)
    if not transforms_active() and (short := ~converged & ~x.isnan()).any():
        bounded = error[short].isfinite().all()
        cause = (
            "rounding is the limit at this condition number. Raise tol"
            if bounded
            else "there is no bound on the error without a floor. Pass floor="
        )
        warn(f"tol={tol:g} was not certified for the solve: {cause}.")
    return x.to(torch.float64 if isinstance(B, Tensor) and B.dtype == torch.float64 else call.source.dtype)

"""`solve` and `estimate_solve`."""

import torch
from torch import Tensor

from ..autograd import small
from ..autograd.dense_derivatives import inverse_of
from ..autograd.forms import as_columns, as_vectors
from ..autograd.request import Request
from ..autograd.solve import Solve, solve_gram
from ..common.eager import eager
from ..common.estimate import Estimate
from ..common.goal import Goal
from ..common.options import Options
from ..errors import warn
from ..matrices.inputs import Floor, MatrixLike, as_floor, as_real_tensor, as_source
from ..ops.arguments import ArrayLike
from ..ops.internals import has_nested_forward_mode, transforms_active
from .reporting import factorised, joined_names

# The iteration aims this far under `tol`, which leaves the rest for the worst case of rounding.
_AIM = 0.01


def _solved(
    A: MatrixLike, B: ArrayLike, floor: Floor, tol: float, options: Options
) -> tuple[Request, Tensor, Tensor, Tensor]:
    """Returns the solution, a bound on the error of each entry's column, and whether that meets `tol`, in one shape."""
    if not 0 < tol < 1:
        raise ValueError(f"tol is {tol}. Pass a relative error between 0 and 1, such as 1e-4.")
    source = as_source(A)
    right = as_real_tensor(B, "B")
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
    columns, grouping = as_columns(as_vectors(right, "B", source), source)
    request = Request(source, Goal.of(options, solve_tol=_AIM * tol, columns=max(columns.shape[-1], 1)))
    floor = as_floor(floor, source)
    if source.is_gram:
        x, error = solve_gram(request, columns)
    else:
        x, error = Solve.apply(request, floor, columns, *source.tensors)
    if source.is_dense and has_nested_forward_mode():
        x = inverse_of(source.tensors[0], options) @ columns
    x = grouping.restored(x.mT, 1)
    error = grouping.restored(error[..., None], 1)
    converged = error <= tol * (torch.linalg.vector_norm(x.detach(), dim=-1, keepdim=True) - error).clamp_min(1e-290)
    x, error, converged = (
        part.expand(x.shape) if is_vector else part.expand(x.shape).movedim(0, -1) for part in (x, error, converged)
    )
    return request, x, error, converged


@eager
def estimate_solve(
    A: MatrixLike,
    B: ArrayLike,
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
    """Returns A^-1 B, with an interval for each entry.

    Its half-width bounds the norm of the error of that whole column.

    Args:
        A: Anything that `estimate` takes. An operator needs a floor for its bound.
        B: Of shape (n,) or (..., n, k); or one vector for each matrix of a batch, as `torch.linalg.solve` takes it.
        tol: The relative error allowed in each column, in the Euclidean norm.
        method: As for `estimate`. A solve's iterative route is ``"cg"``, which ``"nystrom"``, ``"vecchia"`` and
            ``"slq"`` also select.
        floor, precision, jitter, errors, memory_budget, progress: As for `estimate`.
        seed, risk: They change nothing, since the bound is a worst case.

    Returns:
        An `Estimate` whose tensors have the solution's shape.

    Raises:
        ValueError: As for `estimate`, whose subclasses of it name the cause.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> tld.estimate_solve(A, torch.ones(2)).converged
        tensor([True, True])
    """
    options = Options(1e-2, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.solve(A, B, floor, tol, options, False):
        x, error = served
        centre = x.detach()
        return factorised(x, centre - error, centre + error, options)
    request, x, error, converged = _solved(A, B, floor, tol, options)
    marked = request.certificates.failures if request.certificates and errors == "mark" else None
    each = request.certificates.each if request.certificates else []
    centre = x.detach().nan_to_num()
    used = joined_names(one.method for one in each) or method
    route = joined_names(one.route for one in each)
    return Estimate(x, centre - error, centre + error, converged, used, jitter=jitter, failures=marked, route=route)


@eager
def solve(
    A: MatrixLike,
    B: ArrayLike,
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
    """Returns A^-1 B for a symmetric positive definite A: the value of `estimate_solve`.

    Args:
        A: Anything that `estimate` takes. An operator needs a floor for its bound.
        B: Of shape (n,) or (..., n, k); or one vector for each matrix of a batch, as `torch.linalg.solve` takes it.
        tol: The relative error allowed in each column, in the Euclidean norm.
        method: As for `estimate`. A solve's iterative route is ``"cg"``, which ``"nystrom"``, ``"vecchia"`` and
            ``"slq"`` also select.
        floor, precision, jitter, errors, memory_budget, progress: As for `estimate`.
        seed, risk: They change nothing, since the bound is a worst case.

    Returns:
        The solution, differentiable in A and B. It has A's dtype, or float64 if B has.

    Raises:
        ValueError: As for `estimate`, whose subclasses of it name the cause.

    Warns:
        ConvergenceWarning: `tol` was not certified.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> tld.solve(A, torch.tensor([3.0, 3.0]))
        tensor([1., 1.])
    """
    options = Options(1e-2, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.solve(A, B, floor, tol, options, True):
        return served[0]
    request, x, error, converged = _solved(A, B, floor, tol, options)
    if not transforms_active() and (short := ~converged & ~x.isnan()).any():
        bounded = error[short].isfinite().all()
        cause = (
            "rounding is the limit at this condition number. Raise tol"
            if bounded
            else "there is no bound on the error without a floor. Pass floor="
        )
        warn(f"tol={tol:g} was not certified for the solve: {cause}.")
    return x.to(torch.float64 if isinstance(B, Tensor) and B.dtype == torch.float64 else request.source.dtype)

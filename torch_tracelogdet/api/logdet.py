"""`estimate` and `logdet`."""

from typing import Any

from torch import Tensor

from ..autograd.logdet import evaluate
from ..common.options import Options
from ..matrices.inputs import as_floor, as_source
from ..moments.result import Estimate
from .eager import eager
from .float32_warning import warn_if_rounded
from .reporting import to_estimate, warn_if_short


@eager
def estimate(
    A: Any,
    *,
    tol: float = 1e-2,
    floor: Tensor | float | None = None,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Estimate:
    """The log-determinant of a symmetric positive definite matrix, with an interval that holds the true value.

    Args:
        A: A tensor or array of shape (..., n, n); a sparse matrix; a `KernelMatrix`; or an operator. Asymmetry at
            rounding level is accepted, and the lower triangle is then what counts.
        tol: In nats per row. A converged value is within ``tol * n`` of both ends of its interval.
        floor: A promise that no eigenvalue is lower, such as the noise variance. It makes the fast route possible.
            Pass a number or one for each matrix. With shape (..., n), it promises that A - diag(floor) is
            semidefinite. A false promise raises where it shows, and it does not always show.
        method: ``"auto"`` takes the cheapest route. ``"traces"`` never factorises A. ``"cholesky"`` always does.
        precision: Of the squarings: ``"auto"``, ``"float64"``, ``"float32"``, ``"float16"`` or ``"bfloat16"``.
        jitter: A number to add to the diagonal.
        errors: ``"raise"``; or ``"mark"``, to give a bad item of a batch the value NaN and return the rest.
        memory_budget: In bytes. By default, three quarters of the device's memory or of a container's limit.
        seed: For random probes.
        risk: The chance allowed that the interval misses, over the probes of this one call. Above 0, it lets probes
            certify any spectrum, and their gradient is right for hyperparameters but not entry by entry.
        progress: Whether to show a bar for the passes over the matrix. It needs tqdm.

    Raises:
        NotPositiveDefiniteError: A is indefinite or numerically singular.
        FloorError: A contradicts `floor`.
        BudgetError: No route fits the memory budget.
        ValueError: A is not square, not finite or not symmetric.
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    source = as_source(A)
    request, ends, _ = evaluate(source, as_floor(floor, source), None, options)
    warn_if_rounded(request)
    return to_estimate(ends, [request], [1.0])


@eager
def logdet(
    A: Any,
    *,
    tol: float = 1e-2,
    floor: Tensor | float | None = None,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Tensor:
    """The value of `estimate`, in A's dtype, or float32 for half input. It warns where `tol` was not certified."""
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    source = as_source(A)
    request, ends, _ = evaluate(source, as_floor(floor, source), None, options)
    warn_if_rounded(request)
    warn_if_short(request)
    return ends.select(-1, 0).to(source.dtype)

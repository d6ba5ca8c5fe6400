"""`estimate` and `logdet`."""

from torch import Tensor

from ..autograd import small
from ..autograd.terms import logdet_and_forms
from ..common.eager import eager
from ..common.estimate import Estimate
from ..common.goal import Goal
from ..common.options import Options
from ..matrices.inputs import MatrixLike, as_source
from .float32_warning import warn_if_rounded
from .graphs import whole_in_graphs
from .reporting import factorised, to_estimate, warn_if_short


@eager
def estimate(
    A: MatrixLike,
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
    """Returns the log-determinant of a symmetric positive definite matrix, with an interval that holds the true value.

    Args:
        A: A tensor or array of shape (..., n, n); a sparse matrix; a `KernelMatrix`; a `Gram`; or an `Operator`.
            Asymmetry at rounding level is accepted, and the lower triangle is then what counts.
        tol: The accuracy, in nats per row. A converged value is within ``tol * n`` of both ends of its interval, and a
            fit that follows its gradient ends at most about ``20 * tol`` nats under the optimum.
        floor: A number that no eigenvalue of A is below, such as a GP's noise variance. The fast routes need it. Pass a
            number, or one for each matrix. With shape (..., n), it promises that A - diag(floor) is semidefinite. A
            false promise raises where it shows, and it does not always show.
        method: ``"auto"`` chooses a route by cost. ``"traces"`` never factorises A, and ``"cholesky"`` always does. A
            route's name takes that route: ``"nystrom"``, ``"vecchia"``, ``"slq"``, ``"folding"``, ``"sparse_traces"``
            or ``"sparse_lu"``.
        precision: Of the folding route's squarings: ``"auto"``, ``"float64"``, ``"float32"``, ``"float16"`` or
            ``"bfloat16"``. ``"float64"`` also keeps the other routes in float64.
        jitter: A number to add to the diagonal. Nothing is added unless you ask.
        errors: ``"raise"``; or ``"mark"``, to give a bad item of a batch the value NaN and return the rest.
        memory_budget: In bytes. By default, three quarters of the device's memory or of a container's limit.
        seed: For the random probes. They come from a private stream, so your data may use the same seed.
        risk: The chance that you allow the interval to miss. Above 0, random probes may serve, and can certify any
            spectrum. Their gradient is right for hyperparameters, but not entry by entry.
        progress: Whether to show a bar for the passes over the matrix. It needs tqdm.

    Returns:
        An `Estimate`, whose tensors are float64 and have A's batch shape. Its `value` carries the gradient.

    Raises:
        NotPositiveDefiniteError: The matrix is indefinite, or numerically singular.
        FloorError: It has an eigenvalue under `floor`.
        BudgetError: No route fits the memory budget.
        ValueError: A shape or a keyword is wrong, or an entry is not finite, or the matrix is not symmetric.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> result = tld.estimate(A, floor=1.0)
        >>> bool(result.lower <= torch.logdet(A.double()) <= result.upper), result.route
        (True, 'cholesky')
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.logdet(A, floor, options, False):
        return factorised(*served, options)
    source = as_source(A)
    request, ends, _ = logdet_and_forms(source, floor, None, Goal.of(options, reports_interval=True))
    warn_if_rounded(request)
    return to_estimate(ends, [request], [1.0])


@whole_in_graphs
def logdet(
    A: MatrixLike,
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
    """Returns the log-determinant of a symmetric positive definite matrix: the value of `estimate`, ready for a loss.

    Args:
        A: Of shape (..., n, n), or anything else that `estimate` takes.
        floor: A number that no eigenvalue is below, such as the noise variance. The fast routes need it.
        tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.

    Returns:
        A differentiable tensor of A's batch shape, in A's dtype, or in float32 for half-precision input.

    Raises:
        NotPositiveDefiniteError: The matrix is indefinite, or numerically singular.
        FloorError: It has an eigenvalue under `floor`.
        BudgetError: No route fits the memory budget.
        ValueError: A shape or a keyword is wrong, or an entry is not finite, or the matrix is not symmetric.

    Warns:
        ConvergenceWarning: `tol` was not certified, or the gradient may lose more nats than it allows.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]]).requires_grad_()
        >>> tld.logdet(A).backward()
        >>> torch.allclose(A.grad, A.inverse())
        True
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.logdet(A, floor, options, True):
        return served.value
    source = as_source(A)
    request, ends, _ = logdet_and_forms(source, floor, None, Goal.of(options))
    warn_if_rounded(request)
    warn_if_short(request)
    return ends.select(-1, 0).to(source.dtype)

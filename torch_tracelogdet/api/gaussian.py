"""The Gaussian log-likelihood and KL divergence, each with an interval."""

import math

from torch import Tensor

from ..autograd import small
from ..autograd.forms import as_vectors, combine
from ..autograd.kl import divergence
from ..autograd.request import Request
from ..autograd.terms import logdet_and_forms_of_vectors
from ..common.eager import eager
from ..common.estimate import Estimate
from ..common.goal import Goal
from ..common.options import Options
from ..errors import warn
from ..matrices.inputs import Floor, MatrixLike, as_source
from ..ops.arguments import ArrayLike
from ..ops.internals import transforms_active
from .float32_warning import most_pull, warn_if_rounded
from .graphs import whole_in_graphs
from .reporting import factorised, to_estimate, warn_if_short

__all__ = ["estimate_kl", "estimate_log_prob", "gaussian_kl", "gaussian_log_prob"]


def _log_prob(y: ArrayLike, covariance: MatrixLike, floor: Floor, goal: Goal) -> tuple[Request, Tensor]:
    source = as_source(covariance)
    request, logdet, form = logdet_and_forms_of_vectors(source, floor, as_vectors(y, "y", source), goal, by_column=True)
    warn_if_rounded(request)
    return request, combine(-source.n * math.log(2 * math.pi) / 2, (-0.5, logdet), (-0.5, form))


@eager
def estimate_log_prob(
    y: ArrayLike,
    covariance: MatrixLike,
    *,
    floor: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Estimate:
    """Returns the Gaussian log-likelihood log N(y | 0, covariance), with an interval for the whole of it.

    Args:
        y: Of shape (..., n), broadcast against the covariance's batch. Outputs that share a covariance, as in shape
            (outputs, n), share all the work on it.
        covariance: Of shape (..., n, n) with the noise included, or anything else that `estimate` takes.
        floor: As for `estimate`. Where the noise differs by row, pass it whole.
        tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.

    Returns:
        An `Estimate` with the broadcast batch shape. Its `value` is differentiable in y and the covariance.

    Raises:
        ValueError: As for `estimate`, whose subclasses of it name the cause.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X = torch.linspace(0, 3, 50, dtype=torch.float64)[:, None]
        >>> A = tld.KernelMatrix(lambda a, b: torch.exp(-((a - b.T) ** 2)), X, noise=0.1)
        >>> bool(tld.estimate_log_prob(X[:, 0].sin(), A).converged)
        True
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.log_prob(y, covariance, floor, options, False, most_pull(options)):
        return factorised(*served, options)
    request, ends = _log_prob(y, covariance, floor, Goal.of(options, reports_interval=True))
    return to_estimate(ends, [request], [0.5])


@whole_in_graphs
def gaussian_log_prob(
    y: ArrayLike,
    covariance: MatrixLike,
    *,
    floor: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Tensor:
    """Returns the Gaussian log-likelihood log N(y | 0, covariance): the value of `estimate_log_prob`, ready for a loss.

    Args:
        y: Of shape (..., n), broadcast against the covariance's batch. Outputs that share a covariance, as in shape
            (outputs, n), share all the work on it.
        covariance: Of shape (..., n, n) with the noise included, or anything else that `estimate` takes.
        floor: As for `estimate`. Where the noise differs by row, pass it whole.
        tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.

    Returns:
        A differentiable tensor with the broadcast batch shape, in the covariance's dtype.

    Raises:
        ValueError: As for `estimate`, whose subclasses of it name the cause.

    Warns:
        ConvergenceWarning: `tol` was not certified, or the gradient may lose more nats than it allows.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> round(tld.gaussian_log_prob(torch.zeros(2), torch.eye(2)).item(), 4)
        -1.8379
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.log_prob(y, covariance, floor, options, True, most_pull(options)):
        return served.value
    request, ends = _log_prob(y, covariance, floor, Goal.of(options))
    warn_if_short(request)
    return ends[..., 0].to(request.source.dtype)


@eager
def estimate_kl(
    mean_q: ArrayLike,
    covariance_q: MatrixLike,
    mean_p: ArrayLike,
    covariance_p: MatrixLike,
    *,
    floor_q: Tensor | float | None = None,
    floor_p: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Estimate:
    """Returns KL(q || p) between two Gaussians, with an interval. Its trace term costs O(n^3) on every route.

    Args:
        mean_q, mean_p: Of shape (..., n).
        covariance_q: Dense, of shape (..., n, n), or a `Gram`.
        covariance_p: Anything that `estimate` takes.
        floor_q, floor_p: The `floor` of each covariance.
        risk: For the whole call. Each of the two log-determinants gets half of it.
        tol, method, precision, jitter, errors, memory_budget, seed, progress: As for `estimate`.

    Returns:
        An `Estimate` with the broadcast batch shape.

    Raises:
        ValueError: As for `estimate`, whose subclasses of it name the cause.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> zero, eye = torch.zeros(2), torch.eye(2)
        >>> result = tld.estimate_kl(zero + 1, eye, zero, eye)
        >>> bool(result.lower <= 1 <= result.upper)
        True
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.divergence(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), options, False):
        return factorised(*served, options)
    requests, ends = divergence(
        mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), Goal.of(options, reports_interval=True)
    )
    return to_estimate(ends, requests, [0.5, 0.5])


@whole_in_graphs
def gaussian_kl(
    mean_q: ArrayLike,
    covariance_q: MatrixLike,
    mean_p: ArrayLike,
    covariance_p: MatrixLike,
    *,
    floor_q: Tensor | float | None = None,
    floor_p: Tensor | float | None = None,
    tol: float = 1e-2,
    method: str = "auto",
    precision: str = "auto",
    jitter: float = 0.0,
    errors: str = "raise",
    memory_budget: float | None = None,
    seed: int = 0,
    risk: float = 0.0,
    progress: bool = False,
) -> Tensor:
    """Returns KL(q || p) between two Gaussians: the value of `estimate_kl`, ready for a loss.

    Args:
        mean_q, mean_p: Of shape (..., n).
        covariance_q: Dense, of shape (..., n, n), or a `Gram`.
        covariance_p: Anything that `estimate` takes.
        floor_q, floor_p: The `floor` of each covariance.
        risk: For the whole call. Each of the two log-determinants gets half of it.
        tol, method, precision, jitter, errors, memory_budget, seed, progress: As for `estimate`.

    Returns:
        A differentiable tensor with the broadcast batch shape, in covariance_p's dtype.

    Raises:
        ValueError: As for `estimate`, whose subclasses of it name the cause.

    Warns:
        ConvergenceWarning: `tol` was not certified, or the gradient may lose more nats than it allows.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> zero, eye = torch.zeros(2), torch.eye(2)
        >>> tld.gaussian_kl(zero + 1, eye, zero, eye)
        tensor(1.)
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    if served := small.divergence(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), options, True):
        return served.value
    requests, ends = divergence(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), Goal.of(options))
    reach = (ends.detach()[..., 1:] - ends.detach()[..., :1]).abs()
    warned = warn_if_short(requests[0]) or warn_if_short(requests[1])
    if not warned and not transforms_active() and (reach > tol * requests[0].source.n).any():
        warn(f"tol={tol:g} was not certified: rounding in the solves is the limit. Raise tol, or add noise.")
    return ends[..., 0].to(requests[0].source.dtype)

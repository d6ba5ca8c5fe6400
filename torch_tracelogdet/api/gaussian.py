"""The Gaussian log-likelihood and KL divergence, each with an interval."""

import math
from typing import Any

from torch import Tensor

from ..autograd.forms import as_vectors, combine, with_forms
from ..autograd.kl import divergence
from ..autograd.request import Request
from ..common.options import Options
from ..errors import warn
from ..matrices.inputs import as_source
from ..moments.result import Estimate
from ..ops.internals import transforms_active
from .eager import eager
from .float32_warning import warn_if_rounded
from .reporting import to_estimate, warn_if_short

__all__ = ["estimate_kl", "estimate_log_prob", "gaussian_kl", "gaussian_log_prob"]


def _log_prob(y: Any, covariance: Any, floor: Any, options: Options) -> tuple[Request, Tensor]:
    source = as_source(covariance)
    request, logdet, form = with_forms(source, floor, as_vectors(y, "y", source), options, by_column=True)
    warn_if_rounded(request)
    return request, combine(-source.n * math.log(2 * math.pi) / 2, (-0.5, logdet), (-0.5, form))


@eager
def estimate_log_prob(
    y: Any,
    covariance: Any,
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
    """log N(y | 0, covariance), with an interval for the whole of it.

    Args:
        y: Of shape (..., n), broadcast against the covariance's batch. Outputs that share a covariance, as in shape
            (outputs, n), share all the work on it.
        covariance: Anything that `estimate` takes, noise included.
        floor: As for `estimate`. Where the noise differs by row, pass it whole.

    The other keywords are those of `estimate`.
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    request, ends = _log_prob(y, covariance, floor, options)
    return to_estimate(ends, [request], [0.5])


@eager
def gaussian_log_prob(
    y: Any,
    covariance: Any,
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
    """The value of `estimate_log_prob`, in the covariance's dtype. It warns where `tol` was not certified."""
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    request, ends = _log_prob(y, covariance, floor, options)
    warn_if_short(request)
    return ends[..., 0].to(request.source.dtype)


@eager
def estimate_kl(
    mean_q: Any,
    covariance_q: Any,
    mean_p: Any,
    covariance_p: Any,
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
    """KL(q || p) between two Gaussians, with an interval. The keywords are those of `estimate`.

    Its trace term costs O(n^3) on every route. `covariance_q` must be dense.
    """
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    requests, ends = divergence(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), options)
    return to_estimate(ends, requests, [0.5, 0.5])


@eager
def gaussian_kl(
    mean_q: Any,
    covariance_q: Any,
    mean_p: Any,
    covariance_p: Any,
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
    """The value of `estimate_kl`, in covariance_p's dtype. It warns where `tol` was not certified."""
    options = Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
    requests, ends = divergence(mean_q, covariance_q, mean_p, covariance_p, (floor_q, floor_p), options)
    reach = (ends.detach()[..., 1:] - ends.detach()[..., :1]).abs()
    warned = warn_if_short(requests[0]) or warn_if_short(requests[1])
    if not warned and not transforms_active() and (reach > tol * requests[0].source.n).any():
        warn(f"tol={tol:g} was not certified: rounding in the solves is the limit. Raise tol, or add noise.")
    return ends[..., 0].to(requests[0].source.dtype)

"""The paper's closed-form upper bounds on log det, and floors to go with the lower ones.

These are the formulas as they stand, in float64, with no allowance for rounding. `from_traces` makes one.
"""

import torch
from torch import Tensor

from ..ops.arguments import ArrayLike
from .inputs import as_float64, first_index, impossible, log_moments


def _symmetric_means(traces: ArrayLike, n: int) -> tuple[Tensor, list[Tensor]]:
    """Returns the log mean eigenvalue, and the normalised elementary symmetric means E_0 to E_min(m, n)."""
    log_mean, K = log_moments(traces, n)
    moments = K.exp()
    means = [torch.ones_like(log_mean)]
    for k in range(1, min(K.shape[-1], n) + 1):
        # Newton's identity, divided through by the binomial coefficient so that nothing overflows.
        total = torch.zeros_like(log_mean)
        ratio = n / k
        for j in range(1, k + 1):
            ratio *= (k - j + 1) / (n - k + j)
            total = total + (-1) ** (j - 1) * ratio * means[k - j] * moments[..., j - 1]
        if (total <= 0).any():
            raise impossible(first_index(total <= 0), f"their symmetric mean of order {k} is not positive")
        means.append(total)
    return log_mean, means


def maclaurin_bound(traces: ArrayLike, n: int) -> Tensor:
    """Returns Maclaurin's upper bound, of order m = ``traces.shape[-1]``.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        An upper bound on log det, in float64 and of shape (...).

    Raises:
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.maclaurin_bound(traces, 4).item(), 2)
        3.18
    """
    log_mean, means = _symmetric_means(traces, n)
    return n * (log_mean + means[-1].log() / (len(means) - 1))


def last_slope_bound(traces: ArrayLike, n: int) -> Tensor:
    """Returns the upper bound that extends the last slope of the concave sequence log E_k. It beats Maclaurin's.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        An upper bound on log det, in float64 and of shape (...).

    Raises:
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.last_slope_bound(traces, 4).item(), 2)
        3.18
    """
    log_mean, means = _symmetric_means(traces, n)
    return n * log_mean + means[-1].log() + (n - len(means) + 1) * (means[-1] / means[-2]).log()


def rodin_bound(traces: ArrayLike, n: int) -> Tensor:
    """Returns Rodin's upper bound from the first two traces. It is exact for one outlier above n - 1 equal eigenvalues.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        An upper bound on log det, in float64 and of shape (...).

    Raises:
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.rodin_bound(traces, 4).item(), 2)
        3.34
    """
    log_mean, K = log_moments(traces, n)
    variance = K[..., 1].expm1() / max(n - 1, 1)
    if ((variance < -1e-6) | (variance >= 1)).any():
        raise impossible(first_index((variance < -1e-6) | (variance >= 1)), "their variance is out of range")
    d = variance.clamp_min(1e-300).sqrt()
    return n * log_mean + (n - 1) * torch.log1p(-d) + torch.log1p((n - 1) * d)


def combined_bound(traces: ArrayLike, n: int) -> Tensor:
    """Returns the least of Rodin's, Maclaurin's and the last-slope bounds. The paper uses four traces.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        An upper bound on log det, in float64 and of shape (...).

    Raises:
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.combined_bound(traces, 4).item(), 2)
        3.18
    """
    return torch.minimum(rodin_bound(traces, n), torch.minimum(maclaurin_bound(traces, n), last_slope_bound(traces, n)))


def regulariser_floor(regulariser: ArrayLike) -> Tensor:
    """Returns the floor of K + diag(regulariser), for positive semidefinite K. Pass a number, or shape (..., n).

    Args:
        regulariser: What was added to the diagonal, such as the noise variances.

    Returns:
        Its least entry, of shape (...).

    Raises:
        ValueError: An entry is not positive.

    Example:
        >>> from torch_tracelogdet import moments
        >>> moments.regulariser_floor([0.5, 0.25]).item()
        0.25
    """
    values = as_float64(regulariser)
    if not (values > 0).all():
        raise ValueError("The regulariser is zero, negative or NaN somewhere, so it gives no floor. Leave floor out.")
    return values.amin(-1) if values.dim() else values


def gershgorin_floor(diagonal: ArrayLike, radii: ArrayLike) -> Tensor:
    """Returns Gershgorin's floor.

    It takes each row's diagonal entry and the sum of its other magnitudes, of shape (..., n).

    It is of use only where it comes out positive.

    Args:
        diagonal: Of A.
        radii: For each row, the sum of the magnitudes off the diagonal.

    Returns:
        A number that no eigenvalue is below, of shape (...).

    Example:
        >>> from torch_tracelogdet import moments
        >>> moments.gershgorin_floor([3.0, 4.0], [1.0, 1.0]).item()
        2.0
    """
    return (as_float64(diagonal) - as_float64(radii)).amin(-1)

"""Point estimates of log det from traces. None is certified: see `from_traces` for that.

Each takes `traces` of shape (..., m), holding tr A to tr A^m, and returns float64 of shape (...).
"""

import math

import torch
from torch import Tensor

from ..ops.arguments import ArrayLike
from .inputs import MAX_ORDER, as_float64, log_moments


def weights(order: int) -> Tensor:
    """Returns the weights of K(1) to K(order) in the slope at 0 of the polynomial through K(0), ..., K(order).

    Args:
        order: m, the number of traces. K(t) is the log of the mean of (eigenvalue / mean eigenvalue)^t.

    Returns:
        A float64 tensor of shape (order,).

    Raises:
        ValueError: The order is not from 2 to 64.

    Example:
        >>> from torch_tracelogdet import moments
        >>> moments.weights(2).tolist()
        [2.0, -0.5]
    """
    if not 2 <= order <= MAX_ORDER:
        raise ValueError(f"order is {order}. Pass 2 to {MAX_ORDER}.")
    return as_float64([(-1) ** (j - 1) * math.comb(order, j) / j for j in range(1, order + 1)])


def _slope(samples: Tensor) -> Tensor:
    return (samples * weights(samples.shape[-1]).to(samples.device)).sum(-1)


def k0m(traces: ArrayLike, n: int) -> Tensor:
    """Returns the paper's estimate of log det, with m = ``traces.shape[-1]``, unclipped.

    Only the signs of the traces are checked, so noisy ones are accepted. Orders 4 to 6 suit smooth spectra of modest
    condition number. On kernel matrices it can miss by nats per row.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        The estimate of log det, in float64 and of shape (...).

    Raises:
        ValueError: A trace is not positive and finite, or there are fewer than two.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.k0m(traces, 4).item(), 2)
        3.17
    """
    log_mean, K = log_moments(traces, n)
    return n * (log_mean + _slope(K))


def lognormal(traces: ArrayLike, n: int) -> Tensor:
    """Returns the closed form from the first two traces, which is exact for a lognormal spectrum. It equals k0:2.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        The estimate of log det, in float64 and of shape (...).

    Raises:
        ValueError: A trace is not positive and finite, or there are fewer than two.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.lognormal(traces, 4).item(), 2)
        3.3
    """
    log_mean, K = log_moments(traces, n)
    return n * (log_mean - K[..., 1] / 2)


def box_cox(traces: ArrayLike, n: int, power: complex) -> Tensor:
    """Interpolates the real part of (M^power - 1) / power, where M(t) = E[(eigenvalue / mean)^t].

    Power 0 is `k0m`, and power 1 interpolates M itself. The paper's best powers are oracle-tuned: they were picked
    by looking at the true value, and cannot be found from traces. So there is no default.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.
        power: Of the transform. It may be complex.

    Returns:
        The estimate of log det, in float64 and of shape (...).

    Raises:
        ValueError: A trace is not positive and finite, or there are fewer than two.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.box_cox(traces, 4, 0.3).item(), 2)
        3.18
    """
    log_mean, K = log_moments(traces, n)
    return n * (log_mean + _slope(K if power == 0 else (torch.expm1(complex(power) * K) / power).real))


def power_mean(traces: ArrayLike, n: int) -> Tensor:
    """Extrapolates M(t)^(1/t) from t = 1, ..., m to t = 0. NaN where the extrapolated mean is not positive.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        The estimate of log det, in float64 and of shape (...).

    Raises:
        ValueError: A trace is not positive and finite, or there are fewer than two.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.power_mean(traces, 4).item(), 2)
        3.15
    """
    log_mean, K = log_moments(traces, n)
    k = torch.arange(1, K.shape[-1] + 1, dtype=K.dtype, device=K.device)
    return n * (log_mean + _slope(k * (K / k).exp()).log())


def latane(traces: ArrayLike, n: int) -> Tensor:
    """Returns Latané's Taylor series about the mean.

    It is a baseline, and diverges once an eigenvalue exceeds twice the mean.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        The estimate of log det, in float64 and of shape (...).

    Raises:
        ValueError: A trace is not positive and finite, or there are fewer than two.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.latane(traces, 4).item(), 2)
        3.2
    """
    log_mean, K = log_moments(traces, n)
    # The series in central moments, collected by raw moment, has the weights of k0m.
    return n * (log_mean + _slope(K.expm1()))

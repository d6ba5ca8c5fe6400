"""How noise in the traces reaches `k0m`, and which order to use. Noise is relative: p_k becomes p_k (1 + e_k).

Errors here are in nats per row. The paper's figures are for K'(0), the part of log det / n beyond the log of the mean
eigenvalue. With ``of="logdet"`` they are for log det / n itself, where the first trace has weight m and not m - 1.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..ops.arguments import ArrayLike
from .estimators import k0m, weights
from .inputs import as_float64


def _noise_weights(order: int, of: str) -> Tensor:
    if of not in ("slope", "logdet"):
        raise ValueError(f"of is {of!r}. Pass 'slope' for the paper's K'(0), or 'logdet'.")
    w = weights(order)
    w[0] -= float(of == "slope")
    return w


def amplification(order: int, *, of: str = "slope") -> float:
    """Returns the paper's alpha_m: the estimate's standard deviation, for each unit of independent noise.

    Args:
        order: m, the number of traces.
        of: ``"slope"`` for the paper's K'(0), which is log det / n less the log of the mean eigenvalue; or ``"logdet"``
            for log det / n.

    Returns:
        A number, which grows about as 2^m.

    Raises:
        ValueError: The order is not from 2 to 64, or `of` is neither of those.

    Example:
        >>> from torch_tracelogdet import moments
        >>> round(moments.amplification(4), 2)
        4.45
    """
    return _noise_weights(order, of).norm().item()


def noise_variance(covariance: ArrayLike, *, of: str = "slope") -> Tensor:
    """Returns the estimate's variance, to first order, from the covariance of the noise, of shape (..., m, m).

    Args:
        covariance: Of the traces' relative errors.
        of: ``"slope"`` for the paper's K'(0), which is log det / n less the log of the mean eigenvalue; or ``"logdet"``
            for log det / n.

    Returns:
        In squared nats per row, of shape (...).

    Raises:
        ValueError: The covariance is not square.

    Example:
        >>> from torch_tracelogdet import moments
        >>> round(moments.noise_variance([[1.0, 0.0], [0.0, 1.0]]).item(), 2)
        1.25
    """
    matrix = as_float64(covariance)
    if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"covariance has shape {tuple(matrix.shape)}. Pass (..., m, m), diagonal if independent.")
    w = _noise_weights(matrix.shape[-1], of).to(matrix.device)
    return (matrix @ w * w).sum(-1)


def noise_bias(order: int, noise: ArrayLike, *, of: str = "slope") -> Tensor:
    """Returns the bias that the curvature of log adds, for independent noise of this standard deviation.

    For K'(0) it is noise^2 (1 - H_m) / 2, where H_m is the harmonic number.

    Args:
        order: m, the number of traces.
        noise: The relative standard deviation of each trace: a number or a tensor.
        of: ``"slope"`` for the paper's K'(0), which is log det / n less the log of the mean eigenvalue; or ``"logdet"``
            for log det / n.

    Returns:
        In nats per row, with the shape of `noise`.

    Raises:
        ValueError: The order is not from 2 to 64, or `of` is neither of those.

    Example:
        >>> from torch_tracelogdet import moments
        >>> round(moments.noise_bias(4, 0.1).item(), 4)
        -0.0054
    """
    return -(as_float64(noise) ** 2) / 2 * _noise_weights(order, of).sum().item()


def rmse(order: int, noise: ArrayLike, bias: ArrayLike, *, of: str = "slope") -> Tensor:
    """Returns the root mean square error, given the `bias` that this order has on exact traces.

    Args:
        order: m, the number of traces.
        noise: The relative standard deviation of each trace: a number or a tensor.
        bias: The estimate's error on exact traces, in nats per row.
        of: ``"slope"`` for the paper's K'(0), which is log det / n less the log of the mean eigenvalue; or ``"logdet"``
            for log det / n.

    Returns:
        In nats per row, with the broadcast shape of `noise` and `bias`.

    Raises:
        ValueError: The order is not from 2 to 64, or `of` is neither of those.

    Example:
        >>> from torch_tracelogdet import moments
        >>> round(moments.rmse(4, 0.01, 0.03).item(), 3)
        0.054
    """
    return torch.hypot(
        as_float64(bias) + noise_bias(order, noise, of=of), amplification(order, of=of) * as_float64(noise)
    )


def crossover(order: int, bias: ArrayLike, *, of: str = "slope") -> Tensor:
    """Returns the noise at which variance overtakes this bias.

    Args:
        order: m, the number of traces.
        bias: The estimate's error on exact traces, in nats per row.
        of: ``"slope"`` for the paper's K'(0), which is log det / n less the log of the mean eigenvalue; or ``"logdet"``
            for log det / n.

    Returns:
        A relative standard deviation of the traces, with the shape of `bias`.

    Raises:
        ValueError: The order is not from 2 to 64, or `of` is neither of those.

    Example:
        >>> from torch_tracelogdet import moments
        >>> round(moments.crossover(4, 0.03).item(), 4)
        0.0067
    """
    return as_float64(bias).abs() / amplification(order, of=of)


def choose_order(noise: float, biases: Sequence[float] | None = None) -> int:
    """Returns the paper's rule.

    With the `biases` of orders 2, 3, ..., the order of least error; without, its rule of thumb.

    Args:
        noise: The relative standard deviation of each trace.
        biases: The errors on exact traces, in nats per row, if they are known.

    Returns:
        How many traces to use.

    Raises:
        ValueError: The noise is negative or NaN.

    Example:
        >>> from torch_tracelogdet import moments
        >>> moments.choose_order(0.01)
        4
    """
    if not noise >= 0:
        raise ValueError(f"noise is {noise}. Pass the traces' relative standard deviation.")
    if biases is None:
        suits = {6: noise < 1e-4, 5: noise < 1e-3, 4: noise <= 0.1, 3: noise <= 0.2, 2: True}
        return max(order for order in suits if suits[order])
    return 2 + int(np.argmin([np.hypot(bias, amplification(m) * noise) for m, bias in enumerate(biases, 2)]))


def bootstrap_order(samples: ArrayLike, n: int, *, resamples: int = 200, seed: int = 0) -> tuple[int, Tensor]:
    """Chooses the order from the probes themselves, which takes in the correlation between their traces.

    The paper picks the least bootstrap variance, but that alone nearly always picks order 2. So each order is also
    charged its distance from the next order's estimate, as a stand-in for its bias.

    Args:
        samples: Of shape (probes, m), from `probe_traces`, with m at least 3.
        n: The size of A.
        resamples: How many times to draw the probes again.
        seed: For those draws.

    Returns:
        The order, below m; and the bootstrap standard deviation of each order from 2 to m, in nats per row.

    Raises:
        ValueError: There are too few probes or traces.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> from torch_tracelogdet import moments
        >>> probed = tld.probe_traces(torch.eye(200) + 0.01, 4, probes=16)
        >>> moments.bootstrap_order(probed.samples, 200)[1].shape
        torch.Size([3])
    """
    values = as_float64(samples).detach().cpu()
    if values.dim() != 2 or len(values) < 2 or values.shape[1] < 3:
        raise ValueError(f"samples has shape {tuple(values.shape)}. Pass at least 2 probes of at least 3 traces.")
    draws = private_stream("bootstrap", seed).integers(len(values), size=(resamples, len(values)))
    means = values[torch.from_numpy(draws)].mean(1)
    estimates = torch.stack([k0m(means[:, :m], n) / n for m in range(2, values.shape[1] + 1)], 1)
    spread = estimates.std(0)
    return 2 + int(torch.hypot(spread[:-1], estimates.mean(0).diff()).argmin()), spread

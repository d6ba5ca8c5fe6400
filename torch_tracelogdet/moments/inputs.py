"""Turns traces, given as tensors, arrays or plain numbers, into checked tensors."""

import operator

import numpy as np
import torch
from torch import Tensor

from ..errors import for_item
from ..ops.arguments import ArrayLike

MAX_ORDER = 64


def as_float64(values: ArrayLike, device: torch.device | None = None) -> Tensor:
    tensor = values if isinstance(values, Tensor) else torch.as_tensor(np.array(values) + 0.0)
    if tensor.is_complex():
        raise TypeError("Got complex numbers. Pass real ones.")
    return tensor.to(device, torch.float64)


def first_index(mask: Tensor | np.ndarray) -> tuple[int, ...]:
    return tuple(torch.as_tensor(mask).nonzero()[0].tolist())


def impossible(index: tuple[int, ...], reason: str) -> ValueError:
    return ValueError(
        f"No symmetric positive definite matrix has these traces{for_item(index)}: {reason}. "
        "Pass tr A, tr A^2, ... in order, with the right n. If they are inexact, give from_traces their errors."
    )


def as_traces(traces: ArrayLike, n: int, least: int = 2) -> Tensor:
    """Returns checked float64 traces of shape (..., order), each finite and positive."""
    p = as_float64(traces)
    if operator.index(n) < 1:
        raise ValueError(f"n is {n}. Pass the size of the matrix, at least 1.")
    if p.dim() == 0 or not least <= p.shape[-1] <= MAX_ORDER:
        raise ValueError(
            f"The traces have shape {tuple(p.shape)}. Pass {least} to {MAX_ORDER} of them, in the last dimension."
        )
    bad = ~(p.isfinite() & (p > 0)).all(-1)
    if bad.any():
        raise impossible(first_index(bad), "one is NaN, infinite, zero or negative")
    return p


def log_moments(traces: ArrayLike, n: int, least: int = 2) -> tuple[Tensor, Tensor]:
    """Returns the log of the mean eigenvalue, and K(k) = log E[(eigenvalue / mean)^k] for k = 1 to the order."""
    p = as_traces(traces, n, least)
    mean = p[..., :1] / n
    k = torch.arange(1, p.shape[-1] + 1, dtype=torch.float64, device=p.device)
    # High orders multiply any error here by 1e7 and more. So take out the power of two, exactly, before the logs.
    exponent = mean.detach().log2().round()
    half = (k * exponent / 2).floor()  # in two steps, since the whole power may overflow
    moments = p * torch.exp2(-half) * torch.exp2(half - k * exponent) / n
    return mean[..., 0].log(), moments.log() - k * moments[..., :1].log()

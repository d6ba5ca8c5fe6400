"""Vectors on their way to a matrix and back, and sums of intervals."""

import numpy as np
import torch
from torch import Tensor

from ..common.grouping import Grouping
from ..matrices.inputs import Source, as_real_tensor
from ..ops.arguments import ArrayLike


def combine(constant: float, *terms: tuple[float, Tensor]) -> Tensor:
    """Returns constant + the sum of weight * term. Each term, like the result, ends in (value, lower, upper)."""
    parts = [weight * (ends if weight > 0 else ends[..., [0, 2, 1]]) for weight, ends in terms]
    rounding = 2.0**-49 * (abs(constant) + sum(part.detach()[..., :1].abs() for part in parts).nan_to_num())  # type: ignore[union-attr]
    return constant + sum(parts) + rounding * parts[0].new_tensor([0, -1, 1])


def as_vectors(values: ArrayLike, name: str, source: Source) -> Tensor:
    """Returns checked vectors in float64, of a shape (..., n) that broadcasts against the batch."""
    y = as_real_tensor(values, name)
    n = source.n
    if y.dim() == 0 or y.shape[-1] != n:
        hint = f" For several outputs, pass {name}.mT." if y.dim() > 1 and y.shape[-2] == n else ""
        raise ValueError(f"{name} has shape {tuple(y.shape)}, and the covariance has {n} rows. Pass (..., {n}).{hint}")
    try:
        np.broadcast_shapes(y.shape[:-1], source.batch)
    except ValueError:
        raise ValueError(
            f"{name} has the batch shape {tuple(y.shape[:-1])}, and the covariance {tuple(source.batch)}. "
            "Pass shapes that broadcast."
        ) from None
    if isinstance(values, Tensor) and y.device != source.device:
        raise ValueError(f"{name} is on {y.device}, and the covariance on {source.device}. Move them to one device.")
    return y.to(source.device, torch.float64)


def as_columns(y: Tensor, source: Source) -> tuple[Tensor, Grouping]:
    """Returns the vectors that meet each matrix as the columns of one solve, and the grouping that undoes that."""
    grouping = Grouping(np.broadcast_shapes(y.shape[:-1], source.batch), source.batch)
    return grouping.grouped(y, 1).mT, grouping

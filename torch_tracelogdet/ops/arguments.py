"""The ops' argument checks and result layouts, as `csrc/common` has them."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from .hosting import hosted

T = TypeVar("T")
# Numbers as a user may pass them.
ArrayLike: TypeAlias = Tensor | np.ndarray | Sequence[Any] | float
# A number for one matrix, or an array or a tensor of them for a batch. One formula serves all three, which no union of
# their types would let a checker see.
PerItem: TypeAlias = Any
# What a `vmap` rule returns: its results, and the mapped dimension of each.
Mapped: TypeAlias = tuple[tuple[Tensor | None, ...], tuple[int | None, ...]]

MAX_ORDER = 64
DTYPES = {"float64": torch.float64, "float32": torch.float32, "float16": torch.float16, "bfloat16": torch.bfloat16}
HALVES = ("float16", "bfloat16")

Sum = IntEnum("Sum", "SCALE_A SCALE_B TRACE NORM HEAD_ERROR TAIL_ERROR CROSS SQUARE", start=0)


def as_float64(values: ArrayLike, device: torch.device) -> Tensor:
    """Converts values to float64 on a device. A number is filled in there, since a copy to a GPU would wait for it."""
    if isinstance(values, float | int):
        return torch.full((), values, dtype=torch.float64, device=device)
    return torch.as_tensor(hosted(values), dtype=torch.float64, device=device)


def result_dtype(precision: str) -> torch.dtype:
    if precision not in DTYPES:
        raise RuntimeError(f"precision is {precision!r}. Pass 'float64', 'float32', 'float16' or 'bfloat16'.")
    return torch.float64 if precision == "float64" else torch.float32


def check_matrices(A: Tensor, B: Tensor | None = None) -> None:
    matrices = (A,) if B is None else (A, B)
    for matrix in matrices:
        if matrix.dim() < 2 or matrix.shape[-1] != matrix.shape[-2]:
            raise RuntimeError(f"The shape is {tuple(matrix.shape)}. Pass square matrices, of shape (..., n, n).")
        if matrix.dtype not in DTYPES.values() or matrix.layout != torch.strided:
            raise RuntimeError(
                "The dtype or layout is not supported. Pass dense float64, float32, float16 or bfloat16."
            )
    if B is not None and A.shape != B.shape:
        raise RuntimeError("A and B differ in shape. Pass equal shapes.")
    if B is not None and A.device != B.device:
        raise RuntimeError("A and B are on different devices. Move them to one.")


def check_order(order: int) -> None:
    if not 1 <= order <= MAX_ORDER:
        raise RuntimeError(f"order is {order}. Pass 1 to {MAX_ORDER}.")


def leading(size: int, value: T, dim: int | None) -> T | Tensor:
    """Returns an argument of a function under vmap, with the mapped dimension first."""
    if not isinstance(value, Tensor):
        return value
    return value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)

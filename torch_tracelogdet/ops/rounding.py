"""Worst-case rounding of the kernels. docs/method.md derives these."""

import torch
from torch import Tensor

from . import library
from .arguments import HALVES
from .backends import is_native

F64 = torch.float64
U64 = 2.0**-53
U32 = 2.0**-24

# `kRun` in csrc/common/arguments.h.
_RUN = 64
# A run inside a tensor core: 8 blocks that each cut 9 terms at 2^-24 of the largest, and their sum at 2^-23.
_TENSOR_CORE_RUN = 90
# Scaling, converting, the epilogue and the store.
_EXTRA = 10
# Relative error of a float64 sum over a matrix, against the sum of its terms' magnitudes.
_BLOCK_SUM = 256


def unit_roundoff(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps / 2


def gamma(roundings: float, unit: float = U64) -> float:
    """The relative error that so many roundings can add up to."""
    share = roundings * unit
    return share / (1 - share) if share < 0.5 else float("inf")


def has_cpu_kernels(device: torch.device) -> bool:
    return device.type == "cpu" and is_native(device)


def update_error(terms: int, dtype: torch.dtype, device: torch.device) -> float:
    """Bounds the error of `update` by this share of |C| + |A| |B|^T, entry by entry."""
    if has_cpu_kernels(device):
        depth = min(terms, _RUN) + terms / _RUN
    else:
        depth = terms if dtype == torch.float64 else min(terms, library.RUN) + terms / library.RUN
    return gamma(depth + _EXTRA, unit_roundoff(dtype))


def apply_roundings(n: int, tile: int, device: torch.device) -> float:
    """Of a matrix times vectors, by `apply` on each tile: the CPU kernel's runs of 48 terms, or a tile's own sum."""
    run = min(tile, 48) if has_cpu_kernels(device) else tile
    return min(n, run) + n / run + 2 * n / tile + 8


def product_error(n: int, precision: str, device: torch.device) -> float:
    """Bounds the accumulation error of `product` by this share of the off-diagonal norms, multiplied."""
    if precision == "float64":
        return update_error(n, torch.float64, device)
    vector_unit = update_error(n, torch.float32, device)
    if precision not in HALVES and device.type != "cuda":
        return vector_unit
    # The CPU takes the GPU's allowance too, so that it shows how a GPU will run. The term in n^2 covers subnormal
    # float16 factors, which a tensor core aligns as if they were the least normal number.
    return max(vector_unit, gamma(_TENSOR_CORE_RUN + n / _RUN + _EXTRA, U32)) + n * n * 2.0**-49


def sum_error(n: int, device: torch.device) -> float:
    """Bounds the error of a product's float64 sums by this share of the sum of the terms' magnitudes."""
    return gamma(_BLOCK_SUM if has_cpu_kernels(device) else 2 * n + _BLOCK_SUM)


def cholesky_error(n: int, device: torch.device) -> float:
    """Bounds the backward error of `factor` by this share of |L| |L|^T, entry by entry."""
    # A substitution of 96 terms, the runs of the products, and an addition or two at each level of the recursion.
    depth = min(n, 96 + _RUN + n / _RUN + 2 * n.bit_length()) if has_cpu_kernels(device) else n
    return gamma(depth + _EXTRA)


def narrow_cholesky_error(n: int) -> float:
    """The same for the float32 corner of `factor_mixed`, where every rounding costs and so they are counted closely.

    A term is rounded by its own sum, and by the subtractions made before it. Its sum is a substitution of 96 terms, or
    a run and a chunk of 8 runs. Before it come the chunks of 512 terms, and a part of one at each level of recursion.
    """
    return gamma(max(96, _RUN + 8) + n / 512 + n.bit_length() + _EXTRA, U32)


def norm(x: Tensor) -> float:
    """The Frobenius norm, rounded up."""
    rows = torch.linalg.vector_norm(x, dim=-1 if x.stride(-1) == 1 else 0).double() if x.numel() else x.double()
    unit = torch.finfo(x.dtype).eps
    return torch.linalg.vector_norm(rows).item() * (1 + gamma(max(x.shape) + 4, unit))

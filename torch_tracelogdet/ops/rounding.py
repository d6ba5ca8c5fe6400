"""Worst-case rounding of the kernels. docs/method/rounding.md derives these, in the model of Higham (2002)."""

import torch
from torch import Tensor

from . import fallback
from .arguments import HALVES
from .backends import core_bits, is_native
from .margins import ONE_TERM

F64 = torch.float64
U64 = 2.0**-53
U32 = 2.0**-24

# `kRun` in csrc/common/arguments.h.
_RUN = 64  # guard
# A run inside a tensor core, by the bits that it keeps. With 24, it has 8 blocks that each cut 9 terms at 2^-24 of the
# largest, and their sum at 2^-23. With 23, it has 16 blocks that each cut 5 terms and their sum at 2^-23.
_TENSOR_CORE_RUN = {24: 90, 23: 194}
# A split in float16: the roundings of two tails, the product of the tails that it leaves out, and what underflows.
_SPLIT = 30  # guard
# Scaling, converting, the epilogue and the store.
_EXTRA = 10  # guard
# Relative error of a float64 sum over a matrix, against the sum of its terms' magnitudes.
_BLOCK_SUM = 256  # guard


def unit_roundoff(dtype: torch.dtype) -> float:
    return torch.finfo(dtype).eps / 2


def gamma(roundings: float, unit: float = U64) -> float:
    """Returns the relative error that so many roundings can add up to."""
    share = roundings * unit
    return share / (1 - share) if share < 0.5 else float("inf")


def has_cpu_kernels(device: torch.device) -> bool:
    return device.type == "cpu" and is_native(device)


def has_gpu_kernels(device: torch.device) -> bool:
    return device.type == "cuda" and is_native(device)


def update_error(terms: int, dtype: torch.dtype, device: torch.device) -> float:
    """Bounds the error of `update` by this share of |C| + |A| |B|^T, entry by entry.

    On tensor cores, entries that are tiny beside the largest underflow. The share then holds in the Frobenius norm,
    of |C| + |A| |B|.
    """
    if has_cpu_kernels(device):
        depth = min(terms, _RUN) + terms / _RUN
    else:
        depth = terms if dtype == torch.float64 else min(terms, fallback.RUN) + terms / fallback.RUN
    if dtype != F64 and has_gpu_kernels(device):
        depth = max(depth, _TENSOR_CORE_RUN[core_bits(device)] + _SPLIT + terms / _RUN)
    return gamma(depth + _EXTRA, unit_roundoff(dtype))


def apply_roundings(n: int, tile: int, device: torch.device) -> float:
    """Counts the roundings of a matrix times vectors, by `apply` on each tile.

    The CPU kernel sums a tile in runs of 48 terms.
    """
    side = min(n, tile)
    within = min(side, 48) + side / 48 if has_cpu_kernels(device) else side + n / tile
    return within + 2 * n / tile + 8


def product_error(n: int, precision: str, device: torch.device) -> float:
    """Bounds the accumulation error of `product` by this share of the off-diagonal norms, multiplied."""
    if precision == "float64":
        return update_error(n, torch.float64, device)
    vector_unit = 0.0 if has_gpu_kernels(device) and precision != "bfloat16" else update_error(n, torch.float32, device)
    if precision not in HALVES and device.type != "cuda":
        return vector_unit
    # The CPU takes the GPU's allowance too, so that it shows how a GPU will run. The term in n^2 covers subnormal
    # float16 factors, which a tensor core aligns as if they were the least normal number.
    return max(vector_unit, gamma(_TENSOR_CORE_RUN[core_bits(device)] + n / _RUN + _EXTRA, U32)) + n * n * 2.0**-49


def epilogue_error(diagonal: float, rest: float, result: float, device: torch.device) -> float:
    """Returns what a GPU's float32 epilogue adds to a squaring, given |diag A|_2, the norm of the rest of A, and |A^2|.

    d_i a_ij and a_ij d_j are each rounded 5 times, their factors included. The result is rounded by its last sum and
    by its gain, and the sum for tr(A S) sees A in float32.
    """
    return U32 * (10 * diagonal * rest + 5 * result) * ONE_TERM if has_gpu_kernels(device) else 0.0


def sum_error(n: int, device: torch.device) -> float:
    """Bounds the error of a product's float64 sums by this share of the sum of the terms' magnitudes."""
    return gamma(_BLOCK_SUM if has_cpu_kernels(device) else 2 * n + _BLOCK_SUM)


def cholesky_error(n: int, device: torch.device) -> float:
    """Bounds the backward error of `factor` by this share of |L| |L|^T, entry by entry."""
    # A substitution of 96 terms, the runs of the products, and an addition or two at each level of the recursion.
    depth = min(n, 96 + _RUN + n / _RUN + 2 * n.bit_length()) if has_cpu_kernels(device) else n
    return gamma(depth + _EXTRA)


def narrow_cholesky_error(n: int, device: torch.device) -> float:
    """Bounds the backward error of the float32 corner of `factor_mixed`.

    Every rounding costs there, so they are counted closely.

    A term is rounded by its own sum, and by the subtractions made before it. Its sum is a substitution of 96 terms, or
    a run and a chunk of 8 runs. Before it come the chunks of 512 terms, and a part of one at each level of recursion.
    By bands, the corner is one `update` of operands that were rounded to float32.
    """
    if not has_cpu_kernels(device):
        return update_error(n, torch.float32, device) + gamma(3, U32)
    return gamma(max(96, _RUN + 8) + n / 512 + n.bit_length() + _EXTRA, U32)


def norm(x: Tensor) -> float:
    """Returns the Frobenius norm, rounded up."""
    rows = torch.linalg.vector_norm(x, dim=-1 if x.stride(-1) == 1 else 0).double() if x.numel() else x.double()
    unit = torch.finfo(x.dtype).eps
    return torch.linalg.vector_norm(rows).item() * (1 + gamma(max(x.shape) + 4, unit))

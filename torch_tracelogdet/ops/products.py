"""The products that the routes are built from, on whichever backend serves the device. None is differentiable."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from . import fallback
from .arguments import HALVES
from .backends import is_native, overload, run_native
from .margins import ONE_TERM
from .rounding import (
    U64,
    epilogue_error,
    has_cpu_kernels,
    has_gpu_kernels,
    product_error,
    sum_error,
    unit_roundoff,
    update_error,
)

_BAND = 1024
# `kApplyWidth` in csrc/common/arguments.h.
_APPLY_WIDTH = 8
# Past so many terms or vectors, a GPU's own float64 product beats the fused kernels by more than its copies cost.
_FUSED_TERMS = 256


def allocate(*shape: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Returns an empty tensor that is cheap to touch for the first time."""
    out = torch.empty(shape, dtype=dtype, device=device)
    if out.numel() >= 1 << 20 and has_cpu_kernels(device):
        overload("_prefer_huge_pages")(out)
    return out


def _on_tensor_cores(C: Tensor, A: Tensor, B: Tensor) -> bool:
    """Says whether tensor cores take this update. The limits keep what underflows within `update_error`."""
    fits = max(A.numel(), B.numel()) <= 2**30 and A.shape[1] ** 2 * C.numel() <= 2**56
    return C.dtype == torch.float32 and bool(A.numel() and B.numel()) and fits and has_gpu_kernels(C.device)


def update(C: Tensor, A: Tensor, B: Tensor, alpha: float = 1.0, *, lower: bool = False) -> Tensor:
    """Adds alpha A B^T to C, in C's dtype. With `lower`, what lies above C's diagonal is left undefined."""
    if has_cpu_kernels(C.device) or _on_tensor_cores(C, A, B):
        run_native(overload("_update"), C, A, B, alpha, lower, None, 0.0)
        return C
    A = A.to(C.dtype)
    B = B.to(C.dtype)
    if not A.shape[1] or (C.dtype == torch.float64 and not lower):
        return C.addmm_(A, B.T, alpha=alpha) if A.shape[1] else C
    for start in range(0, len(C), _BAND):
        rows = slice(start, start + _BAND)
        columns = slice(start + _BAND if lower else None)
        C[rows, columns].add_(fallback.multiply(A[rows], B[columns]), alpha=alpha)
    return C


def update_symmetric(C: Tensor, A: Tensor, B: Tensor, alpha: float = 1.0, *, measured: bool = True) -> Tensor:
    """Updates the lower triangle and mirrors it. Returns `squared_norm` of the result, if it is to be `measured`."""
    if _on_tensor_cores(C, A, B):
        return overload("_update_symmetric")(C, A, B, alpha)[0]
    mirror(update(C, A, B, alpha, lower=True))
    return squared_norm(C) if measured else C


def squared_norm(C: Tensor) -> Tensor:
    """Returns |C|^2. Each row is summed in C's dtype, and the rows in float64."""
    return torch.linalg.vector_norm(C, dim=1).double().square().sum()


def residual(C: Tensor, source: Tensor, scale: float, A: Tensor, B: Tensor, alpha: float, *, lower: bool) -> Tensor:
    """Sets C = scale * source + alpha A B^T, in float64 and rounded once to C's dtype. `lower` is as for `update`."""
    if has_cpu_kernels(C.device) or (A.shape[1] <= _FUSED_TERMS and has_gpu_kernels(C.device)):
        source = source if source.element_size() >= 4 else source.float()
        run_native(overload("_update"), C, A, B, alpha, lower, source, scale)
        return C
    return C.copy_(update(source.double() * scale, A, B, alpha, lower=lower))


def widened(vectors: Tensor) -> Tensor:
    """Returns float64 columns as `apply` takes them: contiguous, and padded with zeros to whole vectors."""
    spare = -vectors.shape[-1] % _APPLY_WIDTH if is_native(vectors.device) else 0
    return (torch.nn.functional.pad(vectors, (0, spare)) if spare else vectors).contiguous()


def apply(out: Tensor, tile: Tensor, vectors: Tensor, rows: slice, columns: slice) -> None:
    """Adds a tile's share of a symmetric matrix times `widened` columns. Only the lower triangle is read."""
    if tile.dim() == 2 and is_native(tile.device) and (tile.is_cpu or vectors.shape[1] <= _FUSED_TERMS):
        tile = tile if tile.element_size() >= 4 else tile.float()
        run_native(overload("_apply"), out, tile, vectors, rows.start, columns.start)
    elif rows == columns:
        out[..., rows, :] += fallback.mirrored(tile).double() @ vectors[..., rows, :]
    else:
        tile = tile.double()
        out[..., rows, :] += tile @ vectors[..., columns, :]
        out[..., columns, :] += tile.mT @ vectors[..., rows, :]


def times_transpose(A: Tensor, B: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
    """Returns A B^T, within `update_error`."""
    if dtype == A.dtype == B.dtype == torch.float64 and not has_cpu_kernels(A.device):
        return A @ B.T
    return update(allocate(len(A), len(B), dtype=dtype, device=A.device).zero_(), A, B)


def inner_products(A: Tensor, B: Tensor, run: int) -> Tensor:
    """Returns A^T B in float64. Each run of so many rows is within `update_error`, and then the runs are added up."""
    whole = 0 if has_cpu_kernels(A.device) else len(A) // run * run
    pairs = zip(A[whole:].split(run), B[whole:].split(run), strict=True)
    parts = (times_transpose(left.T, right.T) for left, right in pairs)
    out = reduce(Tensor.add_, parts)
    if whole:  # One launch, where there would be one for each run.
        left, right = (x[:whole].unflatten(0, (-1, run)) for x in (A, B))
        out += (left.mT @ right).sum(0)
    return out


def mirror(A: Tensor) -> Tensor:
    """Copies the lower triangle onto the upper, in place."""
    if A.dim() == 2 and is_native(A.device):
        run_native(overload("_mirror"), A)
        return A
    for start in range(0, A.shape[-1], _BAND):
        rows = slice(start, start + _BAND)
        A[..., rows, rows] = fallback.mirrored(A[..., rows, rows])
        A[..., :start, rows] = A[..., rows, :start].mT
    return A


def add_transpose(A: Tensor, gain: float) -> Tensor:
    """Forms gain (A + A^T), in place."""
    if is_native(A.device):
        run_native(overload("_mirror"), A, gain)
        return A
    for start in range(0, len(A), _BAND):
        rows = slice(start, start + _BAND)
        end = start + _BAND
        A[rows, :end] = (A[rows, :end] + A[:end, rows].T) * gain
    return mirror(A)


class Product(NamedTuple):
    """A computed product S of symmetric A and B. Norms are Frobenius norms."""

    matrix: Tensor
    trace: float  # tr A
    norm: float  # |A|
    cross: float  # tr(A S)
    square: float  # |S|^2
    operand_error: float  # of A, as it was multiplied
    dropped: float  # any further error, such as the product of the tails that a split leaves out


def product(
    A: Tensor, B: Tensor | None, precision: str, *, split: bool = False, alpha: float = 0.0, beta: float = 1.0
) -> Product:
    """Returns alpha A + beta A B for single matrices that commute, with the sums of A B. B defaults to A."""
    out, sums = overload("_product")(A, B, precision, split, alpha, beta, True)
    scale, other, trace, norm, head, tail, cross, square = sums.tolist()
    head = scale * math.sqrt(head)
    tail = scale * math.sqrt(tail)
    both = scale * other
    # A GPU runs float32 as split float16.
    dropped = (head + tail) ** 2 if split or precision not in HALVES else 0.0
    return Product(
        out, scale * trace, scale * math.sqrt(norm), scale * both * cross, both * both * square, tail, dropped
    )


def square(A: Tensor, precision: str, split: bool) -> Product:
    """Returns A A for an exactly symmetric A. It is not scaled, so the caller keeps its entries near 1."""
    if precision != "float64" or not has_cpu_kernels(A.device):
        return product(A, None, precision, split=split)
    # `product` would hold a packed copy of A, which in float64 is a third of a fold's memory. This packs by chunks.
    S = mirror(update(allocate(*A.shape, dtype=torch.float64, device=A.device).zero_(), A, A, lower=True))
    size, cross, fourth = (overload("trace_product")(*pair).item() for pair in ((A, A), (A, S), (S, S)))
    # The diagonal was not kept out of the sums, so its share of their rounding is reported too.
    extra = ONE_TERM * update_error(len(A), torch.float64, A.device) * size + len(A) ** 2 * 1e-300
    trace = math.fsum(A.diagonal().tolist()) if math.isfinite(size) else math.nan
    return Product(S, trace, math.sqrt(size), cross, fourth, 0.0, extra)


def multiply_in_place(A: Tensor, B: Tensor, precision: str, alpha: float, beta: float) -> Tensor:
    """Returns alpha A + beta A B, as `product` gives it.

    A is used up, which on the CPU saves three matrices of memory.
    """
    if not has_cpu_kernels(A.device):
        return product(A, B, precision, alpha=alpha, beta=beta).matrix
    for start in range(0, len(A), _BAND):
        rows = slice(start, start + _BAND)
        old = A[rows].clone()
        update(A[rows, :start].mul_(alpha), old, B[:start], beta)
        update(A[rows, rows].mul_(alpha), old, B[rows], beta, lower=True)
    return mirror(A)


def squaring_error(on_diagonal: Tensor, result: Product, precision: str, spread: float) -> float:
    """Bounds |S - A^2| for S = `square(A, ...)`, given A's diagonal in float64, and a bound on the rest's 2-norm."""
    n = len(on_diagonal)
    device = result.matrix.device
    slack = 1 + 2 * sum_error(n, device)
    diagonal = torch.linalg.vector_norm(on_diagonal).item() * (1 - (n + 4) * U64)
    rest = math.sqrt(max((result.norm * slack) ** 2 - diagonal**2, 0))
    lost = result.operand_error * slack
    size = rest + lost + 2 * math.sqrt(result.dropped)
    return (
        lost * (2 * min(spread, rest) + lost)
        + result.dropped * slack
        + product_error(n, precision, device) * size**2
        + (precision != "float64")
        * epilogue_error(on_diagonal.abs().max().item(), rest, math.sqrt(result.square), device)
        # The float64 epilogue, and with it anything that underflowed; then the store.
        + 16 * U64 * result.norm**2
        + 2 * unit_roundoff(result.matrix.dtype) * math.sqrt(result.square)
    )

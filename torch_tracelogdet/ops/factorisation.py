"""Input statistics and the Cholesky factorisation, natively on the CPU and by torch elsewhere.

`Finding`, `Report` and `Factor` in csrc/cpu/engine.h describe the results.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .backends import overload, run_native
from .library import mirrored
from .rounding import has_cpu_kernels

Report = IntEnum("Report", "FAILED_AT LOGDET LOG_MASS LEAST_PIVOT GROWTH INVERSE_NORM TAIL_TRACE TAIL_NORM", start=0)

_BAND = 512


class Findings(NamedTuple):
    """Of one matrix. The norms are NaN or infinite if an entry is."""

    largest: float
    norm: float
    asymmetry: float  # the norm of A - A^T
    least_diagonal: float
    greatest_diagonal: float
    largest_asymmetry: float


def inspect(A: Tensor) -> list[Findings]:
    """For each matrix of a batch, in order. A must not be empty."""
    return [Findings(*row) for row in _inspect(A).view(-1, len(Findings._fields)).tolist()]


def _inspect(A: Tensor) -> Tensor:
    if has_cpu_kernels(A.device):
        return run_native(overload("_inspect"), A)
    diagonal = A.diagonal(0, -2, -1).double()
    scale = torch.where(diagonal.amax(-1) > 0, diagonal.amax(-1), 1.0)
    largest, norm, asymmetry, worst = (torch.zeros_like(scale) for _ in range(4))
    for start in range(0, A.shape[-1], _BAND):
        band, turned = (x[..., start : start + _BAND, :].double() / scale[..., None, None] for x in (A, A.mT))
        largest = torch.maximum(largest, band.abs().amax((-2, -1)))
        norm += band.square().sum((-2, -1))
        worst = torch.maximum(worst, (band - turned).abs().amax((-2, -1)))
        asymmetry += (band - turned).square().sum((-2, -1))
    found = [scale * largest, scale * norm.sqrt(), scale * asymmetry.sqrt(), diagonal.amin(-1), diagonal.amax(-1)]
    return torch.stack([*found, scale * worst], -1)


def factor(A: Tensor, depth: int, shift: float = 0.0) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The triangle, the scales, the inverse and the reports. Only the CPU kernels have depth 3."""
    if has_cpu_kernels(A.device):
        return run_native(overload("_factor"), A, depth, shift)
    exponent = torch.frexp(A.diagonal(0, -2, -1).double()).exponent.long()
    scales = ((1023 - (exponent >> 1)) << 52).view(torch.float64)
    scaled = mirrored(A).double().mul_(scales[..., None]).mul_(scales[..., None, :])
    scaled.diagonal(0, -2, -1).add_(shift)
    triangle, failed = torch.linalg.cholesky_ex(scaled)
    del scaled
    pivots = triangle.diagonal(0, -2, -1) / scales
    terms, size = 2 * pivots.log(), triangle.abs()
    growth = (size @ size.sum(-2)[..., None]).amax((-2, -1))
    del size
    inverse, inverse_norm = A.new_empty(0), torch.zeros_like(growth)
    if depth:
        identity = torch.eye(A.shape[-1], dtype=torch.float64, device=A.device)
        triangle = torch.linalg.solve_triangular(triangle, identity, upper=False).mT
        inverse_norm = torch.linalg.matrix_norm(triangle).square()
    if depth == 2:
        inverse = (triangle @ triangle.mT).mul_(scales[..., None]).mul_(scales[..., None, :])
        inverse = mirrored(inverse.to(torch.promote_types(A.dtype, torch.float32)))
    reports = [failed.double(), terms.sum(-1), terms.abs().sum(-1), pivots.amin(-1).square(), growth, inverse_norm]
    return triangle, scales, inverse, torch.stack([*reports, 0 * growth, 0 * growth], -1)


def factor_mixed(A: Tensor, limit: float, keep: bool, invert: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """As `factor`, but in float32 once the trace that remains is under `limit`. It needs the CPU kernels."""
    return run_native(overload("_factor_mixed"), A, limit, keep, invert)

"""Input statistics and the Cholesky factorisation, natively on the CPU and by torch elsewhere.

`Finding`, `Stage`, `Report` and `Factor` in csrc/cpu/engine.h have the same layouts.
"""

from enum import IntEnum
from typing import NamedTuple

import torch
from torch import Tensor

from .backends import overload, run_native
from .library import mirrored
from .rounding import has_cpu_kernels

_BAND = 512


class Stage(IntEnum):
    """How far `factor` goes."""

    FACTOR = 0
    INVERSE_FACTOR = 1  # which takes the factor's place, transposed
    INVERSE = 2  # and the inverse factor
    FLOAT32_INVERSE = 3  # and the factor


class Report(NamedTuple):
    """Of the factor L of H, which is one matrix scaled by powers of two to a diagonal in [1/2, 2)."""

    failed_at: float  # the first pivot that was not positive, from 1; or 0
    logdet: float  # of the matrix itself
    log_mass: float  # the sum of the magnitudes of that sum's terms
    least_pivot: float  # squared, in the matrix's units
    growth: float  # the greatest row sum of |L| |L|^T
    inverse_norm: float  # |L^-1|^2, where that was formed in float64; or 0
    tail_trace: float  # of |T| |T|^T, for the float32 corner T of a mixed factor
    tail_norm: float


class Factor(NamedTuple):
    triangle: Tensor
    scales: Tensor
    inverse: Tensor
    numbers: Tensor  # the reports, along the last dimension

    def reports(self) -> list[Report]:
        return [Report(*row) for row in self.numbers.view(-1, len(Report._fields)).tolist()]

    def report_arrays(self) -> Report:
        """One report, whose fields are arrays over the batch."""
        return Report(*self.numbers.cpu().numpy().reshape(-1, len(Report._fields)).T)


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


def inspect_batch(A: Tensor) -> Findings:
    """The same as one record, whose fields are arrays over the batch."""
    return Findings(*_inspect(A).cpu().numpy().reshape(-1, len(Findings._fields)).T)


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


def factor(A: Tensor, stage: Stage, shift: float = 0.0) -> Factor:
    """Of the lower triangle, with `shift` added to H. Only the CPU kernels have the last stage."""
    if has_cpu_kernels(A.device):
        return Factor(*run_native(overload("_factor"), A, int(stage), shift))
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
    if stage != Stage.FACTOR:
        identity = torch.eye(A.shape[-1], dtype=torch.float64, device=A.device)
        triangle = torch.linalg.solve_triangular(triangle, identity, upper=False).mT
        inverse_norm = torch.linalg.matrix_norm(triangle).square()
    if stage == Stage.INVERSE:
        inverse = (triangle @ triangle.mT).mul_(scales[..., None]).mul_(scales[..., None, :])
        inverse = mirrored(inverse.to(torch.promote_types(A.dtype, torch.float32)))
    reports = [failed.double(), terms.sum(-1), terms.abs().sum(-1), pivots.amin(-1).square(), growth, inverse_norm]
    return Factor(triangle, scales, inverse, torch.stack([*reports, 0 * growth, 0 * growth], -1))


def factor_mixed(A: Tensor, limit: float, keep: bool, invert: bool) -> Factor:
    """As `factor`, but in float32 once the trace that remains is under `limit`. It needs the CPU kernels."""
    return Factor(*run_native(overload("_factor_mixed"), A, limit, keep, invert))

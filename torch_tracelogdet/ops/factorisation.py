"""Input statistics and the Cholesky factorisation, natively on the CPU and by bands elsewhere.

`Finding`, `Stage`, `FactorDiagnostics` and `Factor` in csrc have the same layouts.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import blocked, fallback
from .backends import is_native, overload, run_native
from .rounding import has_cpu_kernels


class Stage(IntEnum):
    """How far `factor` goes."""

    FACTOR = 0
    INVERSE_FACTOR = 1  # which takes the factor's place, transposed
    INVERSE = 2  # and the inverse factor
    FLOAT32_INVERSE = 3  # and the factor


def _by_field(records: Tensor) -> np.ndarray:
    """Returns a row for each field. A lone record gives scalars, which NumPy works on many times faster."""
    rows = records.cpu().numpy().reshape(-1, records.shape[-1])
    return rows[0] if len(rows) == 1 else rows.T.copy()


class FactorDiagnostics(NamedTuple):
    """What is known of the factor L of H, which is one matrix scaled by powers of two to a diagonal in [1/2, 2)."""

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

    def diagnostics(self) -> list[FactorDiagnostics]:
        return [FactorDiagnostics(*row) for row in self.numbers.view(-1, len(FactorDiagnostics._fields)).tolist()]

    def diagnostic_arrays(self) -> FactorDiagnostics:
        """Returns one report, whose fields are arrays over the batch."""
        return FactorDiagnostics(*_by_field(self.numbers))


class EntryStatistics(NamedTuple):
    """What one pass finds of one matrix. The norms are NaN or infinite if an entry is."""

    largest: float
    norm: float
    asymmetry: float  # the norm of A - A^T
    least_diagonal: float
    greatest_diagonal: float
    largest_asymmetry: float


def inspect(A: Tensor) -> list[EntryStatistics]:
    """Returns the statistics for each matrix of a batch, in order. A must not be empty."""
    return [EntryStatistics(*row) for row in _inspect(A).view(-1, len(EntryStatistics._fields)).tolist()]


def inspect_batch(A: Tensor) -> EntryStatistics:
    """Returns the statistics of a batch as one record, whose fields are arrays."""
    return EntryStatistics(*_by_field(_inspect(A)))


def _inspect(A: Tensor) -> Tensor:
    return run_native(overload("_inspect"), A) if is_native(A.device) else fallback.inspect(A)


def factor(A: Tensor, stage: Stage, shift: float = 0.0) -> Factor:
    """Factorises the lower triangle, with `shift` added to H. The last stage needs our kernels."""
    if has_cpu_kernels(A.device):
        return Factor(*run_native(overload("_factor"), A, int(stage), shift))
    triangle, scales, numbers = blocked.factor(A, shift)
    inverse = A.new_empty(0)
    if stage == Stage.FLOAT32_INVERSE:
        inverse = blocked.times_own_transpose(blocked.narrow_inverse(triangle), scales, torch.float32)
    elif stage != Stage.FACTOR:
        triangle = blocked.inverse_transpose(triangle)
        numbers[..., FactorDiagnostics._fields.index("inverse_norm")] = torch.linalg.matrix_norm(triangle).square()
    if stage == Stage.INVERSE:
        inverse = blocked.times_own_transpose(triangle, scales, torch.promote_types(A.dtype, torch.float32))
    return Factor(triangle, scales, inverse, numbers)


def factor_mixed(A: Tensor, limit: float, keep: bool, invert: bool) -> Factor:
    """Does as `factor`, but in float32 once the trace that remains is under `limit`. It needs our kernels."""
    if has_cpu_kernels(A.device):
        return Factor(*run_native(overload("_factor_mixed"), A, limit, keep, invert))
    triangle, scales, numbers = blocked.factor_mixed(A, limit)
    inverse = A.new_empty(0)
    if invert and len(triangle):
        inverse = blocked.times_own_transpose(blocked.narrow_inverse(triangle), scales, torch.float32)
    return Factor(triangle if keep else A.new_empty(0), scales, inverse, numbers)

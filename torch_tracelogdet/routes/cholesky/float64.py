"""Float64 Cholesky, and the inverse that it gives."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...common.goal import Goal
from ...linalg.certificate import Certificate, NotDefinite
from ...linalg.inverse import WrittenInverse
from ...matrices.base import Matrix, TiledMatrix
from ...matrices.scaled import Scaled
from ...ops.arguments import PerItem
from ...ops.devices import factorises_in_float32, float32_coarseness
from ...ops.factorisation import Factor, FactorDiagnostics, Stage, factor
from ...ops.rounding import U32, cholesky_error
from .bounds import backward_error, error_and_floor, log_error


class Factorisation(WrittenInverse):
    """The factor of one matrix or of a whole batch, from what `factor` returned at this stage.

    Attributes:
        distortion: What the matrix's asymmetry may move it by, as `Cover` in planning/asymmetry.py has it.
    """

    distortion: PerItem = 0.0

    def __init__(self, matrix: Matrix, parts: Factor, stage: Stage) -> None:
        self._triangle = parts.triangle
        super().__init__(parts.inverse)
        self.diagnostics = parts.diagnostic_arrays()
        self._stage = stage
        self._cleaned = False
        # No entry of H exceeds 2.
        self.system = Scaled(matrix, parts.scales, 2.0 * matrix.n)

    def single_diagnostics(self) -> FactorDiagnostics:
        return FactorDiagnostics(*(np.asarray(field).item() for field in self.diagnostics))

    def release_factor(self) -> None:
        self._triangle = self._triangle.new_empty(0)

    def inverse_factor(self) -> Tensor | None:
        """Returns L^-T, if this stage formed it."""
        if self._stage in (Stage.FACTOR, Stage.FLOAT32_INVERSE):
            return None
        if not self._cleaned:
            self._triangle.triu_()
            self._cleaned = True
        return self._triangle

    def whiten(self, vectors: Tensor) -> Tensor:
        """Multiplies vectors by L^-1."""
        if (inverse := self.inverse_factor()) is not None:
            return (vectors.mT @ inverse).mT
        return torch.linalg.solve_triangular(self._triangle, vectors.to(self._triangle.dtype), upper=False)

    def unwhiten(self, half: Tensor) -> Tensor:
        """Multiplies vectors by L^-T."""
        if (inverse := self.inverse_factor()) is not None:
            return inverse @ half
        return torch.linalg.solve_triangular(self._triangle.mT, half, upper=True).double()

    def apply(self, vectors: Tensor) -> Tensor:
        return self.unwhiten(self.whiten(vectors))


def first_stage(goal: Goal, has_floor: bool) -> Stage:
    if goal.gradient:
        return Stage.INVERSE
    return Stage.FACTOR if has_floor else Stage.INVERSE_FACTOR


def float32_suffices(A: TiledMatrix, floor: float, goal: Goal) -> bool:
    """Says whether a float32 copy of the factor is enough for the gradient, which halves its cost. `floor` is H's."""
    free_to_choose = goal.options.family == "auto" and goal.options.precision != "float64"
    if not (free_to_choose and A.single and factorises_in_float32(A.device)):
        return False
    # The first limit is for the leading eigenvectors, and the second for the factor's condition number.
    unit = U32 * float32_coarseness(A.device)
    leading = 0.1 * goal.tol * floor > unit and 4 * unit * math.sqrt(A.n / goal.nats) < floor
    return leading and 40 * unit * math.sqrt(2 * A.n / floor) < goal.gradient_tol


def _shifted(A: Tensor, shift: float) -> FactorDiagnostics | None:
    (diagnostics,) = factor(A, Stage.FACTOR, shift).diagnostics()
    return None if diagnostics.failed_at else diagnostics


def _bracket(A: Tensor, diagnostics: FactorDiagnostics, share: float, floor: float) -> Certificate | None:
    """Brackets the log det by two shifted factorisations.

    H lies between the matrices that H - shift I and H + shift I factorise to, once the shift covers the error.
    """
    n = len(A)
    shift = 1.5 * backward_error(diagnostics, share)
    value = diagnostics.logdet
    lower = -math.inf
    upper = math.inf
    if (above := _shifted(A, shift)) and backward_error(above, share) < shift:
        upper = above.logdet + log_error(above, n)
    if (below := _shifted(A, -shift)) and backward_error(below, share) < shift:
        lower = below.logdet - log_error(below, n)
        floor = max(floor, shift - backward_error(below, share))
    return Certificate(value, lower, upper, "cholesky", floor=floor) if upper - lower < math.inf else None


class Certified(NamedTuple):
    """A factorisation with the bound on its rounding. For a batch, the numbers are arrays.

    Attributes:
        error: Bounds that of the log det. It is inf where the factorisation failed, or shows too little for a bound.
        floor: The best floor of H that is known.
    """

    factors: Factorisation
    error: PerItem
    floor: PerItem

    @property
    def is_bounded(self) -> bool:
        return np.count_nonzero(self.error < math.inf) == self.error.size


def certified_factor(matrix: Matrix, A: Tensor, stages: Sequence[Stage], floor: PerItem, tol: float) -> Certified:
    """Factorises the entries A to each stage in turn, until one bounds the rounding or a pivot fails.

    Every certified float64 factorisation in Python comes through here. `floor` is H's, or 0.
    """
    share = cholesky_error(matrix.n, A.device)
    for stage in dict.fromkeys(stages):
        factors = Factorisation(matrix, factor(A, stage), stage)
        found = Certified(factors, *error_and_floor(factors.diagnostics, matrix.n, share, floor, tol))
        if found.is_bounded or np.count_nonzero(factors.diagnostics.failed_at):
            break
    return found


def factorise(matrix: TiledMatrix, A: Tensor, floor: float, goal: Goal) -> tuple[Certificate, float]:
    """Returns the certificate of one matrix with the entries A, and its least pivot. `floor` is H's, or 0."""
    n = matrix.n
    share = cholesky_error(n, matrix.device)
    narrow = goal.gradient and float32_suffices(matrix, floor, goal)
    first = Stage.FLOAT32_INVERSE if narrow else first_stage(goal, floor > 0)
    factors, error, proven = certified_factor(matrix, A, (first, first_stage(goal, False)), floor, goal.tol)
    diagnostics = factors.single_diagnostics()
    if diagnostics.failed_at:
        del factors
        # If a shift of the size of the entries' own rounding cures it, then rounding was the cause.
        cured = _shifted(A, 4 * matrix.roundoff * min(n, 8 * math.sqrt(n)) + 4 * n * share)
        raise NotDefinite(None if cured else f"its Cholesky factorisation fails at row {diagnostics.failed_at:.0f}")
    value = diagnostics.logdet
    error = float(error)
    certificate: Certificate | None = Certificate(value, value - error, value + error, "cholesky", floor=float(proven))
    if not goal.solves:
        factors.release_factor()
    if error == math.inf:
        certificate = _bracket(A, diagnostics, share, floor)
    if not certificate:
        raise NotDefinite
    certificate.inverse = factors
    return certificate, diagnostics.least_pivot

"""The factorisation route: float64 Cholesky, with an interval for its rounding.

The computed factor is exact for H + D, where H is A scaled to a unit diagonal and |D| is at most `backward` in the
2-norm. That moves log det by at most backward * tr(H^-1), to first order. The trace is bounded from the floor, or
from the inverse factor; where neither is enough, two shifted factorisations bracket the value.
"""

import math

import torch
from torch import Tensor

from ..matrices.base import Matrix, Scaled, Sensitivity, TiledMatrix
from ..ops.factorisation import Report, factor
from ..ops.rounding import U32, U64, cholesky_error, has_cpu_kernels
from .common import Inverse, NotDefinite, Options, Solution

# The depth at which the kernels invert in float32.
_NARROW = 3


def bytes_needed(n: int, options: Options) -> float:
    return n * n * (24 if options.gradient else 16)


class Factorisation(Inverse):
    """Of one matrix or of a whole batch, from what `factor` returned at this depth."""

    def __init__(self, matrix: Matrix, parts: tuple[Tensor, Tensor, Tensor, Tensor], depth: int) -> None:
        self._triangle, scales, self._inverse, reports = parts
        self._depth, self._cleaned = depth, False
        # No entry of H exceeds 2.
        self.system = Scaled(matrix, scales, 2.0 * matrix.n)
        self.reports: list[list[float]] = reports.view(-1, len(Report)).tolist()

    def release_factor(self) -> None:
        self._triangle = self._triangle.new_empty(0)

    def apply(self, vectors: Tensor) -> Tensor:
        triangle = self._triangle
        if self._depth in (0, _NARROW):
            half = torch.linalg.solve_triangular(triangle, vectors.to(triangle.dtype), upper=False)
            return torch.linalg.solve_triangular(triangle.mT, half, upper=True).double()
        if not self._cleaned:
            triangle.triu_()
            self._cleaned = True
        return triangle @ (vectors.mT @ triangle).mT

    def sensitivity(self) -> Sensitivity:
        return Sensitivity(explicit=self._inverse)


def first_depth(options: Options, has_floor: bool) -> int:
    return 2 if options.gradient else 0 if has_floor else 1


def float32_suffices(A: TiledMatrix, floor: float, options: Options) -> bool:
    """Whether a float32 copy of the factor is enough for the gradient, which halves its cost. `floor` is H's."""
    free_to_choose = options.method == "auto" and options.precision != "float64"
    if not (free_to_choose and A.single and has_cpu_kernels(A.device)):
        return False
    # The first limit is for the leading eigenvectors, and the second for the factor's condition number.
    leading = 0.1 * options.tol * floor > U32 and 4 * U32 * math.sqrt(A.n / options.nats) < floor
    return leading and 40 * U32 * math.sqrt(2 * A.n / floor) < options.gradient_tol


def log_error(report: list[float], n: int) -> float:
    """Of taking the logs and adding them up."""
    return U64 * ((n + 8) * report[Report.LOG_MASS] + 8 * n)


def _backward(report: list[float], share: float) -> float:
    # The last term is for a shift or jitter that was rounded into the diagonal.
    return share * report[Report.GROWTH] * 1.001 + 4 * U64


def certify(report: list[float], n: int, share: float, floor: float, tol: float) -> Solution | None:
    """The interval, if this report is enough for one. `floor` is H's, and `share` is `cholesky_error`."""
    if report[Report.FAILED_AT]:
        return None
    backward, error = _backward(report, share), math.inf
    if floor > 2 * backward:
        error = n * backward / (floor - backward)
    # The floor alone decides wherever it can, so that asking for the gradient does not change the interval.
    if error > tol * n / 100:
        if not report[Report.INVERSE_NORM]:
            return None
        size = math.sqrt(report[Report.INVERSE_NORM])
        residual = share * size * math.sqrt(2 * n)
        trace = (size / (1 - residual)) ** 2 * 1.001 if residual < 0.5 else math.inf
        if backward * trace < 0.5:
            error = min(error, backward * trace / (1 - backward * trace))
            floor = max(floor, 1 / trace - backward)
    value, error = report[Report.LOGDET], error + log_error(report, n)
    return Solution(value, value - error, value + error, "cholesky", floor=floor) if error < math.inf else None


def _shifted(A: Tensor, shift: float) -> list[float] | None:
    report = factor(A, 0, shift)[3].tolist()
    return None if report[Report.FAILED_AT] else report


def _bracket(A: Tensor, report: list[float], share: float, floor: float) -> Solution | None:
    """H lies between the matrices that H - shift I and H + shift I factorise to, once the shift covers the error."""
    n, shift = len(A), 1.5 * _backward(report, share)
    value, lower, upper = report[Report.LOGDET], -math.inf, math.inf
    if (above := _shifted(A, shift)) and _backward(above, share) < shift:
        upper = above[Report.LOGDET] + log_error(above, n)
    if (below := _shifted(A, -shift)) and _backward(below, share) < shift:
        lower = below[Report.LOGDET] - log_error(below, n)
        floor = max(floor, shift - _backward(below, share))
    return Solution(value, lower, upper, "cholesky", floor=floor) if upper - lower < math.inf else None


def factorise(matrix: TiledMatrix, A: Tensor, floor: float, options: Options) -> tuple[Solution, float]:
    """The solution for one matrix with the entries A, and its least pivot. `floor` is H's, or 0."""
    n, share = matrix.n, cholesky_error(matrix.n, matrix.device)
    narrow = options.gradient and float32_suffices(matrix, floor, options)
    first = _NARROW if narrow else first_depth(options, floor > 0)
    for depth in dict.fromkeys((first, first_depth(options, False))):
        found = Factorisation(matrix, factor(A, depth), depth)
        (report,) = found.reports
        if report[Report.FAILED_AT]:
            del found
            # If a shift of the size of the entries' own rounding cures it, then rounding was the cause.
            cured = _shifted(A, 4 * matrix.roundoff * min(n, 8 * math.sqrt(n)) + 4 * n * share)
            raise NotDefinite(None if cured else f"its Cholesky factorisation fails at row {report[0]:.0f}")
        if solution := certify(report, n, share, floor, options.tol):
            break
    if not options.solve:
        found.release_factor()
    solution = solution or _bracket(A, report, share, floor)
    if not solution:
        raise NotDefinite
    solution.inverse = found
    return solution, report[Report.LEAST_PIVOT]

"""Takes a checked input of any kind through its route, item by item, and keeps what the backward pass needs."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product

import torch
from torch import Tensor

from ..errors import BudgetError
from ..matrices.base import Matrix, TiledMatrix
from ..matrices.dense import DenseMatrix, check_entries, indefinite_error, roundoff_of_entries, singular_error
from ..matrices.floors import is_violated
from ..matrices.inputs import Floor
from ..matrices.sparse import SparseMatrix
from ..ops.factorisation import Findings, Report, inspect
from ..ops.rounding import U32, cholesky_error
from . import factor
from .common import Inverse, NotDefinite, Options, Solution
from .solve import Quadratic, quadratic_forms
from .tiled import SMALL, plan_tiled, scaled_floor
from .untiled import plan_operator, plan_sparse

Item = tuple[int, ...]
# The share of `tol` that is set aside to cover the triangle that was not read.
_ASYMMETRY_SHARE = 0.05


@dataclass
class Outcome:
    """The solutions of a batch, in order. `shared` is set where one factorisation served them all."""

    batch: tuple[int, ...]
    n: int
    solutions: list[Solution]
    shared: Inverse | None = None
    failures: dict[Item, str] = field(default_factory=dict)
    quadratic: Quadratic | None = None
    nats: float = 0.0
    last_pass: bool = False  # set when no other backward pass can follow this one

    def items(self) -> Iterator[tuple[Item, Solution]]:
        return zip(product(*map(range, self.batch)), self.solutions, strict=True)

    def solve(self, targets: Tensor, options: Options, roundoff: float) -> None:
        """For float64 targets of shape (*batch, n, columns)."""
        self.nats = options.nats
        if self.shared:
            floors = targets.new_tensor([solution.floor for solution in self.solutions]).view(self.batch)
            with _worded(roundoff, ()):
                self.quadratic = quadratic_forms(self.shared, floors, targets, options)
            return
        numbers = targets.new_zeros(3, *self.batch, targets.shape[-1])
        self.quadratic = Quadratic(numbers[0], numbers[1], numbers[2], torch.zeros_like(targets))
        for index, solution in self.items():
            if solution.inverse:
                with solution.inverse.system.matrix.team.together(), _worded(roundoff, index):
                    solution.inverse.system.matrix.team.require_same(targets[index].abs().sum().item())
                    found = quadratic_forms(solution.inverse, solution.floor, targets[index], options)
                for whole, part in zip(self.quadratic, found, strict=True):
                    whole[index] = part

    def pull_back(self, weights: Tensor, column_weights: Tensor | None, like: Tensor | None) -> Sequence[Tensor | None]:
        """The gradients of sum(weights * logdet + column_weights * quadratic). `like` is the input, if it is dense."""

        def through(inverse: Inverse, index: Item) -> Sequence[Tensor | None]:
            sensitivity = replace(inverse.sensitivity().times(weights[index]), disposable=self.last_pass)
            if column_weights is not None and self.quadratic:
                solution = self.quadratic.solution[index]
                matrix = inverse.system.matrix
                # The entries of x x^T are far larger than those that the route chose its precision for.
                moved = U32 * matrix.norm * solution.square().sum().item() / self.n
                if matrix.roundoff < U32 and moved**2 > self.nats / 10:
                    sensitivity = replace(sensitivity, dtype=torch.float64)
                sensitivity = sensitivity.plus(solution, solution * column_weights[index][..., None, :] / -2)
            return inverse.system.matrix.pull_back(sensitivity)

        if inverse := self.shared or (None if self.batch else self.solutions[0].inverse):
            return through(inverse, ())
        if like is None:
            return []
        # A marked item gets no gradient, so that it cannot spoil the parameters that it shares with the others.
        out = torch.zeros(like.shape, dtype=like.dtype, device=like.device)
        for index, solution in self.items():
            if solution.inverse:
                out[index] = through(solution.inverse, index)[0]  # type: ignore[assignment]
        return [out]


@contextmanager
def _worded(roundoff: float, index: Item) -> Iterator[None]:
    try:
        yield
    except NotDefinite as failure:
        raise (
            indefinite_error(failure.evidence, index) if failure.evidence else singular_error(roundoff, index)
        ) from None


def _cover_asymmetry(solution: Solution, asymmetry: float, least: float, n: int, tol: float) -> Solution:
    """Widens the interval so that it also holds the log det of A's other triangle, or of its symmetric part.

    The worst case is far too gloomy here, by about n times, so it is capped at the share set aside for it.
    """
    if not asymmetry:
        return solution
    worst = 2 * math.sqrt(n) * asymmetry / least if least > 0 else math.inf
    return solution.shifted(0.0, min(worst, _ASYMMETRY_SHARE * tol * n))


def _describe(solution: Solution, norm: float, n: int, floor: float) -> None:
    solution.norm = norm
    if floor > 0:
        # Their logs fall about evenly, from the norm's to the floor's.
        solution.signals = max(2 * (solution.value - n * math.log(floor)) / math.log(2 + norm / floor), 1.0)


def plan(matrix: Matrix, floor: Floor, options: Options, index: Item = ()) -> Solution:
    """`floor` is a number, or has an entry for each row."""
    if isinstance(floor, float | int):
        floor = torch.full((matrix.n,), floor, dtype=torch.float64, device=matrix.device)
    if floor is not None and not floor.min() > 0:
        floor = None
    tol = options.tol
    if matrix.asymmetry:
        options = replace(options, tol=tol * (1 - 1.01 * _ASYMMETRY_SHARE))
    with _worded(matrix.roundoff, index):
        if isinstance(matrix, TiledMatrix):
            solution = plan_tiled(matrix, floor, options, index)
        elif isinstance(matrix, SparseMatrix):
            solution = plan_sparse(matrix, floor, options)
        else:
            solution = plan_operator(matrix, floor, options)
        if solution.lower > solution.upper:
            raise NotDefinite("its bounds contradict each other")
    least = 0.0 if floor is None else floor.min().item() / 2
    if solution.method == "cholesky" and solution.inverse:
        least = max(least, solution.floor / solution.inverse.system.weights.max().item() ** 2)
    if isinstance(matrix, TiledMatrix):
        _describe(solution, matrix.norm, matrix.n, 0.0 if floor is None else floor.log().mean().exp().item())
    if not (options.gradient or options.solve):
        solution.inverse = None
    return _cover_asymmetry(solution, matrix.asymmetry, least, matrix.n, tol).settled(tol * matrix.n)


def _factorise_together(
    A: Tensor, findings: list[Findings], floor: Floor, roundoff: float, options: Options
) -> Outcome | None:
    """One call for the whole batch. It gives up if any item needs more care."""
    n, share = A.shape[-1], cholesky_error(A.shape[-1], A.device)
    floors = floor.amin(-1).reshape(-1).tolist() if isinstance(floor, Tensor) else [floor or 0.0] * len(findings)
    depth = factor.first_depth(options, min(floors) > 0)
    found = factor.Factorisation(DenseMatrix(A, roundoff), factor.factor(A, depth), depth)
    solutions = []
    for report, least, (_, norm, asymmetry, smallest, greatest, _) in zip(found.reports, floors, findings, strict=True):
        scaled = scaled_floor(least, n, roundoff, norm, asymmetry, greatest)
        solution = factor.certify(report, n, share, scaled, options.tol)
        if not solution or (least > 0 and is_violated(least, report[Report.LEAST_PIVOT], roundoff, norm, asymmetry)):
            return None
        _describe(solution, norm, n, least)
        solutions.append(_cover_asymmetry(solution, asymmetry, solution.floor * smallest / 2, n, options.tol))
    if not options.solve:
        found.release_factor()
    return Outcome(A.shape[:-2], n, solutions, found)


def plan_dense(A: Tensor, floor: Floor, roundoff: float, options: Options) -> Outcome:
    """For A of shape (..., n, n), and `floor` of shape (..., n)."""
    batch, n = A.shape[:-2], A.shape[-1]
    outcome = Outcome(batch, n, [])
    if A.numel() == 0:
        outcome.solutions = [Solution(0.0, 0.0, 0.0, "traces" if options.method == "traces" else "cholesky")]
        outcome.solutions *= batch.numel()
        return outcome
    indices = list(product(*map(range, batch)))
    findings = inspect(A)

    def mark(index: Item, error: ValueError) -> None:
        if options.errors == "raise" or isinstance(error, BudgetError):
            raise error
        outcome.failures[index] = str(error)

    for index, found in zip(indices, findings, strict=True):
        try:
            check_entries(A, found, roundoff, index)
        except ValueError as error:
            mark(index, error)
    fits = len(indices) * factor.bytes_needed(n, options) <= options.budget(A.device)
    direct = options.method != "traces" and n <= SMALL and fits and not outcome.failures
    if direct and (together := _factorise_together(A, findings, floor, roundoff, options)):
        return together
    for index, found in zip(indices, findings, strict=True):
        solution = Solution(math.nan, -math.inf, math.inf, "")
        if index not in outcome.failures:
            try:
                matrix = DenseMatrix(A[index], roundoff_of_entries(A[index], roundoff), found.norm, found.asymmetry)
                solution = plan(matrix, floor[index] if isinstance(floor, Tensor) else floor, options, index)
            except ValueError as error:
                mark(index, error)
        outcome.solutions.append(solution)
    return outcome

"""Checks a dense batch, and factorises it at once if it is small, or else plans it item by item."""

import math
from dataclasses import replace
from itertools import product

from torch import Tensor

from ..errors import BudgetError
from ..matrices.dense import DenseMatrix, check_entries, roundoff_of_entries
from ..matrices.floors import is_violated
from ..matrices.inputs import Floor
from ..matrices.progress import Progress
from ..ops.factorisation import Findings, factor, inspect
from ..ops.rounding import cholesky_error
from . import route
from .cholesky.bounds import certify, scaled_floor
from .cholesky.float64 import Factorisation, first_stage
from .options import Options
from .outcome import Item, Outcome
from .planner import cover_asymmetry, describe, plan
from .route import logger
from .solution import Solution


def _factorise_together(
    A: Tensor, findings: list[Findings], floor: Floor, roundoff: float, options: Options
) -> Outcome | None:
    """One call for the whole batch. It gives up if any item needs more care."""
    n, share = A.shape[-1], cholesky_error(A.shape[-1], A.device)
    floors = floor.amin(-1).reshape(-1).tolist() if isinstance(floor, Tensor) else [floor or 0.0] * len(findings)
    stage = first_stage(options, min(floors) > 0)
    found = Factorisation(DenseMatrix(A, roundoff), factor(A, stage), stage)
    solutions = []
    for report, least, (_, norm, asymmetry, smallest, greatest, _) in zip(found.reports, floors, findings, strict=True):
        scaled = scaled_floor(least, n, roundoff, norm, asymmetry, greatest)
        solution = certify(report, n, share, scaled, options.tol)
        if not solution or (least > 0 and is_violated(least, report.least_pivot, roundoff, norm, asymmetry)):
            return None
        describe(solution, norm, n, least)
        solutions.append(cover_asymmetry(solution, asymmetry, solution.floor * smallest / 2, n, options.tol))
    if not options.solves:
        found.release_factor()
    return Outcome(A.shape[:-2], n, solutions, found)


def plan_dense(A: Tensor, floor: Floor, roundoff: float, options: Options, targets: Tensor | None) -> Outcome:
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
    fits = len(indices) * n * n * (24 if options.gradient else 16) <= options.budget(A.device)
    direct = options.method != "traces" and n <= route.SMALL and fits and not outcome.failures
    if direct and (together := _factorise_together(A, findings, floor, roundoff, options)):
        logger.debug("cholesky: served a batch of %d, since n=%d is small", len(indices), n)
        return together
    each = replace(options, risk=options.risk / len(indices))
    for index, found in zip(indices, findings, strict=True):
        solution = Solution(math.nan, -math.inf, math.inf, "")
        if index not in outcome.failures:
            try:
                matrix = DenseMatrix(A[index], roundoff_of_entries(A[index], roundoff), found.norm, found.asymmetry)
                matrix.progress = Progress(options.progress)
                with matrix.progress.shown():
                    solution = plan(
                        matrix,
                        floor[index] if isinstance(floor, Tensor) else floor,
                        each,
                        index,
                        None if targets is None else targets[index],
                    )
            except ValueError as error:
                mark(index, error)
        outcome.solutions.append(solution)
    return outcome

"""Checks a dense batch, and factorises it at once if it is small, or else plans it item by item."""

import math
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common import tuning
from ..common.goal import Goal
from ..errors import BudgetError
from ..linalg.certificate import Certificate
from ..linalg.inverse import WrittenInverse
from ..matrices.dense import (
    DenseMatrix,
    all_are_sound,
    check_entries,
    checked_relative_asymmetry,
    relative_asymmetry,
    roundoff_of_entries,
)
from ..matrices.floors import is_violated
from ..matrices.inputs import Floor, least_floors
from ..matrices.progress import Progress
from ..ops import small_dense
from ..ops.factorisation import Stage, inspect, inspect_batch
from ..routes.cholesky.bounds import scaled_floor
from ..routes.cholesky.float64 import certified_factor, first_stage
from .asymmetry import Cover
from .certificates import BatchCertificates, Item
from .planner import certify_matrix
from .problem import logger


def _in_one_call(A: Tensor, floor: Floor, goal: Goal) -> BatchCertificates | None:
    """Gives the bits that a call outside `vmap` gets from `autograd.small`."""
    found = small_dense.run(A, small_dense.LOGDET, goal.gradient, False, goal.tol, 0.0, *least_floors(floor, A))
    *ends, declined = torch.stack([*found[:3], found.declined.expand(A.shape[:-2])]).view(4, -1).cpu().numpy()
    certificate = Certificate(*ends, "cholesky", "cholesky")  # type: ignore[call-arg, arg-type]
    return (
        None
        if declined[0]
        else BatchCertificates(A.shape[:-2], A.shape[-1], [certificate], WrittenInverse(found.slope))
    )


def factorise_together(
    A: Tensor, floor: Floor, roundoff: float, goal: Goal, stage: Stage | None = None
) -> BatchCertificates | None:
    """Factorises a whole batch in one call, with no loop over its items. It gives up if any of them needs more care."""
    n = A.shape[-1]
    if not (stage or goal.solves) and small_dense.takes_size(n, A.device) and (found := _in_one_call(A, floor, goal)):
        return found
    statistics = inspect_batch(A)
    if not all_are_sound(statistics, roundoff):
        return None
    relative, is_symmetric = relative_asymmetry(A, statistics, roundoff)
    if not np.all(is_symmetric):
        return None
    least: Any = floor.amin(-1).reshape(-1).cpu().numpy() if isinstance(floor, Tensor) else floor or 0.0
    rounding = (roundoff, statistics.norm, statistics.asymmetry)
    promised = np.count_nonzero(least)
    scaled = scaled_floor(least, n, *rounding, statistics.greatest_diagonal) if promised else 0.0
    stages = [stage] if stage else [first_stage(goal, promised == np.size(least)), first_stage(goal, False)]
    certified = certified_factor(DenseMatrix(A, roundoff), A, stages, scaled, goal.tol)
    if not certified.is_bounded:
        return None
    factors, error, proven = certified
    if promised and np.count_nonzero(is_violated(least, factors.diagnostics.least_pivot, *rounding)):
        return None
    value = factors.diagnostics.logdet
    certificate = Certificate(
        value, value - error, value + error, "cholesky", "cholesky", floor=proven, norm=statistics.norm
    )
    if np.count_nonzero(statistics.asymmetry):
        # The factorisation's own scaling leaves a diagonal of under 2.
        cover = Cover.of(statistics.asymmetry, proven * statistics.least_diagonal / 2, relative, proven / 2)
        if not np.all(error + cover.error(n) <= goal.tol * n / 2):
            return None
        certificate = cover.widened(certificate, n)
        factors.distortion = cover.distortion
    if not goal.solves:
        factors.release_factor()
    logger.debug("cholesky: served a batch of %d at once, at n=%d", error.size, n)
    return BatchCertificates(A.shape[:-2], n, [certificate], factors)


def certify_batch(A: Tensor, floor: Floor, roundoff: float, goal: Goal, targets: Tensor | None) -> BatchCertificates:
    """Certifies each matrix of a batch, for A of shape (..., n, n), and `floor` of shape (..., n)."""
    batch = A.shape[:-2]
    n = A.shape[-1]
    certificates = BatchCertificates(batch, n, [])
    if A.numel() == 0:
        certificates.each = [Certificate(0.0, 0.0, 0.0, "traces" if goal.options.family == "traces" else "cholesky")]
        certificates.each *= batch.numel()
        return certificates
    fits = A.numel() * (24 if goal.gradient else 16) <= goal.options.budget(A.device)
    if (
        goal.options.method in ("auto", "cholesky")
        and n <= tuning.SMALL
        and fits
        and (together := factorise_together(A, floor, roundoff, goal))
    ):
        return together
    indices = list(product(*map(range, batch)))
    every = inspect(A)

    def mark(index: Item, error: ValueError) -> None:
        if goal.options.errors == "raise" or isinstance(error, BudgetError):
            raise error
        certificates.failures[index] = str(error)

    for index, statistics in zip(indices, every, strict=True):
        try:
            check_entries(A, statistics, roundoff, index)
        except ValueError as error:
            mark(index, error)
    each = goal.with_options(risk=goal.options.risk / len(indices))
    for index, statistics in zip(indices, every, strict=True):
        certificate = Certificate(math.nan, -math.inf, math.inf, "")
        if index not in certificates.failures:
            try:
                matrix = DenseMatrix(
                    A[index], roundoff_of_entries(A[index], roundoff), statistics.norm, statistics.asymmetry
                )
                matrix.relative_asymmetry = checked_relative_asymmetry(A, statistics, roundoff, index)
                matrix.fit_tiles(goal.options.budget(A.device))
                matrix.progress = Progress(goal.options.progress)
                with matrix.progress.shown():
                    certificate = certify_matrix(
                        matrix,
                        floor[index] if isinstance(floor, Tensor) else floor,
                        each,
                        index,
                        None if targets is None else targets[index],
                    )
            except ValueError as error:
                mark(index, error)
        certificates.each.append(certificate)
    return certificates

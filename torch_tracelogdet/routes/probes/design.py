"""Balances the pivots and the neighbours against the passes that they save."""

import math
from typing import NamedTuple

from ...matrices.streamed import MAX_RANK
from .. import costs
from ..neighbours.factor import InverseFactor
from ..neighbours.survey import NEIGHBOURS, Survey, survey
from ..route import Task
from . import gradient, tails
from .sampler import FIRST_BATCH, MOST_PROBES, ROUGH_COUNT

# On the slow cases, v fell about as this power of the trace that the pivots leave.
_PIVOTS_WORTH = 0.45


class Design(NamedTuple):
    cost: float
    rank: int
    neighbours: int


def cost_of(task: Task, rank: int, neighbours: int, variance: float) -> float:
    """Where |B - I|^2 / n is `variance`. The sizes of M are as they were on the slow cases."""
    n, options, count = task.matrix.n, task.options, float(ROUGH_COUNT * (variance > 0.01))
    setup = costs.pivots(task, rank) + costs.inverse_factor(task, rank, neighbours)
    if options.solve_tol:
        steps = costs.lanczos_steps(variance) * max(-math.log10(options.solve_tol) / 2 + 1, 1)
        return setup + steps * costs.whitened_pass(task, rank, neighbours, options.columns)
    if options.risk:
        mean_square, largest = n * min(0.15 * variance, 5 * variance**2), min(1 + 8 * variance, 60 * variance**0.7)
        count = min(tails.count_for(mean_square, largest, 0.85 * options.tol * n, options.risk, n), n)
    count = max(count, gradient.probes_for(variance, options) if options.gradient else 0)
    later, steps = max(min(count, n) - FIRST_BATCH, 0), costs.lanczos_steps(variance)
    batches = math.ceil(later / 128)
    passes = 1.5 * steps * costs.whitened_pass(task, rank, neighbours, FIRST_BATCH + options.columns)
    passes += batches and batches * steps * costs.whitened_pass(task, rank, neighbours, math.ceil(later / batches))
    backward = costs.one_pass(task, int(min(count, n)) + FIRST_BATCH)
    backward += costs.inverse_factor(task, rank, neighbours) * (1.0 if task.tiled.streamed else 0.5)
    return (setup + passes + backward * options.gradient) * (1 if count <= MOST_PROBES else 4)


def _bytes(task: Task, rank: int, neighbours: int) -> float:
    """The factor, three copies of the pivots' columns, and the first batch."""
    return task.matrix.n * (16 * (neighbours + 48) + 24 * rank + 2048)


def best_design(task: Task, found: Survey) -> Design:
    """With the trace that more pivots would leave taken to go on falling as the same power of the rank."""
    n, (rank, trace) = task.matrix.n, found.pivots.traces[-1]
    earlier, more = next(((k, t) for k, t in reversed(found.pivots.traces) if 0 < k <= rank / 2), (rank, trace))
    power = math.log(max(more / trace, 1.0)) / math.log(rank / earlier) if rank > earlier and trace > 0 else 0.0
    designs = []
    for k in (rank * 2**i for i in range(7) if not i or rank * 2**i <= min(n // 4, MAX_RANK)):
        left = max(trace * (rank / k) ** power if k else trace, n / 2) / max(found.remaining, n / 2)
        for count in NEIGHBOURS[::2]:
            if (k, count) == (rank, NEIGHBOURS[0]) or _bytes(task, k, count) <= task.room:
                designs.append(Design(cost_of(task, k, count, found.variance(count) * left**_PIVOTS_WORTH), k, count))
    return min(designs)


def whitening_for(task: Task) -> InverseFactor:
    """The factor that the neighbours route left, if it certified the value; or else the best for probes."""
    found = task.shared(survey)
    if task.is_certified and found.factor:
        return found.factor
    while (design := best_design(task, found)).rank > found.pivots.rank and not found.pivots.exhausted:
        found.grow(min(design.rank, 2 * found.pivots.rank))
    return found.build(design.neighbours)

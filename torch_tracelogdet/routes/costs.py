"""What each route costs, in float64 flops at the rate of a large product. The planner compares only these.

The factors beside the plain counts were measured on the benchmark's CPU, and `rates` adapts them to other devices.
"""

import math

from ..ops.devices import rates
from .route import Task

# Reading a stored entry.
_READ = 40
# Rows in a typical cell.
_CELL = 25


def one_pass(task: Task, columns: int) -> float:
    """A product with this many vectors."""
    matrix, rate = task.tiled, rates(task.matrix.device)
    entry = rate.memory * (_READ + matrix.entry_cost * matrix.share_not_kept)
    return matrix.n**2 * (entry / 2 + 2.2 * 8 * math.ceil(columns / 8)) + 60 * rate.call


def factorisation(task: Task, mixed: bool) -> float:
    n, options = task.matrix.n, task.options
    cubes = (1.1 if options.gradient else 0.4) * (rates(task.matrix.device).mixed if mixed else 1)
    return cubes * n**3 + 8 * n * n * options.columns


def fold(task: Task) -> float:
    n, options = task.matrix.n, task.options
    return (6 if options.gradient else 4) * rates(task.matrix.device).squaring * n**3 + 8 * n * n * options.columns


def deflation_rank(task: Task, cost: float) -> float:
    """The rank at which deflation costs this much."""
    gradient, rate = task.options.gradient, rates(task.matrix.device)
    solves = 4 * one_pass(task, task.options.columns) if task.options.solves else 0
    return (cost - solves - 3 * one_pass(task, 16)) / task.matrix.n**2 / (5 if gradient else 3) / rate.mixed * 0.6


def pivots(task: Task, rank: int) -> float:
    rate = rates(task.matrix.device)
    return rank * (task.matrix.n * (5 * rank + rate.memory * (300 + task.tiled.entry_cost)) + 60 * rate.call)


def inverse_factor(task: Task, rank: int, neighbours: int) -> float:
    """The search and the small solves."""
    n, width, rate = task.matrix.n, neighbours + _CELL, rates(task.matrix.device)
    entry = rate.memory * (300 + task.tiled.entry_cost)
    return n / _CELL * (width**2 * (entry + width / 3 + 1.5 * rank) + n * entry / 2 + 120 * rate.call)


def lanczos_steps(variance: float) -> float:
    """To a residual of 0.01, where B's eigenvalues have this variance. Fitted on the slow cases."""
    return 1.7 + 20 * math.sqrt(variance)


def whitened_pass(task: Task, rank: int, neighbours: int, columns: int) -> float:
    return one_pass(task, columns) + task.matrix.n * (rank + neighbours + _CELL) * (8 * columns + 150)


def neighbours(task: Task, rank: int, count: int) -> float:
    n, width, options, rate = task.matrix.n, count + _CELL, task.options, rates(task.matrix.device)
    if task.tiled.streamed:
        per_entry = 3.2 * width + rank + rate.memory * task.tiled.entry_cost * (1 + count / 100) / 2
    else:
        per_entry = 5 * width + rank + (2.5 * width + rank + 60 * rate.memory) * options.gradient
    columns = options.columns + 15 * (options.gradient and task.tiled.streamed)
    passes = whitened_pass(task, rank, count, 8) * 2 + 3 * whitened_pass(task, rank, count, columns) * bool(columns)
    return inverse_factor(task, rank, count) + n * n * per_entry * rate.sparse + passes


def local_prediction(task: Task, rank: int, neighbours: int) -> float:
    """For one new point."""
    rate = rates(task.matrix.device)
    return neighbours**2 * (rate.memory * (100 + task.tiled.entry_cost) + neighbours + 3 * rank) + 50 * rate.call

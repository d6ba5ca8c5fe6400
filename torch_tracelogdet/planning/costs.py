"""What each route costs, in float64 flops at the rate of a large product. The planner compares only these.

The coefficients are in `tuning.COSTS`, and `prices` adapts them to other devices.
"""

import math

from ..common import tuning
from ..ops.devices import pivots_at_a_time, prices
from .problem import Problem

# Tuned against the time of the spatial and the slow cases, which common/tuning.py describes.
_CELL_FILL = 25 / 32  # Large cells are cut again, which left the mean cell with this share of those rows.
# A pass in pairs, from its instructions on an RTX 4090: an entry's sums with 16 vectors, and the entry itself as a
# share of its cost on the CPU.
_PAIRED_SUMS = 4.0
_PAIRED_ENTRY_SHARE = 0.05


def _width(neighbours: int) -> float:
    """Returns the width of a typical cell's small system."""
    return neighbours + tuning.CELL * _CELL_FILL


def _gathered_entry(problem: Problem) -> float:
    return prices(problem.matrix.device).memory * (tuning.COSTS.gather + problem.tiled.entry_cost)


def one_pass(problem: Problem, columns: int) -> float:
    """Prices a product with this many vectors."""
    matrix = problem.tiled
    price = prices(problem.matrix.device)
    entry = price.memory * (tuning.COSTS.read + matrix.entry_cost * matrix.share_not_kept)
    return matrix.n**2 * (entry / 2 + tuning.COSTS.column * 8 * math.ceil(columns / 8)) + 60 * price.call


def pass_after_whitening(problem: Problem, columns: int) -> float:
    """Prices the same once there is a Vecchia factor, which usually lets a slow GPU make its passes in pairs."""
    matrix = problem.tiled
    if not matrix.can_pair:
        return one_pass(problem, columns)
    each_chunk = _PAIRED_SUMS + _PAIRED_ENTRY_SHARE * matrix.entry_cost
    return matrix.n**2 * each_chunk * math.ceil(columns / 16) + 75 * prices(matrix.device).call


def _whole(problem: Problem, cubes: float) -> float:
    return cubes * problem.matrix.n**3 + 8 * problem.matrix.n**2 * problem.goal.columns


def factorisation(problem: Problem, mixed: bool) -> float:
    cubes = tuning.COSTS.inverse if problem.goal.gradient else tuning.COSTS.factor
    if not mixed:
        return _whole(problem, cubes)
    price = prices(problem.matrix.device)
    return _whole(problem, cubes * price.mixed) + (800 + 300 * problem.goal.gradient) * price.call


def fold(problem: Problem) -> float:
    cubes = tuning.COSTS.fold_inverse if problem.goal.gradient else tuning.COSTS.fold
    return _whole(problem, cubes * prices(problem.matrix.device).squaring)


def nystrom(problem: Problem, rank: float) -> float:
    goal = problem.goal
    model = tuning.COSTS
    passes = tuning.DENSITY_STEPS * one_pass(problem, tuning.DENSITY_PROBES)
    passes += 4 * one_pass(problem, goal.columns) if goal.solves else 0
    each = (model.nystrom_gradient if goal.gradient else model.nystrom) * prices(problem.matrix.device).mixed
    return passes + each * rank * problem.matrix.n**2


def nystrom_rank(problem: Problem, cost: float) -> float:
    """Returns the rank at which that route costs this much."""
    return (cost - nystrom(problem, 0)) / (nystrom(problem, 1) - nystrom(problem, 0))


def pivots(problem: Problem, rank: int) -> float:
    row = problem.matrix.n * (tuning.COSTS.pivot_update * rank + _gathered_entry(problem))
    device = problem.matrix.device
    return rank * (row + 60 * prices(device).call / pivots_at_a_time(device, 1))


def vecchia_factor(problem: Problem, rank: int, neighbours: int) -> float:
    """Prices the search and the small solves."""
    n = problem.matrix.n
    width = _width(neighbours)
    entry = _gathered_entry(problem)
    price = prices(problem.matrix.device)
    cell = width**2 * (entry + width / 3 + 1.5 * rank)
    if problem.tiled.coordinates is not None:  # A tree searches, and one call takes all the cells.
        search = tuning.COSTS.tree_neighbour * neighbours * price.memory
        return n / _width(0) * (cell + search) + (120 + price.search_calls) * price.call
    return n / _width(0) * (cell + n * entry / 2 + 120 * price.call)


def whitened_pass(problem: Problem, rank: int, neighbours: int, columns: int) -> float:
    entries = problem.matrix.n * (rank + _width(neighbours))
    return pass_after_whitening(problem, columns) + entries * (8 * columns + tuning.COSTS.sparse_entry)


def vecchia(problem: Problem, rank: int, count: int) -> float:
    matrix = problem.tiled
    width = _width(count)
    goal = problem.goal
    model = tuning.COSTS
    price = prices(matrix.device)
    if matrix.streamed:
        per_entry = model.vecchia_streamed * width + rank + price.memory * matrix.entry_cost * (1 + count / 100) / 2
    else:
        gradient = model.vecchia_gradient * width + rank + 60 * price.memory
        per_entry = model.vecchia_dense * width + rank + gradient * goal.gradient
    columns = goal.columns
    if goal.gradient and matrix.streamed:
        columns += tuning.DENSITY_PROBES
    passes = 2 * whitened_pass(problem, rank, count, tuning.VARIANCE_PROBES)
    if columns:
        passes += 3 * whitened_pass(problem, rank, count, columns)
    return vecchia_factor(problem, rank, count) + matrix.n**2 * per_entry * price.sparse + passes


def local_prediction(problem: Problem, rank: int, neighbours: int) -> float:
    """Prices the prediction of one new point from its neighbours."""
    price = prices(problem.matrix.device)
    entry = price.memory * (tuning.COSTS.point_entry + problem.tiled.entry_cost)
    search = 50 * price.call
    if problem.tiled.coordinates is not None:
        search = tuning.COSTS.tree_neighbour * neighbours * price.memory
    return neighbours**2 * (entry + neighbours + 3 * rank) + search


def factored_prediction(problem: Problem, points: int) -> float:
    return 1.5 * points * problem.matrix.n**2

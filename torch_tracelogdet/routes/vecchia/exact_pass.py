"""The pass of the Vecchia route: the two traces of B - I, and for a dense matrix the gradient U (2I - B) U^T.

It takes a group of columns at a time. Their rows all lie earlier in the order, so it meets only one triangle of B.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...common import tuning
from ...common.goal import Goal
from ...linalg.certificate import Certificate, FloorSuspect
from ...matrices.dense import DenseMatrix
from ...moments.edges import proven_edge
from ...moments.quadrature import Spectrum
from ...neighbours.factor import VecchiaFactor
from ...ops.block_factor import BlockFactor
from ...ops.devices import cells_at_a_time
from ...ops.products import add_transpose, allocate, update
from ...ops.rounding import F64, U32, gamma

# Tuned against the time of the spatial and the slow cases, which common/tuning.py describes.
_CELLS_IN_CACHE = 96  # The pass sums so many cells' rows of B at a time.

Rows = Callable[[BlockFactor, int, Tensor], None]


def _reader(F: VecchiaFactor) -> tuple[Rows, BlockFactor]:
    """Returns a function that writes A times a group of U's columns, as far as a given place.

    It also returns U, renumbered for the order of those rows.
    """
    matrix = F.system.tiled
    order = F.layout.order
    if isinstance(matrix, DenseMatrix):
        A = matrix.symmetric()
        return lambda group, end, out: group.gather(A, out.T), F.U  # type: ignore[return-value]

    def evaluate(group: BlockFactor, end: int, out: Tensor) -> None:
        rows, local = group.index.unique(return_inverse=True)
        group = group.with_rows(local)
        step = max(matrix.tile**2 // len(rows) // 96, 2) * 96
        for start in range(0, end, step):
            part = slice(start, min(start + step, end))
            group.gather(matrix.block(rows, order[part]), out[part].T)

    places = torch.zeros(matrix.n, dtype=torch.int64, device=order.device)
    places[order] = torch.arange(len(order), device=order.device)
    return evaluate, F.U.with_rows(places[F.U.index])


def _gradient_dtype(F: VecchiaFactor, goal: Goal) -> torch.dtype:
    """Chooses the gradient's dtype.

    A few roundings of each entry of U U^T move a derivative by about that many times u a_j^2, with random signs.
    """
    moved = 3 * U32 * F.reaches.square().norm().item()
    narrow = moved**2 < goal.nats / 4 and F.system.fits_float32 and goal.options.precision != "float64"
    return torch.float32 if narrow else F64


def _sums(F: VecchiaFactor, gradient: Tensor | None) -> list[float]:
    """Returns tr (B - I), |B - I|^2, and its largest entry. `gradient` gains a half of U (2I - B) U^T."""
    matrix = F.system.tiled
    starts = F.layout.starts
    read, renumbered = _reader(F)
    n = matrix.n
    G = F.U.gather(F.L)
    team = matrix.team
    widest = max(starts[group.stop] - starts[group.start] for group in F.layout.groups)
    step = cells_at_a_time(matrix.device, _CELLS_IN_CACHE, matrix.tile**2 // widest // tuning.CELL)
    buffer = allocate(n * widest, dtype=F64, device=G.device)
    sums = G.new_zeros(2 + team.size)
    if gradient is not None:
        narrow = F.U.to(gradient.dtype)
        other = allocate(n * widest, dtype=gradient.dtype, device=G.device)
    for group in matrix.progress.over(F.layout.groups[team.rank :: team.size]):
        own = slice(group.start, group.stop)
        first = starts[group.start]
        end = starts[group.stop]
        images = buffer[: n * (end - first)].view(n, -1)
        read(F.U[own], end, images)
        if gradient is not None:
            H = other[: images.numel()].view(n, -1).zero_()
        for blocks in [
            *(slice(i, min(i + step, own.start)) for i in range(0, own.start, step)),
            own,
        ]:
            E = update(
                renumbered[blocks].gather(images), G[starts[blocks.start] : starts[blocks.stop]], G[first:end], -1
            )
            if blocks is own:
                sums[0] += E.diagonal().sub_(1).sum()
            rows = torch.linalg.vector_norm(E, dim=1)
            sums[1] += rows.square().sum() * (1 if blocks is own else 2)
            sums[2 + team.rank] = torch.maximum(sums[2 + team.rank], E.index_select(0, rows.argmax()[None]).abs().max())
            if gradient is not None:
                if blocks is own:
                    E.diagonal().sub_(1)
                narrow[blocks].scatter(E.div_(2) if blocks is own else E, H)
        if gradient is not None:
            narrow[own].scatter(H.neg_().T, gradient)
    team.add_up(sums)
    return [*sums[:2].tolist(), sums[2:].max().item()]


def interval_width(variance: float, floor: float) -> float:
    """Returns the width of a two-trace interval for each row, where the eigenvalues have a mean of 1.

    It is Radau's rule, at the floor.
    """
    far = 1 + variance / (1 - floor)
    weight = variance / (variance + (1 - floor) ** 2)
    return -(weight * math.log(floor) + (1 - weight) * math.log(far))


def by_two_traces(F: VecchiaFactor, goal: Goal, with_gradient: bool) -> Certificate:
    n = F.size
    error = F.entries_error
    gradient = None
    if with_gradient:
        gradient = allocate(F.system.n, F.system.n, dtype=_gradient_dtype(F, goal), device=F.L.device).zero_()
    first, second, largest = _sums(F, gradient)
    summing = gamma(2 * n + 64)
    errors = [error + summing * math.sqrt(n * second), error * (2 * math.sqrt(second) + error) + summing * second]
    spectrum = Spectrum.of(n, [first, second], errors, 1.0)
    floor = proven_edge(spectrum, -1).value
    if floor < 1e-3:
        floor = max(floor, F.proven_floor())
    low, high = spectrum.bounds(floor, proven_edge(spectrum, 1).value)
    # Under a unit diagonal, an entry above 1 makes a 2 x 2 minor negative.
    if not largest < 1 + 2 * error + 1e-3 or low.value > high.value:
        raise FloorSuspect
    if gradient is not None:
        # This gain makes the derivative by the scale of A exact.
        F.explicit = F.bordered(add_transpose(gradient, n / max(n - second, n / 2)))
    value = min(max(first - second / 2, n * low.value), n * high.value)
    whitened = Certificate(
        value, n * low.value, n * high.value, rank=F.rank, neighbours=F.U.neighbours, floor=F.floor, inverse=F
    )
    return whitened.shifted(*F.known)

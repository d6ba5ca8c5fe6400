"""y^T A^-1 y with two-sided bounds, by conjugate gradients on what a route has built.

For any x with residual r = y - A x, y^T A^-1 y = x^T (y + r) + r^T A^-1 r. The last term lies between 0 and
|r|^2 / floor; after deflation, A is above P, so it is also below r^T P^-1 r, which is far less.
"""

import math
from collections.abc import Callable
from itertools import starmap

import torch
from torch import Tensor

from ..common.options import Options
from ..errors import NumericalError
from ..matrices.base import TiledMatrix
from ..ops.rounding import gamma
from .conjugate_gradients import Apply, column_dots, conjugate_gradients
from .inverse import Inverse, Quadratic

# Tuned against the nats that fits lost on the GP cases (see common/tuning.py), and on spectral mixtures.
_SOLVE_NATS_SHARE = 0.005  # of the nats, that the solve's error may take for each of a few dozen parameters
_ROUGH_SOLVE_NATS_SHARE = 0.25  # the same for all together: they met it along nearly orthogonal directions
_DRIFT_PESSIMISM = 256  # The true residual went on falling this far under the worst-case bound on its drift.

MAX_ITERATIONS = 2000


def quadratic_forms(
    inverse: Inverse,
    floor: Tensor | float,
    targets: Tensor,
    options: Options,
    matmul: Apply | None = None,
    energy_bound: Callable[[Tensor], Tensor | None] = lambda residual: None,
) -> Quadratic:
    """For float64 `targets` of shape (..., n, columns). `floor` is the scaled system's, or 0 if none is known.

    `matmul` stands in for the system's own product. `energy_bound` may know a closer bound on r^T A^-1 r.
    """
    system = inverse.system
    n = inverse.system.n
    tol = options.tol
    y = targets * system.weights[..., None]
    # In units of each column's largest entry, by a power of two, so that no square overflows.
    unit = torch.exp2(y.abs().amax(-2, keepdim=True).clamp_min(1e-300).log2().round())
    y = y / unit
    heaviest = system.weights.amax(-1, keepdim=True)[..., None] if n else y.new_ones(())
    spread = system.weights[..., None] / heaviest
    on_device = unit
    # The numbers for each column are worked on by the CPU, which saves a GPU dozens of launches a step.
    size, unit, heaviest = torch.stack(torch.broadcast_tensors(column_dots(y, y).sqrt(), unit, heaviest)).cpu()
    floor, norm = (torch.as_tensor(x, dtype=y.dtype, device="cpu")[..., None, None] for x in (floor, system.norm))
    # The error of A^-1 y is about the root of the gap. A streamed product costs too much to polish it further.
    streamed = isinstance(system.matrix, TiledMatrix) and system.matrix.streamed
    relative = 1e-5 if streamed else 1e-10
    absolute = 1e-3 * tol * n / unit**2
    nats = options.nats * _SOLVE_NATS_SHARE
    if inverse.rough_solves:
        relative = 1e-2
        absolute = 100 * absolute
        nats = options.nats * _ROUGH_SOLVE_NATS_SHARE
    # How far the residual that is carried along may have drifted from the true one.
    drift = gamma(4) * size
    product_error = gamma(system.matrix.matmul_roundings() + 12) * norm
    for iteration, step in enumerate(conjugate_gradients(matmul or system.matmul, inverse.apply, y), 1):
        x = step.solution
        r = step.residual
        pairs = [(x, x), (r, r), (step.move, step.move), (x, y + r), (weighed := x * spread, weighed)]
        known = [
            step.energy.abs(),
            torch.full_like(step.energy, math.inf) if (closer := energy_bound(r)) is None else closer,
        ]
        energy, closer, *dots = torch.stack([*known, *starmap(column_dots, pairs)]).cpu()
        length = dots[0].sqrt()
        residual = dots[1].sqrt()
        moved = dots[2].sqrt()
        value = dots[3]
        drift = drift + product_error * moved + gamma(2) * (residual + norm * length)
        last_term = torch.minimum(residual**2 / floor, closer)
        if inverse.slack < math.inf:
            last_term = torch.minimum(last_term, (energy + inverse.slack * residual**2) / floor)
        gap = torch.where(floor > 0, last_term, 1e4 * energy)
        # A parameter loses at most the error's energy, times how much larger y is than the model expects.
        lost = energy * unit**2 * (value * unit**2 / n).clamp_min(1)
        finished = (gap <= torch.minimum(relative * value, absolute)) & (lost <= nats)
        if aim := options.solve_tol:
            close = torch.where(
                floor > 0, gap <= aim**2 * torch.minimum(value, floor * dots[4]), residual <= aim * size / 1e3
            )
            finished = close & (residual <= aim * size)
        finished |= residual <= drift / _DRIFT_PESSIMISM
        if finished.all() or not value.isfinite().all() or iteration >= MAX_ITERATIONS:
            break
    stuck = iteration >= MAX_ITERATIONS and not (finished | (gap * unit**2 <= tol * n)).all()
    if stuck or not value.isfinite().all():
        share = (residual / size).nan_to_num().max().item()
        state = f"the residual is still {share:.2g} of y" if value.isfinite().all() else "it met a NaN or an overflow"
        raise NumericalError(
            f"The solve did not converge in {iteration} iterations of conjugate gradients: {state}. The matrix is too "
            f"ill-conditioned for its preconditioner. {inverse.advice}"
        )
    rounding = length * drift + gamma(n + 4) * length * (size + residual)
    # The error of x, in the norm of A.
    error = torch.where(floor > 0, (last_term.sqrt() + drift / floor.sqrt()) * (1 + gamma(n + 8)), torch.inf)
    upper = value + rounding + error**2
    lower = (value - rounding).clamp_min(0)
    if (discrepancy := system.matrix.discrepancy).per_row:
        if discrepancy.spectral:
            error = error + discrepancy.spectral / (1 - discrepancy.spectral) * upper.sqrt()
        lower = lower * max(1 - discrepancy.per_row, 0)
        upper = upper * (1 + discrepancy.per_row)
    error = (error / floor.sqrt() + gamma(4) * length) * unit * heaviest
    numbers = torch.stack([*(number * unit * unit for number in (value, lower, upper)), error])[..., 0, :]
    return Quadratic(*numbers.to(y.device), x * on_device * system.weights[..., None])  # type: ignore[call-arg]

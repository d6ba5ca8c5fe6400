"""y^T A^-1 y with two-sided bounds, by conjugate gradients on what a route has built.

For any x with residual r = y - A x, y^T A^-1 y = x^T (y + r) + r^T A^-1 r. The last term lies between 0 and
|r|^2 / floor; after deflation, A is above P, so it is also below r^T P^-1 r, which is far less.
"""

import math
from collections.abc import Callable
from itertools import starmap
from typing import NamedTuple

import torch
from torch import Tensor

from ..common.goal import Goal
from ..errors import NumericalError
from ..matrices.base import TiledMatrix
from ..ops.rounding import gamma
from .conjugate_gradients import Apply, Step, column_dots, conjugate_gradients
from .inverse import Inverse, Quadratic

# Tuned against the nats that fits lost on the GP cases (see common/tuning.py), and on spectral mixtures.
# The share of the nats that the solve's error may take for each of a few dozen parameters.
_SOLVE_NATS_SHARE = 0.005
# The same for all together: they met it along nearly orthogonal directions.
_ROUGH_SOLVE_NATS_SHARE = 0.25
_DRIFT_PESSIMISM = 256  # The true residual went on falling this far under the worst-case bound on its drift.

MAX_ITERATIONS = 2000


class _Measures(NamedTuple):
    """The numbers of one step, for each column. They are on the CPU, which saves a GPU dozens of launches a step."""

    energy: Tensor  # r^T P^-1 r, for the preconditioner P
    closer_bound: Tensor  # on r^T A^-1 r, or inf
    length: Tensor  # |x|
    residual: Tensor  # |r|
    moved: Tensor  # the norm of what the step added to x
    value: Tensor  # x^T (y + r)
    weighed_square: Tensor  # |x|^2, with the rows in A's own proportions


class _Solve:
    """Follows the steps of conjugate gradients on the scaled system, and bounds what they leave."""

    def __init__(self, inverse: Inverse, floor: Tensor | float, targets: Tensor, goal: Goal) -> None:
        system = inverse.system
        self._inverse = inverse
        self._goal = goal
        self._n = system.n
        scaled = targets * system.weights[..., None]
        # In units of each column's largest entry, by a power of two, so that no square overflows.
        self._unit_on_device = torch.exp2(scaled.abs().amax(-2, keepdim=True).clamp_min(1e-300).log2().round())
        self.y = scaled / self._unit_on_device
        heaviest = system.weights.amax(-1, keepdim=True)[..., None] if system.n else self.y.new_ones(())
        self._proportions = system.weights[..., None] / heaviest
        sizes = torch.broadcast_tensors(column_dots(self.y, self.y).sqrt(), self._unit_on_device, heaviest)
        self._size, self._unit, self._heaviest = torch.stack(sizes).cpu()
        self._floor = torch.as_tensor(floor, dtype=self.y.dtype, device="cpu")[..., None, None]
        self._norm = torch.as_tensor(system.norm, dtype=self.y.dtype, device="cpu")[..., None, None]
        self._product_error = gamma(system.matrix.matmul_roundings() + 12) * self._norm
        self._drift = gamma(4) * self._size  # how far the residual that is carried along may be from the true one

    def take(self, step: Step, closer_bound: Tensor | None) -> None:
        """Measures a step, and bounds r^T A^-1 r there."""
        x = self._x = step.solution
        r = step.residual
        weighed = x * self._proportions
        pairs = [(x, x), (r, r), (step.move, step.move), (x, self.y + r), (weighed, weighed)]
        if closer_bound is None:
            closer_bound = torch.full_like(step.energy, math.inf)
        energy, closer_bound, *dots = torch.stack([step.energy.abs(), closer_bound, *starmap(column_dots, pairs)]).cpu()
        now = self._now = _Measures(energy, closer_bound, dots[0].sqrt(), dots[1].sqrt(), dots[2].sqrt(), *dots[3:])
        self._drift = (
            self._drift + self._product_error * now.moved + gamma(2) * (now.residual + self._norm * now.length)
        )
        self._last_term = torch.minimum(now.residual**2 / self._floor, closer_bound)
        if self._inverse.slack < math.inf:
            by_preconditioner = (energy + self._inverse.slack * now.residual**2) / self._floor
            self._last_term = torch.minimum(self._last_term, by_preconditioner)
        self._gap = torch.where(self._floor > 0, self._last_term, 1e4 * energy)

    def _suits_a_likelihood(self) -> Tensor:
        matrix = self._inverse.system.matrix
        # The error of A^-1 y is about the root of the gap. A streamed product costs too much to polish it further.
        relative = 1e-5 if isinstance(matrix, TiledMatrix) and matrix.streamed else 1e-10
        absolute = 1e-3 * self._goal.tol * self._n / self._unit**2
        nats = self._goal.nats * _SOLVE_NATS_SHARE
        if self._inverse.rough_solves:
            relative = 1e-2
            absolute = 100 * absolute
            nats = self._goal.nats * _ROUGH_SOLVE_NATS_SHARE
        # A parameter loses at most the error's energy, times how much larger y is than the model expects.
        lost = self._now.energy * self._unit**2 * (self._now.value * self._unit**2 / self._n).clamp_min(1)
        return (self._gap <= torch.minimum(relative * self._now.value, absolute)) & (lost <= nats)

    def _suits_a_solve(self) -> Tensor:
        now = self._now
        aim = self._goal.solve_tol
        by_floor = self._gap <= aim**2 * torch.minimum(now.value, self._floor * now.weighed_square)
        is_close = torch.where(self._floor > 0, by_floor, now.residual <= aim * self._size / 1e3)
        return is_close & (now.residual <= aim * self._size)

    def finished(self) -> Tensor:
        """Says which columns are close enough, or are as close as rounding lets them be."""
        is_close = self._suits_a_solve() if self._goal.solve_tol else self._suits_a_likelihood()
        return is_close | (self._now.residual <= self._drift / _DRIFT_PESSIMISM)

    @property
    def is_finite(self) -> bool:
        return bool(self._now.value.isfinite().all())

    def require_progress(self, iterations: int) -> None:
        """Raises if it met a NaN, or if it ran out of iterations without even meeting `tol`."""
        if self.is_finite and iterations < MAX_ITERATIONS:
            return
        meets_tol = self._gap * self._unit**2 <= self._goal.tol * self._n
        if self.is_finite and (self.finished() | meets_tol).all():
            return
        share = (self._now.residual / self._size).nan_to_num().max().item()
        state = f"the residual is still {share:.2g} of y" if self.is_finite else "it met a NaN or an overflow"
        raise NumericalError(
            f"The solve did not converge in {iterations} iterations of conjugate gradients: {state}. The matrix is too "
            f"ill-conditioned for its preconditioner. {self._inverse.advice}"
        )

    def result(self) -> Quadratic:
        """Returns the forms and the solution at the last step, in A's own units."""
        now = self._now
        system = self._inverse.system
        root_of_floor = self._floor.sqrt()
        rounding = now.length * self._drift + gamma(self._n + 4) * now.length * (self._size + now.residual)
        error = (self._last_term.sqrt() + self._drift / root_of_floor) * (1 + gamma(self._n + 8))
        error = torch.where(self._floor > 0, error, torch.inf)  # of x, in the norm of A
        upper = now.value + rounding + error**2
        lower = (now.value - rounding).clamp_min(0)
        discrepancy = system.matrix.discrepancy
        if discrepancy.per_row:
            if discrepancy.spectral:
                error = error + discrepancy.spectral / (1 - discrepancy.spectral) * upper.sqrt()
            lower = lower * max(1 - discrepancy.per_row, 0)
            upper = upper * (1 + discrepancy.per_row)
        error = (error / root_of_floor + gamma(4) * now.length) * self._unit * self._heaviest
        ends = [number * self._unit * self._unit for number in (now.value, lower, upper)]
        value, lower, upper, error = torch.stack([*ends, error])[..., 0, :].to(self.y.device)
        return Quadratic(value, lower, upper, error, self._x * self._unit_on_device * system.weights[..., None])


def quadratic_forms(
    inverse: Inverse,
    floor: Tensor | float,
    targets: Tensor,
    goal: Goal,
    matmul: Apply | None = None,
    energy_bound: Callable[[Tensor], Tensor | None] = lambda residual: None,
) -> Quadratic:
    """Bounds y^T A^-1 y from both sides, for float64 `targets` of shape (..., n, columns).

    `floor` is the scaled system's, or 0 if none is known.

    `matmul` stands in for the system's own product. `energy_bound` may know a closer bound on r^T A^-1 r.
    """
    solve = _Solve(inverse, floor, targets, goal)
    steps = conjugate_gradients(matmul or inverse.system.matmul, inverse.apply, solve.y)
    for iterations, step in enumerate(steps, 1):
        solve.take(step, energy_bound(step.residual))
        if solve.finished().all() or not solve.is_finite or iterations >= MAX_ITERATIONS:
            break
    solve.require_progress(iterations)
    return solve.result()

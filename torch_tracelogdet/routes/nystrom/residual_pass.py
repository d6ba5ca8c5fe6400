"""The pass of the Nystrom route, and the interval and gradient that come of it.

The system is scaled to a floor of 1, so with R = A - I - L L^T, log det A = log det P + log det (I + X), where
X = P^-1 R has no negative eigenvalue. One pass over the tiles of R gives tr X and tr X^2.
"""

import math

import torch
from torch import Tensor

from ...common.goal import Goal
from ...linalg.certificate import Certificate, FloorSuspect
from ...linalg.inverse import Inverse
from ...linalg.nystrom import NystromPreconditioner
from ...linalg.pivoted_cholesky import PivotedCholesky
from ...matrices.floors import rounding_margin
from ...matrices.sensitivity import LowRank, Residual, Sensitivity
from ...moments.edges import proven_edge
from ...moments.quadrature import Spectrum
from ...ops.devices import float32_coarseness
from ...ops.products import allocate, squared_norm, times_transpose, update, update_symmetric
from ...ops.rounding import F64, U32, U64, update_error
from .gradient_line import Density, Line
from .pass_bounds import PassErrors

# Fitted to what the pass found on the GP cases, which common/tuning.py describes.
_TYPICAL_POSITION = 0.4  # of the truth in a two-trace interval, from its lower end: it was 0.3 to 0.5

# Tuned against the nats that fits lost on the GP cases (see common/tuning.py), and on spectral mixtures.
# The roundings that float32 left in an entry, and in a column of L, by tr(G A).
_TYPICAL_ROUNDINGS = 8  # guard
_COLUMN_ROUNDINGS = 3  # guard
_UNBIASED_ROWS = 3000  # Past this, the error of large terms swallowing small ones outgrew the random one.


def _split(pivots: PivotedCholesky, gram: Tensor, goal: Goal, exact: bool) -> tuple[int, int, torch.dtype]:
    """Returns how many leading columns of L the pass and the gradient subtract in float64, and the dtype after.

    An error of d in each entry of the gradient costs up to (d tr A)^2 / 4 nats, nearly all along the leading
    eigenvectors. Rounding gets a tenth of the nats, and a twentieth of the interval.
    """
    system = pivots.system
    n = pivots.system.n
    whole = pivots.traces[0][1] + pivots.system.n
    entry_error = math.sqrt(goal.nats / 2.5) / whole
    # The backward pass then forms R in another way than the forward one, and they differ by float64's rounding of A.
    consistent = _TYPICAL_ROUNDINGS * U64 * whole / n < entry_error
    if not exact and consistent and goal.options.precision != "float64" and goal.tol >= 5e-4 and system.fits_float32:
        rest = math.sqrt(pivots.rank) + min(pivots.traces[-1][1], math.sqrt(n) / 4)
        rest *= max(n / _UNBIASED_ROWS, 1)
        for_gradient = n * entry_error / (_TYPICAL_ROUNDINGS * U32 * float32_coarseness(system.device)) - rest
        for_pass = 0.075 * goal.tol * math.sqrt(n) / update_error(pivots.rank, torch.float32, system.device)
        # What the columns from each rank on hold: the norm of their Gram matrix, their trace, and their pull along the
        # first column. That stands for the leading eigenvector, and their rounding averages out there only over n rows.
        squares = gram.square()
        sizes = gram.diagonal()
        pulls = (squares[:1] / gram[:1, :1] * sizes).flatten()
        norms, traces, pulls = (
            x.flip(0).cumsum(0).flip(0) for x in (2 * squares.triu().sum(1) - squares.diagonal(), sizes, pulls)
        )
        moved = norms.sqrt() + (n * pulls).sqrt() * _COLUMN_ROUNDINGS / _TYPICAL_ROUNDINGS
        kept = int((moved > for_gradient).sum())
        head = int((traces + pivots.traces[-1][1] > for_pass).sum())
        if for_gradient >= 0 and pivots.traces[-1][1] <= for_pass:
            return max(head, kept), kept, torch.float32
    return pivots.rank, pivots.rank, F64


class Deflation(Inverse):
    """One pass over the matrix at the present rank. The gradient is P^-1 (intercept - slope X)."""

    def __init__(
        self, pivots: PivotedCholesky, P: NystromPreconditioner, density: Density, goal: Goal, exact: bool
    ) -> None:
        self.system = pivots.system
        self.P = P
        self.slack = P.slack
        self._head_rank, kept, self.dtype = _split(pivots, P.gram, goal, exact)
        self._head = pivots.factor[:, :kept].T.clone().T
        size = self._pass(pivots.factor[:, : self._head_rank], pivots.factor[:, self._head_rank :].to(self.dtype))
        self._M = times_transpose(P.basis.T, self._Y.T)
        self.spectrum, mean, square = self._traces(pivots, size)
        self.line = Line.through(density.matching(mean, square).best_slope(pivots, goal)[0], mean, square)

    def _pass(self, head: Tensor, tail: Tensor) -> Tensor:
        """Forms Y = R Q, and returns |R|^2."""
        system = self.system
        Q = self.P.basis.to(self.dtype)
        self._Y = allocate(system.n, self.P.rank, dtype=self.dtype, device=system.device).zero_()
        size = torch.zeros((), dtype=F64, device=system.device)
        buffer = allocate(min(system.n, system.tiled.tile) ** 2, dtype=self.dtype, device=system.device)
        for rows, columns in system.tiled.spans():
            on_diagonal = rows == columns
            block = system.tiled.block(rows, columns)
            tile = system.residual(buffer[: block.numel()].view(block.shape), rows, columns, block, head)
            if on_diagonal:
                size += update_symmetric(tile, tail[rows], tail[columns], -1)
            else:
                size += 2 * squared_norm(update(tile, tail[rows], tail[columns], -1))
                update(self._Y[columns], tile.T, Q[rows].T)
            update(self._Y[rows], tile, Q[columns].T)
        system.matrix.team.add_up(self._Y, size)
        return size

    def _traces(self, pivots: PivotedCholesky, of_R: Tensor) -> tuple[Spectrum, float, float]:
        """Returns the spectrum of X, and the means of x and x^2.

        With M = Q^T Y, tr X = tr R - tr M, and tr X^2 = |R|^2 - 2 |Y|^2 + |M|^2.
        """
        n = self.system.n
        of_Y = torch.stack([band.double().square().sum() for band in self._Y.split(4096)]).sum()
        size, Y2, M2, taken = torch.stack([of_R, of_Y, self._M.square().sum(), self._M.trace()]).tolist()
        first = pivots.traces[-1][1] - taken
        second = size - 2 * Y2 + M2
        errors = PassErrors(pivots, self.P, self._head_rank, self.dtype, size, Y2, M2)
        spectrum = Spectrum.of(n, [first, second], [errors.of_trace(), errors.of_square(second)], 1.0)
        return spectrum, first / n, second / n

    def apply(self, vectors: Tensor) -> Tensor:
        return self.P.apply(vectors)

    def sensitivity(self) -> Sensitivity:
        intercept, slope = self.line
        Q = self.P.basis
        w = self.system.weights[:, None]
        # The tail of L is Q times its rows of C, so it joins the terms in Q.
        tail = self.P.triangle[self._head.shape[1] :]
        core = slope * (tail.T @ tail - (self._M + self._M.T) / 2)
        core.diagonal().sub_(intercept)
        left, right = (allocate(*Q.shape, dtype=self.dtype, device=Q.device) for _ in range(2))
        for start in range(0, len(Q), 4096):
            band = slice(start, start + 4096)
            left[band] = Q[band] * w[band]
            right[band] = update(self._Y[band].to(F64, copy=True).mul_(slope), Q[band], core, 0.5).mul_(w[band])
        diagonal = intercept * w[:, 0] ** 2
        hollow = self.dtype != F64
        if hollow:
            of_head = torch.linalg.vector_norm(self._head, dim=1).square_()
            left_over = (self.system.diagonal() - 1).to(w.device).sub_(of_head)
            diagonal.addcmul_(diagonal, left_over, value=-slope / intercept)
        return Sensitivity(
            Residual(self.system, self._head, -slope, hollow), LowRank(left, right, diagonal), self.dtype
        )


def deflate(pivots: PivotedCholesky, goal: Goal, exact: bool, insist: bool) -> tuple[Certificate | None, float] | None:
    """Returns the solution at the present rank and its error ratio, or None if float64 cannot hold the preconditioner.

    A few products come first. They test the floor, and judge the gradient. If that falls short there is no pass and no
    solution, unless we `insist`.
    """
    P = NystromPreconditioner(pivots)
    system = pivots.system
    n = pivots.system.n
    if not P.usable:
        return None
    density = Density.probe(pivots, P)
    margin = rounding_margin(system)
    if density.least < 1 - margin / 2 - 16 * P.slack - 4 * system.matrix.rough_error:
        raise FloorSuspect
    roughness = density.best_slope(pivots, goal)[1]
    if roughness > 1 and not insist:
        return None, roughness
    deflation = Deflation(pivots, P, density, goal, exact)
    floor = max(1 - margin, proven_edge(deflation.spectrum, -1).value)
    low, high = deflation.spectrum.bounds(floor, proven_edge(deflation.spectrum, 1).value)
    if not deflation.spectrum.allows(floor=floor) or low.value > high.value:
        raise FloorSuspect
    # The floor that is relied on is seldom the real one, so the value is placed by the real one.
    likely = deflation.spectrum.rule(1.0).value if deflation.spectrum.allows(floor=1.0) else low.value
    value = min(max(likely + _TYPICAL_POSITION * (high.value - likely), low.value), high.value)
    certificate = Certificate(
        n * value, n * low.value, n * high.value, rank=P.rank, floor=min(floor, 1.0), inverse=deflation
    )
    certificate = certificate.shifted(P.logdet, P.logdet_error).shifted(*system.offset)
    if roughness > 1:
        certificate.gradient_advice = f"The spectrum decays too slowly for rank {P.rank}. Raise memory_budget."
    return certificate, max((certificate.upper - certificate.lower) / n / (2 * goal.tol), roughness)

"""Fused passes in pairs of float32 numbers, for GPUs whose float64 is slow. csrc/cuda/pairs.cuh has the arithmetic.

A *pair* is a head and a tail, and stands for their sum (Dekker, 1971). It has about 46 bits. Plain float32 will not
do: the worst case of its sums grows with the trace of the matrix over the noise, which is in the millions.

Errors here are shares of the kernel's variance, in units of u^2 for u = 2^-24. docs/method/rounding.md derives them.
"""

import math
import warnings
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from .backends import overload, run_native
from .margins import ONE_TERM
from .rounding import U32, U64, gamma
from .stationary import INVERSE_LENGTHSCALES, SCALE, entry_roundoff, fused_gradients, fused_pass

# As in csrc/common/pairs.h.
_BAND = 256
_WIDTH = 16
_RUN = 16
_STRETCH = 512
# So many blocks fill a GPU several times over, so that the last few leave little of it idle.
_ENOUGH_BLOCKS = 1024
_CHECKED_ROWS = 600  # past one stretch, and a multiple of nothing

# The error of the root, the exponential and the polynomial, for each smoothness.
_PROFILE_ERRORS = {0: 50, 1: 60, 3: 130, 5: 170}
# The error of a row's sum, as a share of the sum of the vector's magnitudes.
_SUM_ERROR = 480


def entry_error(smoothness: int, dimensions: int, reach: float) -> float:
    """Bounds the error of one entry. `reach` is half the diagonal of the points' box, in units of the lengthscale."""
    of_points = 9 * reach
    of_distance = dimensions * (dimensions / 5 + 5)
    return of_points + of_distance + _PROFILE_ERRORS[smoothness]


def _as_pairs(values: Tensor, heads: Tensor | None = None) -> Tensor:
    """Splits float64 values along a new last dimension. By default the heads are the nearest floats."""
    heads = (values if heads is None else heads).float()
    return torch.stack([heads, (values - heads).float()], -1).contiguous()


def _padded(rows: Tensor, columns: int = 0) -> Tensor:
    """Adds rows of zeros up to a whole number of bands, and so many columns of zeros."""
    return torch.nn.functional.pad(rows, (0, columns, 0, -len(rows) % _BAND))


class _Term(NamedTuple):
    """One term of a kernel, with its lengthscales taken into the points, which have shape (dimensions, padded n, 2)."""

    points: Tensor
    smoothness: int
    scale: float


class PairedKernel:
    """The matrix of a native kernel between float64 points and themselves, without the noise.

    Attributes:
        roundings: Each entry of `matmul` is within so many float64 roundings of the variance times the sum of the
            vector's magnitudes. It grows with the points' spread, in lengthscales.
    """

    def __init__(self, points: Tensor, table: Tensor) -> None:
        self._table = table
        self._n, dimensions = points.shape
        low, high = torch.aminmax(points, dim=0)
        scaled = _padded(points - (low / 2 + high / 2)).T * table[:, INVERSE_LENGTHSCALES, None]
        reaches = scaled.abs().amax(2, keepdim=True)
        # Each coordinate's heads are whole multiples of one power of two, and at most 2^23 of it.
        exponents = torch.frexp(reaches).exponent.long().clamp_min(-60)
        grids = ((exponents + (1023 - 23)) << 52).view(torch.float64)
        pairs = _as_pairs(scaled, (scaled / grids).round() * grids)
        numbers = torch.cat([table[:, : INVERSE_LENGTHSCALES.start], reaches.norm(dim=1)], 1).tolist()
        self._terms = [_Term(own, round(row[0]), row[SCALE]) for own, row in zip(pairs, numbers, strict=True)]
        worst = max(entry_error(round(smoothness), dimensions, reach) for smoothness, _, reach in numbers)
        in_float64 = 8 * entry_roundoff(dimensions) / U64 + _BAND + 2 * self._n / _BAND + len(table) + 16
        self.roundings = ONE_TERM * (worst + _SUM_ERROR) * U32**2 / U64 + in_float64

    def _segments(self, blocks_each: int, most: int) -> int:
        """Returns how many parts to cut the columns into, where each part takes so many blocks."""
        return min(math.ceil(_ENOUGH_BLOCKS / blocks_each), most)

    def matmul(self, vectors: Tensor) -> Tensor:
        """Multiplies by float64 vectors of shape (n, count)."""
        count = vectors.shape[1]
        sizes = vectors.abs().amax(0).clamp_min(1e-300)
        chunks = _padded(vectors / sizes, -count % _WIDTH).unflatten(1, (-1, _WIDTH)).transpose(0, 1)
        n = chunks.shape[1]
        pairs = _as_pairs(chunks)
        offsets = ONE_TERM * torch.linalg.vector_norm(pairs[..., 0].unflatten(1, (-1, _RUN)), 1, dim=2)
        segments = self._segments(len(chunks) * n // _BAND, math.ceil(n / _STRETCH))
        # The kernels take a half from every entry.
        halves = _padded(vectors).unflatten(0, (-1, _BAND)).sum(1).sum(0) / 2
        out = torch.zeros_like(vectors)
        for term in self._terms:
            parts = vectors.new_zeros(segments, len(chunks) * _WIDTH, n)
            run_native(overload("_paired_pass"), parts, term.points, term.smoothness, pairs, offsets.contiguous())
            out.add_(torch.addcmul(halves, parts[:, :count, : self._n].sum(0).T, sizes), alpha=term.scale)
        return out

    def gradients(self, left: Tensor, right: Tensor, by_points: bool) -> tuple[Tensor, Tensor]:
        """Differentiates the sum of the matrix times left right^T + right left^T, by the points and by the table.

        The first is 0 unless it is asked for.
        """
        sides = torch.stack([_padded(left), _padded(right)]).mT
        n = sides.shape[2]
        # Each column of `left` gets the size of its partner in `right`, and the largest of them a size of 1.
        sizes = sides.abs().amax(2, keepdim=True).clamp_min(1e-300)
        shared = sizes.sqrt().prod(0)
        unit = shared.max()
        sides = sides / sizes * (shared / unit)
        norms = (ONE_TERM * torch.linalg.vector_norm(sides, dim=(0, 1))).float()
        factors = _as_pairs(sides)
        dimensions = len(self._terms[0].points)
        segments = self._segments(n // _BAND, n // _BAND)
        of_points = left.new_zeros(self._n, dimensions)
        of_table = torch.zeros_like(self._table)
        for term, inverse_lengthscales, of_term in zip(
            self._terms, self._table[:, INVERSE_LENGTHSCALES], of_table, strict=True
        ):
            parts = left.new_zeros(segments, 1 + 2 * dimensions, n)
            run_native(overload("_paired_gradients"), parts, term.points, term.smoothness, factors, norms, by_points)
            values, squares, gaps = (parts.sum(0) * unit * unit).split([1, dimensions, dimensions])
            of_term[SCALE] = values.sum()
            of_term[INVERSE_LENGTHSCALES] = torch.where(
                inverse_lengthscales > 0, -term.scale * squares.sum(1) / inverse_lengthscales, 0.0
            )
            if by_points:
                of_points.addcmul_(gaps[:, : self._n].T, inverse_lengthscales, value=-2 * term.scale)
        return of_points, of_table


@cache
def pairs_are_sound(device: torch.device) -> bool:
    """Checks the kernels against those in float64, at their first use on a device. It warns if they fail."""
    numbers = torch.arange(_CHECKED_ROWS * 20, dtype=torch.float64, device=device).square().sin().view(-1, 20)
    points, vectors = (part.contiguous() for part in numbers.split([3, 17], 1))
    left, right = vectors[:, :4].chunk(2, 1)
    table = points.new_tensor([[0, 1, 1, 2, 0], [1, 2, 0.5, 1, 1], [3, 1, 1, 0, 2], [5, 3, 2, 1, 9]])
    kernel = PairedKernel(points, table)
    try:
        error = (kernel.matmul(vectors) - fused_pass(points, None, table, vectors)).abs()
        is_sound = (error <= gamma(kernel.roundings) * table[:, SCALE].sum() * vectors.abs().sum(0)).all()
        of_points, of_table = fused_gradients(points, table, left, right, True)
        found = (*kernel.gradients(left, right, True), kernel.gradients(left, right, False)[1])
        for own, expected in zip(found, (of_points, of_table, of_table), strict=True):
            is_sound &= (own - expected).abs().max() <= 1e-9 * expected.abs().max()
        problem = None if is_sound else "they disagree with float64. Please report this, with your hardware"
    except RuntimeError as failure:
        if isinstance(failure, torch.OutOfMemoryError):
            raise
        problem = f"they did not run ({str(failure).splitlines()[0]})"
    if problem:
        message = f"torch_tracelogdet is not using its passes in pairs of floats on {device}: {problem}."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return not problem

"""Dense matrices, and the checks on them."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.randomness import key_of
from ..errors import NotPositiveDefiniteError, NumericalError, for_item
from ..ops.devices import tile_side
from ..ops.factorisation import EntryStatistics
from ..ops.fallback import multiply
from ..ops.products import allocate, mirror
from ..ops.rounding import U32
from .base import Index, TiledMatrix
from .sensitivity import Explicit, Patches, Sensitivity

_BAND = 512


def asymmetry_limit(roundoff: float) -> float:
    """Returns how much of a matrix's norm its asymmetry may be, and still count as rounding.

    Distances found from |x|^2 + |y|^2 - 2 x.y keep only about half their digits, and so do kernels made from them.
    A float64 matrix may have been made in float32.
    """
    return max(math.sqrt(roundoff), 3e-7) if roundoff < 1e-5 else 4 * roundoff


def check_asymmetry(of_norm: float, of_entry: float, roundoff: float, index: tuple[int, ...]) -> None:
    """Takes the asymmetry's share of the norm, and of the largest entry: one wrong entry hardly shows in a norm."""
    limit = asymmetry_limit(roundoff)
    if of_norm > limit or of_entry > (limit if roundoff > 1e-5 else 3 * limit):
        raise NumericalError(
            f"The matrix is not symmetric{for_item(index)}: A and A^T differ by {max(of_norm, of_entry):.2g} of their "
            "size, which is beyond rounding. If it is a covariance, check how it was built, or build it in float64. "
            "For I - rho W with row-standardised weights W, use Pencil(W).logdet(1, -rho)."
        )


def relative_limit(roundoff: float) -> float:
    """Returns how far two entries may differ beside the diagonal entries of their own row and column.

    It is lenient, since what it lets through is covered by the interval.
    """
    return max(3 * asymmetry_limit(roundoff), 0.01)


def relative_asymmetry(A: Tensor, statistics: EntryStatistics, roundoff: float) -> tuple[Any, Any]:
    """Bounds |A - A^T| once A is scaled to a unit diagonal, and says whether each entry is within the limit.

    They are numbers or arrays, as the statistics are. It takes a pass only where the diagonal is uneven.
    """
    norm, largest = (x / statistics.least_diagonal for x in (statistics.asymmetry, statistics.largest_asymmetry))
    is_even = statistics.greatest_diagonal <= 4 * statistics.least_diagonal
    if not np.all((largest == 0) | (is_even & (largest <= relative_limit(roundoff)))):
        scales = A.diagonal(0, -2, -1).double().rsqrt()
        squares = greatest = scales.new_zeros(A.shape[:-2])
        for start in range(0, A.shape[-1], _BAND):
            rows = slice(start, start + _BAND)
            columns = slice(start + _BAND)
            gaps = (A[..., rows, columns].double() - A[..., columns, rows].mT).tril_(start)
            gaps.mul_(scales[..., rows, None]).mul_(scales[..., None, columns])
            squares = squares + 2 * gaps.square().sum((-2, -1))
            greatest = torch.maximum(greatest, gaps.abs().amax((-2, -1)))
        norm, largest = torch.stack([squares.sqrt(), greatest]).cpu().numpy().reshape(2, *np.shape(norm))
    return norm, largest <= relative_limit(roundoff)


def lopsided_error(index: tuple[int, ...]) -> NumericalError:
    return NumericalError(
        f"The matrix is not symmetric{for_item(index)}: an entry and its mirror image differ by far more than "
        "rounding, beside the diagonal entries of their own row and column. If it is a covariance, check how it was "
        "built."
    )


def checked_relative_asymmetry(
    A: Tensor, statistics: EntryStatistics, roundoff: float, index: tuple[int, ...]
) -> float:
    """Returns `relative_asymmetry` for A[index], whose diagonal is positive.

    It raises if an entry is beyond the limit.
    """
    norm, is_symmetric = relative_asymmetry(A[index], statistics, roundoff)
    if not is_symmetric:
        raise lopsided_error(index)
    return float(norm)


def non_finite_error(has_nan: bool, index: tuple[int, ...]) -> NumericalError:
    return NumericalError(
        f"The matrix holds {'a NaN' if has_nan else 'an infinity'}{for_item(index)}. Every entry must be finite: check "
        "the inputs and the hyperparameters that made it."
    )


def indefinite_error(evidence: str, index: tuple[int, ...]) -> NotPositiveDefiniteError:
    return NotPositiveDefiniteError(
        f"The matrix is not positive definite{for_item(index)}: {evidence}. Check the kernel, and that the noise is "
        "positive. To add to the diagonal, pass jitter=."
    )


def singular_error(roundoff: float, index: tuple[int, ...]) -> NotPositiveDefiniteError:
    cause = (
        "rounding to half precision made it indefinite or singular. Build it in float32"
        if roundoff > 1e-5
        else "it is numerically singular, so rounding decides the sign of its least eigenvalue. Add noise"
    )
    return NotPositiveDefiniteError(
        f"The matrix is not positive definite{for_item(index)}: {cause}, or pass jitter= to add to the diagonal."
    )


def check_symmetric(A: Tensor, statistics: EntryStatistics, roundoff: float, index: tuple[int, ...]) -> None:
    """Raises unless A[index] is finite and symmetric."""
    if (
        not math.isfinite(statistics.norm + statistics.asymmetry + statistics.greatest_diagonal)
        and not A[index].isfinite().all()
    ):
        raise non_finite_error(bool(A[index].isnan().any()), index)
    if statistics.asymmetry:
        shares = (
            statistics.asymmetry / (statistics.norm or 1e-300),
            statistics.largest_asymmetry / (statistics.largest or 1e-300),
        )
        check_asymmetry(*shares, roundoff, index)


def check_entries(A: Tensor, statistics: EntryStatistics, roundoff: float, index: tuple[int, ...]) -> None:
    """Raises unless A[index] is finite and symmetric, and where one pass shows that it is not positive definite."""
    check_symmetric(A, statistics, roundoff, index)
    largest, norm, _, least, greatest, _ = statistics
    if least <= 0:
        raise indefinite_error(f"its diagonal holds {least:.3g}", index)
    if largest > 2 * greatest:
        raise indefinite_error(f"an entry of size {largest:.3g} exceeds its whole diagonal", index)
    if not math.isfinite(norm):
        raise NumericalError(f"The matrix's norm overflows float64{for_item(index)}. Scale it down.")


def all_are_symmetric(statistics: EntryStatistics, roundoff: float) -> bool:
    """Says whether `check_symmetric` would pass every item, for findings that are arrays over a batch."""
    limit = asymmetry_limit(roundoff)
    passes: Any = statistics.norm < math.inf
    if np.count_nonzero(statistics.asymmetry):
        passes &= statistics.largest_asymmetry <= (limit if roundoff > 1e-5 else 3 * limit) * statistics.largest
        passes &= statistics.asymmetry <= limit * statistics.norm
    return bool(np.count_nonzero(passes) == passes.size)


def all_are_sound(statistics: EntryStatistics, roundoff: float) -> bool:
    """Says the same of `check_entries`."""
    passes: Any = (statistics.least_diagonal > 0) & (statistics.largest / 2 <= statistics.greatest_diagonal)
    return bool(np.count_nonzero(passes) == passes.size) and all_are_symmetric(statistics, roundoff)


def roundoff_of_entries(A: Tensor, roundoff: float) -> float:
    """Returns the unit roundoff, which is float32's for a matrix that was widened from it. The last row shows that."""
    row = A[-1, :-1]
    widened = (
        roundoff < U32
        and torch.equal(row, row.float().to(row.dtype))
        and not torch.equal(row, row.half().to(row.dtype))
    )
    return U32 if widened else roundoff


class DenseMatrix(TiledMatrix):
    """A tensor of shape (n, n). For `matmul` and an explicit gradient it may also be a batch."""

    # A multiple of every CPU kernel's tile, and large enough that packing it costs little.
    tile = 1152
    streamed = False

    def __init__(self, A: Tensor, roundoff: float, norm: float = math.nan, asymmetry: float = 0.0) -> None:
        self.tensor = A
        self.n = A.shape[-1]
        self.device = A.device
        self.roundoff = roundoff
        self.norm = norm
        self.asymmetry = asymmetry
        self.single = A.element_size() <= 4
        # Larger tiles of a large matrix, so that the threads wait for each other less often.
        self.tile = tile_side(A.device, self.tile * (2 if self.n > 8 * self.tile else 1))

    def key(self) -> int:
        return key_of(self.tensor)

    def diagonal(self) -> Tensor:
        return self.tensor.diagonal(0, -2, -1).double()

    def dense(self) -> Tensor:
        return self.tensor

    def block(self, rows: Index, columns: Index) -> Tensor:
        if isinstance(rows, Tensor) and isinstance(columns, Tensor):
            return self.tensor[torch.maximum(rows[:, None], columns), torch.minimum(rows[:, None], columns)]
        return self.tensor[..., rows, columns]

    def rough_block(self, rows: Tensor, columns: Tensor) -> Tensor:
        if 16 * len(columns) < self.n:
            return self.tensor[rows[:, None], columns]
        return self.tensor.index_select(0, rows).gather(1, columns.expand(len(rows), -1))

    def symmetric(self) -> Tensor:
        """Returns the matrix with both triangles right, and contiguous rows.

        It is the input itself, where that will do.
        """
        A = self.tensor.T if not self.asymmetry and self.tensor.stride(0) == 1 else self.tensor
        if not self.asymmetry and A.element_size() >= 4 and A.stride(1) == 1:
            return A
        return mirror(allocate(*A.shape, dtype=torch.promote_types(A.dtype, torch.float32), device=A.device).copy_(A))

    def rows(self, index: Tensor) -> Tensor:
        if not self.asymmetry:
            return self.tensor.index_select(0, index)
        below = torch.arange(self.n, device=self.device) <= index[:, None]
        return torch.where(below, self.tensor.index_select(0, index), self.tensor.index_select(1, index).T)

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor]:
        if isinstance(sensitivity.base, Explicit):
            return [self._from_explicit(sensitivity.base, sensitivity).to(self.tensor.dtype)]
        out = allocate(self.n, self.n, dtype=torch.promote_types(self.tensor.dtype, torch.float32), device=self.device)
        # Every thread takes its own pages now. Within a tile they would wait for each other's.
        out[:, ::512] = 0
        in_place = out.dtype == sensitivity.dtype
        for rows, columns in self.spans():
            target = out[rows, columns] if in_place else torch.empty_like(out[rows, columns], dtype=sensitivity.dtype)
            sensitivity.fill(target, rows, columns, self.tensor[rows, columns])
            if not in_place:
                out[rows, columns] = target
        if isinstance(sensitivity.base, Patches):
            sensitivity.base.add_to(out)
        is_whole = self.n <= self.tile and not isinstance(sensitivity.base, Patches)
        return [(out if is_whole else mirror(out)).to(self.tensor.dtype)]

    def _from_explicit(self, base: Explicit, sensitivity: Sensitivity) -> Tensor:
        explicit = base.entries
        gain = base.gain
        # What is added to it may need all the digits that the input has.
        explicit = explicit.to(torch.promote_types(explicit.dtype, self.tensor.dtype))
        if isinstance(gain, Tensor) and gain.dim():
            gain = gain.to(explicit.dtype)[..., None, None]
        fresh = not sensitivity.disposable
        out = allocate(*explicit.shape, dtype=explicit.dtype, device=self.device) if fresh else explicit
        torch.mul(explicit, gain, out=out)
        if not sensitivity.low_rank:
            return out
        if out.dim() == 2:
            sensitivity.low_rank.add_to(out, slice(None), slice(None))
            return out
        outer = multiply(sensitivity.low_rank.left, sensitivity.low_rank.right)
        return out.add_(outer + outer.mT)

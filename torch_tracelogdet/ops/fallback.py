"""The ops from block-triangular torch products, for any device. They mean what the native ones mean.

Half-precision operands are rounded and then held in float32, so no reduced-precision reduction can occur. Where the
user has lowered the precision of float32 products (TF32), the products are taken in float64. No setting is changed.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .arguments import DTYPES, HALVES, Sum, check_matrices, check_order, result_dtype

# Float32 terms summed by one call of torch's product, whose order of summation is not known.
RUN = 128
_BAND = 512

Multiply = Callable[[Tensor, Tensor], Tensor]


def float32_is_lowered(device: torch.device) -> bool:
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("ieee", "none")  # type: ignore[attr-defined]


def multiply(left: Tensor, right: Tensor) -> Tensor:
    """Returns left @ right.mT, at no less than the operands' precision whatever the settings, and in short runs."""
    if left.dtype == torch.float64 or float32_is_lowered(left.device):
        return (left.double() @ right.double().mT).to(left.dtype)
    out = left.new_zeros(*left.shape[:-1], right.shape[-2])
    run = torch.empty_like(out)
    for k in range(0, left.shape[-1], RUN):
        # With `out`, autocast leaves the product alone.
        out += torch.matmul(left[..., k : k + RUN], right[..., k : k + RUN].mT, out=run)
    return out


def multiply_on_amx(left: Tensor, right: Tensor) -> Tensor:
    """Does as `multiply` for bfloat16 values.

    Torch rounds that product's result, so a second one recovers what was cut.
    """
    a, b = (x.reshape(-1, *x.shape[-2:]).bfloat16() for x in (left, right))
    head = torch.bmm(a, b.mT, out=a.new_empty(a.shape[0], a.shape[1], b.shape[1]))
    tail = head.neg().baddbmm_(a, b.mT)
    return (head.float() + tail).reshape(*left.shape[:-1], right.shape[-2])


def _total(x: Tensor) -> Tensor:
    return x.sum(-1).sum(-1)


class _Operand:
    """The symmetric part of a matrix, divided by a power of two, as its diagonal and the rounded rest."""

    def __init__(self, A: Tensor, precision: str, split: bool) -> None:
        self._matrix = A
        low = A.amin((-2, -1)).double()
        high = A.amax((-2, -1)).double()
        exponent = torch.frexp(torch.maximum(high, -low).nan_to_num(0, 0, 0)).exponent.clamp(-1000, 1023)
        # Built from its bits, because a GPU's pow need not be exact.
        self.scale = ((exponent.long() + 1023) << 52).view(torch.float64)
        self.diagonal = A.diagonal(0, -2, -1).double() / self.scale[..., None]
        self.rest = torch.empty(A.shape, dtype=result_dtype(precision), device=A.device)
        self.norm, self.head_error, self.tail_error = (torch.zeros_like(self.scale) for _ in range(3))
        for start in range(0, A.shape[-1], _BAND):
            band = self.band(start, A.shape[-1])
            self.norm += _total(band.square())
            band.diagonal(start, -2, -1).zero_()
            if precision in HALVES:
                kept = self._round(band, precision)
                self.head_error += _total((band - kept).square())
                if split:
                    kept += self._round(band - kept, precision)
                self.tail_error += _total((band - kept).square())
                band = kept
            self.rest[..., start : start + _BAND, :] = band

    @staticmethod
    def _round(values: Tensor, precision: str) -> Tensor:
        return (values * 2.0**15).to(DTYPES[precision]).double() / 2.0**15

    def band(self, start: int, columns: int) -> Tensor:
        rows = slice(start, start + _BAND)
        twice = 2 * self.scale[..., None, None]
        return (
            self._matrix[..., rows, :columns].double() / twice + self._matrix.mT[..., rows, :columns].double() / twice
        )


def mirrored(square: Tensor) -> Tensor:
    """Returns the symmetric matrix with this lower triangle."""
    return square.tril() + square.tril(-1).mT


def product(
    A: Tensor,
    B: Tensor | None,
    precision: str,
    split: bool,
    alpha: float,
    beta: float,
    store: bool,
    *,
    normalise: bool = False,
    multiply: Multiply = multiply,
) -> tuple[Tensor, Tensor]:
    """Returns alpha A + beta A B and its sums, as `Product` in `csrc/common/arguments.h` describes them."""
    check_matrices(A, B)
    n = A.shape[-1]
    side = A.shape[-1] if store else 0
    out = A.new_empty(*A.shape[:-2], side, side, dtype=result_dtype(precision))
    if A.numel() == 0:
        return out, A.new_zeros(*A.shape[:-2], len(Sum), dtype=torch.float64)
    left = _Operand(A, precision, split)
    right = left if B is None else _Operand(B, precision, split)
    cross = torch.zeros_like(left.scale)
    square = torch.zeros_like(left.scale)
    for start in range(0, n, _BAND):
        end = min(start + _BAND, n)
        a = left.band(start, end)
        b = a if B is None else right.band(start, end)
        ab = multiply(left.rest[..., start:end, :], right.rest[..., :end, :]).double()
        on_diagonal = ab.diagonal(start, -2, -1) + left.diagonal[..., start:end] * right.diagonal[..., start:end]
        ab += left.diagonal[..., start:end, None] * b + a * right.diagonal[..., None, :end]
        ab.diagonal(start, -2, -1).copy_(on_diagonal)
        ab[..., start:] = mirrored(ab[..., start:])
        for total, terms in ((cross, a * ab), (square, ab.square())):
            total.add_(2 * _total(terms[..., :start]) + _total(terms[..., start:]))
        if store:
            if not normalise:
                ab = (alpha * a + beta * right.scale[..., None, None] * ab) * left.scale[..., None, None]
            out[..., start:end, :end] = ab
            out[..., :start, start:end] = ab[..., :start].mT
    sums = [left.scale, right.scale, left.diagonal.sum(-1), left.norm, left.head_error, left.tail_error, cross, square]
    return out, torch.stack(sums, -1)


def square(A: Tensor, precision: str, *, multiply: Multiply = multiply) -> Tensor:
    return product(A, None, precision, False, 0, 1, True, multiply=multiply)[0]


def trace_product(A: Tensor, B: Tensor) -> Tensor:
    check_matrices(A, B)
    out = A.new_zeros(A.shape[:-2], dtype=torch.float64)
    for start in range(0, A.shape[-1], _BAND):
        out += _total(A[..., start : start + _BAND, :].double() * B.mT[..., start : start + _BAND, :])
    return out


def trace_powers(A: Tensor, order: int, precision: str, *, multiply: Multiply = multiply) -> Tensor:
    check_order(order)
    last = max(2, (order + 1) // 2)
    traces: list[Tensor] = []
    previous = A
    unit = A.new_ones((), dtype=torch.float64)
    for power in range(2, last + 1):
        other = None if power == 2 else A
        previous, sums = product(
            previous, other, precision, False, 0, 1, power < last, normalise=True, multiply=multiply
        )
        left = unit * sums[..., Sum.SCALE_A]
        unit = left * sums[..., Sum.SCALE_B]
        if power == 2:
            traces += [sums[..., Sum.TRACE] * left, sums[..., Sum.NORM] * left * left]
        traces += [sums[..., Sum.CROSS] * left * unit, sums[..., Sum.SQUARE] * unit * unit]
    return torch.stack(traces[:order], -1)


def inspect(A: Tensor) -> Tensor:
    """Returns the `EntryStatistics` of each matrix, along the last dimension."""
    diagonal = A.diagonal(0, -2, -1).double()
    scale = torch.where(diagonal.amax(-1) > 0, diagonal.amax(-1), 1.0)
    largest, norm, asymmetry, worst = (torch.zeros_like(scale) for _ in range(4))
    for start in range(0, A.shape[-1], _BAND):
        band, turned = (x[..., start : start + _BAND, :].double() / scale[..., None, None] for x in (A, A.mT))
        largest = torch.maximum(largest, band.abs().amax((-2, -1)))
        norm += band.square().sum((-2, -1))
        worst = torch.maximum(worst, (band - turned).abs().amax((-2, -1)))
        asymmetry += (band - turned).square().sum((-2, -1))
    statistics = [scale * largest, scale * norm.sqrt(), scale * asymmetry.sqrt(), diagonal.amin(-1), diagonal.amax(-1)]
    return torch.stack([*statistics, scale * worst], -1)


def kernel_entries(left: Tensor, right: Tensor, table: Tensor) -> Tensor:
    """Returns the entries of the kernel that a table describes, with derivatives of any order.

    Where points meet, a series serves.
    """
    total = left.new_zeros(())
    for smoothness, scale, inverse_lengthscales in zip(table[:, 0].detach(), table[:, 1], table[:, 2:], strict=True):
        squares = left.new_zeros(*left.shape[:-1], 1) * right.new_zeros(*right.shape[:-2], 1, right.shape[-2])
        for k, inverse in enumerate(inverse_lengthscales):
            squares = squares + ((left[..., :, None, k] - right[..., None, :, k]) * inverse).clamp(-1e3, 1e3).square()
        is_near = squares < 1e-200
        t = torch.where(is_near, 1.0, squares).sqrt()
        polynomial = 1 + t * (smoothness > 1) + t * t * (smoothness > 3) / 3
        far = polynomial * torch.exp(-torch.where(smoothness > 0, t, squares / 2))
        near = 1 - squares * torch.where(smoothness == 5, 1 / 6, (smoothness != 1) / 2).double()
        total = total + scale * torch.where(is_near, near, far)
    return total

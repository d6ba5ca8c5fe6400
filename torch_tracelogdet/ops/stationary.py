"""Sums of RBF and Matern kernels: tiles, fused passes, and their gradients, natively or by torch.

A *table* has a row for each term: its smoothness, its scale, and an inverse lengthscale for each dimension.
`KernelTable` in csrc/common/stationary.h gives the formulas. Tables and points are float64.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from .backends import is_native, overload, run_native
from .fallback import kernel_entries
from .internals import Context, forward_mode_active, transforms_active
from .products import allocate
from .rounding import F64, U32, U64, has_cpu_kernels

SCALE = 1
INVERSE_LENGTHSCALES = slice(2, None)
# The kernels flush anything smaller to zero.
FLUSHED = 2.0**-1020
# The side of a tile on torch's path.
_SIDE = 1024


def tiles(left: Tensor, right: Tensor, table: Tensor, dtype: torch.dtype = F64) -> Tensor:
    """Evaluates the kernel between batches of points, of shapes (batch, p, d) and (batch, q, d).

    It is not differentiable.
    """
    if not is_native(left.device):
        with torch.no_grad():
            return kernel_entries(left, right, table).to(dtype)
    out = allocate(*left.shape[:2], right.shape[1], dtype=dtype if dtype.itemsize >= 4 else F64, device=left.device)
    run_native(overload("_kernel_tiles"), out, *(x.detach().contiguous() for x in (left, right, table)))
    return out.to(dtype)


def tile_gradients(weights: Tensor, left: Tensor, right: Tensor, table: Tensor, by_points: bool) -> tuple[Tensor, ...]:
    """Returns the gradients of sum(weights * tiles), by the left points, the right points and the table.

    The first two only if asked for.
    """
    given = [x.detach().contiguous() for x in (left, right, table)]
    if not is_native(left.device):
        with torch.enable_grad():
            return torch.autograd.grad(kernel_entries(*(x.requires_grad_() for x in given)), given, weights.double())
    weights = weights if weights.element_size() >= 4 else weights.float()
    if left.shape[1] >= right.shape[1]:
        return run_native(overload("_kernel_tile_gradients"), weights, *given, by_points)
    # The threads share the rows.
    of_right, of_left, of_table = tile_gradients(weights.mT, right, left, table, by_points)
    return of_left, of_right, of_table


def gradients_with_graph(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], wanted: Sequence[bool], weights: Tensor
) -> list[Tensor | None]:
    """Returns the gradients of a function in torch that gives the same values.

    It serves a backward pass that is itself to be differentiated.
    """
    # Aliases, so that no path is counted twice where one input was computed from another.
    aliases = [x.view_as(x) for x in inputs]
    chosen = [x for x, is_wanted in zip(aliases, wanted, strict=True) if is_wanted]
    each = iter(torch.autograd.grad(function(*aliases), chosen, weights, create_graph=True))
    return [next(each) if is_wanted else None for is_wanted in wanted]


class _Tiles(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, left: Tensor, right: Tensor, table: Tensor, dtype: torch.dtype) -> Tensor:
        ctx.save_for_backward(left, right, table)
        return tiles(left, right, table, dtype)

    @staticmethod
    def backward(ctx: Context, weights: Tensor) -> tuple[Tensor | None, ...]:
        wanted = ctx.needs_input_grad[:3]
        if not torch.is_grad_enabled():
            left, right, table = ctx.saved_tensors
            gradients = tile_gradients(weights, left, right, table, wanted[0] or wanted[1])
            return *(
                gradient if is_wanted else None for gradient, is_wanted in zip(gradients, wanted, strict=True)
            ), None
        return *gradients_with_graph(kernel_entries, ctx.saved_tensors, wanted, weights.double()), None


def entries(left: Tensor, right: Tensor, table: Tensor, dtype: torch.dtype = F64) -> Tensor:
    """Evaluates the kernel for points of any dtype and batch shape.

    It is differentiable to any order, and under any transform.
    """
    left = left.double()
    right = right.double()
    if torch.compiler.is_compiling() or transforms_active() or forward_mode_active() or not left.shape[-1]:
        return kernel_entries(left, right, table).to(dtype)
    if left.dim() == right.dim() == 2:
        return _Tiles.apply(left[None], right[None], table, dtype)[0]
    batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
    left, right = (x.expand(*batch, -1, -1).reshape(math.prod(batch), *x.shape[-2:]) for x in (left, right))
    return _Tiles.apply(left, right, table, dtype).view(*batch, left.shape[1], right.shape[1])


def _bands(n: int) -> Iterator[slice]:
    return (slice(start, start + _SIDE) for start in range(0, n, _SIDE))


def fused_pass(left: Tensor, right: Tensor | None, table: Tensor, vectors: Tensor) -> Tensor:
    """Returns K(left, right) times vectors, in their dtype. With no `right`, K is that of `left` with itself."""
    count = vectors.shape[1]
    columns = left if right is None else right
    if is_native(left.device):
        if vectors.dtype != F64 and len(table) == 1:  # Lengthscales of 1 save a multiplication for each dimension.
            left, right = (x if x is None else x * table[0, INVERSE_LENGTHSCALES] for x in (left, right))  # type: ignore[assignment]
            table = torch.cat(
                [table[:, : INVERSE_LENGTHSCALES.start], torch.ones_like(table[:, INVERSE_LENGTHSCALES])], 1
            )
        wide = torch.nn.functional.pad(vectors, (0, -count % (64 // vectors.element_size()))).contiguous()
        given = (x if x is None else x.contiguous() for x in (left, right, table))
        return run_native(overload("_fused_pass"), *given, wide)[:, :count]
    out = vectors.new_zeros(len(left), count, dtype=F64)
    for rows in _bands(len(left)):
        end = len(columns) if right is not None else min(rows.stop, len(left))
        for part in _bands(end):
            tile = tiles(left[None, rows], columns[None, part], table)[0]
            out[rows] += tile @ vectors[part].double()
            if right is None and part != rows:
                out[part] += tile.T @ vectors[rows].double()
    return out.to(vectors.dtype)


def fused_gradients(X: Tensor, table: Tensor, left: Tensor, right: Tensor, by_points: bool) -> tuple[Tensor, Tensor]:
    """Returns the gradients of the sum of K(X, X) times left right^T + right left^T.

    They are by the points, if asked for, and by the table.
    """
    if is_native(X.device):
        return run_native(overload("_fused_gradients"), *(x.contiguous() for x in (X, table, left, right)), by_points)
    of_points = torch.zeros_like(X)
    of_table = torch.zeros_like(table)
    for rows in _bands(len(X)):
        for part in _bands(min(rows.stop, len(X))):
            weights = (left[rows] @ right[part].T + right[rows] @ left[part].T) * (1 if part == rows else 2)
            of_rows, of_part, more = tile_gradients(weights[None], X[None, rows], X[None, part], table, True)
            of_points[rows] += of_rows[0]
            of_points[part] += of_part[0]
            of_table += more
    return of_points, of_table


def fused_roundings(n: int, device: torch.device) -> float:
    """Counts the roundings of each sum in a float64 `fused_pass`.

    On the CPU: runs of 48 terms, the runs of a tile, and the tiles.

    Torch's path sums a tile, and then the tiles. A GPU's runs and segments are each fewer than a tile's side.
    """
    if not has_cpu_kernels(device):
        return min(n, _SIDE + 2 * n / _SIDE) + 8
    side = 48 * min(12, math.ceil(n / (32 * 48)))
    return 48 + side / 48 + 2 * n / side + 8


def entry_roundoff(dimensions: int) -> float:
    """Returns an eighth of a bound on a float64 entry's error, as a share of the kernel's variance.

    It is at least one rounding.

    The sum over the dimensions moves the distance t by (dimensions / 2 + 2) u t, and t times a profile's slope is under
    0.74. The exponential and the polynomial take about four roundings more.
    """
    return U64 * max((0.37 * dimensions + 5.5) / 8, 1.0)


def float32_entry_error(reach: float, dimensions: int) -> float:
    """Bounds the error of an entry in a float32 `fused_pass`, as a share of the kernel's variance.

    `reach` bounds each point's distance from the origin, in lengthscales. Rounding the two points moves their
    distance t by 2u reach, and the arithmetic by (dimensions / 2 + 4) u t. Every profile has a slope of at most 1, and
    t times that slope is under 1. The exponential and the polynomial take 8 roundings more.
    """
    return U32 * (2 * reach + dimensions / 2 + 12)

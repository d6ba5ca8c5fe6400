"""A kernel matrix that is evaluated a tile at a time, and keeps the tiles that fit.

A pass makes no tensor that outlives its tile. Even a scalar, left beside a tile that is freed, can stop glibc from
using that hole again, and the heap then grows until it could hold the whole matrix.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import torch
from torch import Tensor

from ..common import tuning
from ..common.randomness import key_of, row_hashes
from ..errors import NumericalError
from ..ops import small_systems
from ..ops.devices import tiles_take_budget
from ..ops.products import allocate
from ..ops.rounding import unit_roundoff
from .base import ANY_DISCREPANCY, Discrepancy, Index, TiledMatrix
from .dense import check_asymmetry, indefinite_error, lopsided_error, relative_limit
from .kernel import KernelMatrix
from .kernel_blocks import BLOCK, KernelBlocks, UserKernelBlocks, require_finite
from .kernel_gradients import KernelGradients
from .sensitivity import Patches, Residual, Sensitivity

# Past this share of the noise, the blocks are not pieces of one matrix in any useful sense.
_MOST_DISCREPANCY = 0.25  # guard


class StreamedKernel(TiledMatrix):
    """A `KernelMatrix` with the tensors that it stood for during one call."""

    def __init__(self, source: KernelMatrix, kernel: KernelBlocks, X: Tensor, noise: Tensor, wants_X: bool) -> None:
        self.kernel = kernel
        self.X = X.detach()
        self.noise = noise.detach()
        self.n = len(X)
        self.device = X.device
        self.roundoff = unit_roundoff(kernel.dtype)
        self.tile = tuning.TILE
        self.streamed = self.n > tuning.TILE
        self.entry_cost = tuning.COSTS.torch_entry
        self.team = source._team()
        self.may_factorise = source._may_factorise or not self.streamed
        self.single = source._result_dtype == torch.float32
        self.many_parameters = wants_X
        self._wants_X = wants_X
        self._tiles: dict[tuple[int, int], Tensor] = {}
        self._vacant: dict[tuple[int, int], Tensor] = {}  # the room for tiles that are yet to be kept
        self._places = torch.zeros(self.n, dtype=torch.int64, device=X.device)  # a scratch map from rows to columns
        # A kernel that takes differences holds them for each column, with a graph in the backward pass.
        self.entry_bytes = 8 * (16 + 4 * min(math.prod(X.shape[1:]), 32))
        self._sums_are_new = self._defers_checks = False
        self.fit_tiles(math.inf)

    def fit_tiles(self, budget: float) -> None:
        super().fit_tiles(budget)
        # Each tile's sum when it was first evaluated, and when it was last.
        sides = math.ceil(self.n / self.tile)
        self._sums = torch.zeros(2, sides, sides, dtype=torch.float64, device=self.device)
        self._summed: set[tuple[int, int]] = set()

    @property
    def _dtype(self) -> torch.dtype:
        return self.kernel.dtype

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with super().in_use(), self.kernel.restored():
            yield
            self._require_unchanged()

    def _record(self, rows: slice, columns: slice, block: Tensor) -> None:
        i = rows.start // self.tile
        j = columns.start // self.tile
        self._sums[(i, j) in self._summed :, i, j] = block.sum()
        self._sums_are_new |= (i, j) in self._summed
        self._summed.add((i, j))

    def _require_unchanged(self) -> None:
        """Raises if a tile has changed.

        A graph may change how a kernel rounds, so a tile that seems to have moved is evaluated as at first.
        """
        if not self._sums_are_new:
            return
        first, last = self._sums
        self._sums_are_new = False
        leeway = 64 * self.roundoff * first.abs().max()
        for i, j in ((first - last).abs() > leeway).nonzero().tolist():
            self._evaluate(*(slice(k * self.tile, min((k + 1) * self.tile, self.n)) for k in (i, j)))
            if (first[i, j] - last[i, j]).abs() > leeway:
                raise RuntimeError(
                    "The kernel returns other numbers than it did earlier in this call, so the result would be wrong. "
                    "Change nothing that it reads until after the backward pass, and keep dropout and other random "
                    "draws out of it: apply those to X."
                )

    def keep_tiles(self, budget: float) -> None:
        """Sets room aside for tiles, and leaves the rest of the budget to the routes."""
        self.fit_tiles(budget)
        work = min(40 * self.n * min(self.n // 4, tuning.MOST_RANK), max(budget / 4, 16384 * self.n))
        work += self.entry_bytes * min(self.tile, self.n) ** 2 * tiles_take_budget(self.device)
        on_diagonal = 8 * self.n * self.tile / self.team.size
        room = (budget - work - on_diagonal) // self._dtype.itemsize
        if room > 0 and self.streamed:
            spans = self.all_spans()
            self._set_aside([(a, b) for a, b in spans if a == b], torch.float64, math.inf)
            self._set_aside([(a, b) for a, b in spans if a != b], self._dtype, room)
            # The same on every rank, since they must make the same choices.
            self.held = on_diagonal + min(self.n**2 / 2 / self.team.size, room) * self._dtype.itemsize

    def _set_aside(self, spans: list[tuple[slice, slice]], dtype: torch.dtype, room: float) -> None:
        """Allocates room for as many of these tiles as fit in so many entries.

        Pages that are never touched cost nothing.
        """
        shapes = [(a.stop - a.start, b.stop - b.start) for a, b in spans]
        spare = allocate(int(min(sum(map(math.prod, shapes)), room)), dtype=dtype, device=self.device)
        for (rows, columns), shape in zip(spans, shapes, strict=True):
            if (size := math.prod(shape)) <= len(spare):
                self._vacant[rows.start, columns.start] = spare[:size].view(shape)
                spare = spare[size:]

    def drop_tiles(self) -> None:
        self._tiles = {}
        self._vacant = {}
        self.held = 0.0

    def inspect(self, allowed: Discrepancy | None = ANY_DISCREPANCY) -> None:
        """Reads the blocks on the diagonal and a few rows, which is as much as can be checked without a whole pass."""
        if allowed:
            self._settle_precision(allowed)
        self._diagonal = torch.empty(self.n, dtype=torch.float64, device=self.device)
        asymmetry = 0.0
        size = 0.0
        is_lopsided = self._diagonal.new_zeros((), dtype=torch.bool)
        side = BLOCK if self.streamed else self.n
        for start in range(0, self.n, side):
            rows = slice(start, start + side)
            points = self.X[rows]
            block = require_finite(self.kernel(points, points)).to(torch.float64, copy=True)
            self._diagonal[rows] = block.diagonal().add_(self.noise[rows])
            asymmetry = math.hypot(asymmetry, (block - block.T).norm())
            size = math.hypot(size, block.norm())
            roots = block.diagonal().abs().sqrt()
            relative = (block - block.T).abs().div_(roots).div_(roots[:, None]).max()
            is_lopsided |= relative > relative_limit(self.roundoff)
        check_asymmetry(asymmetry / (size or 1.0), 0.0, self.roundoff, ())
        if self._diagonal.min() <= 0:
            raise indefinite_error(f"its diagonal holds {self._diagonal.min().item():.3g}", ())
        if is_lopsided:
            raise lopsided_error(())
        self.norm = self._diagonal.sum().item()
        self._lopsided = asymmetry > 0 and self.roundoff > 1e-10
        # A kernel may round an entry differently in a tile of another shape, so low precision always counts.
        rounding = self.roundoff * self.norm if self.roundoff > 1e-10 else 0.0
        self.asymmetry = max(asymmetry * math.sqrt(max(self.n / side, 1)), rounding / 8)
        self._sampled_norm = size * math.sqrt(max(self.n / side, 1))
        self.team.require_same(self.norm, size)

    def key(self) -> int:
        """Hashes the bits of every tile, in one pass, since the kernel's own tensors need not be all that it reads.

        Tiles that are to be kept are kept, so where they all fit, this evaluates none that would not have been.
        """
        hashes = torch.zeros(self.n, dtype=torch.int64, device=self.device)
        for rows, columns in self.spans():
            hashes[rows] += row_hashes(self.block(rows, columns), columns, self.n)
        self.team.add_up(hashes)
        return key_of(hashes)

    def likely_norm(self) -> float:
        return min(self.norm, self._sampled_norm)

    def diagonal(self) -> Tensor:
        return self._diagonal

    def _settle_precision(self, allowed: Discrepancy) -> None:
        """Turns to float64 where the kernel rounds an entry too differently from block to block."""
        assert isinstance(self.kernel, UserKernelBlocks)
        self.discrepancy = self.kernel.discrepancy(self.X, self.noise)
        wide = self.kernel.widened(self.X) if self.discrepancy.exceeds(allowed) else None
        if wide and (narrower := wide.discrepancy(self.X, self.noise)).per_row < self.discrepancy.per_row / 2:
            self.kernel = wide
            self.discrepancy = narrower
            self.roundoff = unit_roundoff(torch.float64)
        if not self.discrepancy.spectral < _MOST_DISCREPANCY:
            raise NumericalError(
                "The kernel's entries depend on the block that they are evaluated in, by too much beside the noise. "
                "Each must depend on its own two points alone: normalise X beforehand, keep random draws out of the "
                "kernel, and pass a white term as noise. If rounding is the cause, use float64, and turn TF32 off."
            )

    def _finite(self, block: Tensor) -> Tensor:
        return require_finite(block)

    def matmul(self, vectors: Tensor) -> Tensor:
        """Multiplies by vectors.

        The tiles that it evaluates are checked at the end, so that a GPU is waited for only once.
        """
        if len(self._tiles) == len(self.all_spans()):
            return super().matmul(vectors)
        self._defers_checks = True
        try:
            out = super().matmul(vectors)
        finally:
            self._defers_checks = False
        if self._summed and not self._sums.sum().isfinite():
            for rows, columns in self.all_spans():
                self._evaluate(rows, columns)
        return out

    def block(self, rows: Index, columns: Index) -> Tensor:
        if not (isinstance(rows, slice) and isinstance(columns, slice)):
            return self._evaluate(rows, columns)
        key = (rows.start, columns.start)
        if key in self._tiles:
            return self._tiles[key]
        block = self._evaluate(rows, columns)
        if key in self._vacant and self._vacant[key].dtype == block.dtype:
            self._tiles[key] = self._vacant.pop(key).copy_(block)
        return block

    def dense(self) -> Tensor:
        """Forms the whole matrix, which takes the place of the tiles that were kept."""
        out = allocate(self.n, self.n, dtype=self._dtype if self.single else torch.float64, device=self.device).zero_()
        self._vacant = {}
        for rows, columns in self.spans():
            out[rows, columns] = self.block(rows, columns)
        self.team.add_up(out)
        self._tiles = {(a.start, b.start): out[a, b] for a, b in self.all_spans()}
        return out

    def _evaluate(self, rows: Index, columns: Index) -> Tensor:
        left = self.X[rows]
        is_tile = isinstance(rows, slice)
        right = left if (rows == columns if is_tile else rows is columns) else self.X[columns]
        block = self.kernel.tile(left, right) if is_tile else self.kernel(left, right)
        if isinstance(rows, slice) and isinstance(columns, slice):
            self._record(rows, columns, block)
            i = rows.start // self.tile
            j = columns.start // self.tile
            if (i, j) in self._summed and not self._defers_checks and not self._sums[1, i, j].isfinite():
                require_finite(block)
        else:
            self._finite(block)
        if isinstance(rows, slice) and rows != columns:
            return block
        block = block.to(torch.float64, copy=True)
        if isinstance(rows, slice):
            block.diagonal().add_(self.noise[rows])
            return block
        # Kernels often treat a point's distance to itself apart, but only when both sides are the same points.
        own = torch.arange(len(rows), device=self.device)
        if isinstance(columns, slice):
            block[own, rows] = self._diagonal[rows]
            return block
        self._places[columns] = torch.arange(len(columns), device=self.device)
        places = self._places[rows].clamp_max_(len(columns) - 1)
        block[own, places] = torch.where(columns[places] == rows, self._diagonal[rows], block[own, places])
        return block

    def blocks(self, index: Tensor, spans: Tensor | None = None) -> Tensor:
        out = self.noise.new_zeros(*index.shape, index.shape[1])
        width = index.shape[1]
        ends = [(0, width)] * len(index) if spans is None else spans.tolist()
        for target, rows, (first, end) in zip(out, index, ends, strict=True):
            used = rows[first:end]
            target[first:end, first:end] = self.block(used, used)
        return out

    def cross_blocks(self, new: Tensor, index: Tensor) -> Tensor:
        """Returns each new point's covariances with its own list of rows.

        It has a graph, if the points need a gradient.
        """
        kernel = self.kernel.of_points if new.requires_grad else self.kernel
        return torch.cat([kernel(x[None], self.X[rows]) for x, rows in zip(new, index, strict=True)]).double()

    def condition_points(
        self, values: Tensor, new: Tensor, along: Tensor, index: Tensor, cross: Tensor | None = None
    ) -> Tensor:
        """Does as `LocalConditioning` in csrc/common/small_systems.h. `cross` is `cross_blocks`, if that is known."""
        out = values.new_empty(len(new), values.shape[1] + 1)
        for run in small_systems.runs_of(index):
            near = self.cross_blocks(new[run], index[run]) if cross is None else cross[run]
            out[run] = small_systems.condition_by_torch(self.blocks(index[run]), near, values[index[run]], along[run])
        return out

    def rough_block(self, rows: Tensor, columns: Tensor) -> Tensor:
        return require_finite(self.kernel(self.X[rows], self.X[columns])).clone()

    def rows(self, index: Tensor) -> Tensor:
        """Returns some rows: from the lower triangle, if the kernel rounds the two differently."""
        rows = self.block(index, slice(None))
        if not self._lopsided:
            return rows
        above = torch.arange(self.n, device=self.device) > index[:, None]
        return torch.where(above, require_finite(self.kernel(self.X, self.X[index])).T, rows)

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor | None]:
        totals = KernelGradients(self.kernel, self.X, self.noise, self._wants_X)
        with self.in_use():
            self._pull_back_tiles(sensitivity, totals)
            if isinstance(sensitivity.base, Patches):
                self._pull_back_cells(sensitivity.base, totals)
                self._pull_back_pivots(sensitivity.base, totals)
            self.team.add_up(*totals.tensors)
        return totals.result(self.gradient_may_be_nan)

    def _pull_back_tiles(self, sensitivity: Sensitivity, totals: KernelGradients) -> None:
        """Evaluates each tile again, with a graph that lives only for that tile."""
        same: bool | None = None  # whether the kernel gives the same bits with a graph
        for rows, columns in self.spans():
            block = totals.evaluate(rows, columns)
            entries = block.detach()
            self._record(rows, columns, entries)
            # The term in R must be rounded as it was in the forward pass, and a graph can change a kernel's path.
            if isinstance(sensitivity.base, Residual) and (
                rows == columns or not same or (rows.start, columns.start) in self._tiles
            ):
                entries = self.block(rows, columns)
                if same is None and rows != columns:
                    same = torch.equal(entries, block)
            weights = sensitivity.fill(block.new_empty(block.shape, dtype=sensitivity.dtype), rows, columns, entries)
            totals.add(block, weights, 1 if rows == columns else 2)
            if rows == columns:
                totals.of_noise[rows] += weights.diagonal()

    def _pull_back_cells(self, patches: Patches, totals: KernelGradients) -> None:
        for index, weights in islice(patches.factor.blocks(), self.team.rank, None, self.team.size):
            gram = weights @ (weights.T * patches.gain)
            totals.add(totals.evaluate(index, index), gram, 1)
            totals.of_noise[index] += gram.diagonal()

    def _pull_back_pivots(self, patches: Patches, totals: KernelGradients) -> None:
        rank = self.team.rank
        size = self.team.size
        step = max(self.tile**2 // max(len(patches.pivots), 1), 1)
        if not len(patches.pivots):
            return
        # The pivots' own entries come from a block of their own, which holds any white term.
        corner = patches.border[:, patches.pivots]
        border = patches.border.index_fill(1, patches.pivots, 0)
        for start in range(0, self.n, step)[rank::size]:
            columns = slice(start, start + step)
            totals.add(totals.evaluate(patches.pivots, columns), border[:, columns], 2)
        if rank == 0:
            totals.add(totals.evaluate(patches.pivots, patches.pivots), corner, 2)
            totals.of_noise[patches.pivots] += 2 * corner.diagonal()


def swamped_error() -> NumericalError:
    return NumericalError(
        "The noise is so small that the rounding of the kernel's entries swamps it, and a streamed matrix needs it as "
        "a floor. Use float64 inputs, add noise, or pass jitter=."
    )

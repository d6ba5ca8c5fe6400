"""A kernel matrix that is evaluated a tile at a time, and keeps the tiles that fit.

A pass makes no tensor that outlives its tile. Even a scalar, left beside a tile that is freed, can stop glibc from
using that hole again, and the heap then grows until it could hold the whole matrix.
"""

import math
from itertools import islice

import torch
from torch import Tensor

from ..ops.devices import tile_side
from ..ops.products import allocate
from ..ops.rounding import unit_roundoff
from .base import Index, TiledMatrix
from .dense import check_asymmetry, indefinite_error
from .kernel import TILE, KernelMatrix
from .kernel_gradients import KernelGradients
from .sensitivity import Patches, Residual, Sensitivity

_FEW_PARAMETERS = 40
# Of a typical kernel that is written in torch.
_ENTRY_COST = 500.0
MAX_RANK = 2048


class StreamedKernel(TiledMatrix):
    """A `KernelMatrix` with the tensors that it stood for during one call."""

    def __init__(
        self, source: KernelMatrix, X: Tensor, noise: Tensor, parameters: list[Tensor], dtype: torch.dtype
    ) -> None:
        self._source, self._X, self._noise, self._parameters = source, X, noise.detach(), parameters
        self.n, self.device, self.roundoff = len(X), X.device, unit_roundoff(dtype)
        self.tile = tile_side(X.device, TILE)
        self.streamed = self.n > TILE
        self.entry_cost = getattr(source.kernel, "_entry_cost", None) or _ENTRY_COST
        self.team, self.may_factorise = source._team(), source._may_factorise or not self.streamed
        self._dtype, self.single = dtype, source._result_dtype == torch.float32
        self._tiles: dict[tuple[int, int], Tensor] = {}
        self._vacant: dict[tuple[int, int], Tensor] = {}  # the room for tiles that are yet to be kept
        self._places = torch.zeros(self.n, dtype=torch.int64, device=X.device)  # a scratch map from rows to columns
        self._unchecked: Tensor | None = None  # the sum of the entries that a product has evaluated
        self.many_parameters = X.requires_grad or sum(leaf.numel() for leaf in parameters) > _FEW_PARAMETERS

    def keep_tiles(self, budget: float) -> None:
        """Sets room aside for them, and leaves the rest of the budget to the routes."""
        work = min(40 * self.n * min(self.n // 4, MAX_RANK), max(budget / 4, 16384 * self.n))
        on_diagonal = 8 * self.n * self.tile / self.team.size
        room = (budget - work - on_diagonal) // self._dtype.itemsize
        if room > 0 and self.streamed:
            spans = self.all_spans()
            self._set_aside([(a, b) for a, b in spans if a == b], torch.float64, math.inf)
            self._set_aside([(a, b) for a, b in spans if a != b], self._dtype, room)
            # The same on every rank, since they must make the same choices.
            self.held = on_diagonal + min(self.n**2 / 2 / self.team.size, room) * self._dtype.itemsize

    def _set_aside(self, spans: list[tuple[slice, slice]], dtype: torch.dtype, room: float) -> None:
        """For as many of these tiles as fit in so many entries. Pages that are never touched cost nothing."""
        shapes = [(a.stop - a.start, b.stop - b.start) for a, b in spans]
        spare = allocate(int(min(sum(map(math.prod, shapes)), room)), dtype=dtype, device=self.device)
        for (rows, columns), shape in zip(spans, shapes, strict=True):
            if (size := math.prod(shape)) <= len(spare):
                self._vacant[rows.start, columns.start], spare = spare[:size].view(shape), spare[size:]

    def drop_tiles(self) -> None:
        self._tiles, self._vacant, self.held = {}, {}, 0.0

    def inspect(self) -> None:
        """Reads the blocks on the diagonal, which is as much as can be checked without a whole pass."""
        self._diagonal, asymmetry, size = torch.empty(self.n, dtype=torch.float64, device=self.device), 0.0, 0.0
        for start in range(0, self.n, 192):
            block = self._evaluate(slice(start, start + 192), slice(start, start + 192))
            self._diagonal[start : start + 192] = block.diagonal()
            asymmetry, size = math.hypot(asymmetry, (block - block.T).norm()), math.hypot(size, block.norm())
        check_asymmetry(asymmetry / (size or 1.0), 0.0, self.roundoff, ())
        if self._diagonal.min() <= 0:
            raise indefinite_error(f"its diagonal holds {self._diagonal.min().item():.3g}", ())
        self.norm, self._lopsided = self._diagonal.sum().item(), asymmetry > 0 and self.roundoff > 1e-10
        # A kernel may round an entry differently in a tile of another shape, so low precision always counts.
        rounding = self.roundoff * self.norm if self.roundoff > 1e-10 else 0.0
        self.asymmetry = max(asymmetry * math.sqrt(max(self.n / 192, 1)), rounding / 8)
        self._sampled_norm = size * math.sqrt(max(self.n / 192, 1))
        self.team.require_same(self.norm, size)

    def likely_norm(self) -> float:
        return min(self.norm, self._sampled_norm)

    def diagonal(self) -> Tensor:
        return self._diagonal

    def _finite(self, block: Tensor) -> Tensor:
        if not block.sum().isfinite() and not block.isfinite().all():
            raise ValueError(
                f"The kernel returned {'a NaN' if block.isnan().any() else 'an infinity'}. Check its parameters and "
                "the inputs. In training, a lower learning rate often helps."
            )
        return block

    def matmul(self, vectors: Tensor) -> Tensor:
        """The tiles that it evaluates are checked together at the end, so that a GPU is waited for only once."""
        if len(self._tiles) == len(self.all_spans()):
            return super().matmul(vectors)
        self._unchecked = total = torch.zeros((), dtype=torch.float64, device=self.device)
        try:
            out = super().matmul(vectors)
        finally:
            self._unchecked = None
        if not total.isfinite():
            for rows, columns in self.all_spans():
                self._finite(self.block(rows, columns))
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
        """Takes the place of the tiles that were kept."""
        out = allocate(self.n, self.n, dtype=self._dtype if self.single else torch.float64, device=self.device).zero_()
        self._vacant = {}
        for rows, columns in self.spans():
            out[rows, columns] = self.block(rows, columns)
        self.team.add_up(out)
        self._tiles = {(a.start, b.start): out[a, b] for a, b in self.all_spans()}
        return out

    def _evaluate(self, rows: Index, columns: Index) -> Tensor:
        X = self._X.detach()
        block = self._source._evaluate(X[rows], X[columns])
        if self._unchecked is None:
            self._finite(block)
        else:
            self._unchecked += block.sum()
        if isinstance(rows, slice) and rows != columns:
            return block
        block = block.to(torch.float64, copy=True)
        if isinstance(rows, slice):
            block.diagonal().add_(self._noise[rows])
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

    def rough_block(self, rows: Tensor, columns: Tensor) -> Tensor:
        X = self._X.detach()
        return self._finite(self._source._evaluate(X[rows], X[columns])).clone()

    def rows(self, index: Tensor) -> Tensor:
        """From the lower triangle, if the kernel rounds the two differently."""
        rows = self.block(index, slice(None))
        if not self._lopsided:
            return rows
        X = self._X.detach()
        above = torch.arange(self.n, device=self.device) > index[:, None]
        return torch.where(above, self._finite(self._source._evaluate(X, X[index])).T, rows)

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor | None]:
        """Evaluates each tile again, with a graph that lives only for that tile."""
        totals = KernelGradients(self._source._evaluate, self._X, self._noise, self._parameters)
        same: bool | None = None  # whether the kernel gives the same bits with a graph
        with self.team.together(), self.progress.shown():
            for rows, columns in self.spans():
                block = totals.evaluate(rows, columns)
                entries = block.detach()
                # The term in R must be rounded as it was in the forward pass, and a graph can change a kernel's path.
                if isinstance(sensitivity.base, Residual) and (
                    rows == columns or not same or (rows.start, columns.start) in self._tiles
                ):
                    entries = self.block(rows, columns)
                    if same is None and rows != columns:
                        same = torch.equal(entries, block)
                weights = sensitivity.fill(
                    block.new_empty(block.shape, dtype=sensitivity.dtype), rows, columns, entries
                )
                totals.add(block, weights, 1 if rows == columns else 2)
                if rows == columns:
                    totals.of_noise[rows] += weights.diagonal()
            if isinstance(sensitivity.base, Patches):
                self._pull_back_patches(sensitivity.base, totals)
            self.team.add_up(*totals.tensors)
        return totals.result()

    def _pull_back_patches(self, patches: Patches, totals: KernelGradients) -> None:
        rank, size = self.team.rank, self.team.size
        for index, weights in islice(patches.factor.blocks(), rank, None, size):
            gram = weights @ (weights.T * patches.gain)
            totals.add(totals.evaluate(index, index), gram, 1)
            totals.of_noise[index] += gram.diagonal()
        step = max(self.tile**2 // max(len(patches.pivots), 1), 1)
        for start in range(0, self.n if len(patches.pivots) else 0, step)[rank::size]:
            columns = slice(start, start + step)
            totals.add(totals.evaluate(patches.pivots, columns), patches.border[:, columns], 2)
        if rank == 0:
            totals.of_noise[patches.pivots] += 2 * patches.border[:, patches.pivots].diagonal()


def swamped_error() -> ValueError:
    return ValueError(
        "The noise is so small that the rounding of the kernel's entries swamps it, and a streamed matrix needs it as "
        "a floor. Use float64 inputs, add noise, or pass jitter=."
    )

"""What the routes need from a matrix, whatever holds it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..ops.devices import tile_side
from ..ops.products import apply, mirror, widened
from ..ops.rounding import apply_roundings
from .progress import Progress
from .sensitivity import Sensitivity
from .team import Team

Index = slice | Tensor


class Discrepancy(NamedTuple):
    """What it may do to a result that a kernel rounds an entry differently from block to block. It is measured.

    Attributes:
        per_row: The nats per row by which log det may move, and the share by which y^T A^-1 y may.
        spectral: The 2-norm of the difference, in units of the noise. A^-1 y may move by this share.
    """

    per_row: float = 0.0
    spectral: float = 0.0

    def exceeds(self, other: "Discrepancy") -> bool:
        return not (self.per_row <= other.per_row and self.spectral <= other.spectral)


ANY_DISCREPANCY = Discrepancy(math.inf, math.inf)


class Matrix(ABC):
    """A symmetric matrix.

    Attributes:
        roundoff: The unit roundoff of the dtype that the entries came in.
        norm: A bound on the Frobenius norm, or on the 2-norm of the magnitudes.
        asymmetry: |A - A^T| in the Frobenius norm. The lower triangle is what the routes read.
        relative_asymmetry: The same, for A scaled to a unit diagonal.
        many_parameters: Whether the gradient is known to go to more than a kernel's few hyperparameters.
        gradient_may_be_nan: Whether a NaN in the gradient is passed on, where it would raise.
        most_rounding: The nats per row that may be set aside to cover a float32 copy of it too.
        probe_runs: How often probes have been drawn for it in this call.
        held: The bytes of the budget that it has taken for itself.
    """

    n: int
    device: torch.device
    roundoff: float
    norm: float
    asymmetry: float = 0.0
    relative_asymmetry: float = math.inf
    discrepancy: Discrepancy = Discrepancy()
    many_parameters: bool = False
    gradient_may_be_nan: bool = False
    most_rounding: float = 0.0
    probe_runs: int = 0
    held: float = 0.0
    team: Team = Team()
    progress: Progress = Progress()

    @abstractmethod
    def matmul(self, vectors: Tensor) -> Tensor:
        """Multiplies A by float64 vectors of shape (n, m)."""

    @abstractmethod
    def pull_back(self, sensitivity: Sensitivity) -> Sequence[Tensor | None]:
        """Returns the gradients of the tensors that the matrix was made from."""

    @abstractmethod
    def key(self) -> int:
        """Returns a hash that changes with any entry."""

    @property
    def workplace(self) -> torch.device:
        """The device whose memory the routes use."""
        return self.device

    @property
    def rough_error(self) -> float:
        """The 2-norm of the error of `rough_matmul`, roughly, in units of the noise."""
        return 0.0

    def rough_matmul(self, vectors: Tensor) -> Tensor:
        """Does as `matmul` for what bounds nothing, in a lower precision where that is faster."""
        return self.matmul(vectors)

    def likely_norm(self) -> float:
        """Estimates the norm, of which `norm` may be a loose bound."""
        return self.norm

    def matmul_roundings(self) -> float:
        return self.n

    def allow_product_error(self, share: float) -> None:  # noqa: B027
        """Lets `matmul` err by this share of `norm`, if that makes it faster. `matmul_roundings` then says so."""

    def keep_tiles(self, budget: float) -> None:  # noqa: B027
        """Lets the matrix keep entries that cost much to find, within this many bytes."""

    def drop_tiles(self) -> None:  # noqa: B027
        """Frees the entries that `keep_tiles` kept."""

    def inspect(self, allowed: Discrepancy | None = ANY_DISCREPANCY) -> None:  # noqa: B027
        """Makes the checks that a log det needs, beyond those for any symmetric matrix.

        `allowed` is how much may be borne before the precision is raised, or None if a small matrix is only read whole.
        """

    @contextmanager
    def in_use(self) -> Iterator[None]:
        """Surrounds every stretch of work on the matrix, such as the forward pass or the backward one."""
        with self.team.together(), self.progress.shown():
            yield


class TiledMatrix(Matrix):
    """A matrix whose entries can be read, a tile at a time.

    Attributes:
        streamed: Whether reading an entry may mean evaluating a kernel.
        entry_cost: Of doing so, in the units of the planner's costs.
        can_pair: Whether its passes can run in pairs of float32 numbers, as `ops/pairs.py` has them.
        entry_bytes: About what the work on a tile holds for each of its entries.
        may_factorise: Whether it may be made dense when the caller has not asked for that.
        single: Whether the caller works in float32 or less, and so has no use for a float64 inverse.
    """

    tile: int
    streamed: bool
    single: bool
    entry_cost: float = 0.0
    can_pair: bool = False
    entry_bytes: float = 64
    may_factorise: bool = True

    def fit_tiles(self, budget: float) -> None:
        """Shrinks the tile, before any is read, so that the work on one takes about half of this many bytes."""
        self.tile = tile_side(self.device, self.tile, budget / 2 / self.entry_bytes)

    @property
    def share_not_kept(self) -> float:
        """The share of the entries that a pass has to evaluate again."""
        kept = self.held * self.team.size / (self.n**2 * (4 if self.roundoff < 1e-10 else 2))
        return max(1 - kept, 0.0) * self.streamed

    @abstractmethod
    def diagonal(self) -> Tensor:
        """Returns the diagonal in float64."""

    @cached_property
    def host_diagonal(self) -> Tensor:
        return self.diagonal().cpu()

    @abstractmethod
    def block(self, rows: Index, columns: Index) -> Tensor:
        """Returns a block, in any floating dtype. It may be a view of the input, so never write to it."""

    def blocks(self, index: Tensor, spans: Tensor | None = None) -> Tensor:
        """Returns, for each list of rows, their entries with each other in float64.

        Only the slots within `spans` matter.
        """
        return torch.stack([self.block(rows, rows) for rows in index]).double()

    @property
    def coordinates(self) -> Tensor | None:
        """The rows as float64 points, whose distances say how weakly they are correlated; or None."""
        return None

    def rough_block(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Returns a new tensor, which may differ from `block` by rounding, and on the diagonal."""
        return self.block(rows, columns)

    def rows(self, index: Tensor) -> Tensor:
        return self.block(index, slice(None))

    @abstractmethod
    def dense(self) -> Tensor:
        """Returns the whole matrix, or at least its lower triangle."""

    def all_spans(self) -> list[tuple[slice, slice]]:
        """Lists this rank's share of the tiles of the lower triangle."""
        sides = [slice(start, min(start + self.tile, self.n)) for start in range(0, self.n, self.tile)]
        return [(a, b) for i, a in enumerate(sides) for b in sides[: i + 1]][self.team.rank :: self.team.size]

    def spans(self) -> Iterator[tuple[slice, slice]]:
        """Yields this rank's tiles, for a pass that the progress bar counts."""
        return self.progress.over(self.all_spans())

    def tiles(self) -> Iterator[tuple[slice, slice, Tensor]]:
        """Yields this rank's tiles in float64, in one buffer that the caller may overwrite."""
        buffer: Tensor | None = None
        for rows, columns in self.spans():
            block = self.block(rows, columns)
            if buffer is None:
                side = min(self.tile, self.n)
                buffer = block.new_empty(*block.shape[:-2], side * side, dtype=torch.float64)
            tile = buffer[..., : block.shape[-2] * block.shape[-1]].view(block.shape).copy_(block)
            yield rows, columns, mirror(tile) if rows == columns else tile

    def matmul(self, vectors: Tensor) -> Tensor:
        wide = widened(vectors)
        out = torch.zeros_like(wide)
        for rows, columns in self.spans():
            apply(out, self.block(rows, columns), wide, rows, columns)
        self.team.add_up(out)
        return out[..., : vectors.shape[-1]]

    def matmul_roundings(self) -> float:
        return apply_roundings(self.n, self.tile, self.device) + self.team.size

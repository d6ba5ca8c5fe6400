"""Orders the rows, and sorts them into small cells of rows that lie near each other.

Nearness is distance where the rows have coordinates, and otherwise the matrix's own correlation.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..common import tuning
from ..common.randomness import private_stream
from ..matrices.base import TiledMatrix
from ..ops.block_factor import MEMBERS
from ..ops.point_tree import PointTree, has_native_tree
from .torch_tree import TorchTree

# Tuned against the time of the spatial and the slow cases, which common/tuning.py describes.
_LEVEL_RATIO = 4  # Each level has this many times the rows of those before it, less one.
_CELLS_PER_GROUP = 24


class Correlations:
    """The magnitudes of the correlations, with the floor left out of the variances."""

    def __init__(self, matrix: TiledMatrix, floor: Tensor) -> None:
        self.matrix = matrix
        self.device = matrix.device
        self.scales = torch.maximum(matrix.diagonal() - floor.to(self.device), 1e-3 * matrix.diagonal()).rsqrt()
        self._entries = matrix.tile**2

    def __call__(self, rows: Tensor, columns: Tensor) -> Tensor:
        step = max(self._entries // len(rows), 1) if self.matrix.streamed else len(columns)
        parts = [self.matrix.rough_block(rows, part) for part in columns.split(step)]
        block = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
        block = block.to(torch.promote_types(block.dtype, torch.float32))
        return block.abs_().mul_(self.scales[columns].to(block.dtype)).mul_(self.scales[rows, None].to(block.dtype))

    def nearest(self, centres: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Finds each row's nearest centre, or -1 where it is correlated with none."""
        columns = torch.from_numpy(rows).to(self.device)
        best = torch.zeros(len(rows), dtype=torch.float64, device=self.device)
        owner = torch.full_like(columns, -1)
        for start in range(0, len(centres), 128):
            part = torch.from_numpy(centres[start : start + 128]).to(self.device)
            strongest, which = self(part, columns).max(0)
            owner = torch.where(strongest > best, which + start, owner)
            best = torch.maximum(best, strongest)
        return owner.cpu().numpy()


def _by_owner(items: np.ndarray, owner: np.ndarray) -> list[tuple[int, np.ndarray]]:
    order = np.argsort(owner, kind="stable")
    names, starts = np.unique(owner[order], return_index=True)
    return list(zip(names.tolist(), np.split(items[order], starts[1:]), strict=True))


def _cells_of(rows: np.ndarray, correlations: Correlations) -> list[np.ndarray]:
    """Sorts rows into Voronoi cells, each with its centre first.

    `rows` is in random order. Cells that are too large are cut again.
    """
    cells = []
    count = math.ceil(len(rows) / tuning.CELL)
    for _ in range(3):
        if len(rows) <= MEMBERS:
            break
        parts = _by_owner(rows, correlations.nearest(rows[:count], rows))
        cells += [part for owner, part in parts if owner >= 0 and len(part) <= MEMBERS]
        large = [
            np.split(part, [math.ceil(len(part) / tuning.CELL)])
            for owner, part in parts
            if owner < 0 or len(part) > MEMBERS
        ]
        rows = np.concatenate([rows[:0], *(centres for centres, _ in large), *(rest for _, rest in large)])
        count = sum(len(centres) for centres, _ in large)
        leftovers = [np.concatenate(pair) for pair in large]
    else:
        return cells + [cell for part in leftovers for cell in np.array_split(part, math.ceil(len(part) / MEMBERS))]
    return [*cells, rows] if len(rows) else cells


@dataclass(frozen=True)
class Layout:
    """The cells in order: coarse levels first, and within a level, groups of cells that lie near each other.

    Attributes:
        order: The rows, cell by cell.
        starts: Each cell's place in that order, and then the number of rows.
        groups: Runs of cells.
        left_out: The rows that are in no cell.
        tree: The search over the rows in that order, if `nearness` is a tensor of their coordinates.
    """

    nearness: Correlations | Tensor
    order: Tensor
    starts: list[int]
    groups: list[range]
    left_out: Tensor
    tree: PointTree | TorchTree | None = None

    @classmethod
    def of(cls, nearness: Correlations | Tensor, n: int, left_out: Tensor, seed: int = 0) -> "Layout":
        """Puts the rows in a random order, cuts that into levels, and sorts each level into cells."""
        rows = private_stream("order", seed).permutation(n)
        rows = rows[~np.isin(rows, left_out.cpu().numpy())]
        ends = [n - len(left_out)]
        while ends[0] > (MEMBERS if isinstance(nearness, Correlations) else tuning.CELL):
            ends.insert(0, ends[0] // _LEVEL_RATIO)
        if isinstance(nearness, Tensor):
            return cls._by_position(nearness, torch.from_numpy(rows), ends, left_out)
        cells: list[np.ndarray] = []
        groups = []
        for level in np.split(rows, ends[:-1]):
            level_cells = _cells_of(level, nearness)
            centres = np.array([cell[0] for cell in level_cells])
            owner = nearness.nearest(centres[::_CELLS_PER_GROUP].copy(), centres)
            for _, group in _by_owner(np.arange(len(level_cells)), owner):
                for part in np.array_split(group, math.ceil(len(group) / (_CELLS_PER_GROUP * 4 / 3))):
                    groups.append(range(len(cells), len(cells) + len(part)))
                    cells += [level_cells[i] for i in part]
        order = torch.from_numpy(np.concatenate(cells)).to(left_out.device)
        return cls(nearness, order, [0, *np.cumsum([len(cell) for cell in cells]).tolist()], groups, left_out)

    @classmethod
    def _by_position(cls, coordinates: Tensor, order: Tensor, ends: list[int], left_out: Tensor) -> "Layout":
        starts = [0]
        levels = [0]
        step = _CELLS_PER_GROUP
        for first, end in pairwise([0, *ends]):
            count = math.ceil((end - first) / tuning.CELL)
            starts += (first + np.arange(1, count + 1) * (end - first) // count).tolist()
            levels.append(len(starts) - 1)
        tree = (PointTree if has_native_tree(coordinates.device) else TorchTree)(order, coordinates, starts, levels)
        groups = [
            range(cell, min(cell + step, end)) for first, end in pairwise(levels) for cell in range(first, end, step)
        ]
        return cls(coordinates, tree.order, starts, groups, left_out, tree)

    @property
    def size(self) -> int:
        return self.starts[-1]

    def sample(self, count: int) -> list[int]:
        """Picks cells at even steps through the rows, so that each is drawn in proportion to its size."""
        return (np.searchsorted(self.starts, (np.arange(count) + 0.5) * self.size / count, "right") - 1).tolist()

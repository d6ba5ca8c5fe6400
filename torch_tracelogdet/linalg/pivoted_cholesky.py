"""A blocked, randomly pivoted Cholesky factor that grows without starting again.

The pivots are drawn as by Chen, Epperly, Tropp and Webber (2025), and then chosen greedily among those drawn.
"""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..common import tuning
from ..common.randomness import private_stream
from ..matrices.scaled import Scaled
from ..ops.cholesky import checked_cholesky
from ..ops.devices import pivots_at_a_time, weighs_pivots
from ..ops.products import allocate, times_transpose, update
from ..ops.rounding import gamma
from .certificate import FloorSuspect

# Tuned against the time of the GP cases, which common/tuning.py describes.
# More candidates than these lower the rank by less than they cost.
_LEAST_CANDIDATES = 256
_CANDIDATES_PER_PIVOT = 4
_CANDIDATES_PER_LARGEST = 2  # where pivots are taken by their size alone
_PIVOT_TRUST = 0.4  # in what the other candidates say of a pivot's worth, which is noisy
_LEAST_PIVOT_SHARE = 1 / 64  # of the greatest candidate: a much smaller pivot would magnify rounding
# A block of pivots is the rank over the first, or over the second where the rank is nearly enough.
_GROWTH = 4
_LAST_GROWTH = 10


def _greedy(block: np.ndarray, weights: np.ndarray, count: int, least: float) -> list[int]:
    """Chooses up to `count` pivots above `least`, each the one that takes most from the trace of the whole matrix.

    A pivot takes the squared norm of its row, over its own size. `block` is a sample of the matrix, and each of its
    columns stands for `weights` others.
    """
    remaining = block.diagonal().copy()
    rows = np.zeros((count, len(block)))
    chosen = []
    # einsum does not wake NumPy's BLAS threads, which would then spin against torch's.
    norms = np.einsum("ij,ij,j->i", block, block, weights)
    for step in range(count):
        others = np.maximum(norms - weights * remaining**2, 0) / np.maximum(remaining, least)
        allowed = remaining > max(least, _LEAST_PIVOT_SHARE * remaining.max())
        pivot = int(np.where(allowed, remaining + _PIVOT_TRUST * others, -1).argmax())
        row = block[pivot] - np.einsum("k,kj->j", rows[:step, pivot], rows[:step])
        if not (allowed[pivot] and row[pivot] > least):
            break
        row /= np.sqrt(row[pivot])
        weighted = weights * row
        done = rows[:step]
        image = np.einsum("ij,j->i", block, weighted) - np.einsum("k,kj->j", np.einsum("kj,j->k", done, weighted), done)
        norms += row * (row * (row * weighted).sum() - 2 * image)
        rows[step] = row
        remaining -= row**2
        remaining[pivot] = 0
        chosen.append(pivot)
    return chosen


def _largest(block: np.ndarray, count: int, least: float) -> list[int]:
    """Chooses up to `count` pivots above `least`, each the largest that remains."""
    if not block.diagonal().max() > least:
        return []
    _, order, rank, _ = scipy.linalg.lapack.dpstrf(block.T, tol=least, lower=True, overwrite_a=True)
    return (order[: min(rank, count)] - 1).tolist()


class PivotedCholesky:
    """The partial factor L of A - shift I.

    Each block of pivots is the greedy choice among candidates drawn in proportion to the remaining diagonal. The
    draws have their own fixed seed. They decide how narrow the interval is, and never whether it holds.

    Attributes:
        indices: The pivots' rows.
        remaining: The diagonal of A - shift I - L L^T, on the CPU.
        traces: Its sum, at rank 0 and after each block.
    """

    def __init__(self, system: Scaled, shift: float, least_pivot: float, floor: float = 0.0) -> None:
        """Starts at rank 0.

        Pivots are chosen by what lies above `floor`, which none of them can take from another row.
        """
        self._floor = floor
        self.system = system
        self.shift = shift
        self._least = least_pivot
        self.remaining = system.diagonal() - shift
        self.rank = 0
        self.exhausted = False
        self.traces = [(0, self.remaining.sum().item())]
        self._random = private_stream("pivots")
        self._rows = allocate(0, system.n, dtype=torch.float64, device=system.device)
        self._gram = self._rows.new_zeros(0, 0)
        self.indices = torch.zeros(0, dtype=torch.int64, device=system.device)

    @property
    def factor(self) -> Tensor:
        """The factor L, of shape (n, rank)."""
        return self._rows[: self.rank].T

    def level(self) -> float:
        """Returns what remains on nearly every row that is not a pivot, such as noise above the floor.

        Rank leaves it.
        """
        n = self.system.n
        return max(self.remaining.kthvalue(min(self.rank + n // 50 + 1, n)).values.item(), 0.0)

    def draw(self, count: int) -> tuple[Tensor, Tensor]:
        """Draws distinct rows, more likely where more remains, and on the CPU each one's chance (priority sampling)."""
        weights = (self.remaining - self._floor).clamp_min(0).numpy() + 1e-300
        priorities = weights / (1 - self._random.random(len(weights)))
        if count >= len(weights):
            index = np.arange(len(weights))
            chances = np.ones(len(weights))
        else:
            order = np.argpartition(-priorities, count)
            index = np.sort(order[:count])
            threshold = priorities[order[count]]
            chances = np.minimum(weights[index], threshold) / threshold
        return torch.from_numpy(index).to(self.system.device), torch.from_numpy(chances)

    def residual_rows(self, index: Tensor) -> Tensor:
        rows = self.system.rows(index)
        rows[torch.arange(len(index), device=index.device), index] -= self.shift
        return update(rows, self.factor[index], self.factor, -1)

    def grow(self, count: int) -> None:
        is_weighed = weighs_pivots(self.system.device)
        drawn = _LEAST_CANDIDATES + _CANDIDATES_PER_PIVOT * count if is_weighed else _CANDIDATES_PER_LARGEST * count
        candidates, chances = self.draw(drawn)
        known = self.factor[candidates]
        block = update(self.system.block(candidates, candidates), known, known, -1)
        block.diagonal().sub_(self.shift + self._floor)
        if is_weighed:
            chosen = _greedy(block.cpu().numpy(), 1 / chances.numpy(), min(count, len(candidates)), self._least)
        else:
            chosen = _largest(block.cpu().numpy(), count, self._least)
        self.eliminate(candidates[chosen])

    def grow_towards(self, limit: int, nearly: bool = False) -> None:
        """Grows by one block of a size that suits the device, and a smaller one if the rank is `nearly` enough."""
        least, most = tuning.PIVOT_BLOCK
        growth = _LAST_GROWTH if nearly else _GROWTH
        count = max(least, min(self.rank // growth, most))
        self.grow(min(pivots_at_a_time(self.system.device, count), limit - self.rank))
        if self.shift and self.remaining.min() < -1e-6 - gamma(self.rank + 32) * 4 * self.traces[0][1]:
            raise FloorSuspect

    def eliminate(self, index: Tensor) -> None:
        """Takes these rows as pivots, up to the first that is not positive."""
        if not len(index):
            self.exhausted = True
            return
        rows = self.residual_rows(index)
        # The rows may be rounded differently from the block, and it is the rows that L must be a factor of.
        triangle, failed = checked_cholesky(rows[:, index])
        new = torch.linalg.solve_triangular(triangle, rows, upper=False)
        if not self.shift:  # The factor is then exactly triangular in the pivots' order.
            new.index_fill_(1, self.indices, 0).index_copy_(1, index, triangle.T)
        taken = torch.cat([new.square().sum(0), failed[None]]).cpu()
        if taken[-1]:
            self.eliminate(index[: int(taken[-1]) - 1])
            return
        kept = len(index)
        if self.rank + kept > len(self._rows):
            # Pages that are never touched cost nothing, so room to spare is cheap.
            capacity = min(self.system.n + kept, 2 * (self.rank + kept) + 256)
            larger = allocate(capacity, self.system.n, dtype=torch.float64, device=self.system.device)
            larger[: self.rank] = self._rows[: self.rank]
            self._rows = larger
        self._rows[self.rank : self.rank + kept] = new
        self.indices = torch.cat([self.indices, index])
        self.remaining -= taken[:-1]
        self.rank += kept
        self.traces.append((self.rank, self.remaining.sum().item()))
        self.exhausted = not self.remaining.max() > self._least + self._floor

    def shrink(self, limit: int) -> None:
        """Goes back to the last block that ends within this rank, and frees the rest."""
        self.traces = [(rank, trace) for rank, trace in self.traces if rank <= limit]
        if (rank := self.traces[-1][0]) < self.rank:
            self.remaining += torch.linalg.vector_norm(self._rows[rank : self.rank], dim=0).square().cpu()
            self._rows = self._rows[:rank].clone()
            self._gram = self._gram[:rank, :rank].clone()
            self.rank = rank
            self.exhausted = False
            self.indices = self.indices[:rank]

    def gram(self) -> Tensor:
        """Returns L^T L. Only the new columns are multiplied."""
        old = len(self._gram)
        if old < self.rank:
            gram = self._gram.new_empty(self.rank, self.rank)
            gram[:old, :old] = self._gram
            gram[old:] = times_transpose(self._rows[old : self.rank], self._rows[: self.rank])
            gram[:old, old:] = gram[old:, :old].T
            self._gram = gram
        return self._gram

    def rescale(self, system: Scaled, factor: float) -> None:
        """Carries on as the factor of `system`, which is `factor` squared times the present one."""
        self.system = system
        self.shift = self.shift * factor**2
        self._least = self._least * factor**2
        self._rows[: self.rank] *= factor
        self.remaining *= factor**2
        self.traces = [(rank, trace * factor**2) for rank, trace in self.traces]
        self._gram = self._gram.new_zeros(0, 0)

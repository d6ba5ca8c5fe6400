"""The matrix of a native kernel. Its passes are fused: they store no tile, and make no call for each one.

The kernel is ours, so none of the checks on a user's function is needed. Entries are float64, whatever the inputs are.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..common import tuning
from ..common.randomness import key_of
from ..errors import NumericalError
from ..ops import small_systems, stationary
from ..ops.backends import is_native
from ..ops.block_factor import summed_rows
from ..ops.devices import passes_in_pairs
from ..ops.margins import ONE_TERM
from ..ops.pairs import PairedKernel, pairs_are_sound
from ..ops.rounding import F64, U32, U64, gamma
from ..ops.stationary import INVERSE_LENGTHSCALES, SCALE
from .base import ANY_DISCREPANCY, Discrepancy, TiledMatrix
from .kernel import KernelMatrix
from .kernel_blocks import KernelBlocks
from .kernel_gradients import KernelGradients
from .sensitivity import Patches, Sensitivity
from .streamed import StreamedKernel

_KEPT_ENTRY_COST = 110  # A native kernel whose entries cost more than this was faster from kept tiles, on the GP cases.
_MOST_ROUGH_ERROR = 0.003  # of the noise, in a float32 pass that only judges the gradient. It changed no rank there.

_CENTRE_ROWS = 64


def centre_of(points: Tensor) -> Tensor:
    """Returns each column's median over a sample of the rows, as an origin that a few wild rows cannot move.

    It sorts, since `median` along a dimension has no deterministic form on a GPU.
    """
    sample = points.detach()[:: max(len(points) // _CENTRE_ROWS, 1)].double()
    return sample.sort(dim=0).values[(len(sample) - 1) // 2]


class NativeKernelBlocks(KernelBlocks):
    dtype = F64

    def __init__(self, table: Tensor) -> None:
        self.table = table.detach()
        self.values = [table]
        self.leaves = [table.detach().clone().requires_grad_()]

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        return stationary.tiles(left.double()[None], right.double()[None], self.table)[0]

    @torch.enable_grad()
    def with_graph(self, left: Tensor, right: Tensor) -> Tensor:
        return stationary.entries(left, right, self.leaves[0])

    @torch.enable_grad()
    def of_points(self, left: Tensor, right: Tensor) -> Tensor:
        return stationary.entries(left, right, self.table)

    def variances(self, points: Tensor) -> Tensor:
        return self.table[:, SCALE].sum().expand(len(points))

    def restored(self) -> AbstractContextManager[None]:
        return nullcontext()

    def contents(self) -> list[Any]:
        return [self.table]


class NativeMatrix(StreamedKernel):
    kernel: NativeKernelBlocks

    def __init__(self, source: KernelMatrix, X: Tensor, noise: Tensor, table: Tensor, wants_X: bool) -> None:
        super().__init__(source, NativeKernelBlocks(table), X, noise, wants_X)
        self._points = self.X.double().contiguous()
        self._table = self.kernel.table
        self.roundoff = stationary.entry_roundoff(X.shape[1])
        self.single = self.single or X.dtype != F64
        costs = tuning.COSTS
        self.entry_bytes = TiledMatrix.entry_bytes
        self.entry_cost = len(table) * (costs.native_entry + costs.native_dimension * X.shape[1])
        self.can_pair = self.team.size == 1 and passes_in_pairs(self.device)
        self._paired: PairedKernel | None = None

    @property
    def _is_fused(self) -> bool:
        return self.team.size == 1 and not self._tiles and not self._vacant

    def inspect(self, allowed: Discrepancy | None = ANY_DISCREPANCY) -> None:
        self._diagonal = self._table[:, SCALE].sum() + self.noise
        numbers = [self._diagonal.sum(), self._table[:, SCALE].sum(), self.noise.min(), self._points.abs().max()]
        self.norm, variance, noise, largest = torch.stack(numbers).tolist()
        self._signal = variance / noise
        if not math.isfinite(largest + self.norm):
            raise NumericalError("X holds a NaN or an infinity, or the variances overflow. Check what made them.")
        self._sampled_norm = self.norm
        self._lopsided = False
        # An error of d in every entry, in units of the noise, moves the log det by at most sqrt(n) d for each row.
        beyond_slack = (
            8 * (self.roundoff - U64) * self._signal + stationary.FLUSHED * (len(self._table) + variance) / noise
        )
        per_row = math.sqrt(self.n) * beyond_slack if beyond_slack > U64 else 0.0
        if self.X.dtype != F64:
            # So that the interval also holds for the float32 matrix that calling the kernel gives.
            per_row += min(tuning.INVERSE_ROW_SUM * U32 * self._signal, self.most_rounding)
        if self.n * beyond_slack > 0.25 and stationary.FLUSHED / noise > U64:
            raise NumericalError(f"The noise is {noise:g}, where the kernel's entries underflow. Rescale the targets.")
        self.discrepancy = Discrepancy(ONE_TERM * per_row, 0.0)
        self.team.require_same(self.norm, self._points.sum().item() if self.team.size > 1 else 0.0)

    def key(self) -> int:
        return key_of(self._points, self._table, self.noise)

    def keep_tiles(self, budget: float) -> None:
        """Keeps tiles only where that pays.

        Evaluating an entry again costs about what reading it would, unless there are many dimensions or terms.
        """
        self.fit_tiles(budget)
        if self.entry_cost > _KEPT_ENTRY_COST and 5 * self.n**2 < budget / 2 and self.device.type == "cpu":
            super().keep_tiles(budget)

    def _record(self, rows: slice, columns: slice, block: Tensor) -> None:
        """Records nothing, since the kernel cannot change."""

    def _finite(self, block: Tensor) -> Tensor:
        return block

    @cached_property
    def _origin(self) -> Tensor:
        return centre_of(self._points)

    @cached_property
    def coordinates(self) -> Tensor:
        return self.coordinates_of(self._points)

    def coordinates_of(self, points: Tensor) -> Tensor:
        """Scales each dimension of some points by the shortest lengthscale that any term gives it."""
        return ((points.double() - self._origin) * self._table[:, INVERSE_LENGTHSCALES].amax(0)).nan_to_num()

    def blocks(self, index: Tensor, spans: Tensor | None = None) -> Tensor:
        points = self._points[index]
        blocks = stationary.tiles(points, points, self._table)
        blocks.diagonal(0, 1, 2).copy_(self._diagonal[index])
        return blocks

    def cross_blocks(self, new: Tensor, index: Tensor) -> Tensor:
        return stationary.entries(new[:, None], self._points[index], self._table)[:, 0]

    def condition_points(
        self, values: Tensor, new: Tensor, along: Tensor, index: Tensor, cross: Tensor | None = None
    ) -> Tensor:
        if not is_native(self.device):
            return super().condition_points(values, new, along, index, cross)
        return small_systems.condition_points(self._points, self._table, self.noise, values, new.double(), along, index)

    def cross_product(self, new: Tensor, vectors: Tensor) -> Tensor:
        return stationary.fused_pass(new.double(), self._points, self._table, vectors)

    def allow_product_error(self, share: float) -> None:
        paired = PairedKernel(self._points, self._table) if self.can_pair and pairs_are_sound(self.device) else None
        self._paired = paired if paired and gamma(paired.roundings) <= share else None

    def matmul(self, vectors: Tensor) -> Tensor:
        if not self._is_fused:
            return super().matmul(vectors)
        with self.progress.one_step():
            if self._paired:
                out = self._paired.matmul(vectors)
            else:
                out = stationary.fused_pass(self._points, None, self._table, vectors)
        return out.addcmul_(self.noise[:, None], vectors)

    def matmul_roundings(self) -> float:
        in_float64 = max(stationary.fused_roundings(self.n, self.device), super().matmul_roundings())
        return max(in_float64, self._paired.roundings) if self._paired else in_float64

    @cached_property
    def _centred(self) -> Tensor:
        return self._points - self._points.mean(0)

    @cached_property
    def rough_error(self) -> float:
        reach = (self._centred * self._table[:, INVERSE_LENGTHSCALES].amax(0)).norm(dim=1).max().item()
        entry = stationary.float32_entry_error(reach, self.X.shape[1]) + U32 * math.sqrt(self.matmul_roundings())
        # Errors of random sign have a 2-norm of twice a row's norm.
        error = 2 * math.sqrt(self.n) * self._signal * entry
        greatest = self._table[:, INVERSE_LENGTHSCALES].max()
        in_range = 1e-10 < self.norm / self.n < 1e10 and greatest < 1e10 and self._centred.abs().max() < 1e10
        return error if self._is_fused and error < _MOST_ROUGH_ERROR and in_range else 0.0

    def rough_matmul(self, vectors: Tensor) -> Tensor:
        if not self.rough_error:
            return self.matmul(vectors)
        sizes = vectors.abs().amax(0).clamp_min(1e-300)
        out = stationary.fused_pass(self._centred, None, self._table, (vectors / sizes).float())
        return (out * sizes).addcmul_(self.noise[:, None], vectors)

    def _pull_back_tiles(self, sensitivity: Sensitivity, totals: KernelGradients) -> None:
        base = sensitivity.base
        low_rank = sensitivity.low_rank
        if self.team.size > 1 or not isinstance(base, Patches | None) or not low_rank or low_rank.diagonal is not None:
            super()._pull_back_tiles(sensitivity, totals)
            return
        left = low_rank.left.double()
        right = low_rank.right.double()
        with self.progress.one_step():
            if self._paired:
                of_points, of_table = self._paired.gradients(left, right, self._wants_X)
            else:
                of_points, of_table = stationary.fused_gradients(self._points, self._table, left, right, self._wants_X)
        totals.tensors[0] += of_points if self._wants_X else 0
        totals.tensors[2] += of_table
        totals.of_noise += 2 * (left * right).sum(1)

    def _pull_back_cells(self, patches: Patches, totals: KernelGradients) -> None:
        pieces = [part for _, part in patches.factor.pieces(4 * patches.factor.index.shape[1])]
        for part in pieces[self.team.rank :: self.team.size]:
            gram = part.weights @ (part.weights.mT * patches.gain)
            points = self._points[part.index]
            rows = part.index.flatten()
            of_left, _, of_table = stationary.tile_gradients(gram, points, points, self._table, self._wants_X)
            totals.tensors[0] += summed_rows(rows, 2 * of_left.flatten(0, 1), self.n) if self._wants_X else 0
            totals.tensors[2] += of_table
            totals.of_noise += summed_rows(rows, gram.diagonal(0, 1, 2).reshape(-1, 1), self.n)[:, 0]

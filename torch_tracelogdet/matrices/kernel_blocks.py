"""Calls a user's kernel on blocks of points, and measures whether an entry depends on the block that it is in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..common import tuning
from ..common.randomness import private_stream, random_normals
from ..errors import NumericalError
from .base import Discrepancy
from .tracked import BoundFunction, Function, TrackedFunction

# Rows that are evaluated twice. Over 25, where torch.cdist changes its formula, as it does for the routes' blocks.
_SAMPLED_ROWS = 32
# The side of a block that is small, and yet worth a call.
BLOCK = 192
# The side of one that libraries treat as they do a tile.
_LARGE_BLOCK = 512


def entries_of(kernel: Callable[[Tensor, Tensor], Any], left: Tensor, right: Tensor) -> Tensor:
    block = kernel(left, right)
    block = block if isinstance(block, Tensor) else block.to_dense()
    if block.shape != (len(left), len(right)) or not block.is_floating_point():
        raise ValueError(
            f"The kernel returned {block.dtype} of shape {tuple(block.shape)} for {len(left)} by {len(right)} "
            "inputs. It must return their covariances as one real matrix, with no batch dimension."
        )
    return block


def require_finite(block: Tensor) -> Tensor:
    if not block.sum().isfinite() and not block.isfinite().all():
        raise NumericalError(
            f"The kernel returned {'a NaN' if block.isnan().any() else 'an infinity'}. Check its parameters and "
            "the inputs. In training, a lower learning rate often helps."
        )
    return block


def track_kernel(kernel: Callable[[Tensor, Tensor], Any], X: Tensor) -> TrackedFunction:
    """Looks for its parameters on the blocks of the diagonal, and on a sample of the columns."""
    X = X.detach()

    def search(function: Function) -> Iterator[Tensor]:
        for part in X.split(BLOCK):
            yield function(part, part)
            yield function(part[:], X[:: max(len(X) // _SAMPLED_ROWS, 1)])

    return TrackedFunction(partial(entries_of, kernel), lambda function: function(X[:2], X[:3]), search)


class KernelBlocks(ABC):
    """A kernel during one call. Calling it gives a block, with no graph.

    Attributes:
        values: Its parameters, as autograd passed them on.
        leaves: For each of those, what `with_graph` is differentiable in.
    """

    dtype: torch.dtype
    values: Sequence[Tensor]
    leaves: list[Tensor]

    @abstractmethod
    def __call__(self, left: Tensor, right: Tensor) -> Tensor: ...

    def tile(self, left: Tensor, right: Tensor) -> Tensor:
        """Evaluates a block that is a tile of a pass."""
        return self(left, right)

    @abstractmethod
    def with_graph(self, left: Tensor, right: Tensor) -> Tensor: ...

    @abstractmethod
    def of_points(self, left: Tensor, right: Tensor) -> Tensor:
        """Evaluates a block that is differentiable in the points alone."""

    def variances(self, points: Tensor) -> Tensor:
        return torch.cat([self(part, part).diagonal().double() for part in points.split(BLOCK)])

    @abstractmethod
    def restored(self) -> AbstractContextManager[None]:
        """Surrounds each stretch of calls."""

    @abstractmethod
    def contents(self) -> list[Any]:
        """Returns what the kernel reads, to tell whether another is the same."""

    def rebound(self, same: "KernelBlocks") -> "KernelBlocks":
        """Returns the kernel to use from now on, which reads the objects of an equal one with no parameters."""
        return same


class UserKernelBlocks(KernelBlocks):
    """A user's kernel.

    Some kernels add a white term, a multiple of the identity, when both sides are the same object or have the same
    length. So a block of points with themselves gets one object twice, as in kernel(X, X). Any other block gets two
    objects, and a spare column if their lengths are equal.
    """

    def __init__(self, tracked: TrackedFunction, values: Sequence[Tensor], wide: bool = False) -> None:
        self.function = BoundFunction(tracked, values, wide)
        self._wide = wide
        self._pads = True
        self.dtype = torch.float64 if wide else tracked.dtype
        self.values = values

    @property
    def leaves(self) -> list[Tensor]:  # type: ignore[override]
        return self.function.leaves

    def restored(self) -> AbstractContextManager[None]:
        return self.function.tracked.bindings.restored()

    def contents(self) -> list[Any]:
        return self.function.tracked.bindings.contents()

    def _call(self, function: Function, left: Tensor, right: Tensor, pads: bool) -> Tensor:
        same = left is right
        if self._wide and left.is_floating_point():
            left = left.double()
            right = left if same else right.double()
        if same or not pads or len(left) != len(right):
            return function(left, right)
        return function(left, torch.cat([right, right[:1]]))[:, :-1]

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        return self._call(self.function, left, right, True)

    def tile(self, left: Tensor, right: Tensor) -> Tensor:
        """Evaluates a tile, with no spare column unless `discrepancy` showed the need."""
        return self._call(self.function.watched, left, right, self._pads)

    @torch.enable_grad()
    def with_graph(self, left: Tensor, right: Tensor) -> Tensor:
        return self._call(self.function.with_graph, left, right, self._pads)

    @torch.enable_grad()
    def of_points(self, left: Tensor, right: Tensor) -> Tensor:
        return self._call(self.function.of_arguments, left, right, True)

    def rebound(self, same: KernelBlocks) -> "UserKernelBlocks":
        assert isinstance(same, UserKernelBlocks)
        other = UserKernelBlocks(same.function.tracked, (), self._wide)
        other._pads = self._pads
        return other

    def widened(self, X: Tensor) -> "UserKernelBlocks | None":
        """Returns the same kernel in float64, if it can work in that."""
        if self.dtype == torch.float64:
            return None
        wide = UserKernelBlocks(self.function.tracked, self.function.values, wide=True)
        try:
            return wide if wide(X[:2], X[:3]).dtype == torch.float64 else None
        except (RuntimeError, TypeError, ValueError):  # It multiplies by a float32 tensor that we cannot reach.
            return None

    def discrepancy(self, X: Tensor, noise: Tensor) -> Discrepancy:
        """Evaluates a few whole rows, and then parts of them again among other rows and columns."""
        n = len(X)
        count = min(_SAMPLED_ROWS, len(X))
        weights = noise.rsqrt()
        rows = (torch.arange(count, device=X.device) * 2 + 1) * n // (2 * count)
        points = X[rows]
        everything = torch.arange(n, device=X.device)
        first = require_finite(torch.cat([self(points, part) for part in X.split(4096)], 1)).double()
        side = min(_LARGE_BLOCK, n)
        square = self._call(self.function, torch.cat([points, X[n - side + count :]]), X[:side], False)[:count]
        square = square - first[:, :side]
        on_diagonal = square.diagonal().abs().max()
        self._pads = bool(on_diagonal > 8 * square.diagonal_scatter(square.new_zeros(count)).abs().max())
        if self._pads:
            square.diagonal().zero_()
        fewer = torch.cat([self(points[::2], part) for part in X.split(3000)], 1) - first[::2]
        numbers = []
        itself = first.new_zeros(())
        for change, of_rows, columns in (
            (fewer, rows[::2], everything),
            (square, rows, everything[:side]),
            ((self(points, points) - first[:, rows]).fill_diagonal_(0), rows, rows),
        ):
            difference = (change * weights[of_rows, None] * weights[columns]).abs_()
            is_own = of_rows[:, None] == columns
            itself = torch.maximum(itself, (difference * is_own).max())
            difference.masked_fill_(is_own, 0)
            numbers.append(torch.stack([difference.max(), (difference.square().mean(1).max() * n).sqrt()]))
        largest, row_norm, own = torch.cat([torch.stack(numbers).amax(0), itself[None]]).tolist()
        # A point's entry with itself comes from the block on the diagonal. Its entry with a copy of itself does not.
        if own > largest and _has_repeated_rows(X):
            largest = own
            row_norm = math.hypot(row_norm, own)
        # Errors of random sign have a 2-norm of twice their rows' norm, and act on log det to second order.
        return Discrepancy(tuning.INVERSE_ROW_SUM * largest + 4 * row_norm * row_norm, 2 * row_norm)


def _has_repeated_rows(X: Tensor) -> bool:
    flat = X.reshape(len(X), -1).double()
    keys = (flat * random_normals(flat.shape[1], 1, private_stream("repeated rows"), X.device).T).sum(1)
    return len(keys.unique()) < len(X)

"""Reads a model at new points: their means and their features, with any hidden layer drawn."""

from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..errors import ApproximationWarning, warn
from ..matrices.bindings import Fingerprint
from .reading.description import Description, Prior
from .reading.draws import Draws
from .reading.hidden import ROWS_IN_EVAL
from .reading.kernels import Points
from .reading.probing import are_close, numbers_of, some_rows
from .reading.reader import Reader, rows_of

# Training rows that go along in each call. They show a model whose rows affect each other, or that has changed unseen.
_REFERENCE_ROWS = 8


class Inconsistent(ValueError):
    """The training rows do not get what they got when they were solved with."""

    def __init__(self, *_: Any) -> None:
        super().__init__(
            "The model's mean or features at a point depend on the other points in the call, or on random draws that "
            "are not normal. Fix their statistics from the training data, as ScaleToBounds does, or call the model "
            "itself."
        )


class NewPoints(NamedTuple):
    """What a model gives at some new points.

    Attributes:
        mean, diagonal: Of shape (..., points, tasks), as in `Prior`.
        points: What a kernel's `rows` takes.
    """

    mean: Tensor
    points: Points
    diagonal: Tensor | None


class _Draw(NamedTuple):
    """One of the normal draws in a call: its shape for one row, and the dimension that grows with the rows, if any."""

    shape: tuple[int, ...]
    rows_at: int | None

    @classmethod
    def between(cls, for_two: torch.Size, for_three: torch.Size) -> "_Draw":
        if len(for_two) != len(for_three):
            raise Inconsistent
        grown = [dim for dim, (a, b) in enumerate(zip(for_two, for_three, strict=True)) if a != b]
        if len(grown) > 1 or any(3 * for_two[dim] != 2 * for_three[dim] for dim in grown):
            raise Inconsistent
        return cls(tuple(size // 2 if dim in grown else size for dim, size in enumerate(for_two)), (*grown, None)[0])


def _hyperparameters(prior: Prior) -> list[Any]:
    """Lists the kernel's tensors, since `forward` may build its kernel, and from the points."""
    if not prior.terms:
        return []
    kernel = prior.terms.kernel.kernel
    return [*kernel.parameters(), *getattr(kernel, "gains", ())]


class NewPointReader:
    """Reads new points with a copy in eval mode, and checks that against what it gave for all the training rows.

    Attributes:
        draws: Whether `forward` makes normal draws.
    """

    def __init__(self, copy: Reader, whole: Description, seed: int) -> None:
        self._copy = copy
        self._seed = seed
        self._is_apart = whole.prior.is_apart
        rows = some_rows(copy, _REFERENCE_ROWS)
        self._reference_rows = copy.inputs_at(rows)
        self._count = len(rows)
        self._expected = [x[..., rows, :] for x in numbers_of(whole.prior)]
        self._hyperparameters = Fingerprint(_hyperparameters(whole.prior))
        self._layout = self._find_layout() if copy.traits.draws else []
        self.draws = bool(self._layout)

    def _find_layout(self) -> list[_Draw]:
        shapes = []
        for count in (2, 3):
            rows = torch.arange(count, device=self._reference_rows[0].device) % self._copy.n
            with self._copy.at_the_mean() as draws:
                self._copy.prior_at(self._copy.inputs_at(rows))
            shapes.append(draws.shapes)
        if draws.drew_otherwise:
            warn(
                "The model's forward makes a draw that is not normal, even in eval mode. The prediction takes one "
                "fixed value of it, and leaves out its spread.",
                ApproximationWarning,
            )
        if len(shapes[0]) != len(shapes[1]):
            raise Inconsistent
        return [_Draw.between(*pair) for pair in zip(*shapes, strict=True)]

    def _standard(self, which: Tensor, number: int, shape: torch.Size) -> Tensor:
        """Gives one draw its standard normal values.

        `which` has each row's draw, counted from 1, or 0 for the mean. Rows with the same draw get the same.
        """
        if number >= len(self._layout):
            raise Inconsistent
        draw = self._layout[number]
        values = private_stream(f"hidden draw {number}", self._seed).standard_normal((int(which.max()), *draw.shape))
        table = torch.cat([torch.zeros(1, *draw.shape, dtype=torch.float64, device="cpu"), torch.from_numpy(values)])
        if draw.rows_at is None:
            return table[int(which.max())]
        return table[which].movedim(0, draw.rows_at).flatten(draw.rows_at, draw.rows_at + 1)

    def _with_reference_rows(self, new: Sequence[Tensor]) -> list[Tensor]:
        joined = []
        for known, x, dims in zip(self._reference_rows, new, self._copy.traits.row_dims, strict=True):
            batch = torch.broadcast_shapes(known.shape[: -1 - dims], x.shape[: -1 - dims])
            joined.append(torch.cat([part.expand(*batch, *part.shape[-1 - dims :]) for part in (known, x)], -1 - dims))
        return joined

    def _read(self, new: Sequence[Tensor], which: Tensor | None = None, is_checked: bool = True) -> NewPoints:
        """Calls `forward` on training rows and new points together, as the model itself does."""
        copy = self._copy
        count = self._count
        standard = None if which is None else partial(self._standard, torch.cat([which.new_zeros(count), which]))
        with Draws(standard, copy.traits.has_own_generators) if copy.traits.draws else nullcontext():
            prior = copy.prior_at(self._with_reference_rows(new), self._is_apart)
        found = [x.detach()[..., :count, :] for x in numbers_of(prior)]
        if is_checked and not (
            are_close(found, self._expected) and self._hyperparameters.matches(_hyperparameters(prior))
        ):
            raise Inconsistent
        diagonal = None if prior.diagonal is None else prior.diagonal[..., count:, :]
        return NewPoints(prior.mean[..., count:, :], prior.points[..., count:, :] if prior.terms else new, diagonal)

    def at_the_mean(self, new: Sequence[Tensor]) -> NewPoints:
        return self._read(new)

    def drawn(self, new: Sequence[Tensor], draws: int) -> NewPoints:
        """Reads so many copies of some points, which `new` holds one after another. Each copy gets its own draw."""
        row_dims = self._copy.traits.row_dims
        rows = torch.arange(new[0].shape[-1 - row_dims[0]], device="cpu")
        which = rows // (len(rows) // draws) + 1
        # A draw that all rows share, such as of a network's weights, needs a call for each value, and moves the
        # reference rows.
        is_shared = any(draw.rows_at is None for draw in self._layout)
        if is_shared:
            self._read(rows_of(new, row_dims, rows[: len(rows) // draws].to(new[0].device)))
        # No run is so long that a layer would split it, and so make more draws.
        runs = [run for part in rows.chunk(draws if is_shared else 1) for run in part.split(ROWS_IN_EVAL - self._count)]
        parts = [self._read(rows_of(new, row_dims, run.to(new[0].device)), which[run], not is_shared) for run in runs]
        mean, points, diagonal = (None if each[0] is None else torch.cat(each, -2) for each in zip(*parts, strict=True))
        assert mean is not None
        return NewPoints(mean, points, diagonal)

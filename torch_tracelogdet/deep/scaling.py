"""Takes a user's data in, checks them, and brings them to units of their own spread."""

import math
import zlib
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..errors import NumericalError, warn
from ..neighbours.coordinates import centre_and_spread

TableLike: TypeAlias = Any  # a tensor, an array, a list, or the data frame of any library

# Inputs are compressed from about so many spreads out, so that one wild value cannot swamp a step.
_FAR = 8.0
# A target is wild if it lies this many times further from the median than all but a fiftieth of them.
_WILD = 20.0
# A share of the rows.
_MANY_COPIES = 0.05
# The rows that the statistics are taken from.
_MOST_ROWS = 50_000


def as_numbers(values: TableLike, name: str) -> Tensor:
    """Converts a tensor, an array, a list, or a data frame of numbers to a tensor."""
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            if array.dtype.kind not in "biuf":
                array = values.to_numpy(float, na_value=np.nan) if hasattr(values, "to_numpy") else array.astype(float)
            values = torch.from_numpy(np.array(array, array.dtype.newbyteorder("="), order="C"))
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} holds something that is not a number ({error}). Encode it as numbers.") from None
    if values.is_complex() or not values.dim():
        raise ValueError(
            f"{name} is {'complex' if values.dim() else 'one number'}. Pass real numbers, with a row for each point."
        )
    return values


def as_inputs(values: TableLike) -> Tensor:
    X = as_numbers(values, "X")
    if not X.isfinite().all():
        row = (~X.isfinite()).nonzero()[0, 0].item()
        raise NumericalError(
            f"X holds {'a NaN' if X.isnan().any() else 'an infinity'}, first in row {row}. Fill it in, or leave that "
            "row out."
        )
    return X[:, None] if X.dim() == 1 else X


def as_targets(values: TableLike, n: int, classes: int | None) -> Tensor:
    """Returns checked targets in a floating dtype, with NaN where one is missing."""
    y = as_numbers(values, "y").detach()
    y = y if y.is_floating_point() and y.element_size() >= 4 else y.double()
    if len(y) != n or y.dim() > 2 or not y.numel() or (classes and y.numel() != n):
        wanted = f"({n},), with one label for each row" if classes else f"({n},) or ({n}, outputs)"
        raise ValueError(
            f"y has shape {tuple(y.shape)}, and X has {n} rows. Pass at least one row, and shape {wanted}."
        )
    if y.isinf().any():
        raise NumericalError("y holds an infinity. Leave that row out, or mark it as missing with NaN.")
    if classes and (is_wrong := (y < 0) | (y >= classes) | (y.frac() > 0)).any():
        raise ValueError(
            f"y holds the label {y[is_wrong][0].item():g}, which is out of range. Pass whole numbers from 0 to "
            f"{classes - 1}."
        )
    return y.flatten() if classes else y


def without_wild_values(y: Tensor) -> Tensor:
    """Marks wild targets as missing. Under a Gaussian likelihood, one would pass for the noise of all the rows."""
    is_wild = torch.zeros_like(y, dtype=torch.bool)
    for column, marks in zip(y.view(len(y), -1).T, is_wild.view(len(y), -1).T, strict=True):
        known = column[~column.isnan()].sort().values
        if len(known) > 4:
            median = known[len(known) // 2]
            reach = (known - median).abs().sort().values[-1 - max(len(known) // 50, 1)]
            marks.copy_(((column - median).abs() > _WILD * reach) & (reach > 0))
    if is_wild.any():
        warn(
            f"{int(is_wild.sum())} of the targets, such as {y[is_wild][0].item():g}, lie so far from the others that "
            "they are taken as missing. If they are real, model the log of y.",
            UserWarning,
        )
    return y.masked_fill(is_wild, math.nan)


def without_copies(X: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Keeps one of each row, if many inputs repeat and their targets repeat with them.

    Such copies are no new measurements. A held-out row would be predicted from its own copy, and the model would take
    the noise for zero. Repeated inputs whose targets differ are real replicates, and are all kept.
    """
    flat = X.reshape(len(X), -1)
    weights = torch.arange(1, flat.shape[1] + 1, dtype=torch.float64, device=X.device).sqrt()
    if len((flat * weights).sum(1).unique()) > (1 - _MANY_COPIES) * len(X):  # This is far quicker than the rest.
        return X, y
    inputs = flat.unique(dim=0, return_inverse=True)[1]
    known = y.reshape(len(y), -1).double().nan_to_num(math.inf)
    rows, places = torch.cat([inputs[:, None], known], 1).unique(dim=0, return_inverse=True)
    copies = len(X) - len(rows)
    replicates = len(rows) - int(inputs.max()) - 1
    if copies < _MANY_COPIES * len(X) or replicates > _MANY_COPIES * copies or replicates > _MANY_COPIES * len(rows):
        return X, y
    order = torch.arange(len(X), device=X.device)
    firsts = order.new_zeros(len(rows)).scatter_reduce(0, places, order, "amin", include_self=False).sort().values
    return X[firsts], y[firsts]


def _column_names(values: TableLike) -> list[int]:
    """Returns the names of a data frame's columns as hashes, which a `state_dict` can hold."""
    return [zlib.crc32(str(name).encode()) for name in getattr(values, "columns", ())]


class Scaling(torch.nn.Module):
    """A centre and a spread. They stay in float64 whatever the model is cast to, as timestamps need."""

    centre: Tensor
    spread: Tensor
    names: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("centre", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("spread", torch.zeros(0, dtype=torch.float64))
        self.register_buffer("names", torch.zeros(0, dtype=torch.long))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Scaling":
        return super()._apply(lambda x: x.to(fn(x).device), recurse)

    def learn_inputs(self, X: Tensor, given: TableLike) -> None:
        """Learns the inputs' units. A table is scaled by column, and anything else, such as images, as a whole."""
        if X.dim() == 2:
            sample = X.detach()[:: math.ceil(len(X) / _MOST_ROWS)]
        else:
            sample = X.detach()[:: math.ceil(X.numel() / (20 * _MOST_ROWS))].double().reshape(-1, 1)
        centre, spread = centre_and_spread(sample)
        # A column that was constant says nothing, whatever it holds later.
        self.centre, self.spread = (
            x[0].expand(X.shape[1:]).clone() for x in (centre, spread.where(spread > 0, math.inf))
        )
        self.names = torch.tensor(_column_names(given), dtype=torch.long, device=X.device)

    def learn_targets(self, y: Tensor) -> None:
        self.centre = y.double().nanmean(0)
        spread = (y - self.centre).square().nanmean(0).sqrt()
        if spread.isnan().any():
            raise ValueError("Every target of one output is missing. Leave that output out.")
        self.spread = spread.where(spread > 0, 1e-6 * self.centre.abs().clamp_min(1))

    def _require_shape(self, values: Tensor, name: str) -> None:
        if values.shape[1:] != self.centre.shape:
            wanted = ", ".join(["n", *map(str, self.centre.shape)])
            raise ValueError(f"{name} has shape {tuple(values.shape)}, and the model was built for shape ({wanted}).")

    def checked_inputs(self, given: TableLike) -> Tensor:
        """Returns the inputs on the model's device, and with a data frame's columns in the order that was learnt."""
        X = as_inputs(given).to(self.centre.device)
        self._require_shape(X, "X")
        if (names := _column_names(given)) and (known := self.names.tolist()) and names != known:
            if sorted(names) != sorted(known) or len(set(names)) < len(names):
                raise ValueError("X has other columns than the data frame that the model was built for.")
            X = X[:, [names.index(name) for name in known]]
        return X

    def inputs(self, X: Tensor) -> Tensor:
        """Scales inputs, in float64. Near the centre this is nearly linear."""
        return _FAR * torch.asinh((X.double() - self.centre) / (self.spread * _FAR))

    def targets(self, y: Tensor) -> Tensor:
        """Scales targets, into shape (n, outputs)."""
        self._require_shape(y, "y")
        return ((y.double() - self.centre) / self.spread).reshape(len(y), -1)

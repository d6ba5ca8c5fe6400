"""Turns a table into the numbers that the layers take, in units of each column's own spread."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import NumericalError
from .tables import CATEGORY, NUMBER, Table, label_of

# The label of a category that is missing. It is a level like any other.
_GAP = "\0"
# A normal's 10% and 90% quantiles lie so many deviations apart.
_DECILES_APART = 2.56
_LEVELS = (0.1, 0.5, 0.9)


def _centre_and_spread(X: Tensor) -> tuple[Tensor, Tensor]:
    """Returns each column's median, and a spread that a few far values do not widen. It reads all the rows."""
    counts = (~X.isnan()).sum(0)
    places = (X.new_tensor(_LEVELS)[:, None] * (counts - 1).clamp_min(0)).round().long()
    low, centre, high = X.sort(0).values.gather(0, places).nan_to_num()
    unit = (X - centre).abs().nan_to_num().amax(0).clamp_min(1e-300)
    scaled = (X - centre) / unit
    deviation = unit * (scaled - scaled.nanmean(0)).square().nanmean(0).sqrt().nan_to_num()
    spread = torch.where(high > low, deviation.minimum((high - low) / _DECILES_APART), deviation)
    # A constant column may vary later, and has nothing but its size to go by.
    return centre, spread.where(spread > 0, centre.abs().where(centre != 0, 1.0))


class Columns(NamedTuple):
    """What a model knows of X's columns.

    A number is compressed by asinh about its centre, which is nearly linear within `reach` spreads, so that one far
    value cannot swamp the others. A category becomes its place in `levels`, or -1.

    Attributes:
        names, kinds, levels: As in `Table`.
        centre, spread: Each has the shape of a row.
        reach: If it is 0, the values are passed on as they are.
        dtype: The name of the result's dtype.
        takes_any: Whether the layers take categories and gaps.
    """

    names: list[str] | None
    kinds: dict[int, str]
    levels: dict[int, list[str]]
    centre: Tensor
    spread: Tensor
    reach: float
    dtype: str
    takes_any: bool

    @classmethod
    def of(cls, table: Table, reach: float, dtype: torch.dtype, takes_any: bool) -> "Columns":
        """Learns the units. A table is scaled by column, and anything else, such as images, as a whole."""
        X = _as_rows(table.values.detach())
        if not X.shape[1:].numel():
            raise ValueError(f"X has shape {tuple(X.shape)}. Pass at least one column.")
        if X.dim() == 2:
            centre, spread = map(
                torch.cat, zip(*(_centre_and_spread(part.double()) for part in X.split(64, 1)), strict=True)
            )
        else:
            whole = X.to(torch.promote_types(X.dtype, torch.float32))
            centre, spread = (x.double().expand(X.shape[1:]).clone() for x in (whole.mean(), whole.std(correction=0)))
            spread = spread.where(spread > 0, 1.0)
        levels: dict[int, list[str]] = {place: [] for place in table.levels}
        name = str(dtype if reach else X.dtype).removeprefix("torch.")
        return cls(table.names, table.kinds, levels, centre, spread, reach, name, takes_any).with_levels_of(table)

    def _name(self, place: int) -> str:
        return f"The column {self.names[place] if self.names else place!r} of X"

    def _checked(self, table: Table) -> Tensor:
        X = _as_rows(table.values).to(self.centre.device)
        if X.shape[1:] != self.centre.shape:
            wanted = ", ".join(["n", *map(str, self.centre.shape)])
            raise ValueError(f"X has shape {tuple(X.shape)}, and the model was built for shape ({wanted}).")
        for place in sorted({*self.kinds, *table.kinds}):
            known, given = (kinds.get(place, NUMBER) for kinds in (self.kinds, table.kinds))
            if known == CATEGORY and not self.takes_any:
                raise TypeError(
                    f"{self._name(place)} holds {known}, which your layers cannot take. Encode it as numbers."
                )
            if known != given and (known, given) != (CATEGORY, NUMBER) and not X[:, place].isnan().all():
                raise TypeError(f"{self._name(place)} holds {given}, and the model was built for {known} there.")
        is_refused = X.isinf() if self.takes_any else ~X.isfinite()
        if is_refused.any():
            row, place = is_refused.flatten(1).nonzero()[0].tolist()
            found = "an infinity" if X.flatten(1)[row, place].isinf() else "a NaN, which your layers cannot take"
            raise NumericalError(f"{self._name(place)} holds {found}, first in row {row}. Replace it.")
        return X

    @staticmethod
    def _labels(table: Table, X: Tensor, place: int) -> tuple[list[str], Tensor]:
        """Returns a column's own labels, and each row's place among them."""
        values, places = X[:, place].detach().double().nan_to_num(math.inf).unique(return_inverse=True)
        levels = table.levels.get(place)

        def label(value: float) -> str:
            return label_of(value) if levels is None else levels[int(value)]

        return [_GAP if value == math.inf else label(value) for value in values.tolist()], places

    def with_levels_of(self, table: Table) -> "Columns":
        """Adds any levels that are new. Those that are known keep their places."""
        X = self._checked(table)
        levels = {
            place: list(dict.fromkeys(known + self._labels(table, X, place)[0])) for place, known in self.levels.items()
        }
        return self._replace(levels=levels)

    def encode(self, table: Table) -> Tensor:
        """Returns the rows as the layers take them. They are differentiable by a tensor of numbers."""
        X = self._checked(table)
        if not self.reach:
            return X.clone()
        scaled = self.reach * torch.asinh((X.double() - self.centre) / (self.spread * self.reach))
        for place, known in self.levels.items():
            labels, rows = self._labels(table, X, place)
            places = {label: number for number, label in enumerate(known)}
            scaled[:, place] = scaled.new_tensor([places.get(label, -1) for label in labels])[rows]
        return scaled.to(getattr(torch, self.dtype))

    def numbers_in(self, inputs: Tensor) -> Tensor:
        """Returns the columns of encoded rows that are numbers in units of their spread, with gaps at the centre."""
        rows = inputs.flatten(1)
        if self.levels:
            rows = rows[:, [place for place in range(rows.shape[1]) if place not in self.levels]]
        return rows.nan_to_num() if self.reach and rows.shape[1] else self.centre.new_zeros(len(rows), 1)


def _as_rows(X: Tensor) -> Tensor:
    return X[:, None] if X.dim() == 1 else X

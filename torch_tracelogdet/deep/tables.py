"""Reads what a user passes, be it a tensor, an array, a list or a data frame, into numbers and labels."""

import datetime
import math
import numbers
import zlib
from collections.abc import Sequence
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

TableLike: TypeAlias = Any  # a tensor, an array, a list, or the data frame of any library

NUMBER = "numbers"
CATEGORY = "text or categories"
DATE = "dates"
ZONED_DATE = "dates with a time zone"
DURATION = "durations"
# What stands for a column's name in a model that was saved without the names themselves.
CHECKSUM = "with the checksum {}"
_SECOND = np.timedelta64(1, "s")


class Table(NamedTuple):
    """Rows as they were given.

    Attributes:
        values: With NaN where one is missing. Dates and durations are in seconds. A category is a place in its levels.
        names: Of a frame's columns.
        kinds: What each column holds, by its place, if that is not numbers.
        levels: The labels of each column of categories, by its place.
        index: A pandas index.
    """

    values: Tensor
    names: list[str] | None
    kinds: dict[int, str]
    levels: dict[int, list[str]]
    index: Any = None


class _Column(NamedTuple):
    values: np.ndarray
    kind: str = NUMBER
    levels: list[str] | None = None


def label_of(value: object) -> str:
    """Names a level. 3, 3.0 and "3" are one level, since readers of one file may give any of them."""
    is_whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if is_whole else str(value)  # type: ignore[call-overload]


def _as_categories(values: list[Any]) -> _Column:
    labels = {value: label_of(value) for value in set(values)}
    levels = sorted(set(labels.values()))
    places = {label: place for place, label in enumerate(levels)}
    return _Column(np.array([places[labels[value]] for value in values], float), CATEGORY, levels)


def _from_objects(values: list[Any], what: str) -> _Column:
    types = set(map(type, values))

    def all_are(*kinds: type) -> bool:
        return all(issubclass(one, kinds) for one in types)

    if all_are(numbers.Real, Decimal, np.bool_):
        return _Column(np.array(values, float))
    if all_are(datetime.datetime) and all(value.tzinfo for value in values):
        return _Column(np.array([value.timestamp() for value in values]), ZONED_DATE)
    if all_are(datetime.date, np.datetime64):
        return _from_known(np.array(values, "M8[us]"), what)
    if all_are(datetime.timedelta):
        return _from_known(np.array(values, "m8[us]"), what)
    if all_are(datetime.time):
        return _Column(np.array([3600 * x.hour + 60 * x.minute + x.second + x.microsecond / 1e6 for x in values]))
    if all_are(str, bytes, numbers.Real, np.bool_):
        return _as_categories(values)
    names = ", ".join(sorted(one.__name__ for one in types))
    raise TypeError(f"{what} holds values of type {names}. Pass numbers, text, categories, dates or durations.")


def _from_known(values: np.ndarray, what: str) -> _Column:
    if values.dtype.kind in "biuf":
        return _Column(values.astype(float))
    if values.dtype.kind == "M":
        return _Column((values - np.datetime64(0, "s")) / _SECOND, DATE)
    if values.dtype.kind == "m":
        return _Column(values / _SECOND, DURATION)
    return _from_objects(values.tolist(), what)


def _with_gaps(known: _Column, is_missing: np.ndarray) -> _Column:
    values = np.full(len(is_missing), math.nan)
    values[~is_missing] = known.values
    return known._replace(values=values)


def _from_series(series: nw.Series[Any], what: str) -> _Column:
    if series.dtype.is_nested():
        raise TypeError(f"{what} holds values of type {series.dtype}. Give each of their parts a column.")
    is_missing = series.is_null()
    values = series.filter(~is_missing).to_numpy()
    is_category = isinstance(series.dtype, nw.Categorical | nw.Enum)
    known = _as_categories(values.tolist()) if is_category else _from_known(values, what)
    if getattr(series.dtype, "time_zone", None):
        known = known._replace(kind=ZONED_DATE)
    return _with_gaps(known, is_missing.to_numpy())


def _from_array(column: np.ma.MaskedArray, what: str) -> _Column:
    is_missing = np.ma.getmaskarray(column)
    if column.dtype.kind == "O":
        is_missing = is_missing | [x is None or (x == x) not in (True, np.True_) for x in column.data.tolist()]
    return _with_gaps(_from_known(column.data[~is_missing], what), is_missing)


def _joined(columns: Sequence[_Column], names: list[str] | None, index: object = None) -> Table:
    values = torch.from_numpy(np.stack([column.values for column in columns], 1))
    kinds = {place: column.kind for place, column in enumerate(columns) if column.kind != NUMBER}
    levels = {place: column.levels for place, column in enumerate(columns) if column.levels is not None}
    return Table(values, names, kinds, levels, index)


def _from_frame(frame: nw.DataFrame[Any], what: str, wanted: list[str] | None) -> Table:
    present = {str(column): column for column in frame.columns}
    present |= {CHECKSUM.format(zlib.crc32(name.encode())): column for name, column in present.items()}
    names = wanted or [str(column) for column in frame.columns]
    if absent := [name for name in names if name not in present]:
        raise ValueError(f"{what} lacks the column {absent[0]!r}, which the model was built with. Add it.")
    if not names:
        raise ValueError(f"{what} has no columns. Pass at least one.")
    columns = [_from_series(frame.get_column(present[name]), f"The column {name!r} of {what}") for name in names]
    return _joined(columns, names, nw.maybe_get_index(frame))


def _from_numpy(given: TableLike, what: str) -> Table:
    array = np.ma.asanyarray(given)
    if array.dtype.kind in "US":  # A list of numbers and text would have become all text.
        array = np.ma.asanyarray(given, object)
    if array.dtype.kind in "biuf":
        plain = array.astype(float).filled(math.nan) if np.ma.is_masked(array) else np.asarray(array.data)
        return Table(torch.from_numpy(np.array(plain, plain.dtype.newbyteorder("="), order="C")), None, {}, {})
    if array.ndim not in (1, 2) or array.dtype.kind in "cV":
        raise TypeError(
            f"{what} is a {type(given).__name__} of {array.dtype}, in {array.ndim} dimensions. Pass a table."
        )
    columns = enumerate(array[None] if array.ndim == 1 else array.T)
    table = _joined([_from_array(column, f"The column {place} of {what}") for place, column in columns], None)
    return table._replace(values=table.values.view(array.shape))


def read_table(given: TableLike, what: str, wanted: list[str] | None = None) -> Table:
    """Reads X or y, which `what` names. Of a frame it reads the `wanted` columns in their order, or else all."""
    found = nw.from_native(given, eager_only=True, allow_series=True, pass_through=True)
    if isinstance(found, nw.DataFrame):
        return _from_frame(found, what, wanted)
    if isinstance(found, nw.Series):
        table = _joined([_from_series(found, what)], None, nw.maybe_get_index(found))
        return table._replace(values=table.values[:, 0])
    table = Table(given, None, {}, {}) if isinstance(given, Tensor) else _from_numpy(given, what)
    if table.values.is_complex() or not table.values.dim():
        problem = "complex" if table.values.dim() else "one number"
        raise ValueError(f"{what} is {problem}. Pass real numbers, with a row for each point.")
    return table


def require_same_rows(X: Table, y: Table) -> None:
    if len(y.values) != len(X.values) or not y.values.numel():
        raise ValueError(
            f"y has shape {tuple(y.values.shape)}, and X has {len(X.values)} rows. Pass at least one row, and a target "
            "for each."
        )
    if X.index is not None and y.index is not None and not X.index.equals(y.index):
        raise ValueError(
            "The index of y differs from that of X, so it is not clear which target is whose. Pass y.loc[X.index], or "
            "y.to_numpy() if the rows are in the same order."
        )

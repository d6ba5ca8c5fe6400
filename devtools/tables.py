"""Rows of results, as Markdown."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # The GPU check makes tables before the package is built.
    import torch_tracelogdet as tld

Row = dict[str, Any]


def _cell(value: Any) -> str:
    if value is None or value != value:
        return ""
    if not isinstance(value, float):
        return str(value)
    return f"{float(f'{value:.3g}'):.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"


def markdown(rows: Sequence[Row]) -> str:
    columns = list(dict.fromkeys(key for row in rows for key in row))
    table = [columns, *([_cell(row.get(column)) for column in columns] for row in rows)]
    widths = [max(len(line[i]) for line in table) for i in range(len(columns))]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in table)


def route(estimate: "tld.Estimate") -> str:
    counts = (("rank", estimate.rank), ("neighbours", estimate.neighbours), ("squarings", estimate.squarings))
    return estimate.route + "".join(f", {label} {count}" for label, count in counts if count)

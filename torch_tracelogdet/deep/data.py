"""A model's rows, with what it has learnt of their units."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..errors import BudgetError
from ..ops.memory import total_memory
from .columns import Columns
from .hidden import GivenLayers, OwnLayers
from .likelihoods import Likelihood
from .rows import Groups, Rows, with_some_held_out
from .solvers.dense import MOST_DENSE
from .tables import Table, TableLike, read_table, require_same_rows

# Each takes its own share of every step, and its own solve.
_MOST_PROCESSES = 512


def require_memory(needed: float, device: torch.device, work: str, cure: str) -> None:
    allowed = 0.5 * total_memory(device)
    if needed > allowed:
        raise BudgetError(
            f"{work} needs {needed / 2**30:.3g} GiB, over half of the {2 * allowed / 2**30:.3g} GiB here. {cure}."
        )


def _require_room(likelihood: Likelihood, n: int, columns: Columns) -> None:
    """Refuses targets that would not fit, by a rough count of the numbers that a fit holds."""
    if likelihood.processes > _MOST_PROCESSES:
        raise BudgetError(
            f"y has {likelihood.processes} outputs, and each needs a GP of its own. "
            f"Pass at most {_MOST_PROCESSES}, such as their principal components."
        )
    width = columns.centre.numel()
    for_a_process = n * n * (n <= MOST_DENSE) + 4 * n * width + min(400 * n, 10**8)
    weights = 20 * width + sum(map(len, columns.levels.values()))
    for_a_column = 8 * n + 80 * min(n, 10_000) + 80 * weights + 20_000
    needed = 8 * (likelihood.processes * for_a_process + likelihood.columns * for_a_column)
    work = f"A fit of {n} rows of {width} columns, with {likelihood.columns} outputs or classes,"
    require_memory(needed, columns.centre.device, work, "Pass fewer of them")


def _require_targets(targets: Tensor) -> None:
    if (is_empty := targets.isnan().all(0)).any():
        raise ValueError(
            f"Every target of output {int(is_empty.int().argmax())} is missing. Pass at least one for each."
        )


class Data(NamedTuple):
    columns: Columns
    likelihood: Likelihood
    rows: Rows

    @classmethod
    def learnt(
        cls,
        X: Table,
        y: Table,
        hidden: OwnLayers | GivenLayers,
        likelihood_for: Callable[[Table], Likelihood],
        earlier: Rows | None,
    ) -> "Data":
        """Learns the units from these rows, on X's device."""
        require_same_rows(X, y)
        columns = hidden.columns_of(X)
        likelihood = likelihood_for(y)
        _require_room(likelihood, len(X.values), columns)
        rows = _rows(X, y, columns, likelihood, hidden.holds_rows_out, earlier)
        _require_targets(rows.targets)
        return cls(columns, likelihood.fitted_to(rows.inputs, columns, rows.targets), rows)

    def with_rows(self, X: TableLike, y: TableLike, holds_out: bool, adds: bool) -> "Data":
        """Returns it with these rows, after its own or in their place. The units stay."""
        tables = read_table(X, "X", self.columns.names), read_table(y, "y", self.likelihood.names)
        require_same_rows(*tables)
        columns = self.columns.with_levels_of(tables[0])
        _require_room(self.likelihood, len(tables[0].values) + adds * len(self.rows.inputs), columns)
        rows = _rows(*tables, columns, self.likelihood, holds_out, self.rows)
        if adds:
            rows = Rows(*map(torch.cat, zip(self.rows, rows, strict=True)))
        _require_targets(rows.targets)
        return Data(columns, self.likelihood, rows)

    def groups(self) -> Groups:
        return Groups.of(self.rows.inputs, self.likelihood.encode(self.rows.targets), self.likelihood.processes)

    def training_groups(self) -> Groups:
        is_trained = ~self.rows.held_out & ~self.rows.targets.isnan().all(1)
        return self._replace(rows=Rows(*(part[is_trained] for part in self.rows))).groups()


@torch.no_grad()
def _rows(X: Table, y: Table, columns: Columns, likelihood: Likelihood, holds_out: bool, earlier: Rows | None) -> Rows:
    rows = Rows.all_trained(columns.encode(X).detach(), likelihood.read(y))
    return with_some_held_out(rows, X.values.detach().to(rows.inputs.device), earlier) if holds_out else rows

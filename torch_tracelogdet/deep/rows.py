"""A model's rows, and their *groups*: the rows that have the very same inputs.

A Gaussian process needs only each group's size and mean, and the scatter within the groups. Working with those loses
nothing, and keeps the repeats of one row from crowding out its neighbours.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.randomness import private_stream, row_hashes
from ..ops.block_factor import summed_rows

# The share of the rows that layers of the user's do not train on, and the most.
_HELD_SHARE = 1 / 8
_MOST_HELD = 2000
# Before there are any repeats, all the noise is taken to be a row's own. That counts as much as so many repeats.
_PRIOR_REPEATS = 10.0


class Rows(NamedTuple):
    """What a model keeps of each row.

    Attributes:
        inputs: Encoded.
        targets: In float64 and the user's units, of shape (n, outputs).
        held_out: Whether the layers are kept from training on it.
        marks: Where rows are held out, a hash of its values as the user gave them, by which a later fit knows it.
    """

    inputs: Tensor
    targets: Tensor
    held_out: Tensor
    marks: Tensor

    @classmethod
    def all_trained(cls, inputs: Tensor, targets: Tensor) -> "Rows":
        marks = targets.new_zeros(len(targets), dtype=torch.long)
        return cls(inputs, targets, marks.bool(), marks)


def _hashes(values: Tensor) -> Tensor:
    rows = values.flatten(1)
    rows = rows.nan_to_num(torch.inf) + 0.0 if rows.is_floating_point() else rows  # NaN and 0 each get one form.
    return row_hashes(rows, slice(None), rows.shape[1])


def _are_same(left: Tensor, right: Tensor) -> Tensor:
    return ((left == right) | (left.isnan() & right.isnan())).flatten(1).all(1)


def _first_places(values: Tensor) -> Tensor:
    """Returns, for each value, where it first occurs."""
    ordered, order = values.sort(stable=True)
    return order[torch.searchsorted(ordered, values)]


def with_some_held_out(rows: Rows, given: Tensor, earlier: Rows | None) -> Rows:
    """Holds rows out at random. Copies go together, and a row that the model had before keeps its part."""
    n = len(rows.targets)
    marks = _hashes(given[..., None].double()) ^ _hashes(rows.targets)
    chances = torch.from_numpy(private_stream("rows that are held out").random(n)).to(marks.device)
    is_held = chances < min(_HELD_SHARE, _MOST_HELD / n)
    all_marks = marks
    if earlier is not None:
        all_marks = torch.cat([earlier.marks, marks])
        is_held = torch.cat([earlier.held_out, is_held])
    is_held = is_held[_first_places(all_marks)[-n:]]
    leaves_each_output = (~is_held[:, None] & ~rows.targets.isnan()).any(0).all()
    return rows._replace(held_out=is_held & leaves_each_output, marks=marks)


class Noise(NamedTuple):
    """The variance of a row's noise, in two parts: what its whole group shares, and what is its own."""

    shared: Tensor
    own: Tensor

    @classmethod
    def of(cls, variance: Tensor, scatter: Tensor | float, repeats: Tensor | float) -> "Noise":
        """Splits the variance between groups by what the repeats show. Exact copies share all their noise."""
        own = (scatter + _PRIOR_REPEATS * variance) / (repeats + _PRIOR_REPEATS)
        return cls((variance - own).clamp_min(0), own)

    def of_mean(self, counts: Tensor | float) -> Tensor:
        return self.shared + self.own / counts

    def trust(self, counts: Tensor) -> Tensor:
        """Returns how much of a group's mean noise a further row of that group would have too."""
        return self.shared / self.of_mean(counts).clamp_min(1e-300)


class Groups(NamedTuple):
    """The distinct inputs, in the order of their first rows.

    Attributes:
        of_rows: Each row's group.
        counts: Of shape (groups, processes): the rows that have each process's target.
        means: Of shape (groups, columns), and 0 where there is no target.
        scatter, repeats: For each process: the squares about those means, and the rows after each group's first.
    """

    inputs: Tensor
    firsts: Tensor
    of_rows: Tensor
    counts: Tensor
    means: Tensor
    scatter: Tensor
    repeats: Tensor

    @classmethod
    def of(cls, inputs: Tensor, targets: Tensor, processes: int) -> "Groups":
        """Groups encoded targets, which have a run of columns for each process, and NaN where they are missing."""
        rows = torch.arange(len(inputs), device=inputs.device)
        leaders = _first_places(_hashes(inputs))
        firsts, of_rows = leaders.where(_are_same(inputs, inputs[leaders]), rows).unique(return_inverse=True)
        is_known = ~targets.isnan()
        counts = summed_rows(of_rows, is_known.double(), len(firsts))
        means = summed_rows(of_rows, targets.nan_to_num(), len(firsts)) / counts.clamp_min(1)
        scatter = (targets - means[of_rows]).square().nansum(0).view(processes, -1).sum(1)
        counts = counts[:, :processes]
        return cls(inputs[firsts], firsts, of_rows, counts, means, scatter, (counts - 1).clamp_min(0).sum(0))


class GroupFinder:
    """Finds the group, if any, whose inputs a new point has."""

    def __init__(self, groups: Groups) -> None:
        self._inputs = groups.inputs
        self._hashes, self._order = _hashes(groups.inputs).sort()

    def __call__(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Returns a group for each point, and whether it is the point's own."""
        inputs = inputs.detach().to(self._inputs.dtype)
        groups = self._order[torch.searchsorted(self._hashes, _hashes(inputs)).clamp_max(len(self._order) - 1)]
        return groups, _are_same(inputs, self._inputs[groups])

"""The coordinates in which near rows are looked for."""

import torch
from torch import Tensor

from ..common.randomness import private_stream, random_normals
from ..neighbours.cells import Layout
from ..neighbours.search import neighbours_by_position

# In more dimensions a tree finds little, and takes long.
_MOST_DIMENSIONS = 24
_SAMPLE = 2048
_POWER_STEPS = 3


def sample_of(n: int, count: int, device: torch.device) -> Tensor:
    """Picks so many of n rows at random, and the same ones each time."""
    return torch.from_numpy(private_stream("sample of the rows").permutation(n)[:count]).to(device)


def principal_axes(points: Tensor) -> Tensor:
    """Returns a basis for their leading components, by subspace iteration; or the identity if they have no more."""
    if points.shape[1] <= _MOST_DIMENSIONS:
        return torch.eye(points.shape[1], dtype=points.dtype, device=points.device)
    rows = points[sample_of(len(points), _SAMPLE, points.device)]
    rows = rows - rows.mean(0)
    axes = random_normals(rows.shape[1], _MOST_DIMENSIONS, private_stream("principal axes"), points.device)
    for _ in range(_POWER_STEPS):
        axes = torch.linalg.qr(rows.T @ (rows @ axes) + 1e-12 * axes).Q
    return axes


class Search:
    """Finds near rows among some points."""

    def __init__(self, points: Tensor) -> None:
        self.axes = principal_axes(points)
        nothing = torch.zeros(0, dtype=torch.long, device=points.device)
        self.coordinates = points if self.axes.shape[0] == self.axes.shape[1] else points @ self.axes
        self.layout = Layout.of(self.coordinates, len(points), nothing)

    def near(self, new: Tensor, count: int) -> Tensor:
        """Lists up to so many rows for each point, the nearest first."""
        return neighbours_by_position(self.layout, new.detach() @ self.axes, min(count, self.layout.size))

    def others_near(self, points: Tensor, rows: Tensor, count: int) -> Tensor:
        """Does as `near` for some of its own rows, and leaves each one out of its own list."""
        index = self.near(points[rows], count + 1)
        # Where many rows have the same features, a row itself may not be listed. Then the last is dropped.
        return index.gather(1, (index == rows[:, None]).int().argsort(dim=1, stable=True)[:, :-1])

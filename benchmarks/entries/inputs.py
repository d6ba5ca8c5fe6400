"""Draws shapes, and the operands that fill them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_LARGEST_BATCH = 1000
# A batch is cut to so many entries, and so many cubes of n.
_MOST_ENTRIES = 4e6
_MOST_CUBES = 1e9
_LAYOUTS = ("plain", "plain", "transposed", "broadcast")


@dataclass(frozen=True)
class Shape:
    """A batch of matrices. If it is broadcast, the batch shares one matrix, where an entry has other operands."""

    batch: tuple[int, ...]
    n: int
    layout: str
    dtype: torch.dtype
    device: torch.device

    def __str__(self) -> str:
        size = " of ".join(map(str, (*self.batch, self.n)))
        return size if self.layout == "plain" else f"{size}, {self.layout}"

    def normal(self, *size: int) -> Tensor:
        return torch.randn(size, dtype=torch.float64, device=self.device)

    def vectors(self) -> Tensor:
        return self.normal(*self.batch, self.n).to(self.dtype)

    def laid_out(self, A: Tensor) -> Tensor:
        A = A.to(self.dtype)
        return A.mT.contiguous().mT if self.layout == "transposed" else A

    def covariances(self, may_be_shared: bool = False) -> Tensor:
        """Sample covariances with a little noise, whose condition number is about 40."""
        batch = () if may_be_shared and self.layout == "broadcast" else self.batch
        Z = self.normal(*batch, self.n, self.n)
        A = Z @ Z.mT / self.n + 0.1 * torch.eye(self.n, device=self.device)
        return self.laid_out((A + A.mT) / 2)

    def prior(self) -> Tensor:
        """A smooth kernel on inducing points, with the least jitter that float32's Cholesky is safe with."""
        X = self.normal(self.n, 3)
        K = (torch.cdist(X, X).square() / -4).exp()
        return self.laid_out((K + K.T) / 2 + 1e-4 * torch.eye(self.n, device=self.device))


def shapes(
    random: np.random.Generator, count: int, sizes: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> Iterator[Shape]:
    """Draws one n from each of so many equal parts of the range, on a log scale. A third have no batch."""
    for part in range(count):
        n = round(sizes[0] * (sizes[1] / sizes[0]) ** ((part + random.random()) / count))
        most = min(_LARGEST_BATCH, _MOST_ENTRIES / n**2, _MOST_CUBES / n**3)
        size = math.floor(most ** random.random())
        batch = (size,) if size > 1 and random.random() > 1 / 3 else ()
        layout = _LAYOUTS[random.integers(len(_LAYOUTS))]
        yield Shape(batch, n, layout if batch or layout != "broadcast" else "plain", dtype, device)

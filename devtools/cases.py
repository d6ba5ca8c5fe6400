"""The matrices that the benchmarks and tests run on: public data where it is present, and generated data otherwise.

The data folder is named by TRACELOGDET_DATA, and is ../shared/data by default.
docs/reference/benchmarks.md gives its layout.
"""

import json
import math
import os
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse
import torch
from torch import Tensor

import torch_tracelogdet as tld

DATA = Path(os.environ.get("TRACELOGDET_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


def standardised(values: np.ndarray) -> Tensor:
    values = values.astype(np.float64)
    spread = values.std(0)
    return torch.from_numpy((values - values.mean(0)) / np.where(spread > 1e-12, spread, np.inf))


def regression_set(name: str, n: int) -> tuple[Tensor, Tensor]:
    """The first n rows of a data set, or n generated rows for a name such as ``generated4``."""
    if name.startswith("generated"):
        random = np.random.default_rng(0)
        X = random.standard_normal((n, int(name.removeprefix("generated"))))
        return torch.from_numpy(X), torch.from_numpy(np.sin(X.sum(1) / 2) + 0.3 * random.standard_normal(n))
    with np.load(next(DATA.glob(f"*/{name}.npz"))) as file:
        return standardised(file["X"])[:n], standardised(file["y"])[:n]


def stationary_kernel(name: str, scales: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`scales` holds the lengthscales, and then the outputscale."""
    r = torch.cdist(left / scales[:-1], right / scales[:-1], compute_mode="donot_use_mm_for_euclid_dist")
    if name == "rbf":
        return scales[-1] * torch.exp(-r * r / 2)
    if name == "matern12":
        return scales[-1] * torch.exp(-r)
    return scales[-1] * (1 + math.sqrt(3) * r) * torch.exp(-math.sqrt(3) * r)


@dataclass(frozen=True)
class Case:
    """A data set with a kernel and its hyperparameters. `decay` only labels rows of a table."""

    data: str
    kernel: str
    decay: str
    noise: float
    outputscale: float
    lengthscale: list[float]

    @property
    def name(self) -> str:
        return f"{self.data}/{self.kernel}"

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """The kernel, without the noise."""
        return stationary_kernel(self.kernel, left.new_tensor([*self.lengthscale, self.outputscale]), left, right)

    def logs(self) -> Tensor:
        """Of the lengthscales, the outputscale and the noise, as a leaf."""
        return (
            torch.tensor([*self.lengthscale, self.outputscale, self.noise], dtype=torch.float64).log().requires_grad_()
        )

    def streamed(self, X: Tensor, logs: Tensor) -> tld.KernelMatrix:
        values = logs.exp().to(X)
        return tld.KernelMatrix(partial(stationary_kernel, self.kernel, values[:-1]), X, values[-1])

    def matrix(self, n: int, dtype: torch.dtype = torch.float64) -> Tensor:
        """Built in float64, then cast. A data set with fewer than n rows gives a smaller matrix."""
        X, _ = regression_set(self.data, n)
        A = torch.empty(len(X), len(X), dtype=dtype)
        for start in range(0, len(X), 256):
            band = self.covariance(X[start : start + 256], X)
            band.diagonal(start).add_(self.noise)
            A[start : start + 256] = band
        return A


GENERATED = [
    Case("generated4", "rbf", "fast", 0.09, 1.0, [4.0] * 4),
    Case("generated6", "matern32", "slow", 0.02, 1.0, [3.0] * 6),
]
# It stands in for the spatial data sets.
ROUGH_SPATIAL = Case("generated2", "matern12", "slow", 1e-3, 1.0, [2.0, 3.0])


def real_cases(folder: str = "gp") -> list[Case]:
    """The 14 fitted cases, or the 4 of ``large``; none where the data folder is absent."""
    listing = DATA / folder / "cases.json"
    return [Case(**entry) for entry in json.loads(listing.read_text())] if listing.exists() else []


def gp_cases(names: list[str] | None = None) -> list[Case]:
    """The real cases, or else the generated ones; only those whose name holds one of `names`, if given."""
    return [case for case in real_cases() or GENERATED if not names or any(name in case.name for name in names)]


def sparse_matrices(folder: str) -> dict[str, scipy.sparse.csr_array]:
    """The files of ``matrices`` or ``graphs``, by name."""
    paths = sorted((DATA / folder).glob("*.mtx.gz"))
    return {path.name.split(".")[0]: scipy.sparse.csr_array(scipy.io.mmread(path)).astype(float) for path in paths}


def normalised_adjacency(W: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """D^(-1/2) W D^(-1/2), with a node of no neighbours left at zero."""
    scale = scipy.sparse.diags_array(1 / np.sqrt(np.maximum(W.sum(1), 1)))
    return scipy.sparse.csr_array(scale @ W @ scale)


def grid_laplacian(side: int, dimensions: int, shift: float) -> tuple[scipy.sparse.csr_array, float]:
    """The Dirichlet Laplacian of a grid, plus shift I, and its log det from the known eigenvalues."""
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    waves = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    A = line
    eigenvalues = waves
    for _ in range(dimensions - 1):
        A = scipy.sparse.kronsum(A, line)
        eigenvalues = np.add.outer(eigenvalues, waves)
    A = scipy.sparse.csr_array(A + shift * scipy.sparse.eye_array(side**dimensions))
    return A, float(np.log(eigenvalues + shift).sum())


def reference_logdet(A: Tensor) -> float:
    """By torch's float64 Cholesky of the very matrix given."""
    return 2 * torch.linalg.cholesky(A.double()).diagonal().log().sum().item()

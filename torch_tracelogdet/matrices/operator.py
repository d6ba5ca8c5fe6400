"""Matrices that are known only by their products."""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..ops.rounding import unit_roundoff
from .base import Matrix
from .dense import asymmetry_limit
from .graph import leaves_of
from .sensitivity import Sensitivity


class Operator:
    """A symmetric positive definite matrix, given as its product with a vector. It is accepted wherever A is.

    No exact trace is to be had, so its log det comes from probes, with a standard error and no certificate.
    Gradients reach every leaf tensor that `matvec` uses. SciPy's and linear_operator's operators need no wrapping.

    Args:
        matvec: Takes a tensor of shape (n,), and returns A times it.
        n: The size of A.
        dtype, device: Of the vectors that `matvec` expects.
        batched: Whether `matvec` also takes shape (n, m), which is much faster.
    """

    def __init__(
        self,
        matvec: Callable[[Tensor], Any],
        n: int,
        *,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
        batched: bool = False,
    ) -> None:
        self.matvec, self.dtype, self.device, self.batched = matvec, dtype, torch.device(device), batched
        self.shape = torch.Size([operator.index(n)] * 2)
        if n < 0:
            raise ValueError(f"n is {n}. Pass the size of the matrix.")

    def _times(self, vectors: Tensor) -> Tensor:
        # A copy, in case the function writes to its argument.
        vectors = vectors.to(self.dtype, copy=True)
        if self.batched:
            out = torch.as_tensor(self.matvec(vectors))
        else:
            out = torch.stack([torch.as_tensor(self.matvec(column.contiguous())) for column in vectors.T], -1)
        if out.shape != vectors.shape or out.is_complex():
            raise ValueError(
                f"The operator turned real vectors of shape {tuple(vectors.shape)} into {out.dtype} of shape "
                f"{tuple(out.shape)}. It must be real and square."
            )
        return out.double()

    def _parameters(self) -> list[Tensor]:
        return leaves_of(self._times(torch.ones(self.shape[0], 1, device=self.device, dtype=self.dtype)))


def from_scipy(A: Any) -> Operator:
    return Operator(lambda vectors: np.asarray(A @ vectors.numpy()), A.shape[0], batched=True)


class ProductMatrix(Matrix):
    """An `Operator` during one call. Building it checks, on a few random vectors, that the operator is symmetric."""

    def __init__(self, source: Operator, parameters: list[Tensor], jitter: float) -> None:
        self._source, self._parameters, self._jitter = source, parameters, jitter
        self.n, self.device, self.roundoff = (
            source.shape[0],
            torch.empty(0, device=source.device).device,
            unit_roundoff(source.dtype),
        )
        vectors = torch.from_numpy(np.random.default_rng(0).standard_normal((self.n, 6))).to(self.device)
        images = self.matmul(vectors)
        # Both estimate Frobenius norms.
        self.norm = images.norm().item() / math.sqrt(6)
        pairs = vectors.T @ images
        share = (pairs - pairs.T).norm().item() / math.sqrt(30) / (self.norm or 1.0)
        # A SciPy operator may work in float32 inside, whatever it is given.
        if share > asymmetry_limit(max(self.roundoff, 1e-10)):
            raise ValueError(
                f"The operator is not symmetric: u.Av and v.Au differ by {share:.2g} of its norm. "
                "Pass a symmetric positive definite operator."
            )

    def matmul(self, vectors: Tensor) -> Tensor:
        out = self._source._times(vectors) + self._jitter * vectors
        if not out.isfinite().all():
            raise ValueError(
                f"The operator returned {'a NaN' if out.isnan().any() else 'an infinity'}. Check its inputs."
            )
        return out

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor | None]:
        assert sensitivity.low_rank
        with torch.enable_grad():
            total = 2 * (sensitivity.low_rank.right * self._source._times(sensitivity.low_rank.left)).sum()
        return list(torch.autograd.grad(total, self._parameters, retain_graph=True, allow_unused=True))

"""Matrices that are known only by their products."""

import math
import operator
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..common.randomness import key_of, private_stream, random_normals
from ..errors import NumericalError
from ..ops.rounding import unit_roundoff
from .base import Matrix
from .dense import asymmetry_limit
from .sensitivity import Sensitivity
from .tracked import BoundFunction, TrackedFunction


class Operator:
    """A symmetric positive definite matrix, given as its product with a vector. It is accepted wherever A is.

    Its log det comes from random probes. With a `floor` and a `risk` that has an interval, and otherwise only a
    standard error. Gradients reach every tensor that `matvec` uses. SciPy's and linear_operator's operators need no
    wrapping.

    Args:
        matvec: Takes a tensor of shape (n,), and returns A times it.
        n: The size of A.
        dtype, device: Of the vectors that `matvec` expects.
        batched: Whether `matvec` also takes shape (n, m), which is much faster.

    Raises:
        ValueError: n is negative.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> A = tld.Operator(lambda v: 2 * v + v.mean(0), 500, batched=True)
        >>> result = tld.estimate(A, floor=2.0, risk=1e-9)
        >>> result.route, bool(result.converged)
        ('slq', True)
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
        self.matvec = matvec
        self.dtype = dtype
        self.device = torch.device(device)
        self.batched = batched
        self.shape = torch.Size([operator.index(n)] * 2)
        if n < 0:
            raise ValueError(f"n is {n}. Pass the size of the matrix.")

    def _tracked(self) -> TrackedFunction:
        product = partial(_times, self.matvec, self.dtype, self.batched)
        return TrackedFunction(product, lambda times: times(torch.ones(self.shape[0], 1, device=self.device)))


def _times(matvec: Callable[[Tensor], Any], dtype: torch.dtype, batched: bool, vectors: Tensor) -> Tensor:
    # A copy, in case the function writes to its argument.
    vectors = vectors.to(dtype, copy=True)
    if batched:
        out = torch.as_tensor(matvec(vectors))
    else:
        out = torch.stack([torch.as_tensor(matvec(column.contiguous())) for column in vectors.T], -1)
    if out.shape != vectors.shape or out.is_complex():
        raise ValueError(
            f"The operator turned real vectors of shape {tuple(vectors.shape)} into {out.dtype} of shape "
            f"{tuple(out.shape)}. It must be real and square."
        )
    return out.double()


def from_scipy(A: scipy.sparse.linalg.LinearOperator) -> Operator:
    return Operator(lambda vectors: np.asarray(A @ vectors.numpy()), A.shape[0], batched=True)


class ProductMatrix(Matrix):
    """An `Operator` during one call. Building it checks, on a few random vectors, that the operator is symmetric."""

    def __init__(self, source: Operator, times: BoundFunction, jitter: float) -> None:
        self._times = times
        self._jitter = jitter
        self.n = source.shape[0]
        self.device = torch.empty(0, device=source.device).device
        self.roundoff = unit_roundoff(source.dtype)
        vectors = random_normals(self.n, 6, private_stream("symmetry"), self.device)
        with self.in_use():
            images = self.matmul(vectors)
        self._first_products = vectors, images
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

    def key(self) -> int:
        return key_of(self._first_products[1])

    def matmul(self, vectors: Tensor) -> Tensor:
        out = self._times(vectors) + self._jitter * vectors
        if not out.isfinite().all():
            raise NumericalError(
                f"The operator returned {'a NaN' if out.isnan().any() else 'an infinity'}. Check its inputs."
            )
        return out

    @contextmanager
    def in_use(self) -> Iterator[None]:
        with super().in_use(), self._times.tracked.bindings.restored():
            yield

    def pull_back(self, sensitivity: Sensitivity) -> list[Tensor | None]:
        assert sensitivity.low_rank
        with self.in_use():
            vectors, images = self._first_products
            if not (self.matmul(vectors) - images).norm() <= 64 * self.roundoff * images.norm():
                raise RuntimeError(
                    "The operator returns other numbers than it did in the forward pass, so the gradient would be "
                    "wrong. Change nothing that it reads until after the backward pass, and keep random draws out."
                )
            products = self._times.with_graph(sensitivity.low_rank.left)
            weights = 2 * sensitivity.low_rank.right.to(products.dtype)
            return list(torch.autograd.grad(products, self._times.leaves, weights, allow_unused=True))

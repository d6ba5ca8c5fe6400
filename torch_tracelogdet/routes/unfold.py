"""The inverse that a fold builds on its way: the product of its factors, times a short polynomial."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..matrices.base import Scaled, Sensitivity
from ..ops import products
from ..ops.arguments import result_dtype
from ..ops.rounding import U32
from .common import Inverse
from .krylov import random_signs
from .level import Level
from .preconditioner import F64, SquareRoot, sandwich


class FoldInverse(Inverse):
    """Keeps the running product of the factors, so that its memory does not grow with the number of steps."""

    def __init__(self, system: Scaled, root: SquareRoot | None, precision: str, tol: float) -> None:
        self.system, self._root, self._precision, self._tol = system, root, precision, tol
        self._product: Tensor | None = None

    def include(self, X: Tensor, constant: float, linear: float) -> None:
        """Multiplies by constant I + linear X."""
        if self._product is None:
            self._product = X.to(result_dtype(self._precision), copy=True).mul_(linear)
            self._product.diagonal().add_(constant)
        else:
            self._product = products.multiply_in_place(self._product, X, self._precision, constant, linear)

    def finish(self, level: Level, allowed: float) -> None:
        """Folds on, with no accounts kept, until a quadratic is within `allowed` of the inverse of what is left."""
        low = max(level.floor, 0.85 * level.least, 1e-12 * level.greatest)
        high = max(min(level.ceiling, 1.05 * level.greatest), low * (1 + 1e-9))
        X, S, mean, dtype = level.X, level.result.matrix, level.mean, result_dtype(self._precision)
        del level.X, level.result
        X, S = X.to(dtype), S.to(dtype)
        while 1 / math.cosh(3 * math.acosh((high + low) / (high - low))) > allowed:
            centre = low + high
            scale = 4 / centre**2
            self.include(X, scale * (centre - mean), -scale)
            X = S.sub_(X, alpha=centre - 2 * mean).mul_(-scale)
            mean, low, high = scale * mean * (centre - mean), min(scale * low * high, 1 - 1e-9), 1.0
            S = products.square(X, self._precision, False).matrix
        # Interpolating 1 / x at Chebyshev's nodes gives the least relative error. This is its Newton form.
        a, b, c = ((low + high) / 2 + (high - low) / 2 * np.cos(np.pi * np.array([1, 3, 5]) / 6)).tolist()
        quadratic = 1 / (a * b * c)
        linear = -1 / (a * b) + (2 * mean - a - b) * quadratic
        constant = 1 / a - (mean - a) / (a * b) + (mean - a) * (mean - b) * quadratic
        S.mul_(quadratic).add_(X, alpha=linear)
        del X
        self.include(S, constant, 1.0)

    def _whiten(self, vectors: Tensor) -> Tensor:
        return vectors - self._root.right @ (self._root.left.T @ vectors) if self._root else vectors

    def _unwhiten(self, vectors: Tensor) -> Tensor:
        return vectors - self._root.left @ (self._root.right.T @ vectors) if self._root else vectors

    def _multiply(self, vectors: Tensor) -> Tensor:
        assert self._product is not None
        return torch.cat([band.double() @ vectors for band in self._product.split(512)])

    @cached_property
    def _shift(self) -> float:
        """What keeps the product positive definite.

        Its error is small beside its greatest eigenvalue, and can still swamp its least. That shows on the leading
        eigenvectors of the matrix, which it should nearly annihilate.
        """
        image = random_signs(self.system.n, 4, 0, self.system.device) + 0.5
        for _ in range(3):
            leading = image / image.norm(dim=0)
            image = self._whiten(self.system.matmul(self._unwhiten(leading)))
        noise = self._multiply(leading).norm(dim=0).max().item()
        return 4 * noise if noise * image.norm(dim=0).max().item() > 2 else 0.0

    def apply(self, vectors: Tensor) -> Tensor:
        vectors = self._whiten(vectors)
        return self._unwhiten(self._multiply(vectors) + self._shift * vectors)

    def sensitivity(self) -> Sensitivity:
        assert self._product is not None
        G, system, everything = self._product, self.system, slice(None)
        if not G.sum(1).isfinite().all():
            raise RuntimeError(f"There is no gradient: the fold's inverse overflowed. {self.advice}")
        explicit = system.weigh(G.to(G.dtype if system.fits_float32 else F64, copy=True), everything, everything)
        if not self._root:
            return Sensitivity(explicit=explicit)
        # Along the leading eigenvectors nearly all of G cancels, and the kernel's derivative is largest there.
        dtype = F64 if float(system.norm) * U32 > 0.01 * self._tol * system.n else G.dtype
        Z, w = sandwich(G, self._root.right, self._root.left, dtype)[0], system.weights[:, None]
        return Sensitivity(explicit=explicit, left=self._root.left * w, right=Z.mul_(-w))

"""The inverse that a fold builds on its way: the product of its factors, times a short polynomial."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...common.goal import LEAST_NATS
from ...common.randomness import private_stream, random_signs
from ...linalg.inverse import Inverse
from ...matrices.scaled import Scaled
from ...matrices.sensitivity import Explicit, LowRank, Sensitivity
from ...ops import products
from ...ops.arguments import result_dtype
from ...ops.rounding import F64, U32
from .squaring import Level
from .whitening import SquareRoot, sandwich


class FoldInverse(Inverse):
    """Keeps the running product of the factors, so that its memory does not grow with the number of steps."""

    def __init__(self, system: Scaled, root: SquareRoot | None, precision: str, nats: float) -> None:
        self.system = system
        self._root = root
        self._precision = precision
        self._nats = nats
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
        X = level.X
        S = level.result.matrix
        mean = level.mean
        dtype = result_dtype(self._precision)
        del level.X, level.result
        X = X.to(dtype)
        S = S.to(dtype)
        while 1 / math.cosh(3 * math.acosh((high + low) / (high - low))) > allowed:
            centre = low + high
            scale = 4 / centre**2
            self.include(X, scale * (centre - mean), -scale)
            X = S.sub_(X, alpha=centre - 2 * mean).mul_(-scale)
            mean = scale * mean * (centre - mean)
            low = min(scale * low * high, 1 - 1e-9)
            high = 1.0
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

    def _error(self) -> float:
        """Estimates the greatest relative error of the product's eigenvalues, by the power method in B's norm.

        The estimate is from below.
        """
        vectors = random_signs(self.system.n, 4, private_stream("power method"), self.system.device) + 0.5
        error = 0.0
        for step in range(7):
            image = self._whiten(self.system.matmul(self._unwhiten(vectors)))
            size = (vectors * image).sum(0).abs().sqrt()
            error = size.max().item() if step else 0.0
            vectors = (self._multiply(image) - vectors) / size.clamp_min(1e-150)
        return error if math.isfinite(error) else math.inf

    def polish(self, matrix: Callable[[], Tensor]) -> str:
        """Takes Newton's steps in float64 where rounding has left the product too rough. Says so if it still is.

        Each step squares the error. `matrix` makes B, which the fold has used up.
        """
        n = self.system.n
        error = self._error()
        allowed = 1.8 * math.sqrt(self._nats / n)
        B = None
        while allowed < error < 0.9:
            assert self._product is not None
            old = self._product.double()
            B = matrix() if B is None else B
            self._product = old * 2
            for start in range(0, n, 1024):
                rows = slice(start, start + 1024)
                half = products.times_transpose(old[rows], B)
                products.update(self._product[rows, : rows.stop], half, old[: rows.stop], -1)
            products.mirror(self._product)
            before = error
            error = self._error()
            if error > before:
                self._product = old
                error = before
            if error > before * (1 + before) / 2:
                break
        if n * error * error / 4 <= max(self._nats, LEAST_NATS):
            return ""
        return 'Rounding limits the inverse of a fold at this condition number. Pass a floor, or method="cholesky".'

    @cached_property
    def _shift(self) -> float:
        """What keeps the product positive definite.

        Its error is small beside its greatest eigenvalue, and can still swamp its least. That shows on the leading
        eigenvectors of the matrix, which it should nearly annihilate.
        """
        image = random_signs(self.system.n, 4, private_stream("power method"), self.system.device) + 0.5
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
        G = self._product
        system = self.system
        everything = slice(None)
        if not G.sum(1).isfinite().all():
            raise RuntimeError(f"There is no gradient: the fold's inverse overflowed. {self.advice}")
        # Along the leading eigenvectors nearly all of G cancels, and the kernel's derivative is largest there.
        narrow = system.fits_float32 and 10 * float(system.norm) * U32 < math.sqrt(self._nats)
        dtype = G.dtype if narrow else F64
        explicit = system.weigh(G.to(dtype, copy=True), everything, everything)
        if not self._root:
            return Sensitivity(Explicit(explicit))
        Z = sandwich(G, self._root.right, self._root.left, dtype)[0]
        w = system.weights[:, None]
        return Sensitivity(Explicit(explicit), LowRank(self._root.left * w, Z.mul_(-w)))

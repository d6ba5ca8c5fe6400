"""The whitening of a sparse matrix or an operator, which is only a scaling."""

import math

import torch
from torch import Tensor

from ...errors import floor_error
from ...linalg.certificate import NotDefinite
from ...linalg.inverse import Whitening
from ...linalg.sparse_scaling import Scaling
from ...matrices.base import Matrix
from ...matrices.floors import is_violated, usable_floor
from ...matrices.scaled import Scaled
from ...matrices.sensitivity import Sensitivity
from ...ops.rounding import gamma

# Nothing is known of how an operator rounds. Its products are taken to be good to this many roundings of its norm.
_OPERATOR_ROUNDINGS = 16  # guard


class _Plain(Whitening):
    def __init__(self, system: Scaled) -> None:
        self.system = system
        self.size = system.n
        self.known = system.offset

    def spread(self, vectors: Tensor) -> Tensor:
        return vectors * self.system.weights[:, None]

    def collect(self, spread: Tensor, images: Tensor) -> Tensor:
        return images * self.system.weights[:, None]

    def apply(self, vectors: Tensor) -> Tensor:
        return vectors

    def proven_floor(self) -> float:
        return self.floor

    def sensitivity(self) -> Sensitivity:
        raise NotImplementedError("Probes give the gradient.")


class OfSparse(_Plain):
    def __init__(self, scaled: Scaling, promise: float) -> None:
        super().__init__(scaled.system)
        self._scaled = scaled
        self._promise = promise
        self.floor = max(scaled.floor - scaled.system.error, 0.0)
        trace = float(scaled.A.diagonal().sum())
        self.excess = trace - self.size, gamma(self.size + 8) * (trace + self.size)

    def product_error(self, spread_norm: float, size: float) -> float:
        return gamma(self.system.matrix.matmul_roundings() + 8) * float(self.system.norm)

    def test_floor(self, ritz_value: float) -> None:
        if 0 < ritz_value < self.floor * (1 - 1e-6):
            self._scaled.require_floor(ritz_value, self._promise)
            self.floor = 0.0


class OfOperator(_Plain):
    excess = None

    def __init__(self, matrix: Matrix, promise: float) -> None:
        self._unit = matrix.norm / math.sqrt(matrix.n)
        self._promise = promise
        n = matrix.n
        if not self._unit > 0:
            raise NotDefinite("it is zero")
        weights = torch.full((n,), self._unit**-0.5, dtype=torch.float64, device=matrix.device)
        super().__init__(Scaled(matrix, weights, math.sqrt(n)))
        self.floor = (usable_floor(promise, n, matrix.roundoff, matrix.norm, 0.0) or 0.0) / self._unit * (1 - 1e-12)

    def product_error(self, spread_norm: float, size: float) -> float:
        return _OPERATOR_ROUNDINGS * self.system.matrix.roundoff * size

    def test_floor(self, ritz_value: float) -> None:
        matrix = self.system.matrix
        eigenvalue = ritz_value * self._unit
        if ritz_value > 0 and is_violated(self._promise, eigenvalue, matrix.roundoff, matrix.norm, 0.0):
            raise floor_error(self._promise, eigenvalue, (), "products")
        self.floor = self.floor if ritz_value > self.floor else 0.0

"""Exact traces of a sparse matrix, by sparse products.

The powers are formed a band of rows at a time, since a band of X^j needs only that band of X^(j - 1). So memory is
bounded whatever the order, and only time grows with the fill.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise, zip_longest

import numpy as np
import scipy.sparse
from numpy.polynomial import Chebyshev, Polynomial
from torch import Tensor

from ...errors import BudgetError
from ...linalg.inverse import Inverse
from ...linalg.sparse_ldl import trace_errors
from ...linalg.sparse_scaling import on_stored_entries
from ...matrices.scaled import Scaled
from ...matrices.sensitivity import Sensitivity
from ...matrices.sparse import Csr, SparseMatrix
from ...moments.polynomials import ZERO, derivative
from ...moments.quadrature import Bound

# A stored entry, with the copies that a product makes of it.
BYTES_PER_ENTRY = 48
_BAND_ENTRIES = 1 << 22
# Past this degree, float64 loses a Chebyshev series when it is written in powers.
_MAX_DEGREE = 40


class Powers:
    """The powers of X = (A - centre I) / radius, with the radius a power of two that bounds X's eigenvalues by 1."""

    def __init__(self, A: Csr, floor: float, ceiling: float, budget: float) -> None:
        self.n = A.shape[0]
        self.centre = (floor + ceiling) / 2
        reach = max((ceiling - floor) / 2 * (1 + 1e-9), abs(self.centre) * 1e-14, 1e-300)
        self.radius = 2.0 ** math.ceil(math.log2(reach))
        self.X = Csr((A - self.centre * scipy.sparse.eye_array(self.n, format="csr")) / self.radius)
        self._reach = reach / self.radius
        self._budget = budget
        self._samples = [self.X[np.unique(np.linspace(0, self.n - 1, 128).astype(int))]]

    def fill(self, power: int) -> float:
        """Returns about how many entries a row of X^power has."""
        while len(self._samples) < power:
            self._samples.append(self._samples[-1] @ self.X)
        return max(self._samples[power - 1].nnz / self._samples[0].shape[0], 1)

    def affords(self, power: int) -> bool:
        """Says whether X^power would fit the budget if it were stored. Past that, the time is out of proportion too."""
        return self.fill(power) * self.n * 12 <= self._budget

    def require_fill(self, power: int) -> None:
        for k in range(2, power + 1):
            if not self.affords(k):
                raise BudgetError(
                    f"Power {k} of this sparse matrix has about {self.fill(k) * self.n:.2g} entries, which is beyond "
                    f"the memory budget of {self._budget / 2**30:.3g} GiB. Pass an order of {2 * k - 2} or less."
                )

    def bands(self, power: int) -> Iterator[slice]:
        """Yields bands whose products fit the budget, by a bound on each row's fill."""
        pattern = Csr((np.ones(self.X.nnz), self.X.indices, self.X.indptr), shape=self.X.shape)
        paths = np.ones(self.n)
        for _ in range(power):
            paths = np.minimum(pattern @ paths + 1, self.n)
        # Counting paths overstates the fill of a mesh many times, so the budget is the limit and not the aim.
        sizes = (
            paths / (self._budget / BYTES_PER_ENTRY),
            np.full(self.n, self.fill(power) / max(_BAND_ENTRIES, 8 * self.n)),
        )
        band = np.cumsum(np.maximum(*sizes)).astype(np.int64)
        starts = [0, *(np.flatnonzero(np.diff(band)) + 1).tolist(), self.n]
        for start, end in pairwise(starts):
            yield slice(start, end)

    def traces(self, order: int) -> tuple[list[float], list[float]]:
        """Returns tr X to tr X^order, and bounds on their errors."""
        X = self.X
        half = (order + 1) // 2
        terms: list[list[float]] = [[math.fsum(X.diagonal())]] + [[] for _ in range(2 * half - 1)]
        for rows in self.bands(half):
            band = X[rows]
            terms[1].append(_total(band.data**2))
            for power in range(2, half + 1):
                previous = band
                band = band @ X
                terms[2 * power - 2].append(_total(previous.multiply(band).data))
                terms[2 * power - 1].append(_total(band.data**2))
        traces = [math.fsum(parts) for parts in terms]
        return traces[:order], trace_errors(X, self._reach, traces)[:order]

    def polynomial_at(
        self, coefficients: list[float], pattern: Csr, rows: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Returns these entries of a polynomial in X. They lie within `pattern`, which holds X's and the diagonal."""
        degree = len(coefficients) - 1
        out = np.zeros(len(rows))
        order = np.argsort(rows, kind="stable")
        sorted_rows = rows[order]
        identity = scipy.sparse.eye_array(self.n, format="csr")
        for band in self.bands(degree // 2 + 2):
            chosen = order[slice(*np.searchsorted(sorted_rows, [band.start, band.stop]))]
            # An entry too far from the pattern to return to it in the steps that are left is dropped.
            reach = [pattern[band]]
            for _ in range((degree - 1) // 2):
                reach.append(reach[-1] @ pattern)
            power = identity[band]
            total = identity[band] * coefficients[0]
            for k in range(1, degree + 1):
                power = power @ self.X
                if degree - k < len(reach):
                    power = power.multiply(reach[degree - k])
                total = total + power.multiply(reach[0]) * coefficients[k]
            if len(chosen):
                out[chosen] = Csr(total)[rows[chosen] - band.start, columns[chosen]]
        return out


def _total(terms: np.ndarray) -> float:
    """Sums the terms in runs of 256, and those exactly."""
    whole = len(terms) // 256 * 256
    return math.fsum([*terms[:whole].reshape(-1, 256).sum(1).tolist(), terms[whole:].sum()])


class PolynomialInverse(Inverse):
    """A polynomial in the matrix, within `allowed` of its inverse wherever the fill and the edges permit."""

    def __init__(
        self, system: Scaled, powers: Powers, edges: tuple[float, float], bounds: tuple[Bound, Bound], allowed: float
    ) -> None:
        self.system = system
        self._powers = powers
        self._bounds = bounds
        self._allowed = allowed
        self._edges = edges[0], max(edges[1], edges[0] * (1 + 1e-3))

    @cached_property
    def _degree(self) -> float:
        """The degree that is needed. Interpolation at Chebyshev's nodes has a relative error of 1 / T(degree + 1)."""
        low, high = self._edges
        return math.acosh(1 / self._allowed) // math.acosh((high + low) / (high - low) + 1e-15) if low > 0 else math.inf

    @property
    def is_close(self) -> bool:
        """Whether the polynomial that is within `allowed` can be afforded."""
        degree = self._degree
        return degree <= _MAX_DEGREE and all(self._powers.affords(k) for k in range(2, int(degree) // 2 + 2))

    def _coefficients(self) -> list[float]:
        powers = self._powers
        if self.is_close:
            domain = [(edge - powers.centre) / powers.radius for edge in self._edges]
            series = Chebyshev.interpolate(lambda x: 1 / (powers.centre + powers.radius * x), int(self._degree), domain)
            return series.convert(kind=Polynomial).coef.astype(float).tolist()
        # Otherwise, the derivative of the value that was reported.
        slopes = [derivative(bound.polynomial) for bound in self._bounds if bound.polynomial]
        terms = enumerate(zip_longest(*slopes, fillvalue=ZERO))
        return [sum(map(float, parts)) / len(slopes) * powers.radius**k for k, parts in terms]

    def apply(self, vectors: Tensor) -> Tensor:
        return vectors

    def sensitivity(self) -> Sensitivity:
        matrix = self.system.matrix
        assert isinstance(matrix, SparseMatrix)
        entries = self._powers.polynomial_at(self._coefficients(), matrix.pattern(), matrix.rows, matrix.columns)
        return on_stored_entries(self.system, entries)

"""One matrix of a fold: its square, what its traces prove, and the step to the next."""

import math

import torch
from torch import Tensor

from ...linalg.lanczos import extreme_eigenvalues
from ...moments.edges import proven_edge
from ...moments.quadrature import Spectrum
from ...ops import fallback, products
from ...ops.arguments import DTYPES, HALVES, result_dtype
from ...ops.rounding import U64, gamma, norm, product_error, sum_error, unit_roundoff


class Level:
    """B = mean I + X. The mean is kept apart, so that low precision rounds the spread and not the identity.

    Attributes:
        floor, ceiling: Proven for B as it is stored. The floor may be negative.
        least, greatest: Estimates of its extreme eigenvalues, from inside.
    """

    def __init__(self, X: Tensor, mean: float, floor: float, ceiling: float, start: Tensor, lanczos_steps: int) -> None:
        """Finds the extreme eigenvalues by Lanczos, from the vector `start`."""
        self.X = X
        self.mean = mean
        self.floor = floor
        self.ceiling = ceiling
        self.n = len(X)
        low, high = extreme_eigenvalues(self._matmul, start, lanczos_steps)
        self.least = mean + low
        self.greatest = mean + high
        rows, self._diagonal = torch.stack([torch.linalg.vector_norm(X, dim=1), X.diagonal()]).cpu()
        self.size = norm(rows[None])
        self.lanczos_error = 8 * unit_roundoff(X.dtype) * math.sqrt(self.n) * (self.size + abs(mean))

    @property
    def likely_floor(self) -> float:
        """A floor for planning. A few Lanczos steps only find the least eigenvalue of a well-conditioned matrix."""
        return max(self.floor, self.least / 2 if self.least > self.greatest / 50 else 0)

    def _matmul(self, vector: Tensor) -> Tensor:
        vector = vector.to(self.X.dtype)
        if fallback.float32_is_lowered(self.X.device):
            wide = products.widened(vector.double())
            out = torch.zeros_like(wide)
            products.apply(out, self.X, wide, slice(0, self.n), slice(0, self.n))
            return out[:, :1]
        return (self.X @ vector[:, 0]).double()[:, None]

    def expected_error(self, precision: str, split: bool) -> float:
        """Returns about what `square` will report. Rounding to nearest loses 0.42 units, in the root mean square."""
        unit = unit_roundoff(DTYPES[precision]) * 0.45 if precision in HALVES else 0.0
        lost, dropped = (unit * unit * self.size, (unit * self.size) ** 2) if split else (unit * self.size, 0.0)
        summed = product_error(self.n, precision, self.X.device) * self.size**2
        return 2 * lost * min(self.greatest, self.size) + dropped + summed

    def square(self, precision: str, split: bool, order: int) -> None:
        """Forms X^2, and from the traces up to `order` the `spectrum` and tighter edges."""
        self.result = products.square(self.X, precision, split)
        own = self._diagonal.to(self.X.dtype).double()
        diagonal = own + self.mean
        low = diagonal.min().item()
        high = diagonal.max().item()
        # The edges limit the squaring's error, and that error limits the edges. Twice round is enough.
        rounds = (4, order) if order > 4 or precision in HALVES else (4,)
        for known in rounds:
            spread = max(self.ceiling - low, high - self.floor) + 4 * U64 * high
            self.error = products.squaring_error(own, self.result, precision, spread)
            self.spectrum = self._spectrum(known)
            self.floor = max(self.floor, proven_edge(self.spectrum, -1).value)
            self.ceiling = min(self.ceiling, proven_edge(self.spectrum, 1).value)

    def _spectrum(self, order: int) -> Spectrum:
        result = self.result
        n = self.n
        device = self.X.device
        share = sum_error(n, device)
        size = result.norm * (1 + share)
        traces = [result.trace, result.norm**2]
        errors = [share * math.sqrt(n) * size, 2 * share * size**2]
        radius = min(max(self.ceiling - self.mean, self.mean - self.floor) * (1 + gamma(4)), size)
        before = size
        before_error = 0.0
        error = self.error
        for power in range(2, order // 2 + 1):
            if power > 2:
                result = products.product(result.matrix, self.X, "float64")
                # Mirroring one triangle of an error that is not symmetric can raise its norm by the root of 2.
                error = 1.5 * (radius * error + (product_error(n, "float64", device) + 16 * U64) * before * size)
            after = math.sqrt(result.square) * (1 + share)
            traces += [result.cross, result.square]
            errors.append(before * error + before_error * (after + error) + share * before * after)
            errors.append(error * (2 * after + error) + 2 * share * after**2)
            before = after
            before_error = error
        return Spectrum.of(n, traces, [bound + 1e-290 for bound in errors], self.mean)

    def folded(self, centre: float) -> tuple[Tensor, float, float, float]:
        """Returns X and the mean of scale * B (centre - B), then that scale and the error. The square is used up."""
        result = self.result
        mean = self.mean
        n = self.n
        scale = 2.0 ** -round(math.log2(centre * centre / 4))
        linear = centre - 2 * mean
        constant = mean * (centre - mean)
        unit = unit_roundoff(result.matrix.dtype)
        square = math.sqrt(result.square)
        X = result.matrix
        for band, old in zip(X.split(512), self.X.split(512), strict=True):
            band.sub_(old.to(X.dtype), alpha=linear).mul_(-scale)
        # The next squaring needs exact symmetry, and torch may round a vector's lanes and its tail differently.
        products.mirror(X)
        shift = X.diagonal().double().mean().to(X.dtype).item()
        X.diagonal().sub_(shift)
        combining = gamma(6, unit) * (abs(linear) * result.norm + square)
        error = scale * (self.error + combining + gamma(4) * (centre * result.norm + abs(constant) * math.sqrt(n)))
        return X, scale * constant + shift, scale, (error + gamma(2, unit) * abs(shift) * math.sqrt(n)) * (1 + 1e-9)

    def narrow_to(self, precision: str) -> float:
        """Stores X in the dtype that the precision needs, and returns what that changed."""
        if self.X.dtype == result_dtype(precision) or precision == "float64":
            return 0.0
        self.X = self.X.float()
        error = unit_roundoff(torch.float32) * self.size + self.n * 1e-37
        self.floor = self.floor - error
        self.ceiling = self.ceiling + error
        return error

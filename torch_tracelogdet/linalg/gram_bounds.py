"""What rounding does to a Gram matrix S = F F^T + noise I of size m, and to what is computed from it.

Each entry of the product is off by a share of the same entry of |F| |F|^T, whose Frobenius norm is at most the
product's trace. Call the bound on the error's norm e. If the computed S has no eigenvalue under a, and b = e / a < 1,
the true S lies between 1 - b and 1 + b times it, and its log det is within sqrt(m) b / (1 - b).
"""

import math

import torch
from torch import Tensor

from ..ops.arguments import PerItem
from ..ops.factorisation import FactorDiagnostics, Stage, factor
from ..ops.margins import ROUND_UP
from ..ops.rounding import F64, cholesky_error, gamma, unit_roundoff

MOST_ROWS = 1024  # for `inverse_shows_as_much`


def error_norm(trace: PerItem, noise: PerItem, m: int, share: float) -> PerItem:
    """Returns e, from the trace of the computed S. It takes tensors or arrays, as `logdet_error` does."""
    product = abs(trace * (1 + share + gamma(m + 2)) - m * noise)
    return ROUND_UP * share / (1 - share) * (product + math.sqrt(m) * noise) + 1e-300


def distortion_by_noise(error: Tensor, noise: Tensor) -> Tensor:
    """Returns b, or inf. The true S has no eigenvalue under the noise."""
    return torch.where(noise > 2 * error, error / (noise - error), math.inf)


def _shift(S: Tensor, trace: PerItem, error: PerItem, distortion: float) -> PerItem:
    """Returns the a that gives this b, with room for the rounding of a Cholesky factor of S - aI."""
    share = cholesky_error(S.shape[-1], S.device) + unit_roundoff(S.dtype)
    return ROUND_UP * (error / distortion + 2 * share * trace)


def is_distorted_under(S: Tensor, trace: PerItem, error: PerItem, distortion: float) -> Tensor:
    """Says whether b is no more than this, as shown by a Cholesky factor of S less a multiple of I."""
    shifted = S.clone()
    shift = _shift(S, trace, error, distortion)
    shifted.diagonal(0, -2, -1).sub_(torch.as_tensor(shift, dtype=S.dtype, device=S.device)[..., None])
    failed = factor(shifted, Stage.FACTOR).numbers[..., FactorDiagnostics._fields.index("failed_at")]
    return failed == 0


def inverse_shows_as_much(S: Tensor, inverse: Tensor, trace: PerItem, error: PerItem, distortion: float) -> bool:
    """Says whether `is_distorted_under` would hold throughout. No eigenvalue is under 1 / |S^-1|.

    It is for a float32 S of at most `MOST_ROWS`, inverted in float64. An inverse that passes is then good to 1%.
    """
    size = torch.linalg.matrix_norm(inverse, dtype=F64).cpu().numpy()
    return bool((1.1 * size * _shift(S, trace, error, distortion) <= 1).all())


def logdet_error(distortion: PerItem, m: int) -> PerItem:
    return ROUND_UP * math.sqrt(m) * distortion / (1 - distortion)


def allowed_distortion(nats: float, m: int) -> float:
    """Returns the b at which that error is so many nats."""
    return nats / (nats + ROUND_UP * math.sqrt(m))


def gradient_condition(S: Tensor, inverse: Tensor, noise: Tensor) -> Tensor:
    """Returns |S^-1| |F| / |S^-1 F| in Frobenius norms, or inf.

    Rounding's share of that product grows by this factor.
    """
    size = torch.linalg.matrix_norm(inverse).square()
    of_F = S.diagonal(0, -2, -1).sum(-1) - S.shape[-1] * noise
    of_both = inverse.diagonal(0, -2, -1).sum(-1) - ROUND_UP * noise * size
    return torch.where((of_both > 0) & (of_F > 0), (size * of_F / of_both).sqrt(), math.inf)


def regression_errors(Z: Tensor, noise: Tensor, y: Tensor, w: Tensor, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Bounds each column's errors, for any weights w and the computed residual r = y - Z w. Here A = Z Z^T + noise I.

    Each has one for a column.

    y^T A^-1 y is the least value of f(w) = |y - Z w|^2 / noise + |w|^2. With g = Z^T r - noise w, f(w) exceeds it by at
    most |g|^2 / noise^2, and r / noise is within |g| / 2 noise^1.5 of A^-1 y.

    Returns:
        The rounding of f(w), its excess, and the error of that solution.
    """
    n, k = Z.shape[-2:]
    s = noise[..., None]
    size = ROUND_UP * torch.linalg.matrix_norm(Z)[..., None]
    of_y, of_w, of_r, of_g = (
        ROUND_UP * torch.linalg.vector_norm(x, dim=-2) for x in (y, w, r, Z.mT @ r - s[..., None] * w)
    )
    slip = gamma(k + 2) * (of_y + size * of_w)
    of_g = of_g + size * (slip + gamma(n + 2) * of_r) + gamma(2) * s * of_w
    rounding = slip * (2 * of_r + slip) / s + gamma(n + k + 4) * (of_r.square() / s + of_w.square())
    return rounding, (of_g / s).square(), (slip + gamma(2) * of_r + of_g / s.sqrt() / 2) / s

"""How much too large a variance may be."""

import math
from dataclasses import dataclass
from numbers import Integral

import torch
from torch import Tensor

from ..common import tuning
from ..errors import ApproximationWarning, warn

# Tuned against prediction's time on the GP cases (see common/tuning.py), and its errors in the stress search.
# A point under this takes half its share of the KL divergence. 0.35 was slower on `satellite`.
_SLIGHT_ERROR_RATIO = 0.5

ACCURACIES = ("latent", "noisy")
# The share of `tol` that the variances may take from the mean KL divergence. The means have the rest.
_KL_SHARE = 0.5


@dataclass(frozen=True)
class Accuracy:
    """What a prediction promises.

    `of` is "latent" to hold each latent variance to a share, or "noisy" to hold only the mean KL, noise included.

    Under method="vecchia" nothing is held, and `neighbours` alone decides.
    """

    of: str
    tol: float
    neighbours: int = tuning.NEAREST_ROWS

    def __post_init__(self) -> None:
        if self.of not in ACCURACIES:
            raise ValueError(f"accuracy is {self.of!r}. Pass one of {ACCURACIES}.")
        if not (isinstance(self.neighbours, Integral) and self.neighbours >= 1):
            raise ValueError(f"neighbours is {self.neighbours}. Pass a whole number, 1 or more.")

    @property
    def share(self) -> float:
        """The share s by which a variance may be too large. That gives a KL divergence of about s^2 / 4."""
        of_divergence = 2 * math.sqrt(_KL_SHARE * self.tol)
        return min(5 * self.tol, of_divergence, 0.5) if self.of == "latent" else min(of_divergence, 0.5)

    @property
    def solve_error(self) -> float:
        """The energy e that the error of the mean's solve may have.

        Where a variance is too large by the share s, the mean adds at most e s / 2 to the KL divergence. Under "noisy",
        the mean of s is under sqrt(tol).
        """
        return max(2 * (1 - _KL_SHARE) * math.sqrt(self.tol), self.tol) if self.of == "noisy" else self.tol

    def error_ratio(self, variance: Tensor, excess: Tensor, noise: float, rounding: Tensor) -> Tensor:
        """Returns how many times too large each excess is. `variance` includes it, and is known only to `rounding`."""
        whole = variance.clamp_min(0) + (noise if self.of == "noisy" else 0.0)
        return excess / torch.maximum(whole * (self.share / (1 + self.share)), rounding).clamp_min(1e-300)

    def failing(self, error_ratio: Tensor) -> Tensor:
        """Says which points need more work.

        For a mean, the best are kept while the mean of their squares is under 1.
        """
        if self.of == "latent":
            return ~(error_ratio <= 1)
        # Beyond this the KL divergence grows faster than the square.
        squares, order = torch.where(error_ratio * self.share < 0.5, error_ratio.square(), math.inf).sort(stable=True)
        is_over = torch.empty_like(order, dtype=torch.bool).scatter_(0, order, squares.cumsum(0) > len(order) / 2)
        return is_over & ~(error_ratio <= 0.7)

    def worth_improving(self, error_ratio: Tensor) -> Tensor:
        """Says which points fail.

        For a mean, if any does, it adds those that take more than a little of what is allowed.
        """
        failing = self.failing(error_ratio)
        return failing if self.of == "latent" else failing.any() & ~(error_ratio <= _SLIGHT_ERROR_RATIO)


def warn_if_unheld(method: str) -> None:
    if method == "vecchia":
        warn(
            'method="vecchia" conditions each point on its nearest rows alone, so its KL divergence from the exact '
            "prediction is not held to tol. To measure it, call kl_divergence on some new points.",
            ApproximationWarning,
        )


def divergence(exact: tuple[Tensor, Tensor], found: tuple[Tensor, Tensor]) -> Tensor:
    """Returns KL(exact || found) between normals, each given by its mean and its variance."""
    (mean, variance), (other_mean, other_variance) = ((x.double() for x in pair) for pair in (exact, found))
    ratio = variance / other_variance
    return (ratio - 1 - ratio.log() + (mean - other_mean).square() / other_variance) / 2

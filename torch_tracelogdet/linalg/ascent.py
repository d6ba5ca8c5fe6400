"""Maximises a function of a few parameters whose gradients are dear, from a cheap model of its curvature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

# A function's value and gradient. The value is -inf where it cannot be had.
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
# For differences of gradients: far above float32's rounding of a parameter, and far under the scale of the curvature.
_DIFFERENCE = 0.01


def curvature(function: Function, point: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Minus the Hessian, made definite: the magnitudes of its eigenvalues, plus `least` on the diagonal."""
    gradient, columns = function(point)[1], []
    for step in np.diag(_DIFFERENCE / np.sqrt(least)):
        value, moved = function(point + step)
        columns.append((gradient - moved) / step.sum() if np.isfinite(value) else 0 * step)
    hessian = np.array(columns).reshape(len(point), len(point)) / np.sqrt(np.outer(least, least))
    values, vectors = np.linalg.eigh(hessian + hessian.T)
    return (vectors * (abs(values) / 2 + 1) @ vectors.T) * np.sqrt(np.outer(least, least))


def damped_update(H: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """BFGS with Powell's damping, which keeps H definite. `fall` is the old gradient less the new."""
    image = H @ step
    expected, found = step @ image, step @ fall
    if not expected > 0:
        return H
    share = 1.0 if found >= 0.2 * expected else 0.8 * expected / (expected - found)
    fall = share * fall + (1 - share) * image
    return H - np.outer(image, image) / expected + np.outer(fall, fall) / (step @ fall)


def step_within(H: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The best step of the quadratic model in a box, so that one flat direction does not hold all the others back."""
    if not len(gradient):
        return gradient
    values, vectors = np.linalg.eigh(H)
    roots = np.sqrt(values.clip(1e-14 * values[-1]))
    return scipy.optimize.lsq_linear(roots[:, None] * vectors.T, gradient @ vectors / roots, (low, high), "bvls").x


class Climber(NamedTuple):
    """A point, with the gradient there and a model H of minus the Hessian.

    Attributes:
        reach: No coordinate's magnitude may exceed its entry here.
        units: A step is at most `cap` times these.
    """

    point: np.ndarray
    gradient: np.ndarray
    H: np.ndarray
    reach: np.ndarray
    units: np.ndarray
    cap: float = 1.0

    def _step(self, cap: float) -> np.ndarray:
        low, high = (
            np.maximum(-cap * self.units, -self.reach - self.point),
            np.minimum(cap * self.units, self.reach - self.point),
        )
        return step_within(self.H, self.gradient, low, high)

    def proposal(self) -> np.ndarray:
        return self.point + self._step(self.cap)

    def still_to_gain(self) -> float:
        """By the model: g^T H^-1 g / 2, unless a coordinate is at its limit."""
        step = self._step(1e6)
        return max(float(step @ (self.gradient - self.H @ step / 2)), 0.0)

    def after(self, point: np.ndarray, gradient: np.ndarray | None, is_better: bool) -> "Climber":
        """Learns from a proposal, and moves there or shortens its steps. There is no gradient where it failed."""
        step = point - self.point
        H = self.H if gradient is None else damped_update(self.H, step, self.gradient - gradient)
        if is_better and gradient is not None:
            return self._replace(point=point, gradient=gradient, H=H, cap=min(2 * self.cap, 1.0))
        return self._replace(H=H, cap=float(abs(step / self.units).max()) / 2)


def climb(function: Function, climber: Climber, enough: float, most: int) -> Climber:
    """For a function with exact values: until the model has `enough` or less to gain, or for `most` steps."""
    value, gradient = function(climber.point)
    climber = climber._replace(gradient=gradient, cap=1.0)
    for _ in range(most):
        if climber.still_to_gain() <= enough or climber.cap < 1e-6:
            break
        new, gradient = function(point := climber.proposal())
        climber, value = climber.after(point, gradient if np.isfinite(new) else None, new > value), max(new, value)
    return climber

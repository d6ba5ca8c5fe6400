"""Maximises a function of a few parameters whose gradients are dear, from a cheap model of its curvature.

The coordinates must be such that a step of 1 in any of them is moderate, as it is in the log of a scale.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

# A function's value and gradient. The value is -inf where it cannot be had.
Function = Callable[[np.ndarray], tuple[float, np.ndarray]]
# For differences of gradients: far above float32's rounding of a parameter, and far under the scale of the curvature.
_DIFFERENCE = 0.01


def curvature(function: Function, point: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns minus the Hessian, made definite: the magnitudes of its eigenvalues, plus 1. No step goes past `high`."""
    gradient = function(point)[1]
    columns = []
    for step in np.diag(np.where(point + _DIFFERENCE <= high, _DIFFERENCE, -_DIFFERENCE)):
        value, moved = function(point + step)
        columns.append((gradient - moved) / step.sum() if np.isfinite(value) else 0 * step)
    hessian = np.array(columns).reshape(len(point), len(point))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return vectors * (abs(values) + 1) @ vectors.T


def damped_update(H: np.ndarray, step: np.ndarray, fall: np.ndarray) -> np.ndarray:
    """Updates H by BFGS with Powell's (1978) damping, which keeps it definite.

    `fall` is the old gradient less the new.
    """
    image = H @ step
    expected = step @ image
    found = step @ fall
    if not expected > 0:
        return H
    share = 1.0 if found >= 0.2 * expected else 0.8 * expected / (expected - found)
    fall = share * fall + (1 - share) * image
    return H - np.outer(image, image) / expected + np.outer(fall, fall) / (step @ fall)


def step_within(H: np.ndarray, gradient: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Returns the best step of the quadratic model in a box.

    One flat direction then does not hold all the others back.
    """
    if not len(gradient):
        return gradient
    values, vectors = np.linalg.eigh(H)
    roots = np.sqrt(values.clip(1e-14 * values[-1]))
    return scipy.optimize.lsq_linear(roots[:, None] * vectors.T, gradient @ vectors / roots, (low, high), "bvls").x


class Iterate(NamedTuple):
    """A point, with the gradient there and a model H of minus the Hessian.

    Attributes:
        low, high: The coordinates' limits.
        cap: The most that a step may move any of them.
    """

    point: np.ndarray
    gradient: np.ndarray
    H: np.ndarray
    low: np.ndarray
    high: np.ndarray
    cap: float = 1.0

    @classmethod
    def at(cls, function: Function, point: np.ndarray, low: np.ndarray, high: np.ndarray) -> "Iterate":
        """Starts at a point, with the curvature there. `ascend` finds the gradient."""
        return cls(point, 0 * point, curvature(function, point, high), low, high)

    def _step(self, cap: float) -> np.ndarray:
        least = np.maximum(-cap, self.low - self.point)
        return step_within(self.H, self.gradient, least, np.clip(self.high - self.point, least + 1e-12, cap))

    def proposal(self) -> np.ndarray:
        return (self.point + self._step(self.cap)).clip(self.low, self.high)

    def still_to_gain(self) -> float:
        """Returns what the quadratic model has left to gain: g^T H^-1 g / 2, unless a coordinate is at its limit."""
        step = self._step(1e6)
        return max(float(step @ (self.gradient - self.H @ step / 2)), 0.0)

    def after(self, point: np.ndarray, gradient: np.ndarray | None, is_better: bool) -> "Iterate":
        """Learns from a proposal, and moves there or shortens its steps. There is no gradient where it failed."""
        step = point - self.point
        H = self.H if gradient is None else damped_update(self.H, step, self.gradient - gradient)
        if is_better and gradient is not None:
            return self._replace(point=point, gradient=gradient, H=H, cap=min(2 * self.cap, 1.0))
        return self._replace(H=H, cap=float(abs(step).max()) / 2)


def ascend(function: Function, iterate: Iterate, enough: float, most: int) -> tuple[Iterate, float]:
    """Maximises a function with exact values, until the model has `enough` or less to gain, or for `most` steps.

    Returns where it stopped, and the value there.
    """
    value, gradient = function(iterate.point)
    iterate = iterate._replace(gradient=gradient, cap=1.0)
    for _ in range(most):
        if iterate.still_to_gain() <= enough or iterate.cap < 1e-6:
            break
        point = iterate.proposal()
        new, gradient = function(point)
        iterate = iterate.after(point, gradient if np.isfinite(new) else None, new > value)
        value = max(new, value)
    return iterate, value

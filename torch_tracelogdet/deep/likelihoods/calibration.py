"""What the two calibrations share: the features that say how hard a point is, and the fit of a few numbers."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from ..process import Moments
from ..rows import Noise

# Where most targets are equal, the nearest may agree exactly, and the scale would run away.
_RESIDUAL_RANGE = (0.01, 100.0)
_MOST_LOG_CHANGE = 5.0
# In deviations of the targets. A parabola must not be followed far past the data.
_FARTHEST_LEVEL = 4.0
FEATURES = 7
# The prior's deviation for each number, about 0. It matters only with a few dozen rows.
_PRIOR_DEVIATION = 0.4


class Sample(NamedTuple):
    """Rows to calibrate on, each predicted from the other groups. The first `judges` fit the numbers.

    Attributes:
        targets, group_means: Each row's own encoded targets, and its group's.
        is_trained: Whether the hidden layers have seen the row.
    """

    moments: Moments
    targets: Tensor
    group_means: Tensor
    is_trained: Tensor
    judges: int


class Situation(NamedTuple):
    """What a prediction knows of its points besides their moments.

    Attributes:
        remoteness: From 0 within the rows' range, to 1 far outside it.
        counts, group_means: Of the group that has a point's very inputs. The count is 0 where there is none.
        scatter, repeats: As in `Groups`.
    """

    noise: Noise
    remoteness: Tensor
    counts: Tensor
    group_means: Tensor
    scatter: Tensor
    repeats: Tensor


def features_of(log_variance: Tensor, residuals: Tensor, level: Tensor) -> Tensor:
    """Returns a constant, the log variance, the logs of the near rows' residuals, and the mean and its square."""
    level = _FARTHEST_LEVEL * torch.tanh(level / _FARTHEST_LEVEL)
    single = torch.stack([torch.ones_like(level), log_variance, level / 2, level * level / 2], 1)
    return torch.cat([single, residuals.clamp(*_RESIDUAL_RANGE).log()], 1)


def log_change(features: Tensor, weights: Tensor) -> Tensor:
    return _MOST_LOG_CHANGE * torch.tanh(features @ weights / _MOST_LOG_CHANGE)


@torch.enable_grad()
def most_probable(log_likelihoods: Callable[..., Tensor], shapes: list[tuple[int, ...]], like: Tensor) -> list[Tensor]:
    """Fits tensors of these shapes, under a normal prior, by L-BFGS. `log_likelihoods` gives each row's from them."""
    sizes = [math.prod(shape) for shape in shapes]

    def parts(vector: Tensor) -> list[Tensor]:
        return [part.view(shape) for part, shape in zip(vector.split(sizes), shapes, strict=True)]

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        leaf = like.new_tensor(point).requires_grad_()
        each = log_likelihoods(*parts(leaf))
        value = (leaf.square().sum() / (2 * _PRIOR_DEVIATION**2) - each.sum()) / math.sqrt(len(each))
        return value.item(), torch.autograd.grad(value, leaf)[0].cpu().numpy()

    bounds = [(-8, 8)] * sum(sizes)
    limits = {"maxiter": 40, "ftol": 1e-5}
    found = scipy.optimize.minimize(
        loss, np.zeros(sum(sizes)), jac=True, method="L-BFGS-B", bounds=bounds, options=limits
    )
    return [part.clone() for part in parts(like.new_tensor(found.x))]

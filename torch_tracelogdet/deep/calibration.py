"""Turns a process's moments into a calibrated prediction, by a few numbers that are fitted on held-out rows.

For a regression, the prediction is Student's t about the process's mean. The log of its squared scale is linear in the
process's log variance, and in the logs of how surprising the nearest rows are. For classes, the logits are the
process's means, with a sharpness that is linear in those same logs, and with a bias for each class.
"""

import math
from collections.abc import Callable

import scipy.optimize
import torch
from torch import Tensor

from .regression import Moments

# Where most rows repeat, the nearest may agree exactly, and the scale would run away.
_SURPRISE_RANGE = (0.01, 100.0)
_MOST_LOG_CHANGE = 5.0
# With fewer degrees of freedom there is no variance.
_LEAST_FREEDOM = 2.2
_FIRST_FREEDOM = 12.0
# The prior's deviation for each number, about its start. It matters only with a few dozen rows.
_PRIOR_DEVIATION = 0.4
_SIZE = 6


def _signs(moments: Moments, typical_log_variance: Tensor) -> Tensor:
    """Of shape (points, 5): a constant, and what says that a point is harder than most."""
    relative = moments.variance.log() - typical_log_variance
    logs = moments.surprise.clamp(*_SURPRISE_RANGE).log()
    return torch.cat([torch.ones_like(relative)[:, None], relative[:, None], logs], 1)


def student_parameters(moments: Moments, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """The degrees of freedom, and each point's scale. `numbers` holds the typical log variance, and then six others."""
    change = _signs(moments, numbers[0]) @ numbers[1:-1]
    bounded = _MOST_LOG_CHANGE * torch.tanh(change / _MOST_LOG_CHANGE)
    return _LEAST_FREEDOM + (_FIRST_FREEDOM - _LEAST_FREEDOM) * numbers[-1].exp(), (
        moments.variance * bounded.exp()
    ).sqrt()


def logits(moments: Moments, numbers: Tensor) -> Tensor:
    """`numbers` holds the typical log variance, then six others, and then a bias for each class."""
    classes = moments.mean.shape[1]
    sharpness = (_signs(moments, numbers[0]) @ numbers[1:_SIZE]).clamp(-_MOST_LOG_CHANGE, _MOST_LOG_CHANGE).exp()
    # A mean is about its class's chance, less the average. Its log tells the small chances apart.
    log_chances = torch.nn.functional.softplus(moments.mean + 1 / classes, beta=20.0).log()
    return sharpness[:, None] * (moments.mean * 4 + log_chances * numbers[_SIZE]) + numbers[_SIZE + 1 :]


def first_numbers(classes: int | None, like: Tensor) -> Tensor:
    """Those for no held-out rows at all."""
    return like.new_zeros(1 + _SIZE + (classes or 0), dtype=torch.float64)


def _log_likelihoods(moments: Moments, targets: Tensor, numbers: Tensor, has_classes: bool) -> Tensor:
    if has_classes:
        return logits(moments, numbers).log_softmax(1)[targets > 0]
    freedom, scale = student_parameters(moments, numbers)
    return torch.distributions.StudentT(freedom, moments.mean[:, 0], scale, validate_args=False).log_prob(targets[:, 0])


@torch.enable_grad()
def _maximum(function: Callable[[Tensor], Tensor], size: int) -> Tensor:
    def loss(point: object) -> tuple[float, object]:
        leaf = torch.tensor(point, dtype=torch.float64, device="cpu", requires_grad=True)
        value = -function(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    found = scipy.optimize.minimize(loss, [0.0] * size, jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * size, tol=1e-6)
    return torch.from_numpy(found.x)


def calibrate(moments: Moments, targets: Tensor, classes: int | None) -> tuple[Tensor, Tensor]:
    """The numbers for these held-out rows, and each row's log likelihood under them."""
    device = targets.device
    moments, targets = Moments(*(x.detach().cpu() for x in moments)), targets.cpu()
    typical = moments.variance.log().mean()[None]

    def log_posterior(free: Tensor) -> Tensor:
        likelihood = _log_likelihoods(moments, targets, torch.cat([typical, free]), bool(classes)).sum()
        return (likelihood - free.square().sum() / (2 * _PRIOR_DEVIATION**2)) / math.sqrt(len(targets))

    numbers = torch.cat([typical, _maximum(log_posterior, _SIZE + (classes or 0))])
    return numbers.to(device), _log_likelihoods(moments, targets, numbers, bool(classes))

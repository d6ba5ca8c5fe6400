"""Turns a process's moments into a calibrated prediction, by a few numbers that are fitted on held-out rows.

The *signs* say how hard a point is: the process's log variance, the logs of how surprising the nearest rows are, and
the mean and its square. For a regression, the log of the prediction's variance is linear in them. With enough rows, a
network that trains on the others' errors gives its shape, and the held-out rows decide how far to trust that. For
classes, the logits are the process's means, with a log sharpness that is linear in the signs, and a bias for each
class.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.optimize
import torch
from torch import Tensor

from . import error_shape
from .predictive import log_density
from .regression import Moments

# Where most rows repeat, the nearest may agree exactly, and the scale would run away.
_SURPRISE_RANGE = (0.01, 100.0)
_MOST_LOG_CHANGE = 5.0
# In deviations of the targets. A parabola must not be followed far past the data.
_FARTHEST_LEVEL = 4.0
_SIGNS = 7
# The prior's deviation for each number, about 0. It matters only with a few dozen rows.
_PRIOR_DEVIATION = 0.4
_FIRST_TAIL_LOGIT = -1.5


class Components(NamedTuple):
    """The components of a `Mixture`, in the units of the scaled targets."""

    log_weights: Tensor
    locations: Tensor
    scales: Tensor


class Numbers(NamedTuple):
    """The parts of the one vector that a process keeps.

    Attributes:
        typical: The mean log variance.
        of_signs: A weight for each.
        others: For a regression: the tail's logit and log scale, and the trust in the network. For classes: a weight
            for the logs of the means, and each class's bias.
        network: Its weights, which are 0 if it was not trained. Classes have none.
    """

    typical: Tensor
    of_signs: Tensor
    others: Tensor
    network: Tensor

    @classmethod
    def of(cls, vector: Tensor, classes: int | None) -> "Numbers":
        return cls(*vector.tensor_split([1, 1 + _SIGNS, 1 + _free_count(classes)]))


def _free_count(classes: int | None) -> int:
    return _SIGNS + (1 + classes if classes else 3)


def _signs(moments: Moments, typical: Tensor) -> Tensor:
    """Returns the signs, of shape (points, _SIGNS). The first is a constant."""
    relative = (moments.variance.log() - typical)[:, None]
    logs = moments.surprise.clamp(*_SURPRISE_RANGE).log()
    level = _FARTHEST_LEVEL * torch.tanh(moments.mean.amax(1, keepdim=True) / _FARTHEST_LEVEL)
    return torch.cat([torch.ones_like(relative), relative, logs, level / 2, level * level / 2], 1)


def _log_change(moments: Moments, numbers: Numbers) -> Tensor:
    change = _signs(moments, numbers.typical) @ numbers.of_signs
    return _MOST_LOG_CHANGE * torch.tanh(change / _MOST_LOG_CHANGE)[:, None]


def _network_inputs(moments: Moments, context: Tensor) -> Tensor:
    return torch.cat([_signs(moments, context.new_zeros(1))[:, 1:], context], 1)


def train_network(moments: Moments, context: Tensor, targets: Tensor) -> Tensor:
    """Trains the network on rows that were each predicted from the others.

    The context is what else the network sees of a point.
    """
    errors = (targets - moments.mean)[:, 0] / moments.variance.sqrt()
    return error_shape.trained(_network_inputs(moments, context).cpu(), errors.cpu()).to(targets.device)


def untrained_network(context: Tensor, classes: int | None) -> Tensor:
    return context.new_zeros(0 if classes else error_shape.size_for(_SIGNS - 1 + context.shape[1]))


def _components(moments: Moments, shape: Tensor, numbers: Numbers) -> Components:
    tail_logit, tail_log_scale, trust = numbers.others
    logits, shifts, log_scales = (shape * torch.tanh(3 * trust).clamp_min(-0.1)).unbind(1)
    log_weights = logits.log_softmax(1)
    # The tail lies about the others, and widens with them.
    tail_shift, tail_scale = ((log_weights.exp() * x).sum(1, keepdim=True) for x in (shifts, log_scales.exp()))
    tail_odds = (_FIRST_TAIL_LOGIT + 4 * tail_logit).expand(len(shape), 1)
    log_weights = torch.cat([log_weights, tail_odds], 1).log_softmax(1)
    deviation = moments.variance.sqrt()[:, None]
    locations = moments.mean + deviation * torch.cat([shifts, tail_shift], 1)
    scales = torch.cat([log_scales.exp(), tail_scale * tail_log_scale.exp()], 1)
    return Components(log_weights, locations, scales * deviation * (_log_change(moments, numbers) / 2).exp())


def components(moments: Moments, context: Tensor, vector: Tensor) -> Components:
    numbers = Numbers.of(vector, None)
    return _components(moments, error_shape.components(numbers.network, _network_inputs(moments, context)), numbers)


def logits(moments: Moments, vector: Tensor) -> Tensor:
    classes = moments.mean.shape[1]
    numbers = Numbers.of(vector, classes)
    # A mean is about its class's chance, less the average. Its log tells the small chances apart.
    log_chances = torch.nn.functional.softplus(moments.mean + 1 / classes, beta=20.0).log()
    unsharp = 4 * moments.mean + numbers.others[0] * log_chances
    return _log_change(moments, numbers).exp() * unsharp + numbers.others[1:]


def uncalibrated(network: Tensor, classes: int | None) -> Tensor:
    return torch.cat([network.new_zeros(1 + _free_count(classes)), network])


@torch.enable_grad()
def _maximum(function: Callable[[Tensor], Tensor], size: int) -> Tensor:
    def loss(point: object) -> tuple[float, object]:
        leaf = torch.tensor(point, dtype=torch.float64, device="cpu", requires_grad=True)
        value = -function(leaf)
        return value.item(), torch.autograd.grad(value, leaf)[0].numpy()

    found = scipy.optimize.minimize(loss, [0.0] * size, jac=True, method="L-BFGS-B", bounds=[(-8, 8)] * size, tol=1e-6)
    return torch.from_numpy(found.x)


def calibrate(
    moments: Moments, context: Tensor, targets: Tensor, network: Tensor, classes: int | None
) -> tuple[Tensor, Tensor]:
    """Returns the vector for these held-out rows, and each row's log likelihood under it."""
    shape = None if classes else error_shape.components(network, _network_inputs(moments, context)).cpu()
    moments = Moments(*(x.detach().cpu() for x in moments))
    targets = targets.cpu()
    typical = moments.variance.log().mean()[None]

    def log_likelihoods(free: Tensor) -> Tensor:
        vector = torch.cat([typical, free])
        if shape is None:
            return logits(moments, vector).log_softmax(1)[targets > 0]
        return log_density(*_components(moments, shape, Numbers.of(vector, None)), targets[:, 0])

    def log_posterior(free: Tensor) -> Tensor:
        log_prior = -free.square().sum() / (2 * _PRIOR_DEVIATION**2)
        return (log_likelihoods(free).sum() + log_prior) / math.sqrt(len(targets))

    free = _maximum(log_posterior, _free_count(classes))
    return torch.cat([torch.cat([typical, free]).to(network.device), network]), log_likelihoods(free)

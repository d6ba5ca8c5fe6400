"""A small network that gives the shape of a process's errors, as a mixture of normals (Bishop, 1994).

Its weights are one flat vector, which is kept with the calibration's other numbers.
"""

import math

import torch
from torch import Tensor

from ..common.randomness import private_stream
from ..neighbours.coordinates import centre_and_spread

COMPONENTS = 3
_WIDTH = 48
_STEPS = 500
_BATCH = 256
_RATE = 0.01
_DECAY = 0.1
# In deviations of the process. They keep a component from collapsing onto a value that many targets share.
_MOST_SHIFT = 2.5
_MOST_LOG_SCALE = 2.5
# The components start apart, as narrow, middling and wide.
_FIRST_LOG_SCALES = (-0.7, -0.2, 0.4)


def _parts(weights: Tensor, inputs: int) -> list[Tensor]:
    """Returns the inputs' centre and inverse spread, and then a matrix and a bias for each layer."""
    shapes = [(inputs,), (inputs,), (_WIDTH, inputs), (_WIDTH,), (_WIDTH, _WIDTH), (_WIDTH,)]
    shapes += [(3 * COMPONENTS, _WIDTH), (3 * COMPONENTS,)]
    parts = weights.split([math.prod(shape) for shape in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def size_for(inputs: int) -> int:
    return 2 * inputs + (inputs + 1) * _WIDTH + (_WIDTH + 1) * (_WIDTH + 3 * COMPONENTS)


def components(weights: Tensor, inputs: Tensor) -> Tensor:
    """Returns the logits, the shifts and the log scales, of shape (points, 3, COMPONENTS). Weights of 0 give 0."""
    linear = torch.nn.functional.linear
    silu = torch.nn.functional.silu
    centre, rate, *layers = _parts(weights, inputs.shape[1])
    hidden = 4 * torch.tanh((inputs - centre.detach()) * rate.detach() / 4)
    hidden = silu(linear(hidden, *layers[:2]))
    hidden = silu(linear(hidden, *layers[2:4]))
    logits, shifts, log_scales = linear(hidden, *layers[4:]).split(COMPONENTS, 1)
    shifts = _MOST_SHIFT * torch.tanh(shifts / (2 * _MOST_SHIFT))
    log_scales = _MOST_LOG_SCALE * torch.tanh(log_scales / _MOST_LOG_SCALE)
    return torch.stack([logits, shifts, log_scales], 1)


@torch.enable_grad()
def trained(inputs: Tensor, errors: Tensor) -> Tensor:
    """Returns the weights, for errors in deviations of the process. It runs on the CPU, and is repeatable."""
    random = private_stream("the shape of the errors", 0)
    weights = torch.from_numpy(random.uniform(-1, 1, size_for(inputs.shape[1]))).float() / math.sqrt(_WIDTH)
    centre, rate, *_, last, bias = _parts(weights, inputs.shape[1])
    last /= 10
    bias.copy_(bias.new_tensor([0.0] * 2 * COMPONENTS + [*_FIRST_LOG_SCALES]))
    # The inputs are scaled once, in float64. Their own scales join the weights at the end.
    own_centre, spread = (x[0] for x in centre_and_spread(inputs))
    own_rate = spread.where(spread > 0, math.inf).reciprocal()
    inputs = ((inputs - own_centre) * own_rate).float()
    errors = errors.clamp(-10, 10).float()
    optimiser = torch.optim.AdamW([weights.requires_grad_()], weight_decay=_DECAY, fused=True)
    for step, rows in enumerate(torch.from_numpy(random.integers(len(errors), size=(_STEPS, _BATCH)))):
        centre.data.fill_(0)
        rate.data.fill_(1)
        logits, shifts, log_scales = components(weights, inputs[rows]).unbind(1)
        whitened = (errors[rows, None] - shifts) / log_scales.exp()
        loss = -(logits.log_softmax(1) - log_scales - whitened.square() / 2).logsumexp(1).mean()
        (weights.grad,) = torch.autograd.grad(loss, weights)
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / _STEPS)
        optimiser.step()
    return torch.cat([own_centre, own_rate, weights.detach()[2 * inputs.shape[1] :].double()])

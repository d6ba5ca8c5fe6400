"""A small network that gives the shape of a process's errors, as a mixture of normals (Bishop, 1994)."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...common.randomness import private_stream
from ...neighbours.coordinates import centre_and_spread
from ..adam import Adam, Group
from ..solvers.base import Deadline

COMPONENTS = 3
_WIDTH = 48
_MOST_STEPS = 600
_ROWS_FOR_A_STEP = 8
_BATCH = 256
_RATE = 0.01
_DECAY = 0.1
# In deviations of the process. They keep a component from collapsing onto a value that many targets share.
_MOST_SHIFT = 2.5
_MOST_LOG_SCALE = 2.5
# The components start apart, as narrow, middling and wide.
_FIRST_LOG_SCALES = (-0.7, -0.2, 0.4)


class Shape(NamedTuple):
    """The components of the standardised errors, each of shape (points, COMPONENTS). Zeros are a standard normal."""

    logits: Tensor
    shifts: Tensor
    log_scales: Tensor


class ShapeNetwork(NamedTuple):
    """The inputs' centre and inverse spread, and a matrix and a bias for each layer."""

    centre: Tensor
    rate: Tensor
    matrices: list[Tensor]
    biases: list[Tensor]

    def _scaled(self, inputs: Tensor) -> Tensor:
        return 4 * torch.tanh((inputs - self.centre) * self.rate / 4)

    def _of_scaled(self, hidden: Tensor) -> Shape:
        for number, (matrix, bias) in enumerate(zip(self.matrices, self.biases, strict=True)):
            hidden = torch.addmm(bias, torch.nn.functional.silu(hidden) if number else hidden, matrix)
        logits, shifts, log_scales = hidden.split(COMPONENTS, 1)
        shifts = _MOST_SHIFT * torch.tanh(shifts / (2 * _MOST_SHIFT))
        return Shape(logits, shifts, _MOST_LOG_SCALE * torch.tanh(log_scales / _MOST_LOG_SCALE))

    def __call__(self, inputs: Tensor) -> Shape:
        return self._of_scaled(self._scaled(inputs))


def centred(log_weights: Tensor, shifts: Tensor) -> Tensor:
    """Moves a mixture's components together, so that its mean is 0."""
    return shifts - (log_weights.exp() * shifts).sum(1, keepdim=True)


@torch.enable_grad()
def trained(inputs: Tensor, errors: Tensor, deadline: Deadline) -> ShapeNetwork | None:
    """Trains on errors in deviations of the process, if there are any to speak of. It is repeatable."""
    steps = min(_MOST_STEPS, len(errors) // _ROWS_FOR_A_STEP)
    if not steps:
        return None
    random = private_stream("the shape of the errors")
    widths = [inputs.shape[1], _WIDTH, _WIDTH, 3 * COMPONENTS]
    draws = (random.uniform(-1, 1, shape) / math.sqrt(_WIDTH) for shape in itertools.pairwise(widths))
    matrices = [torch.from_numpy(draw).float().to(inputs.device) for draw in draws]
    biases = [matrix.new_zeros(matrix.shape[1]) for matrix in matrices]
    matrices[-1] /= 10
    biases[-1][-COMPONENTS:] = biases[-1].new_tensor(_FIRST_LOG_SCALES)
    centre, spread = (x[0] for x in centre_and_spread(inputs))
    network = ShapeNetwork(centre, spread.where(spread > 1e-9, math.inf).reciprocal(), matrices, biases)
    scaled = network._scaled(inputs).float()
    errors = errors.clamp(-10, 10).float()
    optimiser = Adam([Group([x.requires_grad_() for x in (*matrices, *biases)], _RATE, _DECAY)])
    batches = torch.from_numpy(random.integers(len(errors), size=(steps, _BATCH))).to(inputs.device)
    for step, rows in enumerate(batches):
        if deadline.left < 0:
            break
        logits, shifts, log_scales = network._of_scaled(scaled[rows])
        log_weights = logits.log_softmax(1)
        whitened = (errors[rows, None] - centred(log_weights, shifts)) / log_scales.exp()
        optimiser.step(-(log_weights - log_scales - whitened.square() / 2).logsumexp(1).mean(), 1 - step / steps)
    return network._replace(
        matrices=[x.detach().double() for x in matrices], biases=[x.detach().double() for x in biases]
    )

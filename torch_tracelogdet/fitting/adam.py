"""Adam on minibatches, for a function with too many parameters for a Hessian."""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from .ascent import Function

# Adam runs for the longer of these, at a rate that falls from the last to zero. They were checked on the benchmarks'
# deep kernels, with no search.
_EPOCHS = 20
_LEAST_BATCHES = 1000
_RATE = 0.02


def by_minibatches(
    epoch_at: Callable[[np.ndarray], Sequence[Function]], start: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Maximises by Adam (Kingma and Ba, 2015), at a rate that falls to zero.

    `epoch_at` builds one epoch's functions at a point.
    """
    point = start.copy()
    shared = torch.from_numpy(point)
    optimiser = torch.optim.Adam([shared], maximize=True)
    epoch = list(epoch_at(point.copy()))
    steps = max(_LEAST_BATCHES, _EPOCHS * len(epoch))
    for step in range(steps):
        epoch = epoch or list(epoch_at(point.copy()))
        shared.grad = torch.from_numpy(epoch.pop()(point)[1])
        optimiser.param_groups[0]["lr"] = _RATE * (1 - step / steps)
        optimiser.step()
        point.clip(low, high, out=point)
    return point

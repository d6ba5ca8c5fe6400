"""The loop of `DeepGP.fit`: Adam on batches of blocks, with the neighbours found again as the features move."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..errors import NumericalError
from .last_layer import LastLayer, PaddedBatch
from .layer import GPLayer

# These were chosen on the held-out rows of the benchmarks' data sets.
_RATES = {"hidden": 0.03, "last": 0.06, "network": 0.003}
_NETWORK_DECAY = 0.05
_WARM_UP = 20
_LONGEST_GRADIENT = 1.0
# The neighbours serve for so many steps, or for this share of the steps so far.
_LEAST_ROUND = 60
_ROUND_SHARE = 0.25


class Trainee(Protocol):
    layers: torch.nn.Sequential
    last: LastLayer
    history: list[float]

    def loss(self, batch: PaddedBatch) -> Tensor: ...


class Schedule:
    """Ends at the first limit that it meets."""

    def __init__(self, steps: int | None, seconds: float | None, began: float) -> None:
        self.steps = steps
        self._seconds = seconds
        self._began = time.perf_counter()
        self._ends = began + (seconds or 0.0)
        self.step = 0

    def share_done(self) -> float:
        by_steps = 0.0
        if self.steps is not None:
            by_steps = self.step / self.steps if self.steps else 1.0
        if self._seconds is None:
            return by_steps
        now = time.perf_counter()
        return max(by_steps, 1.0 if now >= self._ends else (now - self._began) / (self._ends - self._began))

    def rate_share(self) -> float:
        """Returns the share of the peak learning rate. It rises at first, and falls to zero over the second half."""
        return max(min((self.step + 1) / _WARM_UP, 1.0, 2 * (1 - self.share_done())), 0.0)

    def round_length(self) -> int:
        return max(_LEAST_ROUND, int(_ROUND_SHARE * self.step))


def _optimiser(model: Trainee) -> torch.optim.Optimizer:
    hidden = [x for layer in model.layers.modules() if isinstance(layer, GPLayer) for x in layer.parameters()]
    network = [x for x in model.layers.parameters() if x not in set(hidden)]
    parameters = {"hidden": hidden, "last": list(model.last.parameters()), "network": network}
    groups: list[dict[str, Any]] = [
        {
            "params": [x for x in own if x.requires_grad],
            "peak": _RATES[name],
            "weight_decay": _NETWORK_DECAY * (name == "network"),
        }
        for name, own in parameters.items()
    ]
    return torch.optim.AdamW(groups, betas=(0.9, 0.99), fused=model.last.logs.is_cpu or None)


@torch.enable_grad()
def train(
    model: Trainee,
    schedule: Schedule,
    batches: Callable[[int], Sequence[PaddedBatch]],
    report_step: Callable[[str, float], None],
) -> None:
    """Trains by AdamW (Loshchilov and Hutter, 2019).

    `batches` finds the neighbours again, and gives up to so many. After the first round, only the end of a round waits
    for a GPU.
    """
    optimiser = _optimiser(model)
    parameters = [x for group in optimiser.param_groups for x in group["params"]]
    losses: list[Tensor] = []
    try:
        while schedule.share_done() < 1:
            length = schedule.round_length()
            epoch = batches(length)
            for number in range(length):
                if schedule.share_done() >= 1:
                    break
                for group in optimiser.param_groups:
                    group["lr"] = group["peak"] * schedule.rate_share()
                optimiser.zero_grad()
                loss = model.loss(epoch[number % len(epoch)])
                loss.backward()
                torch.nn.utils.clip_grad_norm_(parameters, _LONGEST_GRADIENT, foreach=True)
                optimiser.step()
                losses.append(loss.detach())
                schedule.step += 1
                report_step("loss", model.history[-1] if model.history else losses[0].item())
            _record(model, losses)
            if not all(map(math.isfinite, model.history[-length:])):
                raise NumericalError("The loss became NaN or infinite. Check that the layers give finite features.")
    finally:
        _record(model, losses)
        optimiser.zero_grad()


def _record(model: Trainee, losses: list[Tensor]) -> None:
    model.history += torch.stack(losses).tolist() if losses else []
    losses.clear()

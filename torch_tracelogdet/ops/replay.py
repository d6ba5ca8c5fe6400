"""Replays a step of training as a CUDA graph, since a GPU finishes its small kernels faster than Python starts them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# These steps run as they are, so that whatever is set up at first use is not recorded.
_WARM_UP = 3


def can_replay(device: torch.device) -> bool:
    """Says whether a step may be recorded. Autocast's cache and the checks of anomaly mode would not be replayed."""
    has_graphs = device.type == "cuda" and torch.version.cuda is not None
    return has_graphs and not (torch.is_autocast_enabled("cuda") or torch.is_anomaly_enabled())


class Replayed:
    """Does as `step`, which must never wait for the GPU, and must keep its state in tensors that stay in place.

    Its arguments are tensors or numbers. Once it is recorded, a number reaches it as a float32 tensor.
    """

    def __init__(self, step: Callable[..., Tensor], device: torch.device) -> None:
        self._step = step
        self._device = device
        self._stream = torch.cuda.Stream(device)
        self._shapes: list[Any] = []
        self._calls = 0

    def __call__(self, *arguments: Tensor | float) -> Tensor:
        shapes = [getattr(x, "shape", None) for x in arguments]
        self._calls = self._calls + 1 if shapes == self._shapes else 0
        self._shapes = shapes
        if self._calls < _WARM_UP:
            return self._warm_up(arguments)
        if self._calls == _WARM_UP:
            self._record(arguments)
        for held, given in zip(self._inputs, arguments, strict=True):
            held.copy_(given) if isinstance(given, Tensor) else held.fill_(given)
        self._graph.replay()
        return self._output.clone()

    def _warm_up(self, arguments: tuple[Tensor | float, ...]) -> Tensor:
        """Runs on the stream that will be recorded, since autograd and cuBLAS both remember a stream."""
        current = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(current)
        with torch.cuda.stream(self._stream):
            output = self._step(*arguments)
        current.wait_stream(self._stream)
        return output

    def _record(self, arguments: tuple[Tensor | float, ...]) -> None:
        number = torch.zeros((), dtype=torch.float32, device=self._device)
        self._inputs = [(x if isinstance(x, Tensor) else number).clone() for x in arguments]
        self._graph = torch.cuda.CUDAGraph()
        with torch.cuda.device(self._device), torch.cuda.graph(self._graph, None, self._stream, "thread_local"):
            self._output = self._step(*self._inputs)

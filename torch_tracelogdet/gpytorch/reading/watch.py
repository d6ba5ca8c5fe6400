"""Tells whether a model has changed, in a time that does not grow with its data."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gpytorch
import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ...matrices.bindings import Bindings, Fingerprint
from ...ops.internals import version_of

# Values are compared because a change through `.data`, as GPyTorch's setters make, leaves the version as it was. Larger
# data are compared by their version, and by about so many of their rows.
_MOST_COMPARED = 2**17
_SAMPLED_ROWS = 256


def _abridged(values: Tensor | np.ndarray) -> Tensor | np.ndarray:
    is_dense = not isinstance(values, Tensor) or values.layout == torch.strided
    if isinstance(values, torch.nn.Parameter) or not is_dense or np.prod(values.shape) <= _MOST_COMPARED:
        return values
    longest = int(np.argmax(values.shape))
    return values[(*[slice(None)] * longest, slice(None, None, max(values.shape[longest] // _SAMPLED_ROWS, 1)))]


class Watch:
    """Notices a change in all that the model holds, and in all that its `forward` can be seen to read."""

    def __init__(self, model: ExactGP) -> None:
        self._model = model
        self._bindings = Bindings((model, model.forward))  # type: ignore[arg-type]

    @contextmanager
    def starting(self) -> Iterator[None]:
        """Surrounds the first reading. What the model's code itself changes, such as a counter, is not watched."""
        with self._bindings.restored():
            yield
        model = self._model
        held = (*self._bindings.contents(), *model.parameters(), *model.buffers(), *model.train_inputs)
        self._arrays = list({id(x): x for x in held if isinstance(x, Tensor | np.ndarray)}.values())
        self._fingerprint = Fingerprint(self._state())

    def _state(self) -> list[Any]:
        versions = [version_of(x) for x in self._arrays if isinstance(x, Tensor)]
        policy = gpytorch.settings.observation_nan_policy.value()
        return [policy, sum(versions), *map(_abridged, self._arrays)]

    def is_unchanged(self) -> bool:
        return self._bindings.are_current() and self._fingerprint.matches(self._state())

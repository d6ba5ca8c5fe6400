"""Lets the solve share the probes' passes over the matrix."""

import torch
from torch import Tensor

from ...matrices.scaled import Scaled
from .probe_batch import Passes


class SharedPasses:
    """Runs the probes' passes, with anyone else's vectors beside theirs."""

    def __init__(self, system: Scaled, passes: Passes[None]) -> None:
        self._system = system
        self._passes = passes
        self._waiting: Tensor | None = next(passes)

    def _send(self, images: Tensor) -> None:
        try:
            self._waiting = self._passes.send(images)
        except StopIteration:
            self._waiting = None

    @property
    def is_finished(self) -> bool:
        return self._waiting is None

    def times_matrix(self, vectors: Tensor) -> Tensor:
        """Multiplies the vectors by A, in A's own units."""
        if self._waiting is None:
            return self._system.matrix.matmul(vectors)
        images = self._system.matrix.matmul(torch.cat([vectors, self._waiting], 1))
        self._send(images[:, vectors.shape[1] :])
        return images[:, : vectors.shape[1]]

    def matmul(self, vectors: Tensor) -> Tensor:
        """Multiplies the vectors by the scaled system."""
        weights = self._system.weights[:, None]
        return self.times_matrix(vectors * weights) * weights

    def finish(self) -> None:
        while self._waiting is not None:
            self._send(self._system.matrix.matmul(self._waiting))

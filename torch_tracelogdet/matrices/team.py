"""Shares streamed work among the ranks of a process group. A rank that fails takes the others down with it."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor


class PeerFailedError(RuntimeError):
    """Another rank raised an error."""


class Team:
    """The ranks that share a matrix's tiles. With no group it is one rank, and does nothing.

    Every exchange starts with a roll call. A rank that has raised answers one more roll call, to say so. Wherever the
    others are, that is their next collective, so they raise too and none is left waiting.
    """

    def __init__(self, group: "dist.ProcessGroup | None" = None, device: torch.device | None = None) -> None:
        self._group = group
        self._device = device
        self.rank, self.size = (0, 1) if group is None else (dist.get_rank(group), dist.get_world_size(group))

    def _roll_call(self, failed: bool) -> list[int]:
        flags = torch.zeros(self.size, dtype=torch.int32, device=self._device)
        flags[self.rank] = failed
        try:
            dist.all_reduce(flags, group=self._group)
        except RuntimeError as error:
            raise PeerFailedError(f"Rank {self.rank} lost contact with another rank. See that rank's log.") from error
        return flags.nonzero()[:, 0].tolist()

    def _require_all(self) -> None:
        if failed := self._roll_call(False):
            raise PeerFailedError(f"Rank {failed[0]} failed, so rank {self.rank} cannot go on. See that rank's error.")

    def add_up(self, *tensors: Tensor) -> None:
        """Replaces each contiguous tensor by its sum over the ranks."""
        if self.size > 1:
            self._require_all()
            for tensor in tensors:
                dist.all_reduce(tensor, group=self._group)

    def require_same(self, *numbers: float) -> None:
        """Raises unless every rank has these very numbers. Work that is replicated must not drift apart."""
        if self.size == 1:
            return
        table = torch.zeros(self.size, len(numbers), dtype=torch.float64, device=self._device)
        table[self.rank] = torch.tensor(numbers, dtype=torch.float64)
        self.add_up(table)
        if not (table == table[0]).all():
            raise ValueError(
                "The ranks hold different matrices. Give every rank the same inputs, targets, noise, seed and "
                "kernel parameters, on the same kind of hardware and number of threads."
            )

    @contextmanager
    def together(self) -> Iterator[None]:
        """Surrounds work that either succeeds on every rank or raises on every rank."""
        try:
            yield
        except PeerFailedError:
            raise
        except Exception:
            if self.size > 1:
                self._roll_call(True)
            raise
        if self.size > 1:
            self._require_all()

"""What a GPU would have done: each launch, synchronisation and copy, and the memory held."""

import sys
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple


class Event(NamedTuple):
    """`unit` is "tensor", or the dtype, where there are flops. `site` is our function that asked for it."""

    kind: str  # "launch", or "synchronisation", which includes a copy to or from the host
    name: str
    flops: float
    unit: str
    site: str


@dataclass
class Ledger:
    events: list[Event] = field(default_factory=list)
    held: int = 0
    peak: int = 0
    _storages: dict[int, int] = field(default_factory=dict)

    def hold(self, tensor: Any) -> None:
        storage = tensor.untyped_storage()
        if (address := storage.data_ptr()) not in self._storages:
            self._storages[address] = storage.nbytes()
            self.held += storage.nbytes()
            self.peak = max(self.peak, self.held)
            weakref.finalize(storage, self._release, address)

    def _release(self, address: int) -> None:
        self.held -= self._storages.pop(address, 0)


_open: list[Ledger] = []


def current() -> Ledger | None:
    return _open[-1] if _open else None


@contextmanager
def recording() -> Iterator[Ledger]:
    _open.append(Ledger())
    try:
        yield _open[-1]
    finally:
        _open.pop()


def note(kind: str, name: str, flops: float = 0, unit: str = "") -> None:
    if ledger := current():
        frame: Any = sys._getframe()
        while frame and not (
            frame.f_globals["__name__"].startswith("torch_tracelogdet") and ".ops." not in frame.f_globals["__name__"]
        ):
            frame = frame.f_back
        site = f"{frame.f_globals['__name__'].rpartition('.')[2]}.{frame.f_code.co_name}" if frame else "caller"
        ledger.events.append(Event(kind, name, flops, unit, site))

"""A progress bar for the passes of one call."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

T = TypeVar("T")


class Progress:
    """One bar, which starts again with each pass. It shows only within `shown`."""

    def __init__(self, wanted: bool = False) -> None:
        self._wanted = wanted
        self._passes = 0
        self._bar: Any = None

    @contextmanager
    def shown(self) -> Iterator[None]:
        if self._wanted:
            try:
                from tqdm.auto import tqdm

                self._bar = tqdm(desc="log det", unit="tile", leave=False)
            except ImportError:
                warnings.warn("progress=True needs tqdm. Run: pip install tqdm", RuntimeWarning, stacklevel=2)
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
            self._bar = None

    def over(self, pieces: Sequence[T]) -> Iterator[T]:
        """Yields the pieces of one pass, and counts them."""
        if self._bar is not None:
            self._passes += 1
            self._bar.set_description(f"log det, pass {self._passes}", refresh=False)
            self._bar.reset(len(pieces))
        for piece in pieces:
            yield piece
            if self._bar is not None:
                self._bar.update()

    @contextmanager
    def one_step(self) -> Iterator[None]:
        """Surrounds a pass that is made in one call."""
        for _ in self.over([None]):
            yield

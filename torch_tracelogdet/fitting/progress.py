"""The bar that a fit shows."""

import importlib.util
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def bar(wanted: bool, unit: str, total: int | None = None) -> Iterator[Callable[[str, float], None]]:
    """Gives a function to call after each step, with its stage and its value. Without tqdm, it shows nothing."""
    if not (wanted and importlib.util.find_spec("tqdm")):
        yield lambda stage, value: None
        return
    from tqdm.auto import tqdm

    def report_step(stage: str, value: float) -> None:
        shown.set_postfix_str(f"{stage}: {value:.6g} nats", refresh=False)
        shown.update()

    with tqdm(desc="fit", unit=unit, total=total) as shown:
        yield report_step

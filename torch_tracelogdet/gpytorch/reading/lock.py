"""Keeps our threads from racing on GPyTorch's settings.

Those are global, and GPyTorch itself switches some while it evaluates a kernel. Two threads that did so at once could
each put back the other's value.

A GPU runs a backward pass on a thread of its own. If a thread that held the lock waited for that one, and the pass
needed the lock, neither would ever go on. So under the lock, a backward pass runs on the thread that starts it.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

_LOCK = threading.RLock()


@contextmanager
def locked() -> Iterator[None]:
    with _LOCK, torch.autograd.set_multithreading_enabled(False):  # That setting is this thread's own.
        yield


def one_at_a_time(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with locked():
            return function(*args, **kwargs)

    return wrapper

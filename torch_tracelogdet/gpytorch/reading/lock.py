"""Keeps our threads from racing on GPyTorch's settings.

Those are global, and GPyTorch itself switches some while it evaluates a kernel. Two threads that did so at once could
each put back the other's value. No backward pass is started under the lock, since a GPU runs that on another thread.
"""

import functools
import threading
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")

LOCK = threading.RLock()


def one_at_a_time(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        with LOCK:
            return function(*args, **kwargs)

    return wrapper

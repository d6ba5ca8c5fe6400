"""Keeps `torch.compile` out of functions whose route depends on the numbers."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..ops.hosting import with_float64
from ..ops.internals import compiler_is_loaded, without_compiler

P = ParamSpec("P")
R = TypeVar("R")


def eager(function: Callable[P, R]) -> Callable[P, R]:
    """Applies `torch.compiler.disable`, but only once the compiler is loaded: loading it takes seconds."""
    function = with_float64(function)
    disabled = without_compiler(function)

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        return (disabled if compiler_is_loaded() else function)(*args, **kwargs)

    return wrapper

"""Apple's GPUs have no float64, and every bound needs it. So their tensors are worked on by the CPU."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
R = TypeVar("R")

# The kinds of device. It is empty on a machine that has none, which then pays for no check.
WITHOUT_FLOAT64 = {"mps"} if torch.backends.mps.is_available() else set()


def lacks_float64(value: Any) -> bool:
    return isinstance(value, Tensor) and value.device.type in WITHOUT_FLOAT64


@functools.cache
def _say_once(kind: str) -> None:
    message = f"The device {kind} has no float64, so torch_tracelogdet computes on the CPU. Float64 results stay there."
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def hosted(value: Any) -> Any:
    """Returns a differentiable copy on the CPU, if it is a tensor that needs one."""
    if not (WITHOUT_FLOAT64 and lacks_float64(value)):
        return value
    _say_once(value.device.type)
    return value.cpu()


def _returned(result: Any, device: torch.device) -> Any:
    if type(result) is tuple:
        return tuple(_returned(part, device) for part in result)
    return result.to(device) if isinstance(result, Tensor) and result.dtype != torch.float64 else result


def with_float64(function: Callable[P, R]) -> Callable[P, R]:
    """Moves such arguments to the CPU, and the results back. A matrix that was made from them names its `_home`."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        if not WITHOUT_FLOAT64:
            return function(*args, **kwargs)
        given: list[Any] = [*args, *kwargs.values()]
        homes = (x.device if lacks_float64(x) else getattr(x, "_home", None) for x in given)
        home = next(filter(None, homes), None)
        result = function(*map(hosted, args), **{name: hosted(x) for name, x in kwargs.items()})  # type: ignore[arg-type]
        return _returned(result, home) if home else result

    return wrapper

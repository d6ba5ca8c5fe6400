"""Everything that we use of torch and that it does not promise. tests/test_internals.py watches it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def transforms_active() -> bool:
    """Whether we are inside one of torch.func's transforms."""
    return torch._C._are_functorch_transforms_active()


def module_with(module: Any, convert: Callable[[Tensor], Tensor], done: dict[int, Any] | None = None) -> Any:
    """A shallow copy of a module and its children, with each tensor converted. What was shared stays shared."""
    done = {} if done is None else done

    def swapped(value: Any) -> Any:
        if isinstance(value, Tensor | torch.nn.Module) and id(value) not in done:
            done[id(value)] = convert(value) if isinstance(value, Tensor) else module_with(value, convert, done)
        return done.get(id(value), value)

    copy = done[id(module)] = object.__new__(type(module))
    for name, value in vars(module).items():
        registry = name in ("_parameters", "_buffers", "_modules")
        vars(copy)[name] = {key: swapped(item) for key, item in value.items()} if registry else swapped(value)
    return copy

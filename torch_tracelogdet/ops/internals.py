"""Everything that we use of torch and that it does not promise. tests/ops/test_internals.py watches it."""

import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


def transforms_active() -> bool:
    """Whether we are inside one of torch.func's transforms."""
    return torch._C._are_functorch_transforms_active()


def derivative_depth() -> int:
    """How many of those transforms differentiate."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return sum(level.key() != torch._C._functorch.TransformType.Vmap for level in stack)


def has_nested_forward_mode() -> bool:
    """Whether two of them are forward-mode. The outer would not see into a custom function's rule, and give zero."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return sum(level.key() == torch._C._functorch.TransformType.Jvp for level in stack) > 1


def forward_mode_active() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def version_of(tensor: Tensor) -> int:
    """It goes up when the tensor is changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def has_hooks(tensor: Tensor) -> bool:
    """Whether `register_hook` was called on it."""
    return bool(tensor._backward_hooks)


def keeps_graph() -> bool:
    """Whether the backward pass that is running was told to retain its graph."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def below_autograd() -> Any:
    return torch._C._AutoDispatchBelowAutograd()


@contextmanager
def with_autograd(wanted: bool) -> Iterator[None]:
    """An op's kernel runs below autograd. In here it may use autograd for itself."""
    keys: Any = torch._C.DispatchKey  # type: ignore[attr-defined]
    with ExitStack() as stack:
        for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView) if wanted else ():
            stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        stack.enter_context(torch.set_grad_enabled(wanted))
        yield


def backend_keys(device: torch.device) -> Any:
    """The dispatch keys that lead straight to an op's kernel for this device."""
    keys = torch._C.DispatchKey  # type: ignore[attr-defined]
    return torch._C.DispatchKeySet(keys.CUDA if device.type == "cuda" else keys.CPU)


def past_backend_select(keys: Any) -> Any:
    return keys.remove(torch._C.DispatchKey.BackendSelect)  # type: ignore[attr-defined]


def without_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """`torch.compiler.disable`, but it loads the compiler only when it is called."""
    return torch._disable_dynamo(function)


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def has_amx() -> bool:
    return getattr(torch.cpu, "_is_amx_tile_supported", lambda: False)()


def module_with(module: Any, convert: Callable[[Tensor], Tensor], done: dict[int, Any] | None = None) -> Any:
    """A shallow copy of a module and its children, with each tensor converted. What was shared stays shared."""
    done = {} if done is None else done

    def swapped(value: Any) -> Any:
        if isinstance(value, Tensor | torch.nn.Module) and id(value) not in done:
            done[id(value)] = convert(value) if isinstance(value, Tensor) else module_with(value, convert, done)
        elif type(value) in (list, tuple, dict, OrderedDict) and holds_any(value):
            items = (
                ((key, swapped(item)) for key, item in value.items())
                if isinstance(value, dict)
                else map(swapped, value)
            )
            return type(value)(items)
        return done.get(id(value), value)

    def holds_any(value: Any) -> bool:
        if type(value) in (list, tuple, dict, OrderedDict):
            return any(map(holds_any, value.values() if isinstance(value, dict) else value))
        return isinstance(value, Tensor | torch.nn.Module)

    copy = done[id(module)] = object.__new__(type(module))
    for name, value in vars(module).items():
        registry = name in ("_parameters", "_buffers", "_modules")
        vars(copy)[name] = {key: swapped(item) for key, item in value.items()} if registry else swapped(value)
    return copy

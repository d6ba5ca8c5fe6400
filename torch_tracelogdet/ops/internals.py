"""Everything that we use of torch and that it does not promise. tests/ops/test_internals.py watches it."""

import copy
import random
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache, reduce
from types import MethodType
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# Torch gives these no types that hold their attributes.
Context: TypeAlias = Any  # the `ctx` of an autograd function
VmapInfo: TypeAlias = Any  # what its `vmap` rule is told, such as `batch_size`
Op: TypeAlias = Any  # one overload of an op
DispatchKeys: TypeAlias = Any

_GENERATORS = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)


def transforms_active() -> bool:
    """Says whether we are inside one of torch.func's transforms."""
    return torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Says whether a dispatch mode, such as that of a tracer or a flop counter, is to see each op."""
    return torch._C._len_torch_dispatch_stack() > 0


def derivative_depth() -> int:
    """Returns how many of those transforms differentiate."""
    stack = torch._C._functorch.get_interpreter_stack() or []
    return sum(level.key() != torch._C._functorch.TransformType.Vmap for level in stack)


def has_nested_forward_mode() -> bool:
    """Says whether two of them are forward-mode.

    The outer would not see into a custom function's rule, and give zero.
    """
    stack = torch._C._functorch.get_interpreter_stack() or []
    return sum(level.key() == torch._C._functorch.TransformType.Jvp for level in stack) > 1


def forward_mode_active() -> bool:
    return torch.autograd.forward_ad._current_level >= 0


def version_of(tensor: Tensor) -> int:
    """Returns a count that goes up when the tensor is changed in place."""
    return 0 if tensor.is_inference() else tensor._version


def has_hooks(tensor: Tensor) -> bool:
    """Says whether `register_hook` was called on it."""
    return bool(tensor._backward_hooks)


def has_forward_hooks(module: torch.nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def keeps_graph() -> bool:
    """Says whether the backward pass that is running was told to retain its graph."""
    return torch._C._autograd._get_current_graph_task_keep_graph()


def below_autograd() -> AbstractContextManager[None]:
    return torch._C._AutoDispatchBelowAutograd()


@contextmanager
def with_autograd(wanted: bool) -> Iterator[None]:
    """Lets an op's kernel, which runs below autograd, use autograd for itself."""
    keys: Any = torch._C.DispatchKey  # type: ignore[attr-defined]
    with ExitStack() as stack:
        if wanted:
            for key in (keys.AutogradFunctionality, keys.AutogradOther, keys.ADInplaceOrView):
                stack.enter_context(torch._C._SetExcludeDispatchKeyGuard(key, False))
        stack.enter_context(torch.set_grad_enabled(wanted))
        yield


@cache
def backend_keys(device: torch.device) -> DispatchKeys:
    """Returns the dispatch keys that lead straight to an op's kernel for this device."""
    keys = torch._C.DispatchKey  # type: ignore[attr-defined]
    return torch._C.DispatchKeySet(keys.CUDA if device.type == "cuda" else keys.CPU)


@cache
def _is_plain_cpu(raw_keys: int) -> bool:
    keys: Any = torch._C.DispatchKey  # type: ignore[attr-defined]
    passed = keys.AutogradFunctionality, keys.ADInplaceOrView, keys.BackendSelect
    rest = reduce(torch._C.DispatchKeySet.remove, passed, torch._C.DispatchKeySet.from_raw_repr(raw_keys))  # type: ignore[attr-defined]
    return rest == backend_keys(torch.device("cpu"))


def is_plain_cpu(keys: DispatchKeys) -> bool:
    """Says whether nothing but autograd lies between a call with these dispatch keys and the CPU's kernel."""
    return _is_plain_cpu(keys.raw_repr())


def past_backend_select(keys: DispatchKeys) -> DispatchKeys:
    return keys.remove(torch._C.DispatchKey.BackendSelect)  # type: ignore[attr-defined]


def without_compiler(function: Callable[..., Any]) -> Callable[..., Any]:
    """Applies `torch.compiler.disable`, but it loads the compiler only when it is called."""
    return torch._disable_dynamo(function)


def compiler_is_loaded() -> bool:
    return "torch._dynamo" in sys.modules


def fused_adamw(
    parameters: Sequence[Tensor],
    gradients: list[Tensor],
    means: list[Tensor],
    squares: list[Tensor],
    count: Tensor,
    rate: float | Tensor,
    betas: tuple[float, float],
    decay: float,
) -> None:
    """Takes a step of AdamW for tensors of one dtype, in one launch. `count` numbers the step, from 1."""
    settings: dict[str, Any] = {"lr": rate, "beta1": betas[0], "beta2": betas[1], "weight_decay": decay, "eps": 1e-8}
    counts = [count] * len(parameters)
    torch._fused_adamw_(
        list(parameters), gradients, means, squares, [], counts, amsgrad=False, maximize=False, **settings
    )


def has_amx() -> bool:
    return getattr(torch.cpu, "_is_amx_tile_supported", lambda: False)()


class OpWatcher(TorchDispatchMode):
    """A context in which every op of this thread goes through `run`, even from TorchScript."""

    def run(self, op: Op, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        raise NotImplementedError

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # That would load the compiler, which takes seconds.

    def __torch_dispatch__(self, op: Op, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.run(op, args, kwargs or {})


def takes_generator(op: Op) -> bool:
    """Says whether some overload of this op does."""
    return any(one.name == "generator" for schema in op.overloadpacket._schemas.values() for one in schema.arguments)


def through_wrapper(
    wrapper: "torch.nn.parallel.DistributedDataParallel", inputs: Sequence[Tensor], call: Callable[[], Tensor]
) -> Tensor:
    """Makes a call as a `DistributedDataParallel` makes that of its module, so that the gradients are averaged."""
    wrapper._pre_forward(*inputs)
    return wrapper._post_forward(call())


def children_of(module: torch.nn.Module) -> dict[str, Any]:
    return vars(module)["_modules"]


def is_batch_norm(module: torch.nn.Module) -> bool:
    """Says whether it is a batch norm of any number of dimensions, or an instance norm."""
    return isinstance(module, torch.nn.modules.batchnorm._NormBase)


def module_with(module: Any, convert: Callable[[Tensor], Tensor], done: dict[int, Any] | None = None) -> Any:
    """Returns a copy of a module and its children, with each tensor converted. What was shared stays shared.

    Containers and random generators are copied too, so running the copy changes none of the module's own.
    """
    done = {} if done is None else done

    def copied(value: Any) -> Any:
        kind = type(value)
        if kind in (dict, OrderedDict):
            return kind((key, copied(item)) for key, item in value.items()) if value else kind()
        if kind in (list, tuple, set):
            return kind(map(copied, value))
        if kind is MethodType and isinstance(value.__self__, torch.nn.Module):
            return MethodType(value.__func__, copied(value.__self__))
        if id(value) not in done:
            if isinstance(value, Tensor):
                done[id(value)] = convert(value)
            elif isinstance(value, torch.nn.Module):
                module_with(value, convert, done)
            elif kind in _GENERATORS:
                done[id(value)] = copy.deepcopy(value)
        return done.get(id(value), value)

    if isinstance(module, torch.jit.ScriptModule):  # Its state lives in C++.
        other = done[id(module)] = copy.deepcopy(module)
        for name, tensor in (
            *module.named_parameters(remove_duplicate=False),
            *module.named_buffers(remove_duplicate=False),
        ):
            *path, last = name.split(".")
            setattr(reduce(getattr, path, other), last, copied(tensor))
        return other
    other = done[id(module)] = object.__new__(type(module))
    vars(other).update({name: copied(value) for name, value in vars(module).items()})
    # What was compiled is bound to the original.
    vars(other).pop("_compiled_call_impl", None)
    if "_orig_mod" in children_of(other):
        vars(other)["forward"] = other._orig_mod.__call__
    return other

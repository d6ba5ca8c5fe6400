"""The stand-in's tensors. As on a GPU, they do not mix with the CPU's, and have no NumPy view."""

import math
from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from . import ledger

DEVICE = torch.device("cuda", 0)
# Tests set this to False, to stand in for Apple's GPUs.
HAS_FLOAT64 = True
# What runs the ops of a namespace other than aten.
EXTENSIONS: dict[str, Callable[..., Any]] = {}

_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_READS_BACK = {"_local_scalar_dense", "equal", "allclose", "nonzero", "_linalg_check_errors", "_unique2", "bincount"}
_NO_WORK = {
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "new_empty_strided",
    "lift_fresh",
    "_unsafe_view",
    "resize_",
}
_registrations: list[Any] = []


class OnDevice(Tensor):
    held: Tensor
    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    def __new__(cls, held: Tensor) -> "OnDevice":
        layout: dict[str, Any] = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **layout)
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        return dispatch(op, *args, **(kwargs or {}))

    def tolist(self) -> Any:
        return self.detach().cpu().tolist()

    def numpy(self, *, force: bool = False) -> Any:
        if not force:
            raise TypeError("A tensor on cuda:0 has no NumPy view. Copy it to the CPU first.")
        return self.detach().cpu().numpy()

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.detach().clone().requires_grad_(self.requires_grad)

    def __format__(self, specification: str) -> str:
        return repr(self) if self.dim() else format(self.item(), specification)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"{self.held!r} on cuda:0"


def held(value: Any) -> Any:
    return value.held if isinstance(value, OnDevice) else value


def placed(value: Any) -> Any:
    if isinstance(value, Tensor) and (open_ledger := ledger.current()):
        open_ledger.hold(value)
    return OnDevice(value) if isinstance(value, Tensor) else value


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _crossings(op: Any, name: str, args: Any, kwargs: Any) -> int:
    """How often it would wait for the device or copy across. It raises where a GPU would."""
    on_host = [tensor for tensor in _tensors((args, kwargs)) if not isinstance(tensor, OnDevice)]
    if name in ("copy_", "_to_copy"):
        return bool(on_host or torch.device(kwargs.get("device") or DEVICE).type == "cpu")
    if name in _INDEXING and isinstance(args[0], OnDevice):
        if name == "index" or isinstance(args[2], OnDevice) or not args[2].dim():
            return sum(not isinstance(index, OnDevice) or index.dtype == torch.bool for index in _tensors(args[1]))
    elif not on_host or "device" in kwargs or name == "_has_compatible_shallow_copy_type":
        return name in _READS_BACK
    elif torch.Tag.pointwise in op.tags or name in ("where", "fill_", "masked_fill_"):
        # A number on the host is passed as an argument.
        written = kwargs.get("out", args[0]) if op._schema.is_mutable else None
        if not any(tensor.dim() or tensor is written for tensor in on_host):
            return 0
    raise RuntimeError(f"Expected all tensors to be on the same device, but {op} found cuda:0 and cpu.")


def _flops(name: str, args: Any, out: Tensor) -> float:
    if name == "linalg_cholesky_ex":
        return out.numel() * out.shape[-1] / 3
    if name in ("mm", "bmm", "mv", "dot", "linalg_solve_triangular", "addmm", "addmm_", "addmv", "baddbmm", "baddbmm_"):
        return out.numel() * args["add" in name].shape[-1] * (1 if "solve" in name else 2)
    return 0


def _record(op: Any, name: str, args: Any, result: Any) -> None:
    outputs = _tensors(result)
    if op.is_view or name in _NO_WORK or torch.Tag.inplace_view in op.tags or not outputs or not outputs[0].numel():
        return
    ledger.note("launch", name, _flops(name, args, outputs[0]), str(outputs[0].dtype)[6:])


def _written(op: Any, args: Any, kwargs: Any) -> Any:
    """The arguments that an op returns after writing to them. Any that it resized are brought up to date."""
    given = dict(zip((argument.name for argument in op._schema.arguments), args, strict=False)) | kwargs
    tensors = [
        given[argument.name]
        for argument in op._schema.arguments
        if argument.alias_info and argument.alias_info.is_write
    ]
    for tensor in tensors:
        if isinstance(tensor, OnDevice) and (tensor.shape, tensor.stride()) != (
            tensor.held.shape,
            tensor.held.stride(),
        ):
            with torch._C._DisableTorchDispatch(), torch._C._IncludeDispatchKeyGuard(torch._C.DispatchKey.Meta):  # type: ignore[attr-defined]
                torch.ops.aten.as_strided_.default(tensor, tensor.held.shape, tensor.held.stride())
    return tensors[0] if len(tensors) == 1 else tuple(tensors)


def _quiet_cholesky(A: Tensor, **keywords: Any) -> tuple[Tensor, Tensor]:
    """Fails as CUDA's has been seen to: with NaN from the failed pivot on, and a report of success."""
    L, failed = torch.linalg.cholesky_ex(A, **keywords)
    is_lost = (torch.arange(1, A.shape[-1] + 1) >= failed[..., None]) & (failed[..., None] > 0)
    return L.masked_fill_(is_lost[..., None], math.nan), torch.zeros_like(failed)


def _bmm_of_halves(left: Tensor, right: Tensor, dtype: torch.dtype) -> Tensor:
    assert left.dtype == right.dtype and left.element_size() == 2 and dtype == torch.float32
    return left.float() @ right.float()


_AS_ON_A_GPU: dict[Any, Callable[..., Any]] = {
    torch.ops.aten.linalg_cholesky_ex.default: _quiet_cholesky,
    torch.ops.aten.bmm.dtype: _bmm_of_halves,
}


def dispatch(op: Any, *args: Any, **kwargs: Any) -> Any:
    name = op._schema.name.partition("::")[2]
    if op.namespace in EXTENSIONS:
        return EXTENSIONS[op.namespace](name, *args)
    if op.has_kernel_for_dispatch_key("CompositeImplicitAutograd") and not op.has_kernel_for_dispatch_key("CPU"):
        return op.decompose(*args, **kwargs)
    crossings = _crossings(op, name, args, kwargs)
    leaves = torch.device(kwargs.get("device") or DEVICE).type == "cpu"
    here = {key: {"device": "cpu", "pin_memory": False}.get(key, held(value)) for key, value in kwargs.items()}
    result = _AS_ON_A_GPU.get(op, op)(*tree_map(held, args), **here)
    if not (HAS_FLOAT64 or leaves) and any(x.dtype == torch.float64 for x in _tensors(result)):
        raise TypeError("This device has no float64.")
    for _ in range(crossings):
        ledger.note("synchronisation", name)
    if ledger.current() and not (crossings and name in ("copy_", "_to_copy")):
        _record(op, name, args, result)
    if op._schema.is_mutable:
        return None if result is None else _written(op, args, kwargs)
    return result if leaves else tree_map(placed, result)


def _factory(op: Any, *args: Any, **kwargs: Any) -> Any:
    takes_device = any(argument.name == "device" for argument in op._schema.arguments)
    return dispatch(op, *args, **(kwargs | {"device": DEVICE} if takes_device else kwargs))


def take_over(capability: tuple[int, int]) -> None:
    """Answers for `torch.cuda`, and makes the tensors that are asked for there."""
    name = "stand-in for sm_{}{}".format(*capability)
    properties = SimpleNamespace(name=name, total_memory=16 * 2**30, major=capability[0], minor=capability[1])
    answers: dict[str, Any] = {"is_available": True, "device_count": 1, "current_device": 0, "is_bf16_supported": True}
    answers |= {"get_device_capability": capability, "get_device_name": name, "get_device_properties": properties}
    answers |= {"is_current_stream_capturing": False, "get_rng_state": torch.zeros(1)}
    answers |= {"mem_get_info": (properties.total_memory,) * 2, "memory_reserved": 0, "memory_allocated": 0}
    answers |= dict.fromkeys(("_lazy_init", "synchronize", "manual_seed_all", "set_rng_state", "set_device"))
    for function, answer in answers.items():
        setattr(torch.cuda, function, partial(lambda answer, *_, **__: answer, answer))
    torch.autograd.set_multithreading_enabled(False)
    # Otherwise `Module.to` would assign to `.data`, which cannot change a tensor's class.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    _registrations.append(library := torch.library.Library("aten", "IMPL"))
    factories = "empty.memory_format empty_strided arange arange.start arange.start_step eye eye.m linspace logspace"
    for entry in (*factories.split(), "tril_indices", "copy_", "fill_.Scalar"):
        packet, _, overload = entry.partition(".")
        op = getattr(getattr(torch.ops.aten, packet), overload or "default")
        library.impl(op, partial(_factory, op), "CUDA")

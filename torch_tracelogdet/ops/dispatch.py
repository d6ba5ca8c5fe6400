"""Sends each call of an op to the native kernel or to the fallback."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import backends, bands, fallback
from .arguments import check_matrices
from .backends import overload
from .internals import DispatchKeys, past_backend_select

# The CPU library defines these. They are repeated here for installs that lack it.
SCHEMAS = {
    "square": "(Tensor A, str precision) -> Tensor",
    "trace_product": "(Tensor A, Tensor B) -> Tensor",
    "trace_powers": "(Tensor A, int order, str precision) -> Tensor",
    "_product": "(Tensor A, Tensor? B, str precision, bool split, float alpha, float beta, bool store)"
    " -> (Tensor, Tensor)",
}
FALLBACKS = {name: getattr(fallback, name.lstrip("_")) for name in SCHEMAS}
_CPU = torch.device("cpu")

registry = torch.library.Library("tracelogdet", "FRAGMENT")


def _is_mostly_padding(A: Tensor) -> bool:
    return A.dim() > 2 and A.shape[-1] <= 24 and A.shape[:-2].numel() >= 1024


def _choose_on_a_gpu(name: str, by_torch: Callable[..., Any], precision: str | None, A: Tensor, *rest: Any) -> Any:
    if precision in backends.missing_precisions(A.device):
        return by_torch(A, *rest)
    # The GPU's kernel pads each matrix to a tile of 128 x 128, which a large batch of small ones would feel.
    if name != "trace_product" and _is_mostly_padding(A):
        return by_torch(A, *rest)
    if name == "square" and precision and A.numel() and bands.wins(A.device, precision):
        check_matrices(A)
        return bands.square(A, precision, backends.run_kernel)
    return backends.run_kernel(name, A, *rest)


def on_the_cpu(name: str, *arguments: Any) -> Any:
    """Runs an op whose tensors are all dense and on the CPU."""
    by_torch = FALLBACKS[name]
    if not backends.is_native(_CPU):
        return by_torch(*arguments)
    # Certificates are built on `_product`, and need the rounding that we know.
    if name in ("square", "trace_powers") and arguments[-1] == "bfloat16" and backends.prefers_amx():
        return by_torch(*arguments, multiply=fallback.multiply_on_amx)
    return backends.run_kernel(name, *arguments)


def _choose(name: str, by_torch: Callable[..., Any], keys: DispatchKeys, *arguments: Any) -> Any:
    tensors = [argument for argument in arguments if isinstance(argument, Tensor)]
    device = tensors[0].device
    kind = device.type  # Each reading of it takes a microsecond.
    if kind == "meta" and all(tensor.is_meta for tensor in tensors):
        return overload(name).redispatch(past_backend_select(keys), *arguments)
    precision = next((argument for argument in arguments if isinstance(argument, str)), None)
    ordinary = all(tensor.layout == torch.strided and tensor.device == device for tensor in tensors)
    if not ordinary or not backends.is_native(device):
        return by_torch(*arguments)
    if kind == "cuda":
        return _choose_on_a_gpu(name, by_torch, precision, *arguments)
    return on_the_cpu(name, *arguments)


for _name, _schema in SCHEMAS.items():
    if not backends.cpu_module:
        registry.define(_name + _schema)
    _fallback = FALLBACKS[_name]
    registry.impl(_name, _fallback, "CompositeExplicitAutograd")
    # Every call passes BackendSelect on its way to a kernel, in inference mode too.
    registry.impl(_name, functools.partial(_choose, _name, _fallback), "BackendSelect", with_keyset=True)

"""Stands in for the CUDA library."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_tracelogdet.ops import backends, dispatch, fallback

from . import ledger, tensors
from .tensors import held, placed

# If set, this runs the ops whose arguments are all this small: the tests give it the kernels' own source.
small_runner: Callable[..., Any] | None = None
SMALL = 64


def _record(name: str, *arguments: Any) -> None:
    """One event for each op, with the flops of those that multiply whole matrices."""
    flops, unit = 0.0, "tensor"
    if name in ("_product", "square"):
        flops = arguments[0].numel() * arguments[0].shape[-1]
    elif name in ("_update", "_update_symmetric"):
        C, A = arguments[:2]
        lower, source = arguments[4:6] if name == "_update" else (True, None)
        is_triangle = lower and C.shape[0] == C.shape[1]
        flops = (1 if is_triangle else 2) * C.numel() * A.shape[1]
        unit = "tensor" if source is None else "float64"
    ledger.note("launch", name, flops, unit)


def _paired_on_the_cpu(name: str, out: Tensor, points: Tensor, smoothness: int, *others: Any) -> None:
    """Gives what the kernels in pairs give, but from float64 arithmetic."""
    X = points.double().sum(2).T.contiguous()
    table = X.new_tensor([[smoothness, 1, *[1] * X.shape[1]]])
    numbers = others[0].double().sum(3)
    if name == "_paired_pass":
        vectors = numbers.transpose(0, 1).flatten(1).contiguous()
        out[0] += (backends.overload("_fused_pass")(X, None, table, vectors) - vectors.sum(0) / 2).T
        return
    of_points, of_table = backends.overload("_fused_gradients")(X, table, *numbers.mT.contiguous(), others[2])
    values, squares, gaps = out[0].split([1, X.shape[1], X.shape[1]])
    values[:, 0] += of_table[0, 1]
    squares[:, 0] -= of_table[0, 2:]
    gaps -= of_points.T / 2 if others[2] else 0


def _bands_on_the_cpu(name: str, *arguments: Any) -> Any:
    """Gives what the kernels around the vendor's product give."""
    if name == "_convert":
        A, precision = arguments
        padding = (0, -A.shape[-1] % 64) * 2
        sums = fallback.product(A, None, precision, False, 0, 1, False)[1]
        entries = torch.nn.functional.pad((A.double() + A.mT) / (2 * sums[:, :1, None]), padding)
        diagonal = entries.diagonal(0, 1, 2).clone()
        return (
            (2**15 * (entries - diagonal.diag_embed())).to(getattr(torch, precision)),
            entries.float(),
            diagonal,
            sums,
        )
    out, band, entries, diagonal, sums = arguments
    end = min(band.shape[2], out.shape[1])
    top = band.shape[2] - band.shape[1]
    whole = (diagonal[:, :, None] + diagonal[:, None]) * entries - diagonal.square().diag_embed()
    out[:, top:end, :end] = (band[:, : end - top, :end] / 2**30 + whole[:, top:end, :end]) * sums[:, :1, None] ** 2
    out.copy_(fallback.mirrored(out))
    return None


def _on_the_cpu(name: str, *arguments: Any) -> Any:
    if name in ("_convert", "_finish_band"):
        return _bands_on_the_cpu(name, *arguments)
    if name.startswith("_paired_"):
        return _paired_on_the_cpu(name, *arguments)
    if name == "_update_symmetric":
        C, A, B, alpha = arguments
        backends.overload("_update")(C, A, B, alpha, True, None, 0.0)
        backends.overload("_mirror")(C)
        return C.double().square().sum()[None]
    if name not in dispatch.SCHEMAS:
        return backends.overload(name)(*arguments)
    if name == "_product":
        arguments = (*arguments[:2], "float16", True, *arguments[4:]) if arguments[2] == "float32" else arguments
        # A tensor core keeps a bit more than a float32 sum does, and the check at first use looks for that.
        exact = len(arguments[0]) <= SMALL
        return fallback.product(
            *arguments, multiply=(lambda a, b: a.double() @ b.double().mT) if exact else fallback.multiply
        )
    return getattr(fallback, name.lstrip("_"))(*arguments)


def _run(name: str, *arguments: Any) -> Any:
    if not all(isinstance(x, tensors.OnDevice) for x in arguments if isinstance(x, Tensor)):
        raise RuntimeError(f"The tensors of {name} are on different devices.")  # as `OnOneDevice` in csrc does
    assert not {x for x in arguments if isinstance(x, str)} & set(backends.missing_precisions(tensors.DEVICE))
    plain = [held(argument) for argument in arguments]
    _record(name, *plain)
    sizes = [size for x in plain if isinstance(x, Tensor) for size in x.shape]
    small = bool(sizes) and min(sizes) > 0 and max(sizes) <= SMALL and (name != "trace_powers" or plain[1] > 1)
    if name in ("_convert", "_finish_band"):  # One reads what the other wrote, so they run in the same place.
        small = plain[0].shape[-1] <= SMALL
    if name.startswith("_paired_"):  # Their points are padded to a multiple of 256.
        small = max(sizes) <= 4 * SMALL
    with torch._C._DisableFuncTorch(), torch.no_grad():
        return tree_map(placed, (small_runner if small and small_runner else _on_the_cpu)(name, *plain))


def take_over(capability: int) -> None:
    real = backends.run_kernel
    backends.cuda_module = SimpleNamespace(  # type: ignore[assignment]
        architectures=lambda: [10 * capability],
        float64_cost=lambda _: {75: 32, 80: 2}.get(capability, 64),
        cuda_versions=lambda: (13000, 13000),
    )
    backends.run_kernel = lambda name, *arguments: (_run if arguments[0].is_cuda else real)(name, *arguments)  # type: ignore[assignment]

    def route(name: str, *arguments: Any) -> Any:
        """A subclass is asked before the package's own choice of backend, so that choice is made here."""
        if name in dispatch.SCHEMAS:
            return dispatch._choose(name, getattr(fallback, name.lstrip("_")), None, *arguments)
        if name in ("logdet", "_call", "_call_with_slopes"):  # These are written in Python, for any device.
            keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)  # type: ignore[attr-defined]
            return backends.overload(name).redispatch(keys, *arguments)
        return _run(name, *arguments)

    tensors.EXTENSIONS["tracelogdet"] = route

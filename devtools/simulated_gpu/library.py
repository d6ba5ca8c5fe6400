"""Stands in for the CUDA library. Its launches and bytes are those of csrc/cuda/launch.cu."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map

from torch_tracelogdet.ops import backends, dispatch, library

from . import ledger, tensors
from .tensors import bytes_of, held, placed

# If set, this runs the ops whose arguments are all this small: the tests give it the kernels' own source.
small_runner: Callable[..., Any] | None = None
SMALL = 64


def _converting(A: Tensor, written: float) -> None:
    """The guess at the scale, the half-precision planes, the true scale, and a second pass that ends at once."""
    for name, moved in (("reduce", 0), ("convert", bytes_of(A) + written * A.numel()), ("reduce", 0), ("convert", 0)):
        ledger.note("launch", name, moved)


def _splitting(A: Tensor) -> None:
    """The largest entry, the scale, and the two planes."""
    for name, moved in (("largest", bytes_of(A)), ("reduce", 0), ("convert", bytes_of(A) + 4 * A.numel())):
        ledger.note("launch", name, moved)


def _count_product(A: Tensor, B: Tensor | None, precision: str, split: bool, *_: Any, has_sums: bool = True) -> None:
    split = split or precision == "float32"
    operands = [A] if B is None else [A, B]
    for operand in operands:
        _converting(operand, 4 + 2 * split)
    flops = A.numel() * A.shape[-1]
    ledger.note(
        "launch",
        "product",
        A.numel() * (4 + len(operands) * (4 + 2 * split)),
        flops,
        "tensor, split" if split else "tensor",
    )
    for _ in range(2 * has_sums):  # type: ignore[assignment]
        ledger.note("launch", "reduce")


def _count_update(
    C: Tensor,
    A: Tensor,
    B: Tensor,
    _: float,
    lower: bool = True,
    source: Any = None,
    __: Any = None,
    mirrors: bool = False,
) -> None:
    share = 0.5 if lower and C.shape[0] == C.shape[1] else 1.0
    flops = 2 * share * C.numel() * A.shape[1]
    if source is not None:
        ledger.note(
            "launch", "residual", share * (bytes_of(C) + bytes_of(source)) + bytes_of(A) + bytes_of(B), flops, "float64"
        )
        return
    _splitting(A)
    _splitting(B)
    ledger.note(
        "launch",
        "product",
        (2 * share + mirrors / 2) * bytes_of(C) + 4 * (A.numel() + B.numel()),
        flops,
        "tensor, split",
    )
    down, across = (-(-size // 128) for size in C.shape)
    if (
        not mirrors
        and min(128 // (down * (down + 1) // 2 if share < 1 else down * across), -(-A.shape[1] // 64) // 4) > 1
    ):
        ledger.note("launch", "reduce", 3 * bytes_of(C))


def _count_kernel_work(name: str, *arguments: Any) -> None:
    """Every instruction takes as long as a multiply-add, so it counts as 2 flops.

    In the machine code, an entry's exponential and root take about 34, and its distance 3 for each dimension.
    """
    moved = sum(bytes_of(x) for x in arguments if isinstance(x, Tensor))
    table = arguments[{"_fused_gradients": 1, "_fused_pass": 2}.get(name, 3)]
    d = table.shape[1] - 2
    entry = len(table) * 2 * (34 + 3 * d)
    if name == "_kernel_tiles":
        ledger.note("launch", "kernel tiles", moved, arguments[0].numel() * entry, "float64")
        return
    for place in {"_fused_pass": (0,), "_fused_gradients": (0, 2, 3)}.get(name, ()):
        ledger.note("launch", "by columns", 2 * bytes_of(arguments[place]))
    if name == "_fused_pass":
        (n, count) = arguments[3].shape
        width = 16 if arguments[3].shape[1] <= 16 else 48
        flops = len(arguments[0]) * n * -(-count // width) * (entry + 2 * width)
        ledger.note("launch", "fused pass", moved, flops, "float64" if arguments[3].element_size() == 8 else "float32")
    else:
        fused = name == "_fused_gradients"
        size, rank = (len(arguments[0]) ** 2, arguments[2].shape[1]) if fused else (arguments[0].numel(), 0)
        flops = size * (-(-d // 12) * (entry + 4 * rank * len(table)) + 5 * d * len(table))
        for _ in range(1 + (not fused and arguments[4])):
            ledger.note("launch", "kernel gradients", moved, flops, "float64")
            if arguments[4]:
                ledger.note("launch", "reduce")
    ledger.note("launch", "reduce")


def _count_paired_work(name: str, out: Tensor, points: Tensor, smoothness: int, *others: Any) -> None:
    """Counts every instruction of the loops in sm_89's machine code as 2 flops. `test_cuda_build.py` checks the pass's.

    The few in float64 count for 64 each.
    """
    d, n, _ = points.shape
    profile = {0: 0, 1: 5, 3: 15, 5: 27}[smoothness]
    if name == "_paired_pass":
        instructions = len(others[0]) * n * n * (paired_pass_instructions(d) + profile)
    else:
        factors, _, by_points = others
        entries = n * n if by_points else n * (n + 256) / 2
        for_each_chunk = 16 * factors.shape[1] + 17 * d + 95 + profile
        instructions = entries * (-(-d // 12) * for_each_chunk + (32 if by_points else 23) * d)
    moved = sum(bytes_of(x) for x in (out, out, points, *others) if isinstance(x, Tensor))
    ledger.note("launch", name[1:].replace("_", " "), moved, 2 * instructions, "float32")


def paired_pass_instructions(dimensions: int) -> int:
    """For one entry of the RBF kernel, with 16 vectors."""
    return 185 + 17 * dimensions


def _count_factor_work(name: str, *arguments: Any) -> None:
    blocks, width = arguments[1].shape
    if name == "_condition":
        moved = 24 * width**2
        flops = width**2 * (width / 3 + arguments[4].shape[1] + 32)
    else:
        count = width / 2 if name == "_add_gram" else arguments[4].shape[1]
        moved = 8 * width * (48 + count)
        flops = 64 * width * count
    ledger.note("launch", name[1:], blocks * moved, blocks * flops, "float64")


def _count_small_systems(name: str, *arguments: Any) -> None:
    moved = sum(bytes_of(x) for x in arguments if isinstance(x, Tensor))
    if name == "_small_dense":
        flops = arguments[0].numel() * arguments[0].shape[-1] * 2
    else:
        is_block = name == "_block_likelihood"
        (terms, columns) = arguments[1].shape
        (count, width) = arguments[4 if is_block else 6].shape
        entry = terms * (44 + 3 * columns)
        each = 3 * entry + 1.5 * width if is_block else entry / 2 + width / 3 + arguments[5].shape[1]
        flops = count * width**2 * each
    ledger.note("launch", "small systems", moved, flops, "float64")


def count(name: str, *arguments: Any) -> None:
    A = arguments[0]
    if name == "_product":
        _count_product(*arguments)
    elif name == "square":
        _count_product(A, None, arguments[1], False, has_sums=False)
    elif name == "_convert":
        _converting(A, 4)
    elif name == "_finish_band":
        ledger.note("launch", "finish band", 4 * bytes_of(arguments[1]))
    elif name in ("_update", "_update_symmetric"):
        _count_update(*arguments, mirrors=name == "_update_symmetric")  # type: ignore[misc]
        if name == "_update_symmetric":
            ledger.note("launch", "reduce")
    elif name.startswith(("_kernel_", "_fused_")):
        _count_kernel_work(name, *arguments)
    elif name.startswith("_paired_"):
        _count_paired_work(name, *arguments)
    elif name in ("_condition", "_factor_product", "_add_gram"):
        _count_factor_work(name, *arguments)
    elif name in ("_block_likelihood", "_condition_points", "_small_dense"):
        _count_small_systems(name, *arguments)
    elif name == "_apply":
        _, tile, vectors, row, col = arguments
        width = vectors.shape[1]
        sides = 1 if row == col else 2
        moved = sides * bytes_of(tile) * -(-width // 32)
        ledger.note("launch", "apply", moved, 2 * sides * tile.numel() * width, "float64")
        ledger.note("launch", "reduce", 80 * sides * len(tile) * width)
    else:
        for launch in range({"_inspect": 3, "trace_product": 2}.get(name, 1)):
            ledger.note("launch", name, 0 if launch else bytes_of(A) * (1 + (name == "trace_product")))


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
        sums = library.product(A, None, precision, False, 0, 1, False)[1]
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
    out.copy_(library.mirrored(out))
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
        return library.product(
            *arguments, multiply=(lambda a, b: a.double() @ b.double().mT) if exact else library.multiply
        )
    return getattr(library, name.lstrip("_"))(*arguments)


def _run(name: str, *arguments: Any) -> Any:
    if not all(isinstance(x, tensors.OnDevice) for x in arguments if isinstance(x, Tensor)):
        raise RuntimeError(f"The tensors of {name} are on different devices.")  # as `OnOneDevice` in csrc does
    assert not {x for x in arguments if isinstance(x, str)} & set(backends.missing_precisions(tensors.DEVICE))
    plain = [held(argument) for argument in arguments]
    count(name, *plain)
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
            return dispatch._choose(name, getattr(library, name.lstrip("_")), None, *arguments)
        if name in ("logdet", "_call", "_call_with_slopes"):  # These are written in Python, for any device.
            keys = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)  # type: ignore[attr-defined]
            return backends.overload(name).redispatch(keys, *arguments)
        return _run(name, *arguments)

    tensors.EXTENSIONS["tracelogdet"] = route

"""What suits each kind of device. Nothing above `ops` asks which device it is on."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch

from .backends import card, core_bits, is_native
from .rounding import has_cpu_kernels, has_gpu_kernels

# Without our library to ask the driver: the GPUs whose float64 runs at half the rate of their float32.
_FAST_FLOAT64 = ((6, 0), (7, 0), (8, 0), (9, 0), (10, 0))
_GPU_TILE = 4096


class Prices(NamedTuple):
    """What work costs on a device, against the same on the benchmark's CPU. A float64 flop costs 1 on both."""

    mixed: float = 0.6  # a flop of a route that can work mostly in a lower precision
    squaring: float = 0.5  # a flop of a fold, with the float64 work of its whitening
    sparse: float = 1.0  # a flop of a product with a sparse factor
    memory: float = 1.0  # work that is bound by the memory
    call: float = 4e5  # one small operation, in flops
    deflation: float = 1.0  # a flop of the Nystrom route, against one of a factorisation
    search_calls: int = 0  # the small operations of one tree search


# From the published speeds of the RTX 4090 and T4, and 5 us for a launch.
_SLOW_GPU = Prices(mixed=0.15, squaring=0.3, sparse=1.0, memory=0.2, call=4e6, search_calls=1500)
# From the profiles of an H200.
_FAST_GPU = Prices(mixed=0.5, squaring=0.5, sparse=80.0, memory=4.0, call=1e9, deflation=2.5, search_calls=1500)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if torch.compiler.is_compiling():
        return torch.autocast(device.type, enabled=False)
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else nullcontext()


def _has_slow_float64(device: torch.device) -> bool:
    if device.type != "cuda":
        return False
    cost = card(device).float64_cost
    return cost > 4 if cost else torch.cuda.get_device_capability(device) not in _FAST_FLOAT64


def prices(device: torch.device) -> Prices:
    """Returns what work costs on this device."""
    if device.type != "cuda":
        return Prices()
    slow = _has_slow_float64(device)
    native = _SLOW_GPU if slow else _FAST_GPU
    return native if is_native(device) else native._replace(mixed=1.0, squaring=0.4 if slow else 1.0)


def pivots_at_a_time(device: torch.device, for_a_cpu: int) -> int:
    """Returns the size of a block of pivots.

    On a GPU, each block of pivots waits for the device, and a few too many cost next to nothing.
    """
    return max(for_a_cpu, 192) if device.type == "cuda" else for_a_cpu


def weighs_pivots(device: torch.device) -> bool:
    """Says whether to weigh what each pivot would take from the others, which lowers the rank.

    The host does that, and took an H200's 35 ms for a block that the GPU eliminated in 1 ms.
    """
    return device.type != "cuda"


def float32_coarseness(device: torch.device) -> float:
    """Returns how much larger than a CPU's the typical error of `update` is.

    Measured on the model of the tensor cores.
    """
    if not has_gpu_kernels(device):
        return 1.0
    return 12.0 if core_bits(device) < 24 else 6.0


def corner_norm_share(device: torch.device) -> float:
    """Returns what `factor_mixed` is likely to report as its corner's norm, against its trace.

    The CPU kernel measures it, at 0.16 to 0.43 on the GP benchmark. By bands, the trace stands for it.
    """
    return 0.45 if has_cpu_kernels(device) else 1.0


def tile_side(device: torch.device, for_a_cache: int, most_entries: float = math.inf) -> int:
    """Returns the side of a tile.

    A GPU needs far more work in each launch than a cache would hold, and takes as much as the budget allows.
    """
    return max(int(min(_GPU_TILE, math.sqrt(most_entries))) // 128, 2) * 128 if device.type == "cuda" else for_a_cache


def tiles_take_budget(device: torch.device) -> bool:
    """Says whether a tile's temporaries count. Those that fit a cache are too small to."""
    return device.type == "cuda"


def keeps_tiles_for_backward(device: torch.device) -> bool:
    """Says whether tiles outlive the forward pass.

    On a GPU the rest of the user's model needs that memory in between, and a tile is soon evaluated again.
    """
    return device.type != "cuda"


def cells_at_a_time(device: torch.device, for_a_cache: int, in_a_tile: int) -> int:
    """Returns how many cells the Vecchia route's pass takes at a time."""
    return max(in_a_tile, for_a_cache) if device.type == "cuda" else for_a_cache


def blocks_in_a_batch(device: torch.device, for_a_cpu: int) -> int:
    """Returns the size of a minibatch.

    A GPU takes about as long over a block for each of its multiprocessors as over one.
    """
    return max(for_a_cpu, 96) if device.type == "cuda" else for_a_cpu


def affordable_work(device: torch.device) -> float:
    """Returns about how many times a CPU thread's float64 work the device does in the same time."""
    if device.type != "cuda":
        return 1.0
    return 8.0 if _has_slow_float64(device) else 100.0


def cheap_squarings(device: torch.device) -> list[tuple[str, bool]]:
    """Returns the precisions under float64, cheapest first, and whether each splits its operands."""
    return [("float16", False), ("float16", True)] if device.type == "cuda" else [("float32", False)]


def passes_in_pairs(device: torch.device) -> bool:
    """Says whether a fused pass is faster in pairs of float32 numbers than in float64."""
    return _has_slow_float64(device) and is_native(device)


def factorises_in_float32(device: torch.device) -> bool:
    """Says whether `factor` can invert in float32, and `factor_mixed` can run, and whether that pays."""
    return has_cpu_kernels(device) or (_has_slow_float64(device) and is_native(device))

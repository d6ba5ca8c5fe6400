"""What suits each kind of device. Nothing above `ops` asks which device it is on."""

from typing import NamedTuple

import torch

from .backends import is_native
from .rounding import has_cpu_kernels

# GPUs whose float64 runs at about a sixteenth of the rate of their tensor cores, and not at a hundredth.
_FAST_FLOAT64 = ((8, 0), (9, 0), (10, 0))


class Rates(NamedTuple):
    """What work costs on a device, against the same on the benchmark's CPU. A float64 flop costs 1 on both."""

    mixed: float = 0.6  # a flop of a route that can work mostly in a lower precision
    squaring: float = 0.5  # a flop of a fold
    sparse: float = 1.0  # a flop of a product with a sparse factor
    memory: float = 1.0  # work that is bound by the memory
    call: float = 4e5  # one small operation, in flops


def rates(device: torch.device) -> Rates:
    return Rates()


def tile_side(device: torch.device, for_a_cache: int) -> int:
    """A GPU needs far more work in each launch than a cache would hold."""
    return 4096 if device.type == "cuda" else for_a_cache


def cheap_squarings(device: torch.device) -> list[tuple[str, bool]]:
    """The precisions under float64, cheapest first, and whether each splits its operands."""
    return [("float16", False), ("float16", True)] if device.type == "cuda" else [("float32", False)]


def folds_before_factorising(device: torch.device) -> bool:
    """Whether a few squarings on tensor cores cost less than a float64 factorisation, by operation counts."""
    return device.type == "cuda" and is_native(device) and torch.cuda.get_device_capability(device) not in _FAST_FLOAT64


def factorises_in_float32(device: torch.device) -> bool:
    """Whether `factor` can invert in float32, and `factor_mixed` can run."""
    return has_cpu_kernels(device)

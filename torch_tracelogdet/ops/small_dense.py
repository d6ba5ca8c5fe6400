"""The op that takes a batch of small dense matrices whole: their checks, factors, intervals and slopes in one call.

csrc/common/small_dense.h describes its arguments and its results.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .arguments import DTYPES
from .backends import cpu_module, is_native, overload, run_native
from .dispatch import registry

# `Task` in csrc/common/small_dense.h.
LOGDET, LOG_PROB, SOLVE, FACTOR, PRIOR, DIVERGENCE = range(6)
# Past these sizes, the CPU's packed products and a GPU's own factorisation took less time.
_LARGEST_ON_A_CPU = 1536
_LARGEST_ON_A_GPU = 128
# One block of a GPU's threads solves for all the vectors of a matrix.
MOST_VECTORS_ON_A_GPU = 1024
_FLOATS = frozenset(DTYPES.values())

if cpu_module:
    _OP = overload("_small_dense")
    registry.impl("_small_dense", torch.library.fallthrough_kernel, "Autograd")


class Results(NamedTuple):
    """What the op gives. None of it has a gradient, and what was not asked for is empty."""

    value: Tensor
    lower: Tensor
    upper: Tensor
    slope: Tensor
    solution: Tensor
    declined: Tensor


def is_dense(values: object) -> bool:
    """Says whether this is a tensor that our kernels can read."""
    return isinstance(values, Tensor) and values.dtype in _FLOATS and values.layout == torch.strided


def takes_size(n: int, device: torch.device) -> bool:
    return 0 < n <= (_LARGEST_ON_A_CPU if device.type == "cpu" else _LARGEST_ON_A_GPU) and is_native(device)


def run(*arguments: Any) -> Results:
    """Calls the op. It never waits for a GPU."""
    return Results(*run_native(_OP, *arguments))


if cpu_module:

    @torch.library.register_fake("tracelogdet::_small_dense", lib=registry)
    def _(A: Tensor, task: int, gradient: bool, narrow: bool, *_: Any) -> tuple[Tensor, ...]:
        if task != LOGDET or narrow:
            raise NotImplementedError(
                "Only the logdet op can be traced. The other calls read whether they were served."
            )
        batch = A.shape[:-2]
        side = A.shape[-1] if gradient else 0
        slope = A.new_empty((*batch, side, side), dtype=torch.promote_types(A.dtype, torch.float32))
        ends = (A.new_empty(batch, dtype=torch.float64) for _ in range(3))
        return *ends, slope, A.new_empty((*batch, 0), dtype=torch.float64), A.new_empty((), dtype=torch.int32)

"""The public `square` from one triangle of cuBLAS's products, on GPUs where our own product would lose to those.

Our kernel takes its sums out of the tensor cores every 64 terms, which from Hopper on keeps it well under their peak.
cuBLAS does not say how it sums, so no certificate is built on this.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .arguments import HALVES

# `kPatch` in csrc/cuda/tiles.cuh. A band is made of whole patches.
_PATCH = 64
# Sixteen bands make 53% of the whole product's flops. A thinner band than this would leave much of a GPU idle.
_MOST_BANDS = 16
_LEAST_ROWS = 1024
_HOPPER = 9


def wins(device: torch.device, precision: str) -> bool:
    """Says whether bands should beat our kernel. In float32 cuBLAS leaves the tensor cores, and ours does not."""
    # Torch refuses a float32 result while float16 sums are allowed.
    is_refused = precision == "float16" and torch.backends.cuda.matmul.allow_fp16_accumulation
    return precision in HALVES and not is_refused and torch.cuda.get_device_capability(device)[0] >= _HOPPER


def _by_cublas(left: Tensor, right: Tensor) -> Tensor:
    return torch.bmm(left, right.mT, out_dtype=torch.float32)


def square(
    A: Tensor,
    precision: str,
    native: Callable[..., Any],
    multiply: Callable[[Tensor, Tensor], Tensor] = _by_cublas,
    least_rows: int = _LEAST_ROWS,
) -> Tensor:
    """Does as the op, for a checked batch that is not empty. `native(name, *arguments)` runs one of our kernels."""
    n = A.shape[-1]
    head, *rest = native("_convert", A.reshape(-1, n, n), precision)
    out = head.new_empty(len(head), n, n, dtype=torch.float32)
    side = head.shape[1]
    rows = max(least_rows, -(-side // (_MOST_BANDS * _PATCH)) * _PATCH)
    for top in range(0, side, rows):
        end = min(top + rows, side)
        native("_finish_band", out, multiply(head[:, top:end], head[:, :end]), *rest)
    return out.view(A.shape)

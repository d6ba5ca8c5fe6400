"""The check at first use: our kernels against torch's products, on a small and awkward input."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import library
from .arguments import HALVES

# Past one tile of every kernel, and a multiple of nothing.
_SIZE = 197


def find_disagreement(device: torch.device, native: Callable[..., Any]) -> str | None:
    """Says how the kernels failed, or nothing. `native(name, *arguments)` runs one of them."""
    # No random numbers: inside vmap they are an error, and the global generator is the user's.
    noise = torch.arange(2 * _SIZE * (_SIZE + 3), dtype=torch.float64, device=device).square().sin()
    A = (noise.reshape(2, _SIZE, _SIZE + 3)[..., 1:-2] * 37).float().mT
    B = A.flip(0).double() + 1
    calls: list[tuple[str, tuple[Any, ...]]] = [("trace_product", (A, B)), ("trace_powers", (B, 6, "float16"))]
    calls += [("_product", (A, None, half, False, 0.5, -2.0, True)) for half in HALVES]
    calls += [("_product", (A, B, half, True, 0.0, 1.0, True)) for half in HALVES]
    if device.type == "cpu":
        calls += [("_product", (A, None, full, False, 1.0, 1.0, True)) for full in ("float32", "float64")]
    for name, arguments in calls:
        try:
            found = _flattened(native(name, *arguments))
            expected = _flattened(getattr(library, name.lstrip("_"))(*arguments))
            agree = all((x - y).abs().max() <= 1e-4 * y.abs().max() for x, y in zip(found, expected, strict=True))
        except RuntimeError as error:
            return f"the kernel for {name} did not run ({str(error).splitlines()[0]})"
        if not agree:
            return f"the kernel for {name} disagrees with torch. Please report this, with your hardware"
    return None


def _flattened(result: Tensor | tuple[Tensor, Tensor]) -> list[Tensor]:
    """The parts of a result that each have a scale of their own."""
    if isinstance(result, Tensor):
        return list(result.unbind(-1))
    out, sums = result
    # The two may round a near tie differently, which shows in the tail's tiny error alone.
    return [out, sums[..., :4], sums[..., 4:6], sums[..., 6], sums[..., 7]]

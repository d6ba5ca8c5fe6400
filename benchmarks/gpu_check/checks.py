"""The checks that come before any timing. Arguments: a device, and the names of some checks."""

import math
import sys
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor

from devtools.forcing import float64_cost
from torch_tracelogdet.ops import backends, pairs, products, rounding, selfcheck

from .parts import tell


def require_kernels(device: torch.device) -> None:
    """Ends the part if torch's products would stand in for our kernels. The warning before it says why."""
    if not backends.is_native(device):
        sys.exit(f"Our kernels are not in use on {device}, so this would only have tried torch's products.")


def _group(name: str, device: torch.device) -> None:
    """Compares a group of kernels with torch, past the check at first use, which would hide a failure."""
    if device.type == "cuda" and (problem := backends.why_no_cuda_kernels(device)):
        sys.exit(problem)
    bits = backends.core_bits(device) if device.type == "cuda" else None
    worst = dict[str, float]()
    for op, share in selfcheck.shares_of_allowance(name, device, backends.run_kernel, bits):
        worst[op] = max(worst.get(op, 0.0), math.inf if math.isnan(share) else share)
    for op, share in worst.items():
        tell(check=op, share=share)
    if wrong := [op for op, share in worst.items() if share > 1]:
        sys.exit(f"These disagree with torch: {', '.join(wrong)}.")


def _pairs(device: torch.device) -> None:
    require_kernels(device)
    if not pairs.pairs_are_sound(device):
        sys.exit("The passes in pairs of floats disagree with float64.")


def _hard_matrices(n: int, dtype: torch.dtype) -> dict[str, Tensor]:
    """Their entries need no rounding, so that all the error is that of the sums."""
    random = torch.Generator().manual_seed(n)
    uniform = torch.rand(n, n, generator=random)
    matrices = {
        "positive": 0.5 + uniform / 2,  # A tensor core truncates, so these errors add up.
        "constant": torch.full((n, n), 1 - 2.0**-8),
        "signed": uniform - 0.5,
        "graded": 2.0 ** (-12 * uniform),
    }
    return {name: (A.tril() + A.tril(-1).T).to(dtype).float() for name, A in matrices.items()}


def _rounding(device: torch.device) -> None:
    """Measures the products' errors against the bounds that the certificates allow for them."""
    require_kernels(device)
    shares = dict[str, float]()
    kinds = [("float16", False), ("float16", True), ("bfloat16", False)]
    for n in (200, 4096) if device.type == "cuda" else (100,):
        for precision, split in kinds:
            for name, matrix in _hard_matrices(n, torch.float32 if split else getattr(torch, precision)).items():
                A = matrix.to(device)
                exact = A.double() @ A.double()
                found = products.square(A, precision, split)
                bound = products.squaring_error(A.diagonal().double(), found, precision, math.inf)
                shares[f"{precision}{', split' * split}, {name}, n = {n}"] = (
                    found.matrix - exact
                ).norm().item() / bound
                if split:
                    error = (products.times_transpose(A, A, torch.float32) - exact).norm()
                    allowed = (
                        rounding.update_error(n, torch.float32, device) * (A.double().abs() @ A.double().abs()).norm()
                    )
                    shares[f"update, {name}, n = {n}"] = (error / allowed).item()
    for check, share in shares.items():
        tell(check=check, share=share)
    if not all(share <= 1 for share in shares.values()):
        sys.exit("An error is past its bound, so the rounding model does not hold here.")


def _stress(device: torch.device, has_slow_float64: bool = False) -> None:
    from devtools.stress.search import run_matrix

    require_kernels(device)
    first = 1000 * has_slow_float64
    with float64_cost(device) if has_slow_float64 else ExitStack():
        seeds = range(first, first + (40 if device.type == "cuda" else 3))
        tally = sum((run_matrix(seed, device=device) for seed in seeds), Counter[str]())
    print(dict(tally))
    sys.exit(any(outcome.startswith("MISS") for outcome in tally))


CHECKS: dict[str, Callable[[torch.device], None]] = {name: partial(_group, name) for name in selfcheck.GROUPS}
CHECKS |= {"pairs": _pairs, "rounding": _rounding, "stress": _stress}
CHECKS["stress, slow float64"] = partial(_stress, has_slow_float64=True)


if __name__ == "__main__":
    chosen = torch.empty(0, device=sys.argv[1]).device
    for name in sys.argv[2:]:
        CHECKS[name](chosen)

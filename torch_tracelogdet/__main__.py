"""A report to paste into a bug: the build, the devices, the kernels' checks, and a short benchmark on each GPU."""

import argparse
import platform
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from . import __version__, build_info, estimate
from .ops.backends import is_native


def _seconds(work: Callable[[], object], device: torch.device, allowed: float) -> float:
    """Returns the best of as many runs as the time allows.

    The first, which warms up, counts only if it is the only one.
    """
    times = list[float]()
    began = time.perf_counter()
    while len(times) < 20 and (not times or time.perf_counter() - began < allowed):
        start = time.perf_counter()
        work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - start)
    return min(times)


def _kernel_matrix(n: int, dimensions: int, lengthscale: float, device: torch.device) -> Tensor:
    X = (
        torch.randn(n, dimensions, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
        / lengthscale
    )
    A = (X @ X.T).sub_(X.square().sum(1) / 2).sub_(X.square().sum(1, True) / 2).exp_()
    A.diagonal().add_(0.1)
    return A.float()


def _ours(A: Tensor) -> None:
    leaf = A.detach().requires_grad_()
    estimate(leaf, floor=0.1).value.backward()


def _compare(device: torch.device, n: int, allowed: float) -> bool:
    """Prints the timings, and says whether every interval held."""
    held = True
    on_gpu = device.type == "cuda"

    def row(name: str, ours: Callable[[], object], peer: str, theirs: Callable[[], object]) -> None:
        own, other = (_seconds(work, device, allowed / 8) for work in (ours, theirs))
        print(f"  {name}, n = {n}: {1e3 * own:.3g} ms, {other / own:.2g} times the speed of {peer}", flush=True)

    for name, dimensions, lengthscale in (("fast decay", 3, 2.5), ("slow decay", 8, 1.5)):
        A = _kernel_matrix(n, dimensions, lengthscale, device)
        result = estimate(A, floor=0.1)
        truth = 2 * torch.linalg.cholesky(A.double()).diagonal().log().sum()
        held &= (holds := bool(result.converged and result.lower <= truth <= result.upper))
        print(f"  {name}: {result} {'holds' if holds else 'MISSES'} {truth.item():.10g}")
        inverse = partial(lambda A: torch.cholesky_inverse(torch.linalg.cholesky(A)), A)
        row(f"{name}, value and gradient", partial(_ours, A), "torch.cholesky_inverse", inverse)
    narrow, precision = (A.half(), "float16") if on_gpu else (A, "float32")
    square = partial(torch.ops.tracelogdet.square, A, precision)
    row(f"square in {precision}", square, "torch.mm", partial(torch.mm, narrow, narrow))
    return held


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m torch_tracelogdet", description=__doc__)
    parser.add_argument("--size", type=int, help="of the matrices; by default 8192 on a GPU, and 2048 on the CPU")
    parser.add_argument("--seconds", type=float, help="about how long to time each device for")
    given = parser.parse_args()
    sound = True
    devices = [
        torch.device("cuda", index) for index in range(torch.cuda.device_count() if torch.cuda.is_available() else 0)
    ]
    print(f"torch_tracelogdet {__version__}, torch {torch.__version__}, CUDA {torch.version.cuda}")
    print(f"Python {platform.python_version()} on {platform.platform()}, {torch.get_num_threads()} threads")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"  warning: {message}")
        print(f"build: {build_info()}")
        if not devices:
            print("torch finds no GPU, so only the CPU is checked.")
        for device in devices or [torch.device("cpu")]:
            on_gpu = device.type == "cuda"
            name = (
                " {}, sm_{}{}".format(torch.cuda.get_device_name(device), *torch.cuda.get_device_capability(device))
                if on_gpu
                else ""
            )
            print(f"{device}:{name}")
            print(f"  kernels: {'passed their checks' if is_native(device) else 'NOT IN USE'}")
            sound &= _compare(device, given.size or (8192 if on_gpu else 2048), given.seconds or (60 if on_gpu else 3))
    sys.exit(not sound)


if __name__ == "__main__":
    main()

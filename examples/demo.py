"""The log det of a GP covariance: ours, Cholesky's, and the paper's plain estimate from four traces."""

import argparse
import time
from collections.abc import Callable

import torch
from torch import Tensor

import torch_tracelogdet as tld

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--rows", type=int, default=4096)
n = parser.parse_args().rows
noise = 0.05

X = torch.rand(n, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
A = (torch.exp(-torch.cdist(X, X).square()) + noise * torch.eye(n)).float().requires_grad_()
print(f"An RBF covariance of {n} points in float32, with noise {noise}. Kernels: {tld.build_info()['cpu']}.\n")


def cholesky(matrix: Tensor) -> Tensor:
    return 2 * torch.linalg.cholesky(matrix).diagonal().log().sum()


def show(name: str, work: Callable[[], Tensor]) -> None:
    torch.autograd.grad(work(), A)  # The first call of anything loads and allocates.
    began = time.perf_counter()
    value = work()
    forward = time.perf_counter() - began
    torch.autograd.grad(value, A)
    both = time.perf_counter() - began
    print(f"{name:<24}{value.item():>12.3f}{abs(value.item() - truth) / n:>15.1e}{forward:>9.2f} s{both:>13.2f} s")


truth = cholesky(A.detach().double()).item()
found = tld.estimate(A.detach(), floor=noise)
print(f"{'':<24}{'log det':>12}{'error per row':>15}{'value':>11}{'with gradient':>15}")
show("tld.logdet", lambda: tld.logdet(A, floor=noise))
show("torch's Cholesky", lambda: cholesky(A))
show("the paper's plain k0:4", lambda: tld.k0m(tld.trace_powers(A, 4, precision="float32"), n))
side = "inside" if found.lower <= truth <= found.upper else "OUTSIDE"
print(f"\n{found}\nFloat64 Cholesky gives {truth:.3f}, which is {side}.")

"""Run by test_streamed.py under torchrun."""

import os
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist

import torch_tracelogdet as tld
from devtools.forcing import through
from tests.helpers import relative_error
from tests.matrices.test_streamed import problem

dist.init_process_group("gloo", timeout=timedelta(seconds=120))
rank, world = dist.get_rank(), dist.group.WORLD
exchanged, all_reduce = [], dist.all_reduce
dist.all_reduce = lambda tensor, **keywords: exchanged.append(tensor.numel()) or all_reduce(tensor, **keywords)

for n, dimensions, route, risk in ((1800, 2, "nystrom", 0), (1300, 2, "vecchia", 0), (900, 9, "slq", 1e-9)):
    kernel, X, noise, raw, y = problem(n, dimensions, torch.tensor(0.1 if route == "nystrom" else 1e-3))
    results, evaluated = [], []
    for group in (None, world):
        evaluated.append(0)
        exchanged.clear()

        def counted(a, b, kernel=kernel, evaluated=evaluated):
            evaluated[-1] += len(a) * len(b)
            return kernel(a, b)

        with through(route):
            matrix = tld.KernelMatrix(counted, X, noise, group=group)
            found = tld.estimate_log_prob(y, matrix, precision="float64", risk=risk, tol=0.05 if risk else 0.01)
        assert found.converged and found.risk == risk and bool(found.neighbours) == (route != "nystrom")
        results.append(
            (found.value, found.lower, *torch.autograd.grad(found.value, (X, noise, raw), retain_graph=True))
        )
    assert all(relative_error(a, b) < 1e-5 for a, b in zip(*results, strict=True))
    assert evaluated[1] < min(0.95 * evaluated[0], evaluated[0] - n * n / 8)
    assert max(exchanged) <= n * max(found.rank, 136 if route == "slq" else 64)
print("agreed;", flush=True)

kernel, X, noise, raw, y = problem(1300, 2, torch.tensor(0.1))
calls = []
tld.gaussian_log_prob(
    y, tld.KernelMatrix(lambda a, b: calls.append(1) or kernel(a, b), X, noise, group=world)
).backward(retain_graph=True)
total = torch.tensor(len(calls))
dist.broadcast(total, 1)


def failing_at(step, fail):
    calls.clear()

    def fragile(a, b):
        calls.append(1)
        if rank == 1 and len(calls) == step:
            fail()
        return kernel(a, b)

    tld.gaussian_log_prob(y, tld.KernelMatrix(fragile, X, noise, group=world)).backward(retain_graph=True)


# From the first evaluation to the last of the backward pass.
for step in (1, 3, 10, 14, int(total) - 5, int(total)):
    with pytest.raises(ZeroDivisionError) if rank == 1 else pytest.raises(RuntimeError, match="Rank 1 failed"):
        failing_at(step, lambda: 1 / 0)
with pytest.raises(ValueError, match="different matrices"):
    tld.logdet(tld.KernelMatrix(kernel, X, noise * (1 + rank), group=world))
with pytest.raises(ValueError, match="different matrices"):
    tld.gaussian_log_prob(y * (1 + rank), tld.KernelMatrix(kernel, X, noise, group=world))
print("failed together;", flush=True)

with pytest.raises(RuntimeError, match="lost contact") as caught:
    failing_at(12, lambda: os._exit(0))
assert "imed out" not in str(caught.value.__cause__)
print("lost its peer;", flush=True)
os._exit(0)

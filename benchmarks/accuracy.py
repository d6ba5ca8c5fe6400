"""The certificate and the gradient on every real case, under every setting. It stops at the first miss."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

import torch_tracelogdet as tld

from . import nats
from .cases import GENERATED, Case, gp_cases, reference_logdet, regression_set, sparse_matrices
from .harness import Row, Settings, certificate, report, route


class _Reference:
    def __init__(self, A: Tensor) -> None:
        self.A, self.truth = A.requires_grad_(), reference_logdet(A.detach())
        self.inverse = torch.cholesky_inverse(torch.linalg.cholesky(A.detach().double()))

    def check(self, **keywords: Any) -> Row:
        found = tld.estimate(self.A, **keywords)
        gradient = ((torch.autograd.grad(found.value, self.A)[0] - self.inverse).norm() / self.inverse.norm()).item()
        assert gradient <= (0.05 if keywords.get("tol", 1e-2) == 1e-2 else 0.01), f"the gradient is off by {gradient}"
        row = certificate(found, self.truth, len(self.A))
        return row | {"gradient": gradient, "squarings": found.squarings, "half products": found.half_products}


def losses(case: Case, n: int, device: torch.device, tols: Sequence[float], **keywords: Any) -> Iterator[Row]:
    """The nats that the likelihood's gradient loses: dense in both dtypes, and streamed in float64."""
    X, y = (part.to(device) for part in regression_set(case.data, n))
    fisher = nats.stationary(X / X.new_tensor(case.lengthscale), case.kernel, case.outputscale, case.noise)
    if case.noise < 1e-5 * case.outputscale:  # The real targets are far noisier than such a model allows.
        y = fisher.factor @ torch.randn(len(y), dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(y)
    exact, A = fisher.exact(y), case.matrix(n).to(device)
    dtypes = ("float64", "float32") if case.noise > 1e-4 * case.outputscale else ("float64",)
    for tol in tols:
        row: Row = {"case": case.name, "n": len(y), "signal to noise": case.outputscale / case.noise, "tol": tol}
        gradients: list[Tensor] = []
        for dtype in dtypes:
            leaf = A.detach().to(getattr(torch, dtype)).requires_grad_()
            found = tld.estimate_log_prob(y, leaf, floor=case.noise, tol=tol, **keywords)
            gradients += torch.autograd.grad(found.value, leaf)
        row |= {"route, dense": route(found)}
        for dtype, gradient in zip(dtypes, fisher.by_parameters(*gradients), strict=True):
            row[f"nats, dense {dtype}"] = fisher.lost(gradient - exact)
        del gradients, leaf
        logs = case.logs()
        found = tld.estimate_log_prob(y, case.streamed(X, logs), tol=tol, **keywords)
        lost = fisher.lost(torch.autograd.grad(found.value, logs)[0].to(device) - exact)
        yield row | {"route, streamed": route(found), "nats, streamed": lost}


def deep_kernel_losses(n: int, device: torch.device, width: int = 12) -> Row:
    """The same by all the weights of a network under an RBF kernel, with its outputscale and noise."""
    X, y = (part.to(device) for part in regression_set("generated4", n))
    weights = torch.randn(7 * width + 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    weights[-2], weights[-1] = 0.0, -3.0
    weights.requires_grad_()

    def features(w: Tensor) -> Tensor:
        first, bias, second = w[: 4 * width].view(4, width), w[4 * width : 5 * width], w[5 * width : -2].view(width, 2)
        return (X @ first / 2 + bias).tanh() @ second * 2 / width**0.5

    def kernel(w: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return (w[-2] + a @ b.T - a.square().sum(1, True) / 2 - b.square().sum(1) / 2).exp()

    def covariance(w: Tensor) -> Tensor:
        return kernel(w, features(w), features(w)) + torch.diag(w[-1].exp().expand(n))

    fisher, noise = nats.of_function(covariance, weights), weights[-1].exp()
    exact, row = fisher.exact(y), {"n": n, "weights": len(weights)}
    streamed = tld.KernelMatrix(lambda a, b: kernel(weights, a, b), features(weights), noise)
    for name, matrix in (("dense", covariance(weights)), ("streamed", streamed)):
        found = tld.estimate_log_prob(y, matrix, floor=noise)
        lost = fisher.lost(torch.autograd.grad(found.value, weights)[0] - exact)
        row |= {f"route, {name}": route(found), f"nats, {name}": lost}  # type: ignore[dict-item]
    return row


def run_nats(settings: Settings) -> None:
    """It stops if a gradient loses more than was promised."""
    cases, sizes = gp_cases(settings.cases)[: 1 if settings.quick else None], settings.sizes_or([2048, 8192], [600])
    smooth = (gp_cases(["power/rbf"]) or GENERATED)[0]
    quiet = [replace(smooth, noise=smooth.outputscale / ratio) for ratio in (1e4, 1e6, 1e8)[-1 * settings.quick :]]
    rows = []
    for n, case in product(sizes, cases + ([] if settings.cases else quiet)):
        for row in losses(case, n, settings.device, (1e-2, 1e-3) if n == sizes[0] else (1e-2,)):
            assert all(lost <= 20 * row["tol"] for key, lost in row.items() if key.startswith("nats")), row
            rows.append(row)
    report("accuracy_nats", rows, settings)
    deep = deep_kernel_losses(sizes[0], settings.device, 2 if settings.quick else 12)
    assert max(deep["nats, dense"], deep["nats, streamed"]) <= 0.2, deep
    report("accuracy_deep_kernel", [deep], settings)


def run(settings: Settings) -> None:
    run_nats(settings)
    n, halves = settings.sizes_or([2048], [160])[0], []
    rows: list[Row] = []
    for case, dtype in product(gp_cases(settings.cases)[: 2 if settings.quick else None], ("float32", "float64")):
        reference = _Reference(case.matrix(n, getattr(torch, dtype)).to(settings.device))
        for method, floor, tol in product(("traces", "auto"), (case.noise, None), (1e-2, 1e-3)):
            row = {"case": case.name, "dtype": dtype, "method": method, "floor": bool(floor), "tol": tol}
            rows.append(row | reference.check(method=method, floor=floor, tol=tol))
        if dtype == "float32":
            halves.append({"case": case.name} | reference.check(method="traces", floor=case.noise, precision="float16"))
    report("accuracy", rows, settings)
    summary = []
    for key in dict.fromkeys((row["method"], row["floor"], row["tol"]) for row in rows):
        chosen = [row for row in rows if (row["method"], row["floor"], row["tol"]) == key]
        worst = {
            f"worst {name}": max(row[name] for row in chosen) for name in ("error", "width", "gradient", "squarings")
        }
        summary.append({"method": key[0], "floor": key[1], "tol": key[2], "runs": len(chosen), **worst})
    report("accuracy_summary", summary, settings)
    report("accuracy_float16", halves, settings)
    dense = {
        name: A for name, A in sparse_matrices("matrices").items() if A.shape[0] <= (300 if settings.quick else 2000)
    }
    checks = (
        _Reference(torch.tensor(A.toarray(), device=settings.device)).check(method="traces") for A in dense.values()
    )
    report("accuracy_matrices", [{"matrix": name} | row for name, row in zip(dense, checks, strict=True)], settings)

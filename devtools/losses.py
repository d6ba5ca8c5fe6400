"""Measures the nats that our gradient loses, on a case or on a deep kernel."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any

import torch
from torch import Tensor

import torch_tracelogdet as tld

from . import nats
from .cases import Case, regression_set
from .tables import Row, route


def losses(
    case: Case, n: int, device: torch.device, tols: Sequence[float], risks: Sequence[float] = (0.0,), **keywords: Any
) -> Iterator[Row]:
    """The nats that the likelihood's gradient loses: dense in both dtypes, and streamed in float64."""
    X, y = (part.to(device) for part in regression_set(case.data, n))
    fisher = nats.stationary(X / X.new_tensor(case.lengthscale), case.kernel, case.outputscale, case.noise)
    if case.noise < 1e-5 * case.outputscale:  # The real targets are far noisier than such a model allows.
        y = fisher.factor @ torch.randn(len(y), dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(y)
    exact = fisher.exact(y)
    A = case.matrix(n).to(device)
    dtypes = ("float64", "float32") if case.noise > 1e-4 * case.outputscale else ("float64",)
    for tol, risk in product(tols, risks):
        row: Row = {"case": case.name, "n": len(y), "signal to noise": case.outputscale / case.noise, "tol": tol}
        row["risk"] = risk
        gradients: list[Tensor] = []
        for dtype in dtypes:
            leaf = A.detach().to(getattr(torch, dtype)).requires_grad_()
            found = tld.estimate_log_prob(y, leaf, floor=case.noise, tol=tol, risk=risk, **keywords)
            gradients += torch.autograd.grad(found.value, leaf)
        row |= {"route, dense": route(found)}
        for dtype, gradient in zip(dtypes, fisher.by_parameters(*gradients), strict=True):
            row[f"nats, dense {dtype}"] = fisher.lost(gradient - exact)
        del gradients, leaf
        logs = case.logs()
        found = tld.estimate_log_prob(y, case.streamed(X, logs), tol=tol, risk=risk, **keywords)
        lost = fisher.lost(torch.autograd.grad(found.value, logs)[0].to(device) - exact)
        yield row | {"route, streamed": route(found), "nats, streamed": lost}


def deep_kernel_losses(n: int, device: torch.device, width: int = 12) -> Row:
    """The same by all the weights of a network under an RBF kernel, with its outputscale and noise."""
    X, y = (part.to(device) for part in regression_set("generated4", n))
    weights = torch.randn(7 * width + 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0)).to(device)
    weights[-2] = 0.0
    weights[-1] = -3.0
    weights.requires_grad_()

    def features(w: Tensor) -> Tensor:
        first = w[: 4 * width].view(4, width)
        bias = w[4 * width : 5 * width]
        second = w[5 * width : -2].view(width, 2)
        return (X @ first / 2 + bias).tanh() @ second * 2 / width**0.5

    def kernel(w: Tensor, a: Tensor, b: Tensor) -> Tensor:
        return (w[-2] + a @ b.T - a.square().sum(1, True) / 2 - b.square().sum(1) / 2).exp()

    def covariance(w: Tensor) -> Tensor:
        return kernel(w, features(w), features(w)) + torch.diag(w[-1].exp().expand(n))

    fisher = nats.of_function(covariance, weights)
    noise = weights[-1].exp()
    exact = fisher.exact(y)
    row = {"n": n, "weights": len(weights)}
    streamed = tld.KernelMatrix(lambda a, b: kernel(weights, a, b), features(weights), noise)
    for name, matrix in (("dense", covariance(weights)), ("streamed", streamed)):
        found = tld.estimate_log_prob(y, matrix, floor=noise)
        lost = fisher.lost(torch.autograd.grad(found.value, weights)[0] - exact)
        row |= {f"route, {name}": route(found), f"nats, {name}": lost}  # type: ignore[dict-item]
    return row

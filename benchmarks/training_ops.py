"""What training code calls, each with its gradient: the `logdet` op, and `Gram`."""

from functools import partial

import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED
from devtools.tables import Row

from .harness import Settings, race, report
from .peers import torch_cholesky, with_gradient


def _op_row(batch: int, n: int, settings: Settings) -> Row:
    whole = GENERATED[1].matrix(batch * n, torch.float32)
    A = torch.stack([whole[i : i + n, i : i + n] for i in range(0, batch * n, n)]).squeeze(0).to(settings.device)
    contenders = {
        "ours": partial(with_gradient, lambda A: torch.ops.tracelogdet.logdet(A)[0], A),
        "torch.logdet": partial(with_gradient, torch.logdet, A),
    }
    ours, peer = race(contenders, settings, rounds=15).values()
    assert (ours.result - torch_cholesky(A.double())).abs().max() < 1e-9
    return {"batch": batch, "n": n, "ms": 1e3 * ours.seconds, "x torch.logdet": peer.seconds / ours.seconds}


def _one_liner(Z: Tensor) -> Tensor:
    """With a noise of 1, the larger side adds nothing."""
    S = Z @ Z.T if Z.shape[0] <= Z.shape[1] else Z.T @ Z
    return torch_cholesky(S.to(torch.promote_types(S.dtype, torch.float32)) + torch.eye(len(S), device=Z.device))


def _by_gram(Z: Tensor) -> Tensor:
    return tld.logdet(tld.Gram(Z, 1.0))


def _gram_row(n: int, k: int, decay: float, settings: Settings) -> Row:
    """Gaussian features, whose scales fall by the factor `decay` over a random basis."""
    random = torch.Generator().manual_seed(0)
    Z = torch.randn(n, k, generator=random) * decay ** -torch.linspace(0, 1, k)
    Z = (Z @ torch.linalg.qr(torch.randn(k, k, generator=random)).Q).to(settings.device)
    contenders = {"ours": partial(with_gradient, _by_gram, Z), "torch": partial(with_gradient, _one_liner, Z)}
    ours, peer = race(contenders, settings, rounds=3 if n * k > 10**7 else 11).values()
    narrow = Z.bfloat16().requires_grad_()
    wide = Z.bfloat16().double().requires_grad_()
    with torch.autocast(Z.device.type, torch.bfloat16):
        found = tld.estimate(tld.Gram(narrow, 1.0))
        exact = _one_liner(wide)
    assert found.converged and found.lower <= exact <= found.upper
    own, expected = torch.autograd.grad(found.value + exact, (narrow, wide))
    row: Row = {"Z": f"{n} × {k}", "scales fall by": decay, "ms": 1e3 * ours.seconds}
    error = ((own - expected).norm() / expected.norm()).item()
    return row | {"x Cholesky": peer.seconds / ours.seconds, "gradient's error from bfloat16": error}


def run(settings: Settings) -> None:
    sizes = [(4, 4)] if settings.quick else [(512, 4), (1, 4), (1, 64), (1, 256), (1, 385), (1, 1024)]
    report("logdet_op", [_op_row(*size, settings) for size in sizes], settings)
    shapes = [(300, 90)] if settings.quick else [(256, 768), (4096, 384), (8192, 2048)]
    report("gram", [_gram_row(*shape, decay, settings) for decay in (1, 100) for shape in shapes], settings)

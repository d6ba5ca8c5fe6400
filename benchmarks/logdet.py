"""Log det with its gradient, from end to end: float32 input, `floor=noise`, and the default tol."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED, Case, gp_cases, reference_logdet
from devtools.tables import Row

from .harness import Settings, certificate, geometric_mean, plot, race, report
from .peers import (
    lapack_peer,
    logdet_peers,
    peak_contender,
    torch_cholesky,
    with_gradient,
)


def ours(A: Tensor, **keywords: Any) -> tld.Estimate:
    leaf = A.detach().requires_grad_()
    found = tld.estimate(leaf, **keywords)
    torch.autograd.grad(found.value.sum(), leaf)
    # Without its graph, so that the result holds no memory.
    return replace(found, value=found.value.detach())


def _rows(case: Case, n: int, method: str, settings: Settings) -> list[Row]:
    A = case.matrix(n, torch.float32).to(settings.device)
    n = len(A)
    truth = reference_logdet(A)
    contenders = {"ours": partial(ours, A, floor=case.noise, method=method), **logdet_peers(A, case.noise, settings)}
    if settings.device.type == "cuda" or settings.quick:
        contenders["ours, value only"] = lambda: tld.estimate(A, floor=case.noise, method=method)
        contenders["torch, value only"] = lambda: torch_cholesky(A)
    found = race(contenders, settings, rounds=2)
    rows = []
    for name, timing in found.items():
        row: Row = {"case": case.name, "decay": case.decay, "n": n, "who": name, "seconds": timing.seconds}
        row |= {"x ours": timing.seconds / found["ours"].seconds, "MiB": timing.mebibytes}
        if name.startswith("ours"):
            row |= certificate(timing.result, truth, n)
        else:
            row |= {"note": timing.note} if timing.note else {"error": abs(float(timing.result) - truth) / n}
        rows.append(row)
    return rows


def _summary(rows: list[Row]) -> list[Row]:
    """How many times our time each peer took. A capped peer counts at the cap, so its true ratio is higher."""
    summary = []
    for n, who in dict.fromkeys((row["n"], row["who"]) for row in rows if row["who"] != "ours"):
        for decay in ("fast", "slow", "all"):
            chosen = [row for row in rows if (row["n"], row["who"]) == (n, who) and decay in (row["decay"], "all")]
            if ratios := [row["x ours"] for row in chosen if row["x ours"] > 0]:
                summary.append({"n": n, "peer": who, "decay": decay, "cases": len(ratios), "least": min(ratios)})
                summary[-1] |= {"geometric mean": geometric_mean(ratios), "greatest": max(ratios)}
    return summary


def run(settings: Settings, method: str = "auto") -> None:
    name = "logdet" if method == "auto" else method
    cases = gp_cases(settings.cases)[: 2 if settings.quick else None]
    sizes = settings.sizes_or([2048, 8192] if method == "auto" else [4096], [200, 300])
    rows = [row for n in sizes for case in cases for row in _rows(case, n, method, settings)]
    report(name, rows, settings)
    report(f"{name}_summary", _summary(rows), settings)
    by_size = [
        {"n": n, "who": who, "seconds": geometric_mean([r["seconds"] for r in rows if (r["n"], r["who"]) == (n, who)])}
        for n, who in dict.fromkeys((row["n"], row["who"]) for row in rows)
    ]
    largest = [row for row in rows if row["n"] == max(row["n"] for row in rows)]
    plot(name, [(largest, "seconds", "error", "who"), (by_size, "n", "seconds", "who")], settings)


def run_folding(settings: Settings) -> None:
    """The folding route with its gradient, on a slow spectrum. The share of the peak counts only the squarings."""
    case = (gp_cases(["kin40k/matern32"]) or GENERATED)[-1]
    rows = []
    for n, precision in product(settings.sizes_or([4096], [200]), ("auto", "float16", "float64")):
        A = case.matrix(n, torch.float32).to(settings.device)
        contenders: dict[str, Any] = {
            "ours": partial(ours, A, floor=case.noise, method="folding", precision=precision),
            "value": partial(tld.estimate, A, floor=case.noise, method="folding", precision=precision),
            "Cholesky": partial(with_gradient, torch_cholesky, A) if A.is_cuda else partial(lapack_peer, A, "float32"),
            "mm": partial(torch.mm, A, A),
        }
        found = race(contenders | peak_contender(settings), settings, rounds=1 + A.is_cuda)
        own = found["ours"]
        value = found["value"]
        row: Row = {"n": n, "precision": precision, "seconds": own.seconds, "squarings": own.result.squarings}
        row["width"] = certificate(own.result, reference_logdet(A), n)["width"]
        row |= {"x Cholesky": found["Cholesky"].seconds / own.seconds}
        row["value alone, in torch.mm's"] = value.seconds / found["mm"].seconds
        if peak := found.get("peak"):
            flops = value.result.squarings * n**3 * (2 if precision == "float64" else 1)
            row["its share of peak"] = flops / value.seconds * peak.seconds / peak.result
        rows.append(row)
    report("folding", rows, settings)

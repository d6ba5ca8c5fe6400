"""The certificate and the gradient on every real case, under every setting. It stops at the first miss."""

from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED, gp_cases, reference_logdet, sparse_matrices
from devtools.composite import COMPOSITES, Trial
from devtools.losses import deep_kernel_losses, losses
from devtools.tables import Row

from .harness import Settings, certificate, remembered, report


class _Reference:
    def __init__(self, A: Tensor) -> None:
        self.A = A.requires_grad_()
        self.truth = reference_logdet(A.detach())
        self.inverse = torch.cholesky_inverse(torch.linalg.cholesky(A.detach().double()))

    def check(self, **keywords: Any) -> Row:
        found = tld.estimate(self.A, **keywords)
        gradient = ((torch.autograd.grad(found.value, self.A)[0] - self.inverse).norm() / self.inverse.norm()).item()
        assert gradient <= (0.05 if keywords.get("tol", 1e-2) == 1e-2 else 0.01), f"the gradient is off by {gradient}"
        row = certificate(found, self.truth, len(self.A))
        return row | {"gradient": gradient, "squarings": found.squarings, "half products": found.half_products}


def run_nats(settings: Settings) -> None:
    """It stops if a gradient loses more than was promised."""
    cases = gp_cases(settings.cases)[: 1 if settings.quick else None]
    sizes = settings.sizes_or([2048, 8192], [600])
    smooth = (gp_cases(["power/rbf"]) or GENERATED)[0]
    quiet = [replace(smooth, noise=smooth.outputscale / ratio) for ratio in (1e4, 1e6, 1e8)[-1 * settings.quick :]]
    rows = []
    by_case = dict[str, Row]()
    for n, case in product(sizes, cases + ([] if settings.cases else quiet)):
        asked = ((1e-2, 1e-3), (0.0,)) if n == sizes[0] else ((1e-2,), (0.0, 1e-9))
        work = partial(lambda *given: list(losses(*given)), case, n, settings.device, *asked)
        for row in remembered(settings, ("nats", case.name, case.noise, n), work):
            assert all(lost <= 20 * row["tol"] for key, lost in row.items() if key.startswith("nats")), row
            rows.append(row)
            name = case.name + f", signal to noise {row['signal to noise']:.0e}" * (case in quiet)
            heading = f"n = {n}" + f", tol={row['tol']:g}" * (row["tol"] != 1e-2) + ", risk=1e-9" * bool(row["risk"])
            dense = max(lost for key, lost in row.items() if key.startswith("nats, dense"))
            by_case.setdefault(name, {"case": name})[heading] = f"{dense:.2g}; {row['nats, streamed']:.2g}"
    report("accuracy_nats", rows, settings)
    deep = deep_kernel_losses(sizes[0], settings.device, 2 if settings.quick else 12)
    assert max(deep["nats, dense"], deep["nats, streamed"]) <= 0.2, deep
    report("accuracy_deep_kernel", [deep], settings)
    losses_of_deep = f"{deep['nats, dense']:.2g}; {deep['nats, streamed']:.2g}"
    of_deep: Row = {"case": f"a deep kernel of {deep['weights']} parameters", f"n = {sizes[0]}": losses_of_deep}
    report("nats", [*by_case.values(), of_deep], settings)
    run_composites(settings)


def run_composites(settings: Settings) -> None:
    """Over many seeds, since the loss is random. It stops if the mean is over 0.1 nats, or the worst over 0.5."""
    n = settings.sizes_or([2000], [700])[0]
    seeds = range(1 if settings.quick else 20)
    rows = []
    for composite in COMPOSITES[: 1 if settings.quick else None]:
        trial = Trial(composite, n, np.random.default_rng(0))
        row: Row = {"kernel": composite.name, "parameters": len(composite.logs())}
        for name, is_dense in (("streamed", False), ("dense", True)):
            lost = [trial.lost(seed, is_dense, "slq" if is_dense else "auto") for seed in seeds]
            assert np.mean(lost) <= 0.1 and max(lost) <= 0.5, (composite.name, lost)
            row |= {f"{name}: mean": float(np.mean(lost)), f"{name}: worst": max(lost)}
        rows.append(row)
    report("nats_composite", rows, settings)


def run(settings: Settings) -> None:
    run_nats(settings)
    n = settings.sizes_or([2048], [160])[0]
    halves = []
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

"""Counts the work of each route on the stand-in, and prints it as JSON. The benchmark runs this as a child process."""

import json
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

from devtools.simulated_gpu import install

if __name__ == "__main__":
    install(sys.argv[1], int(sys.argv[2]))

import torch

import torch_tracelogdet as tld
from devtools.cases import GENERATED, ROUGH_SPATIAL, Case, gp_cases, real_cases, regression_set
from devtools.forcing import through
from devtools.simulated_gpu.ledger import Event, recording
from devtools.tables import Row, route
from torch_tracelogdet.ops.backends import is_native
from torch_tracelogdet.ops.pairs import pairs_are_sound

_PRODUCTS = ("product", "apply", "mm", "addmm", "addmm_", "bmm", "mv", "linalg_solve_triangular", "linalg_cholesky_ex")
_BY_CUBLAS = ("mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_")
_NATIVE: tuple[str, ...] = (
    "kernel tiles",
    "fused pass",
    "kernel gradients",
    "condition",
    "factor_product",
    "add_gram",
    "reduce",
)
_NATIVE += ("small systems", "residual", "product", "apply", "by columns", "paired pass", "paired gradients")
# Of a launch, and of a wait for the device.
_LAUNCH_SECONDS = 5e-6
_WAIT_SECONDS = 2e-5
# TFLOP/s in float64, float32 and float16, and GB/s, as NVIDIA publishes them. An A100's tensor cores double its
# float64 rate, for cuBLAS alone.
GPUS = {80: ("A100", 9.7, 19.5, 312, 1555), 89: ("RTX 4090", 1.3, 83, 165, 1008), 75: ("T4", 0.25, 8.1, 65, 320)}
# The shares of those rates that work is taken to reach.
_OF_FLOPS = 0.7
_OF_TENSOR_CORES = 0.5
_OF_BANDWIDTH = 0.7


def projected_seconds(events: Iterable[Event], capability: int) -> float:
    """Each launch is bound by its flops, its bytes or its own overhead. Work on the host is left out."""
    _, wide, narrow, half, bandwidth = GPUS[capability]
    rates = {
        "float64": wide * _OF_FLOPS,
        "tensor": half * _OF_TENSOR_CORES,
        "tensor, split": half * _OF_TENSOR_CORES / 3,
    }

    def seconds(event: Event) -> float:
        rate = rates.get(event.unit, narrow * _OF_FLOPS)
        if capability == 80 and event.unit == "float64" and event.name in _BY_CUBLAS:
            rate *= 2
        return max(event.flops / rate / 1e12, event.bytes / bandwidth / _OF_BANDWIDTH / 1e9, _LAUNCH_SECONDS)

    return sum(_WAIT_SECONDS if event.kind == "wait" else seconds(event) for event in events)


def _total(events: list[Event], field: str, wanted: Callable[[Event], bool] = lambda _: True) -> float:
    return sum(getattr(event, field) for event in events if wanted(event))


def measure(case: Case, n: int, capability: int, forced: str = "", **keywords: Any) -> tuple[Row, list[Event]]:
    """Value with gradient, for float32 input with a floor."""
    A = case.matrix(n, torch.float32).cuda().requires_grad_()
    with through(forced) if forced else ExitStack(), recording() as ledger:
        found = tld.estimate(A, floor=case.noise, **keywords)
        torch.autograd.grad(found.value, A)
    assert found.converged
    events = ledger.events
    waits = sum(event.kind == "wait" for event in ledger.events)
    # Products of the whole matrix with a factor, and not those among a few columns or with a few vectors.
    large = [
        event
        for event in events
        if event.name in ("product", "residual") or event.flops >= 0.4 * n * n * max(found.rank, 64)
    ]
    row: Row = {"case": case.name, "n": n, "route": route(found), "waits": waits, "launches": len(events) - waits}
    row["bytes outside products"] = _total(events, "bytes", lambda event: event.name not in _PRODUCTS) / n**2
    row["on tensor cores"] = _total(large, "flops", lambda event: "tensor" in event.unit) / (
        _total(large, "flops") or 1
    )
    row |= {
        "flops / n³": _total(events, "flops") / n**3,
        "float64 / n³": _total(events, "flops", lambda event: event.unit == "float64") / n**3,
    }
    row |= {"peak bytes / n²": ledger.peak / n**2, "projected ms": 1e3 * projected_seconds(events, capability)}
    if found.squarings:
        steps = ("steps", "squaring", "lanczos")
        row["waits a squaring"] = (
            sum(event.kind == "wait" and event.site.startswith(steps) for event in events) / found.squarings
        )
    if passes := sum(event.name == "apply" for event in events) if found.method == "probes" and n <= 4096 else 0:
        row["bytes a pass"] = _total(events, "bytes", lambda event: event.site == "base.matmul") / passes / n**2
        row["waits a pass"] = (
            sum(
                event.kind == "wait"
                and event.site.startswith(("batch", "lanczos", "base.matmul", "vecchia.spread", "vecchia.collect"))
                for event in events
            )
            / passes
        )
    if forced == "vecchia":
        row["bytes a pass"] = _total(events, "bytes", lambda event: event.site.startswith("exact_pass")) / n**2
        row["waits a pass"] = sum(event.kind == "wait" and event.site.startswith("exact_pass") for event in events)
    return row, events


def _spatial(n: int, data: str = "satellite") -> tuple[Case, tld.KernelMatrix, torch.Tensor]:
    case = next((case for case in real_cases("large") if case.data == data), ROUGH_SPATIAL)
    X, y = (x.float().cuda() for x in regression_set(case.data, n))
    lengthscale = X.new_tensor(case.lengthscale).requires_grad_()
    return case, tld.KernelMatrix(tld.kernels.Matern(0.5, lengthscale, case.outputscale), X, case.noise), y


def native_rows(n: int, capability: int) -> list[Row]:
    """A likelihood with its gradient, and a prediction, for a native kernel on spatial data."""
    case, matrix, y = _spatial(n)
    works: dict[str, Callable[[], Any]] = {
        "step": lambda: tld.gaussian_log_prob(y, matrix, risk=1e-9).backward(),
        "prediction": torch.no_grad()(
            lambda: tld.Posterior(matrix, y, accuracy="noisy")(matrix.X[: 2 * n // 5] + 0.01)
        ),
    }
    counted = []
    for name, work in works.items():
        with recording() as ledger:
            work()
        events = ledger.events
        waits = sum(event.kind == "wait" for event in ledger.events)
        seconds = projected_seconds(events, capability)
        own = projected_seconds([event for event in events if event.name in _NATIVE], capability)
        row: Row = {"gpu": GPUS[capability][0], "asked": name, "case": case.name, "n": len(y), "waits": waits}
        counted.append(
            row
            | {"launches": len(events) - waits, "projected ms": 1e3 * seconds, "share in our kernels": own / seconds}
        )
    return counted


def projected_rows(n: int, capability: int) -> list[Row]:
    """Value with gradient. A T4 plans as an RTX 4090 does, so one count serves both.

    cuSOLVER is potrf and potri in float32. KeOps makes the 20 float32 passes with 11 vectors that GPyTorch makes at the
    least, and a backward pass that costs 4 more.
    """
    fast, slow = (
        gp_cases([name]) or [other] for name, other in zip(("elevators/rbf", "kin40k/rbf"), GENERATED, strict=True)
    )
    works = [
        (f"dense {case.name}", *measure(case, n, capability, risk=1e-9)) for case in fast + slow if 4096 <= n < 20_000
    ]
    for data in ("argo", "satellite") if real_cases("large") else ("generated",):
        case, matrix, y = _spatial(n, data)
        with recording() as ledger:
            found = tld.estimate_log_prob(y, matrix, risk=1e-9)
            found.value.backward()
        assert found.converged
        works.append((f"native {case.name}", {"route": found.route, "n": len(y)}, ledger.events))
    out = []
    for name, counted, events in works:
        size = counted["n"]
        for gpu in (89, 75) if capability == 89 else (capability,):
            rate = GPUS[gpu][2] * _OF_FLOPS * 1e9
            row: Row = {"input": name, "n": size, "route": counted["route"].split(",")[0], "gpu": GPUS[gpu][0]}
            row["ours, ms"] = 1e3 * projected_seconds(events, gpu)
            row["cuSOLVER, ms"] = size**3 / rate
            row["KeOps, ms"] = 24 * size**2 * (56 + 22) / rate if name.startswith("native") else None
            out.append(row)
    return out


def rows(n: int, capability: int) -> list[Row]:
    fast = gp_cases(["power/rbf", "elevators/rbf", "naval/rbf", "california/rbf"]) or GENERATED[:1]
    slow = (gp_cases(["kin40k/rbf"]) or GENERATED)[-1]
    runs: list[tuple[str, Case, dict[str, Any]]] = [*(("auto", case, {}) for case in fast), ("auto", slow, {})]
    if capability == 89:
        torch.backends.cuda.matmul.fp32_precision = "tf32"  # type: ignore[attr-defined]
        runs += [("fold", slow, {"method": "traces"}), ("float64 Cholesky", slow, {"method": "cholesky"})]
        runs += [
            ("vecchia", ROUGH_SPATIAL, {"forced": "vecchia"}),
            ("slq", ROUGH_SPATIAL, {"forced": "slq", "risk": 1e-9}),
        ]
    return [
        {"gpu": GPUS[capability][0], "asked": name} | measure(case, n, capability, **keywords)[0]
        for name, case, keywords in runs
    ]


if __name__ == "__main__":
    # The checks at first use must not be counted.
    assert is_native(torch.device("cuda", 0)) and pairs_are_sound(torch.device("cuda", 0))
    count = {"native": native_rows, "projected": projected_rows, "dense": rows}[sys.argv[4]]
    print(json.dumps(count(int(sys.argv[3]), int(sys.argv[2]))))

"""Real data at sizes where the routes matter: dense beside LAPACK, and streamed beside two approximations."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import ROUGH_SPATIAL, Case, real_cases, regression_set
from devtools.tables import Row

from . import approximations
from .harness import SelfTimed, Settings, certificate, geometric_mean, race, report
from .likelihood import exact_log_prob
from .logdet import ours
from .peers import installed, lapack_peer


def _named(settings: Settings, *names: str) -> list[Case]:
    """These cases, or a generated one where the data folder is absent."""
    known = [
        case
        for case in real_cases() + real_cases("large")
        if any(part in case.name for part in settings.cases or names)
    ]
    return known[: 1 if settings.quick else None] or [ROUGH_SPATIAL]


@contextmanager
def _abandoned(row: Row) -> Iterator[None]:
    """Adds the share of the time that went to the costliest route that declined with nothing to show."""
    times = [("", time.perf_counter())]
    logger = logging.getLogger("torch_tracelogdet")
    handler = logging.Handler()
    handler.emit = lambda record: times.append((record.getMessage(), time.perf_counter()))  # type: ignore[method-assign]
    level = logger.level
    logger.setLevel(logging.DEBUG)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
    spent = [
        end - times[i][1] for i, (text, end) in enumerate(times[1:]) if "declined" in text and "certified" not in text
    ]
    row["abandoned"] = max(spent, default=0.0) / (time.perf_counter() - times[0][1])


def _dense_row(case: Case, n: int, settings: Settings) -> Row:
    A = case.matrix(n, torch.float32)
    call = partial(ours, A.to(settings.device), floor=case.noise)
    row: Row = {"case": case.name, "n": len(A)}
    with _abandoned(row):
        call(risk=1e-9)
    contenders = {"ours": partial(call, risk=1e-9), "ours, sure": call, "lapack": partial(lapack_peer, A, "float32")}
    with_risk, sure, peer = race(contenders, settings).values()
    truth = -2 * exact_log_prob(A, torch.zeros(len(A)))[0] - len(A) * math.log(2 * math.pi)
    row |= {"seconds": with_risk.seconds, "MiB": with_risk.mebibytes, "lapack seconds": peer.seconds}
    row |= {"x ours": peer.seconds / with_risk.seconds} | certificate(with_risk.result, truth, len(A))
    row["route at risk=0"] = certificate(sure.result, truth, len(A))["route"].split(",")[0]
    return row | {"its ratio": peer.seconds / sure.seconds}


def run_dense(settings: Settings) -> None:
    names = [case.name for case in real_cases() if "_all" not in case.name]
    cases = _named(settings, *names, "argo", "satellite")
    rows = [_dense_row(case, n, settings) for n in settings.sizes_or([8192], [300]) for case in cases]
    means: Row = {key: geometric_mean([row[key] for row in rows]) for key in ("x ours", "its ratio")}
    report("dense", [*rows, {"case": "geometric mean"} | means], settings)


def by_product(kernel: str, scales: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """`stationary_kernel`, with its distances from one product, which is about twice as fast."""
    a = left / scales[:-1]
    b = right / scales[:-1]
    of_a = a.square().sum(1, True)
    of_b = b.square().sum(1, True)
    squares = torch.cat([-2 * a, of_a, torch.ones_like(of_a)], 1) @ torch.cat([b, torch.ones_like(of_b), of_b], 1).T
    if kernel == "rbf":
        return (scales[-1].log() - squares / 2).exp()
    r = squares.clamp_min(1e-30).sqrt()
    return (
        (scales[-1].log() - r).exp()
        if kernel == "matern12"
        else (scales[-1].log() - 3**0.5 * r).exp() * (1 + 3**0.5 * r)
    )


def _streamed(case: Case, X: Tensor, y: Tensor, **keywords: float) -> tld.Estimate:
    """The likelihood, and its gradient by the hyperparameters."""
    logs = case.logs()
    values = logs.exp().to(X)
    matrix = tld.KernelMatrix(partial(by_product, case.kernel, values[:-1]), X, values[-1])
    found = tld.estimate_log_prob(y, matrix, **keywords)  # type: ignore[arg-type]
    assert found.converged and torch.autograd.grad(found.value, logs)[0].isfinite().all()
    return replace(found, value=found.value.detach())


def _data(case: Case, n: int, settings: Settings) -> tuple[Tensor, Tensor]:
    X, y = regression_set(case.data, n)
    return X.to(settings.device), y.to(settings.device)


def run_streamed(settings: Settings) -> None:
    """Beside a float64 Cholesky factor of a matrix that is already built, and two approximations."""
    n = settings.size_or(16384, 700)
    rows = []
    for case in _named(settings, "argo", "california_2d/matern32", "kin40k/matern32"):
        X, y = _data(case, n, settings)
        truth, seconds = exact_log_prob(case.matrix(n), y.cpu())
        contenders: dict[str, Any] = {"ours, risk=1e-9": partial(_streamed, case, X, y, risk=1e-9)}
        if case.kernel == "matern12":
            contenders["ours, risk=0"] = partial(_streamed, case, X, y)
        scaled = (
            (X.cpu() / torch.tensor(case.lengthscale)).numpy(),
            y.cpu().numpy(),
            case.kernel,
            case.outputscale,
            case.noise,
        )
        for who in ("gpboost", "higp")[: 1 if case.kernel == "matern12" else 2]:
            if installed(who) and not settings.quick:
                contenders[who] = partial(
                    lambda *given: SelfTimed(*approximations.log_prob(*given)), who, *scaled, 2 * settings.cap
                )  # type: ignore[arg-type]
        for who, timing in race(contenders, settings, rounds=1).items():
            row: Row = {"case": case.name, "who": who, "seconds": timing.seconds, "Cholesky seconds": seconds}
            if who.startswith("ours"):
                row |= certificate(timing.result, truth, len(y)) | {"x ours": seconds / timing.seconds}
            else:
                row |= {"note": timing.note} if timing.note else {"error": abs(timing.result - truth) / len(y)}
            rows.append(row)
    report("streamed", rows, settings)

"""The whole log-likelihood beside GPyTorch's default: dense, as one training step, and streamed."""

import math
import time
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED, Case, gp_cases, regression_set
from devtools.models import STRUCTURES, ExactGP, gpytorch_settings, objective, structured
from devtools.tables import Row

from .harness import Settings, certificate, geometric_mean, once, race, report, resident


def exact_log_prob(A: Tensor, y: Tensor) -> tuple[float, float]:
    """By float64 LAPACK; and the seconds that its factor took."""
    work = np.array(A.cpu().numpy().T, dtype=np.float64, order="F")
    began = time.perf_counter()
    factor, seconds = scipy.linalg.cho_factor(work, True, True, False)[0], time.perf_counter() - began
    half = scipy.linalg.solve_triangular(factor, y.double().cpu().numpy(), lower=True, check_finite=False)
    return float(-np.log(factor.diagonal()).sum() - half @ half / 2 - len(y) * math.log(2 * math.pi) / 2), seconds


def _step(who: str, model: ExactGP, backward: bool = True) -> float:
    """The log-likelihood per row."""
    torch.manual_seed(0)
    with objective(who, model) as likelihood, torch.set_grad_enabled(backward):
        value = likelihood(model(*model.train_inputs), model.train_targets)
        if backward:
            value.backward()
    return value.item()


def _data(case: Case, n: int, settings: Settings, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
    X, y = regression_set(case.data, n)
    return X.to(settings.device, dtype), y.to(settings.device, dtype)


def _default_error(case: Case, X: Tensor, y: Tensor, truth: float, settings: Settings) -> Row:
    (peer,) = race({"gpytorch": partial(_step, "gpytorch", ExactGP(X, y, case), False)}, settings, rounds=1).values()
    return {"gpytorch error": peer.note or abs(peer.result - truth / len(y))}


def run(settings: Settings) -> None:
    n = settings.size_or(4096, 300)
    rows = []
    for case in gp_cases(settings.cases)[: 2 if settings.quick else None]:
        A, (X, y) = case.matrix(n, torch.float32).to(settings.device), _data(case, n, settings)
        truth = exact_log_prob(A, y)[0]
        row = {"case": case.name} | certificate(tld.estimate_log_prob(y, A, floor=case.noise), truth, len(y))
        traces = certificate(tld.estimate_log_prob(y, A, floor=case.noise, method="traces"), truth, len(y))
        rows.append(row | {"error under traces": traces["error"]} | _default_error(case, X, y, truth, settings))
    report("likelihood", rows, settings)


def run_step(settings: Settings) -> None:
    """Kernel, value and backward pass, in float32. Errors are against float64, so they hold the kernel's rounding."""
    n = settings.size_or(8192, 300)
    rows: list[Row] = []
    for case in gp_cases(settings.cases)[: 2 if settings.quick else None]:
        X, y = _data(case, n, settings)
        model = ExactGP(X, y, case)
        truth = exact_log_prob(case.matrix(n), y)[0] / len(y)
        own, peer = race({who: partial(_step, who, model) for who in ("ours", "gpytorch")}, settings, rounds=1).values()
        assert abs(own.result - truth) <= 1e-2
        row: Row = {"case": case.name, "seconds": own.seconds, "MiB": own.mebibytes, "error": abs(own.result - truth)}
        row |= {"gpytorch seconds": peer.seconds, "gpytorch error": None if peer.note else abs(peer.result - truth)}
        rows.append(row | {"x ours": peer.seconds / own.seconds, "note": peer.note})
    finished = [row for row in rows if not row["note"]]
    means: Row = {key: geometric_mean([row[key] for row in finished]) for key in ("error", "gpytorch error")}
    report(
        "step",
        [*rows, {"case": "geometric mean", "x ours": geometric_mean([row["x ours"] for row in rows]), **means}],
        settings,
    )


def run_structured(settings: Settings) -> None:
    """A step on covariances that are left to GPyTorch's algebra, beside the stock objective."""
    rows = []
    for kind, n in zip(STRUCTURES, [160] * 5 if settings.quick else (20_000, 20_000, 20_000, 6000, 4000), strict=True):
        model = structured(kind, n).to(settings.device)
        with gpytorch_settings():
            own, peer = race({who: partial(_step, who, model) for who in ("ours", "gpytorch")}, settings).values()
        assert abs(own.result - peer.result) < 1e-6
        row = {"covariance": kind, "n": n, "seconds": own.seconds, "x ours": peer.seconds / own.seconds}
        rows.append(row | {"MiB": own.mebibytes, "gpytorch MiB": peer.mebibytes})
    report("structured", rows, settings)


def _streamed_step(case: Case, X: Tensor, y: Tensor) -> Any:
    parameters = X.new_tensor([*case.lengthscale, case.outputscale, case.noise]).requires_grad_()

    def kernel(left: Tensor, right: Tensor) -> Tensor:
        """The RBF kernel, as the exponential of one product."""
        a, b = left / parameters[:-2], right / parameters[:-2]
        of_a, of_b = parameters[-2].log() - a.square().sum(1, True) / 2, -b.square().sum(1, True) / 2
        return (torch.cat([a, of_a, of_a * 0 + 1], 1) @ torch.cat([b, of_b * 0 + 1, of_b], 1).T).exp()

    found = tld.estimate_log_prob(y, tld.KernelMatrix(kernel, X, parameters[-1]))
    assert found.converged and torch.autograd.grad(found.value, parameters)[0].isfinite().all()
    return found.rank, (found.upper - found.lower).item() / len(y)


def run_scaling(settings: Settings) -> None:
    """A converged likelihood and its gradient, on generated 4-dimensional data in float64."""
    rows, case = [], GENERATED[0]
    for n in settings.sizes_or([10_000, 30_000, 100_000], [700, 1400]):
        own = once(partial(_streamed_step, case, *_data(case, n, settings, torch.float64)), settings.device)
        rank, width = own.result
        row = {
            "n": n,
            "rank": rank,
            "width": width,
            "seconds": own.seconds,
            "MiB": own.mebibytes,
            "process MiB": resident("VmHWM"),
        }
        rows.append(
            row | {"bytes / nk": own.mebibytes * 2**20 / n / rank, "ns / n²k": own.seconds * 1e9 / n / n / rank}
        )
    report("scaling", rows, settings)

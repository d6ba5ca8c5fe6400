"""One training step of a GPyTorch model, beside the stock objective: on dense covariances, and on structured ones."""

import math
import time
from functools import partial

import numpy as np
import scipy.linalg
import torch
from scipy.linalg import blas
from torch import Tensor

from devtools.cases import Case, gp_cases, regression_set
from devtools.models import STRUCTURES, ExactGP, gpytorch_settings, objective, structured
from devtools.tables import Row

from .harness import Settings, geometric_mean, race, report
from .peers import LARGEST_IN_PROCESS


def exact_log_prob(A: Tensor, y: Tensor) -> tuple[float, float]:
    """By float64 LAPACK; and the seconds that its factor took. It goes by blocks, since a large `potrf` can crash."""
    count = math.ceil(len(A) / LARGEST_IN_PROCESS)
    blocks = [
        [np.array(block.numpy(), dtype=np.float64, order="F") for block in band.tensor_split(count, 1)[: i + 1]]
        for i, band in enumerate(A.cpu().tensor_split(count))
    ]
    began = time.perf_counter()
    for i, row in enumerate(blocks):
        for j in range(i):
            for k in range(j):
                blas.dgemm(-1.0, row[k], blocks[j][k], 1.0, row[j], trans_b=True, overwrite_c=True)
            blas.dtrsm(1.0, blocks[j][j], row[j], side=1, lower=True, trans_a=True, overwrite_b=True)
            blas.dsyrk(-1.0, row[j], 1.0, row[i], lower=True, overwrite_c=True)
        scipy.linalg.cho_factor(row[i], lower=True, overwrite_a=True, check_finite=False)
    seconds = time.perf_counter() - began
    value = -len(y) * math.log(2 * math.pi) / 2
    halves: list[np.ndarray] = []
    for (*left, triangle), part in zip(blocks, y.double().cpu().tensor_split(count), strict=True):
        rest = part.numpy() - sum(block @ half for block, half in zip(left, halves, strict=True))
        halves.append(scipy.linalg.solve_triangular(triangle, rest, lower=True, check_finite=False))
        value -= np.log(triangle.diagonal()).sum() + halves[-1] @ halves[-1] / 2
    return float(value), seconds


def _step(who: str, model: ExactGP) -> float:
    """The log-likelihood per row."""
    torch.manual_seed(0)
    with objective(who, model) as likelihood:
        value = likelihood(model(*model.train_inputs), model.train_targets)
        value.backward()
    return value.item()


def _data(case: Case, n: int, settings: Settings, dtype: torch.dtype = torch.float32) -> tuple[Tensor, Tensor]:
    X, y = regression_set(case.data, n)
    return X.to(settings.device, dtype), y.to(settings.device, dtype)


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

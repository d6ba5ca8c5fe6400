"""Sparse input: the public matrices and graphs, and a grid whose eigenvalues are known."""

from functools import partial
from typing import Any

import scipy.sparse

import torch_tracelogdet as tld
from devtools.cases import grid_laplacian, normalised_adjacency, sparse_matrices
from devtools.references import sparse_lu
from devtools.tables import Row

from .harness import Settings, certificate, race, report, resident
from .peers import imate_logdet, installed


def _row(name: str, A: Any, settings: Settings, truth: float | None = None, **keywords: Any) -> Row:
    n = A.shape[0]
    contenders: dict[str, Any] = {"ours": partial(tld.estimate, A, **keywords)}
    contenders |= {"lu": partial(sparse_lu, A)} if n <= 64_000 else {}
    contenders |= {"imate": partial(imate_logdet, scipy.sparse.csr_matrix(A))} if installed("imate") else {}
    found = race(contenders, settings, rounds=2)
    own = found["ours"]
    truth = found["lu"].result if truth is None else truth
    row = {"matrix": name, "n": n, "seconds": own.seconds, "process MiB": resident("VmRSS") + own.mebibytes}
    row |= certificate(own.result, truth, n) | {"x LU": found["lu"].seconds / own.seconds if "lu" in found else None}
    if peer := found.get("imate"):
        row |= {"x imate": peer.seconds / own.seconds, "imate error": peer.note or abs(peer.result - truth) / n}
    return row


def run(settings: Settings) -> None:
    rows = []
    for side in (6, 12) if settings.quick else (40, 47, 68, 100):
        A, truth = grid_laplacian(side, 3, 1.0)
        rows.append(_row(f"grid {side}³", A, settings, truth))
    for name, A in sparse_matrices("matrices").items():
        rows += [_row(name, A, settings)] if A.shape[0] < 500 or not settings.quick else []
    for name, W in ({} if settings.quick else sparse_matrices("graphs")).items():
        for rho, tol in ((0.5, 1e-4), (0.9, 1e-2), (0.99, 1e-2)):
            A = scipy.sparse.eye_array(W.shape[0]) - rho * normalised_adjacency(W)
            rows.append(_row(f"{name}, ρ = {rho}", A, settings, method="traces", tol=tol, floor=1 - rho))
    report("sparse", rows, settings)

"""The native kernels: fused passes beside KeOps, the neighbour search beside SciPy's, and small GPyTorch steps."""

from functools import partial
from typing import Any

import torch
from scipy.spatial import cKDTree
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import GENERATED, real_cases, regression_set
from devtools.tables import Row
from torch_tracelogdet.neighbours.cells import Layout
from torch_tracelogdet.neighbours.search import ranked_neighbours
from torch_tracelogdet.ops import stationary

from .harness import Settings, race, report
from .peers import installed, peak_contender

_VECTORS = 16
_GROWTH = 6
# Of a root, an exponential and the polynomial, in the CPU's kernels.
_PROFILE_FLOPS = {torch.float32: 26, torch.float64: 38}


def _keops(X: Tensor, vectors: Tensor) -> Tensor:
    from pykeops.torch import LazyTensor

    t = (LazyTensor(X[:, None]) - LazyTensor(X[None])).square().sum(-1).sqrt() * (3**0.5 / 2)
    return ((1 + t) * (-t).exp()) @ vectors


def _fused_rows(n: int, d: int, settings: Settings) -> list[Row]:
    random = torch.Generator().manual_seed(0)
    X, wide = (torch.randn(n, k, generator=random, dtype=torch.float64).to(settings.device) for k in (d, _VECTORS))
    kernel = tld.kernels.Matern(1.5, 2.0)
    rows = []
    table = kernel.table(X)
    exact = kernel(X[:64], X) @ wide
    for dtype, backward in ((torch.float64, False), (torch.float32, False), (torch.float64, True)):
        vectors = wide.to(dtype)
        contenders: dict[str, Any] = {"ours": partial(stationary.fused_pass, X, None, table, vectors)}
        if backward:
            contenders["ours"] = partial(stationary.fused_gradients, X, table, wide, wide.flip(1), False)
        elif installed("pykeops"):
            contenders["KeOps"] = partial(_keops, X.to(dtype), vectors)
            _keops(X[:64].to(dtype), vectors[:64])  # It compiles at first use.
        timings = race(contenders | peak_contender(settings), settings)
        seconds = timings["ours"].seconds
        row: Row = {"work": "backward" if backward else "pass", "n": n, "d": d, "dtype": str(dtype)[6:]}
        row |= {"seconds": seconds, "ns an entry": 2e9 * seconds / n**2}
        if not backward:
            row["error"] = ((timings["ours"].result[:64] - exact).norm() / exact.norm()).item()
            assert row["error"] < 1000 * torch.finfo(dtype).eps, row
        if keops := timings.get("KeOps"):
            row["x KeOps"] = keops.seconds / seconds
        if peak := timings.get("peak"):
            flops = n**2 / 2 * (_PROFILE_FLOPS[dtype] + (8 if backward else 4) * d + 4 * _VECTORS)
            row["share of peak"] = flops / seconds * peak.seconds / peak.result * dtype.itemsize / 4
        rows.append(row)
    return rows


def run_fused(settings: Settings) -> None:
    """A Matern 3/2 kernel times 16 vectors. An entry is one of the triangle's."""
    sizes = settings.sizes_or([40_000], [300])
    report("fused", [row for n in sizes for d in (2, 9) for row in _fused_rows(n, d, settings)], settings)


def run_small_steps(settings: Settings) -> None:
    """The value and gradient of a GPyTorch model, beside the stock objective under Cholesky."""
    if not installed("gpytorch"):
        return print("\n## small_steps\n\nSkipped: it needs GPyTorch.")
    from devtools.models import ExactGP, objective

    def step(who: str, model: Any) -> Tensor:
        with objective(who, model) as likelihood:
            value = likelihood(model(*model.train_inputs), model.train_targets)
            value.backward()
        return value.detach()

    rows = []
    for dtype in (torch.float32, torch.float64):
        for n in settings.sizes_or([100, 300, 1000], [50]):
            X, y = (x.to(settings.device, dtype) for x in regression_set("generated6", n))
            model = ExactGP(X, y, GENERATED[1])
            ours, stock = race({who: partial(step, who, model) for who in ("ours", "cholesky")}, settings, 9).values()
            assert abs(ours.result - stock.result) < 1e-3
            rows.append(
                {"n": n, "dtype": str(dtype)[6:], "seconds": ours.seconds, "x ours": stock.seconds / ours.seconds}
            )
    return report("small_steps", rows, settings)


def _search(X: Tensor) -> Tensor:
    no_pivots = torch.zeros(0, dtype=torch.long, device=X.device)
    return ranked_neighbours(Layout.of(X, len(X), no_pivots), None, 32)


def _search_row(name: str, n: int, settings: Settings) -> Row:
    X, _ = regression_set(name, n)
    contenders = {
        "ours": partial(_search, X.to(settings.device)),
        "scipy": lambda: cKDTree(X.numpy()).query(X.numpy(), 32, workers=torch.get_num_threads()),
    }
    ours, scipy = race(contenders, settings).values()
    return {"data": name, "n": len(X), "seconds": ours.seconds, "x ours": scipy.seconds / ours.seconds}


def _growth_row(dimensions: int, n: int, settings: Settings) -> Row:
    X, _ = regression_set(f"generated{dimensions}", _GROWTH * n)
    X = X.to(settings.device)
    few, many = race({"few": partial(_search, X[:n]), "many": partial(_search, X)}, settings).values()
    row: Row = {"d": dimensions, "n": n, "seconds": few.seconds}
    return row | {f"times as long for {_GROWTH} n": many.seconds / few.seconds}


def run_neighbours(settings: Settings) -> None:
    """The ordering, the cells and 32 neighbours for each: beside SciPy's tree asked for 32 a row, and as n grows."""
    name = "elevation" if real_cases("large") else "generated2"
    sizes = settings.sizes_or([1_154_471], [2000])
    report("neighbours", [_search_row(name, n, settings) for n in sizes], settings)
    starts = [300] if settings.quick else [5000, 20_000]
    report("search_growth", [_growth_row(d, n, settings) for d in (8, 100) for n in starts], settings)

"""Draws the manual's pictures into docs/figures. Run it with nothing else running: python -m benchmarks.figures"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

import torch_tracelogdet as tld
from devtools.cases import GENERATED, Case
from torch_tracelogdet import moments

from . import deep_design
from .harness import Settings, machine, race
from .logdet import ours
from .peers import logdet_peers

ROUTES = {"nystrom": "#9ecae1", "vecchia": "#a1d99b", "slq": "#fdd0a2", "cholesky": "#d9d9d9"}


def interval(axes: Any, _: Settings) -> None:
    eigenvalues = moments.example_spectrum("geometric")
    traces = moments.spectrum_traces(eigenvalues, 12)
    orders = range(2, 13)
    results = [tld.from_traces(traces[:order], 1024, floor=1.0) for order in orders]
    lower, upper = ([getattr(result, end) / 1024 for result in results] for end in ("lower", "upper"))
    axes.fill_between(orders, lower, upper, alpha=0.3, label="certified interval")
    axes.axhline(eigenvalues.log().mean(), color="black", linestyle="--", label="true value")
    axes.set(xlabel="number of traces", ylabel="log det / n", title="1024 eigenvalues, from 1 to 100 in equal ratios")
    axes.legend()


def routes(axes: Any, settings: Settings) -> None:
    n = settings.size_or(8192, 200)
    dimensions = (1, 2, 4, 8, 16)
    kernels = {
        "RBF, long": ("rbf", 3.0),
        "RBF, short": ("rbf", 0.7),
        "Matérn 3/2": ("matern32", 1.5),
        "Matérn 1/2": ("matern12", 1.5),
    }
    served = []
    for row, (kernel, reach) in enumerate(kernels.values()):
        for column, d in enumerate(dimensions):
            A = Case(f"generated{d}", kernel, "", 0.02, 1.0, [reach * d**0.5] * d).matrix(n, torch.float32)
            route = tld.estimate(A.requires_grad_(), floor=0.02, risk=1e-9).route
            axes.text(column, row, route, ha="center", va="center")
            served.append(list(ROUTES).index(route))
    colours = ListedColormap(list(ROUTES.values()))
    axes.imshow(torch.tensor(served).view(len(kernels), -1), cmap=colours, vmin=-0.5, vmax=3.5, aspect="auto")
    axes.set_xticks(range(len(dimensions)), dimensions)
    axes.set_yticks(range(len(kernels)), kernels)
    axes.set(
        xlabel="dimensions of the Gaussian inputs", title=f"The route for a dense float32 matrix: n = {n}, risk = 1e-9"
    )


def speed(axes: Any, settings: Settings) -> None:
    settings.cap = 60.0
    case = GENERATED[0]
    sizes = settings.sizes_or([1024, 2048, 4096, 8192], [200])
    seconds = dict[str, list[float]]()
    for n in sizes:
        A = case.matrix(n, torch.float32)
        peers = logdet_peers(A, case.noise, settings)
        chosen: dict[str, Any] = {
            name: peers[name] for name in ("lapack float32", "torch autograd", "gpytorch default") if name in peers
        }
        for name, timing in race({"ours": partial(ours, A, floor=case.noise), **chosen}, settings).items():
            seconds.setdefault(name, []).append(torch.nan if timing.note else timing.seconds)
    for name, times in seconds.items():
        axes.loglog(sizes, times, "o-", label=name)
    axes.set_xticks(sizes, sizes)
    axes.set_xticks([], minor=True)
    axes.set(
        xlabel=f"n\n{machine(settings.device)}",
        ylabel="seconds",
        title="Log det with its gradient, for a smooth kernel in 4 dimensions",
    )
    axes.legend()


def prediction(axes: Any, _: Settings) -> None:
    random = torch.Generator().manual_seed(0)
    X = torch.rand(3000, 1, generator=random, dtype=torch.float64) * 8
    X = X[(X[:, 0] - 5).abs() > 0.8]
    new = torch.linspace(0, 9.5, 300, dtype=torch.float64)[:, None]
    y = (2 * X[:, 0]).sin() + 0.3 * torch.randn(len(X), generator=random)
    mean, variance = tld.Posterior(tld.KernelMatrix(Case("", "matern32", "", 0.09, 1.0, [1.2]).covariance, X, 0.09), y)(
        new
    )
    axes.plot(X, y, ".", color="grey", markersize=1.5, label="data")
    axes.plot(new, mean, label="posterior mean")
    reach = 1.96 * variance.sqrt()
    axes.fill_between(new[:, 0], mean - reach, mean + reach, alpha=0.3, label="95% band of the function")
    axes.set(xlabel="x", ylabel="y")
    axes.legend(loc="lower left", ncols=3)


def step(axes: Any, settings: Settings) -> None:
    X = deep_design.design(20, 1, 0)
    y = deep_design.step(X)
    new = torch.linspace(0, 1, 400, dtype=torch.float64)
    for label, fit in (("SingleTaskGP", deep_design.single_task_gp), ("DeepGP(noise=0)", deep_design.ours)):
        model = fit(X, y, settings)
        with torch.no_grad():
            found = model.posterior(new[:, None, None])
        mean = found.mean.flatten()
        reach = 1.96 * found.variance.flatten().sqrt()
        axes.plot(new, mean, label=label)
        axes.fill_between(new, mean - reach, mean + reach, alpha=0.3)
    axes.plot(X, y, "k.", label="data")
    axes.set(xlabel="x", ylabel="y", title="Means, and 95% bands of the function, from 20 rows")
    axes.legend()


if __name__ == "__main__":
    drawings = {draw.__name__: draw for draw in (interval, routes, speed, prediction, step)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(drawings)}; by default all")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, for correctness only")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[1] / "docs/figures")
    given = parser.parse_args()
    for name in given.names or drawings:
        figure = Figure(figsize=(7, 3.6), layout="constrained")
        drawings[name](figure.subplots(), Settings(torch.device("cpu"), given.quick, given.out))
        figure.savefig(given.out / f"{name}.png", dpi=110)

"""Each of the paper's figures, drawn from its caption."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from devtools.paper.printed import K0M_ORDERS
from devtools.paper.tables import N, error
from torch_tracelogdet import moments
from torch_tracelogdet.moments import example_spectrum, k0m

# The families with a known Taylor radius, and the spectra that sample them.
FAMILIES = {"two-point": "bimodal", "log-uniform": "geometric", "uniform": "uniform"}
KAPPAS = np.geomspace(2, 1e4, 40)
ORDERS = np.arange(2, 21)
ABSOLUTE = "|error in K'(0)|"
RELATIVE = "error in K'(0), %"


def _panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.4 * columns + 0.8, 3.5 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _grid(kind: str, conditions: Any, orders: Any, relative: bool = False) -> np.ndarray:
    """Errors by order and condition."""
    spectra = torch.stack([example_spectrum(kind, N, condition) for condition in conditions])
    return np.array([error(k0m, spectra, int(m), relative=relative) for m in orders])


def latane() -> Figure:
    figure, panels = _panels(1, 3)
    for axes, kind in zip(panels, moments.SPECTRA, strict=False):
        for estimator, label, colour in ((moments.latane, "Latané", "C3"), (k0m, "k0:m", "C0")):
            errors = [abs(error(estimator, example_spectrum(kind), m, relative=False)) for m in range(2, 13)]
            axes.semilogy(range(2, 13), errors, "o-", label=label, color=colour)
        axes.set(title=kind, xlabel="order", ylabel=ABSOLUTE)
    return figure


def scaling() -> Figure:
    (figure, panels) = _panels(1, 3)
    sizes = 2 ** np.arange(6, 14)
    random = np.random.default_rng(0)
    draws = (torch.from_numpy(random.lognormal(0, 0.5, (1000, n))) for n in sizes)
    errors = np.array([error(k0m, x, 4, relative=False) for x in draws])
    panels[0].semilogx(sizes, errors.mean(1), "o-")
    panels[0].axhline(0, color="grey")
    for axes, values in zip(panels[1:], (errors.std(1), np.sqrt((errors**2).mean(1))), strict=True):
        axes.loglog(sizes, values, "o-", label="k0:4, lognormal")
        axes.loglog(sizes, values[0] * np.sqrt(sizes[0] / sizes), "k--", label="1 / √n")
    for axes, name in zip(panels, ("bias", "standard deviation", "RMSE"), strict=True):
        axes.set(xlabel="n", ylabel=name)
    return figure


def best_error() -> Figure:
    figure, (axes,) = _panels(1, 1)
    for family, kind in FAMILIES.items():
        axes.loglog(KAPPAS, abs(_grid(kind, KAPPAS, ORDERS)).min(0), label=family)
    for radius in (1, 2, 3, 4):
        axes.axvline(np.exp(np.pi / radius), color="grey", linestyle=":")
    axes.set(xlabel="κ", ylabel=ABSOLUTE, title="The best of orders 2 to 20 (oracle-tuned)")
    return figure


def _noisy(order: int, noise: float) -> tuple[np.ndarray, float]:
    """The errors of 1000 trials on the geometric spectrum, and the bias without noise."""
    x = example_spectrum("geometric")
    factors: Tensor = 1 + noise * torch.from_numpy(np.random.default_rng(0).standard_normal((1000, order)))
    traces = moments.spectrum_traces(x, order) * factors
    slopes = k0m(traces, N) / N - (traces[:, 0] / N).log()
    return (slopes - (x / x.mean()).log().mean()).numpy(), error(k0m, x, order, relative=False)


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt((errors**2).mean()))


def crossover() -> Figure:
    (figure, (axes,)) = _panels(1, 1)
    levels = np.geomspace(1e-4, 0.15, 20)
    for m in (3, 4, 5, 6):
        (line,) = axes.loglog(levels, [_rms(_noisy(m, noise)[0]) for noise in levels], label=f"m = {m}")
        axes.axhline(abs(_noisy(m, 0)[1]), color=line.get_color(), linestyle=":")
    axes.set(xlabel="noise η", ylabel="RMSE in K'(0)")
    return figure


def all_spectra() -> Figure:
    (figure, panels) = _panels(2, 3)
    orders = (2, 3, 4, 6, 8)
    for axes, kind in zip(panels, moments.SPECTRA, strict=True):
        for m, errors in zip(orders, _grid(kind, KAPPAS, orders, True), strict=True):
            axes.semilogx(KAPPAS, errors, label=f"m = {m}")
        axes.set(title=kind, xlabel="κ", ylabel=RELATIVE)
    return figure


def order_heatmap() -> Figure:
    (figure, panels) = _panels(1, 3)
    conditions = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
    for axes, kind in zip(panels, ("geometric", "uniform", "two-point"), strict=True):
        errors = abs(_grid(kind, conditions, K0M_ORDERS, True)).T
        image = axes.imshow(errors, norm="log", vmin=0.01, vmax=1e4)
        axes.plot(errors.argmin(1), range(9), "w*")
        axes.set(title=f"{kind} (star: best order)", xlabel="order", ylabel="κ")
        axes.set(xticks=range(9), xticklabels=K0M_ORDERS, yticks=range(9), yticklabels=conditions)
    figure.colorbar(image, label=f"|{RELATIVE}|")
    return figure


def dimension() -> Figure:
    (figure, panels) = _panels(2, 3)
    sizes = 2 ** np.arange(4, 14)
    for axes, kind in zip(panels, moments.SPECTRA, strict=True):
        for m in (2, 4, 6, 8):
            axes.semilogx(sizes, [error(k0m, example_spectrum(kind, int(n)), m) for n in sizes], "o-", label=f"m = {m}")
        axes.set(title=kind, xlabel="n", ylabel=RELATIVE)
    return figure


def _radii(family: str) -> np.ndarray:
    return np.array([moments.taylor_radius(condition, family) for condition in KAPPAS])


def taylor_heatmap() -> Figure:
    figure, panels = _panels(1, 3)
    for axes, (family, kind) in zip(panels, FAMILIES.items(), strict=True):
        image = axes.pcolormesh(KAPPAS, ORDERS, abs(_grid(kind, KAPPAS, ORDERS)), norm="log", vmin=1e-5, vmax=3)
        axes.plot(KAPPAS, _radii(family), "r", label="m = R(κ)")
        axes.axhline(2, color="grey", linestyle="--")
        axes.set(title=family, xscale="log", xlabel="κ", ylabel="order", ylim=(0, 20.5), yticks=range(0, 21, 4))
    figure.colorbar(image, label=ABSOLUTE)
    return figure


def taylor_scatter() -> Figure:
    figure, panels = _panels(1, 3)
    for axes, (family, kind) in zip(panels, FAMILIES.items(), strict=True):
        axes.loglog(
            (ORDERS[:, None] / _radii(family)).ravel(), abs(_grid(kind, KAPPAS, ORDERS)).ravel(), ".", alpha=0.4
        )
        axes.axvline(1, color="black", linestyle="--")
        axes.set(title=family, xlabel="m / R", ylabel=ABSOLUTE)
    return figure


def saturation() -> Figure:
    (figure, (left, right)) = _panels(1, 2)
    conditions = np.geomspace(2, 1e8, 50)
    orders = (2, 3, 4, 6, 8)
    truth = np.log(2 * np.sqrt(conditions) / (1 + conditions))
    left.semilogx(conditions, truth, "k", label="truth")
    for m, errors in zip(orders, _grid("bimodal", conditions, orders), strict=True):
        left.semilogx(conditions, truth + errors, label=f"m = {m}")
        right.semilogx(conditions, 100 * errors / -truth)
    right.axhspan(50, 100, color="red", alpha=0.1)
    left.set(xlabel="κ", ylabel="K'(0)")
    right.set(xlabel="κ", ylabel=RELATIVE)
    return figure


def _weight_norms() -> tuple[np.ndarray, np.ndarray]:
    """For `ORDERS`, and the paper's asymptote."""
    return np.array([moments.weights(int(m))[1:].norm() for m in ORDERS]), 2 / np.pi**0.25 * 2.0**ORDERS / ORDERS**1.25


def _plot_norms(axes: Any, power: int = 1) -> None:
    for values, style, label in zip(_weight_norms(), ("o", "k--"), ("exact", "asymptote"), strict=True):
        axes.semilogy(ORDERS, values**power, style, label=label)
    axes.set(xlabel="order", ylabel="‖w‖" + "²" * (power == 2), xticks=ORDERS[::2])


def noisy_traces() -> Figure:
    (figure, (a, b, c, d)) = _panels(2, 2)
    levels = np.geomspace(1e-4, 0.15, 14)
    orders = np.arange(2, 9)
    trials = [_noisy(4, noise)[0] for noise in levels]
    bias = _noisy(4, 0)[1]
    for name, measure in (("RMSE", _rms), ("deviation", np.std), ("|bias|", lambda e: abs(e.mean()))):
        a.loglog(levels, [measure(errors) for errors in trials], "o", label=name)
    a.loglog(levels, moments.rmse(4, levels, bias), "k--", label="theory")
    a.loglog(levels, moments.amplification(4) * levels, "k--")
    a.set(xlabel="noise η", title="m = 4")
    runs = [_noisy(int(m), 0.01) for m in orders]
    b.bar(orders - 0.2, [_rms(errors) for errors, _ in runs], 0.4, label="RMSE")
    b.bar(orders + 0.2, [errors.std() for errors, _ in runs], 0.4, label="deviation")
    b.plot(orders - 0.2, [moments.rmse(m, 0.01, run[1]) for m, run in enumerate(runs, 2)], "kx", label="theory")
    b.plot(orders + 0.2, [moments.amplification(int(m)) / 100 for m in orders], "k+")
    b.set(xlabel="order", title="η = 1%")
    _plot_norms(c)
    d.plot(orders, [abs(bias) for _, bias in runs], "o-", label="exact traces")
    d.plot(orders, [_rms(errors) for errors, _ in runs], "o-", label="η = 1%")
    d.set(xlabel="order", ylabel="RMSE in K'(0)")
    return figure


def weight_growth() -> Figure:
    (figure, (a, b, c, d)) = _panels(2, 2)
    (norms, _) = _weight_norms()
    _plot_norms(a)
    _plot_norms(b, 2)
    c.plot(ORDERS, norms * ORDERS**1.25 / 2.0**ORDERS, "o-")
    c.axhline(2 / np.pi**0.25, color="black", linestyle="--", label="the limit")
    c.set(xlabel="order", ylabel="‖w‖ m^1.25 / 2^m", xticks=ORDERS[::2])
    d.semilogy(ORDERS, norms**2, "o-", label="the weights")
    d.semilogy(ORDERS, (ORDERS - 1) ** 2, "o-", label="(m − 1)²")
    d.set(xlabel="order", ylabel="share of the variance", xticks=ORDERS[::2])
    return figure


FIGURES = (
    latane,
    scaling,
    best_error,
    crossover,
    all_spectra,
    order_heatmap,
    dimension,
    taylor_heatmap,
    taylor_scatter,
    saturation,
    noisy_traces,
    weight_growth,
)

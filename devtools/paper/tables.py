"""Each of the paper's tables, computed by the package. Errors are in per cent of K'(0), unless said."""

from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_tracelogdet import moments

from ..tables import Row, markdown
from .printed import K0M_ORDERS, printed

N = 1024
CONDITIONS = (5, 10, 20, 50, 100, 200, 500, 1000)
Table = tuple[list[str], dict[str, list[float]]]


def error(estimator: Callable[..., Tensor], eigenvalues: Tensor, order: int, *extra: Any, relative: bool = True) -> Any:
    """Of an estimate of log det, as an error in K'(0). `eigenvalues` may be a batch."""
    x = eigenvalues / eigenvalues.mean(-1, keepdim=True)
    n = eigenvalues.shape[-1]
    truth = x.log().mean(-1)
    miss = estimator(moments.spectrum_traces(x, order), n, *extra) / n - truth
    return (100 * miss / truth.abs() if relative else miss).numpy()[()]


def _geometric(condition: float, order: int) -> float:
    return error(moments.k0m, moments.example_spectrum("geometric", N, condition), order)


def weights() -> Table:
    return [f"w{j}" for j in range(2, 9)], {str(m): moments.weights(m)[1:].tolist() for m in range(2, 9)}


def amplification() -> Table:
    alphas = [moments.amplification(m) for m in range(2, 9)]
    norms = [moments.weights(m)[1:].norm().item() for m in range(2, 9)]
    return [f"m = {m}" for m in range(2, 9)], {"norm": norms, "alpha": alphas, "deviation": [a / 100 for a in alphas]}


def k0m_errors() -> Table:
    return [f"k0:{m}" for m in K0M_ORDERS], {str(c): [_geometric(c, m) for m in K0M_ORDERS] for c in (2, *CONDITIONS)}


def optimal_order() -> Table:
    """Oracle-tuned: the order is picked by looking at the truth."""
    conditions = (2, *CONDITIONS, 5000)
    errors, orders = zip(*(min((abs(_geometric(c, m)), m) for m in K0M_ORDERS) for c in conditions), strict=True)
    return [f"κ = {c}" for c in conditions], {"order": list(orders), "error": list(errors)}


def bounds() -> Table:
    above = ((moments.k0m, 4), (moments.rodin_bound, 2), (moments.upper_bound, 4), (moments.upper_bound, 8))
    rows = {}
    for kind in moments.SPECTRA:
        x = moments.example_spectrum(kind)
        rows[kind] = [error(bound, x, order) for bound, order in (*above, (moments.last_slope_bound, 4))]
        rows[kind] += [-error(moments.lower_bound, x, order, x[0] / x.mean()) for order in (2, 4, 8)]
    return ["k0:4", "U2", "U4", "U8", "LS", "L2", "L4", "L8"], rows


def asymptotic_fit() -> Table:
    """The paper gives no last order. This fits orders 6 to 32."""
    m = np.arange(6, 33)
    logs = np.log([moments.weights(order)[1:].norm().item() for order in m.tolist()])
    slope, intercept = np.polyfit(np.log(m), logs - m * np.log(2), 1)
    left = logs - m * np.log(2) - slope * np.log(m) - intercept
    return ["exponent", "coefficient", "R²"], {"fitted": [-slope, np.exp(intercept), 1 - left.var() / logs.var()]}


@cache
def _family(kind: str) -> Tensor:
    return torch.stack([moments.example_spectrum(kind, N, condition) for condition in CONDITIONS])


def _median(estimator: Callable[..., Tensor], kind: str, order: int, *extra: Any) -> float:
    return float(np.nanmedian(abs(error(estimator, _family(kind), order, *extra))))


def transforms() -> Table:
    def row(kind: str, m: int) -> list[float]:
        undefined = int(np.isnan(error(moments.power_mean, _family(kind), m)).sum())
        return [
            *(_median(moments.box_cox, kind, m, power) for power in (0, 1)),
            _median(moments.power_mean, kind, m),
            undefined,
        ]

    columns = [f"{name}, m = {m}" for m in (4, 6) for name in ("K", "M", "L", "L undefined")]
    return columns, {kind: row(kind, 4) + row(kind, 6) for kind in moments.SPECTRA}


def box_cox() -> Table:
    """Oracle-tuned: the best power is picked by looking at the truth."""

    def row(kind: str, m: int) -> list[float]:
        least, power = min((_median(moments.box_cox, kind, m, tenth / 10), tenth / 10) for tenth in range(-10, 11))
        return [power, least, _median(moments.k0m, kind, m)]

    columns = [f"{name}, m = {m}" for m in (4, 6) for name in ("best α", "its error", "log")]
    return columns, {kind: row(kind, 4) + row(kind, 6) for kind in moments.SPECTRA}


def complex_example() -> Table:
    """Oracle-tuned, on the two-point spectrum."""
    x = moments.example_spectrum("two-point")
    K = (moments.spectrum_traces(x / x.mean(), 4)[1:] / N).log()
    samples = {"log": (K, 0), "1.3i": ((1.3 * K).sin() / 1.3, 1.3j)}
    rows = {name: [*g.tolist(), abs(error(moments.box_cox, x, 4, power))] for name, (g, power) in samples.items()}
    return ["g(2)", "g(3)", "g(4)", "error"], rows


def complex_box_cox() -> Table:
    """Oracle-tuned, at κ = 10; the two-point row is at κ = 100."""

    def row(kind: str, m: int) -> list[float]:
        x = moments.example_spectrum(kind, N, 100 if kind == "two-point" else 10)
        grid = [(a / 10, b / 10) for a in range(-5, 6) for b in range(16)]
        least, best = min((abs(error(moments.box_cox, x, m, complex(*power))), power) for power in grid)
        return [*best, least, abs(error(moments.k0m, x, m))]

    columns = [f"{name}, m = {m}" for m in (4, 6) for name in ("a", "b", "its error", "log")]
    return columns, {kind: row(kind, 4) + row(kind, 6) for kind in ("geometric", "uniform", "two-point", "bimodal")}


TABLES = {
    table.__name__: table
    for table in (
        weights,
        amplification,
        k0m_errors,
        optimal_order,
        bounds,
        asymptotic_fit,
        transforms,
        box_cox,
        complex_example,
        complex_box_cox,
    )
}


def _like(value: float, model: str) -> str:
    """The value, to the digits of the paper's entry."""
    if "/" in model:
        return str(Fraction(value).limit_denominator(100))
    if "e" in model:
        mantissa, exponent = f"{value:.2e}".split("e")
        return f"{mantissa}e{int(exponent)}"
    decimals = len(model.partition(".")[2])
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def compared(name: str) -> list[Row]:
    """Our entries. Where the paper prints something else, that follows in brackets."""
    (columns, ours) = TABLES[name]()
    rows = []
    for label, entries in printed(name).items():
        cells = [(_like(float(value), entry), entry) for value, entry in zip(ours[label], entries, strict=True)]
        rows.append({"": label} | {c: a if a == b else f"{a} [{b}]" for c, (a, b) in zip(columns, cells, strict=False)})
    return rows


def as_markdown(name: str) -> str:
    return markdown(compared(name))

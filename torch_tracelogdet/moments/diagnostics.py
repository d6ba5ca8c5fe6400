"""Whether the paper's estimate can be trusted on a given set of traces."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..common.estimate import Estimate
from ..ops.arguments import ArrayLike
from .certify import from_traces
from .classical import last_slope_bound, rodin_bound
from .estimators import box_cox
from .inputs import as_float64, as_traces

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def taylor_radius(condition: float, family: str = "two-point", *, weight: float = 0.5) -> float:
    """Returns how far from 0 the Taylor series of K(t) converges. It is a diagnostic, and no limit on the order.

    Args:
        condition: The ratio of the greatest eigenvalue to the least.
        family: ``"two-point"``, the worst case; ``"log-uniform"``; or ``"uniform"``.
        weight: The share of the eigenvalues at the greater of the two points.

    Returns:
        The radius, or inf if all the eigenvalues are equal.

    Raises:
        ValueError: An argument is out of range.

    Example:
        >>> from torch_tracelogdet import moments
        >>> round(moments.taylor_radius(100.0), 2)
        0.68
    """
    if family not in ("two-point", "log-uniform", "uniform") or not condition >= 1 or not 0 < weight < 1:
        raise ValueError("Pass a condition of 1 or more, 'two-point', 'log-uniform' or 'uniform', and 0 < weight < 1.")
    if condition == 1:
        return math.inf
    span = math.log(condition)
    if family == "two-point":
        return math.hypot(math.log((1 - weight) / weight), math.pi) / span
    return 2 * math.pi / span if family == "log-uniform" else math.hypot(1, 2 * math.pi / span)


def transform_variation(traces: ArrayLike, n: int) -> Tensor:
    """Returns the coefficient of variation of K'(0) over the Box–Cox powers -0.3, 0 and 0.3. Above 0.2, distrust `k0m`.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.

    Returns:
        The standard deviation over the mean, of shape (...).

    Raises:
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.transform_variation(traces, 4).item(), 2)
        0.03
    """
    p = as_traces(traces, n)
    slopes = torch.stack([box_cox(p, n, power) / n for power in (-0.3, 0, 0.3)]) - (p[..., 0] / n).log()
    return slopes.std(0, correction=0) / slopes.mean(0).abs().clamp_min(1e-9)


@dataclass(frozen=True)
class Diagnosis:
    """What `diagnose` found. Print it.

    Attributes:
        variation: From `transform_variation`.
        shape: ``"outliers"`` where Rodin's bound is far tighter than the last-slope bound, ``"smooth"`` where it is
            the other way round, and otherwise ``"unclear"``.
        radius: The worst-case `taylor_radius`, where a floor and a ceiling were given.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> moments.diagnose(traces, 4, floor=1.0).order
        4
    """

    estimate: Estimate
    n: int
    order: int
    variation: float
    shape: str
    radius: float | None

    @property
    def trustworthy(self) -> bool:
        """Whether the unclipped estimate passed both checks. Only `estimate.converged` is a proof."""
        return self.variation <= 0.2 and bool(self.estimate.unclipped == self.estimate.value)

    def __str__(self) -> str:
        estimate = self.estimate
        n = self.n
        assert estimate.unclipped is not None
        lines = [
            f"log det is about {estimate.value:.6g}, and certainly in [{estimate.lower:.6g}, {estimate.upper:.6g}]."
        ]
        if estimate.lower.isfinite():
            lines.append(f"That interval is {(estimate.upper - estimate.lower) / n:.2g} nats per row wide.")
        else:
            lines.append("There is no lower bound. Pass a floor to get one.")
        if (clip := abs(estimate.unclipped - estimate.value) / n) > 1e-9:
            lines.append(f"k0:{self.order} gave {estimate.unclipped:.6g}, {clip:.2g} per row outside, and was clipped.")
        verdict = "Distrust the estimate, and use the interval." if self.variation > 0.2 else "That raises no doubt."
        lines.append(f"The estimate varies by {self.variation:.0%} across transforms. {verdict}")
        lines.append(
            {
                "outliers": "Rodin's bound is far tighter than the last-slope bound: a few outliers dominate.",
                "smooth": "The last-slope bound is far tighter than Rodin's: the spectrum looks smooth.",
                "unclear": "Rodin's and the last-slope bound are alike: no single outlier dominates.",
            }[self.shape]
        )
        if self.radius is not None:
            lines.append(f"The Taylor radius may be as low as {self.radius:.2g}. Orders past it need not improve.")
        if not estimate.converged:
            lines.append("For a narrow interval, give the matrix itself to estimate().")
        return "\n".join(lines)


def _single(traces: ArrayLike, n: int) -> Tensor:
    p = as_traces(traces, n).detach()
    if p.dim() != 1:
        raise ValueError(f"The traces have shape {tuple(p.shape)}. Pass those of one matrix.")
    return p


def diagnose(traces: ArrayLike, n: int, **keywords: Any) -> Diagnosis:
    """Runs the paper's checks on the traces of one matrix. The keywords are those of `from_traces`.

    Args:
        traces: tr A to tr A^m, of shape (m,).
        n: The size of A.

    Returns:
        A `Diagnosis`, which prints as a few sentences.

    Raises:
        ValueError: The traces are a batch, or no positive definite matrix has them.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> moments.diagnose(traces, 4, floor=1.0).shape
        'unclear'
    """
    p = _single(traces, n)
    estimate = from_traces(traces, n, **keywords)
    top = n * (p[0] / n).log()
    rodin, slope = (top - bound(p[:4], n) for bound in (rodin_bound, last_slope_bound))
    # Rodin's bound is the tighter on smooth spectra too. It signals outliers only where it is near the best bound.
    outliers = rodin > 2 * slope and rodin > (top - estimate.upper) / 2 > 1e-9 * n
    shape = "outliers"
    if not outliers:
        shape = "smooth" if slope > 2 * rodin > 0 else "unclear"
    floor = keywords.get("floor")
    ceiling = keywords.get("ceiling")
    radius = taylor_radius(float(ceiling / floor)) if floor and ceiling else None
    return Diagnosis(estimate, n, len(p), transform_variation(p, n).item(), shape, radius)


def plot_orders(
    traces: ArrayLike, n: int, *, truth: float | None = None, axes: "Axes | None" = None, **keywords: Any
) -> "Axes":
    """Plots the estimate and its interval against the number of traces. Other keywords go to `from_traces`.

    Args:
        traces: tr A to tr A^m, of shape (m,).
        n: The size of A.
        truth: The log det, to draw as a line if it is known.
        axes: Matplotlib's, to draw on. By default it makes a figure.

    Returns:
        The axes.

    Raises:
        ImportError: Matplotlib is not installed.

    Example:
        >>> from torch_tracelogdet import moments
        >>> from matplotlib.figure import Figure
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> moments.plot_orders(traces, 4, floor=1.0, axes=Figure().subplots()).get_xlabel()
        'order m'
    """
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot_orders needs matplotlib. Run: pip install matplotlib") from error

    orders = range(2, len(_single(traces, n)) + 1)
    errors = keywords.pop("errors", None)
    errors = None if errors is None else as_float64(errors).expand(orders[-1])
    estimates = [from_traces(traces[:m], n, errors=None if errors is None else errors[:m], **keywords) for m in orders]  # type: ignore[index]
    lower, upper, value, unclipped = (
        [getattr(one, name).item() / n for one in estimates] for name in ("lower", "upper", "value", "unclipped")
    )
    axes = axes or pyplot.subplots()[1]
    axes.plot(orders, unclipped, "x:", color="C1", label="k0:m")
    axes.plot(orders, value, "o-", color="C0", label="clipped")
    if truth is not None:
        axes.axhline(truth / n, color="black", linestyle="--", label="truth")
    shown = [x for x in (*lower, *upper, *value, *([] if truth is None else [truth / n])) if math.isfinite(x)]
    margin = (max(shown) - min(shown)) / 4 or 1.0
    bottom = min(shown) - margin
    axes.fill_between(orders, [max(x, bottom) for x in lower], upper, alpha=0.2, label="certified interval")
    axes.set(
        xlabel="order m",
        ylabel="log det / n",
        ylim=(bottom, max(shown) + margin),
        xticks=orders[:: 1 + len(orders) // 16],
    )
    axes.legend()
    return axes

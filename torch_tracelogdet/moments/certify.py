"""Certified bounds on log det from batches of traces, with their gradients."""

import math

import numpy as np
import torch
from torch import Tensor

from ..common.estimate import Estimate
from ..errors import floor_error, for_item
from ..ops.arguments import ArrayLike
from .edges import Edge, edge_gradient, proven_edge
from .estimators import k0m
from .first_order import WithJacobian
from .inputs import as_float64, as_traces, impossible
from .quadrature import Bound, Spectrum

# Traces are taken to be right to this many roundings for each power: what a float64 sum or product leaves.
_ROUNDINGS_PER_POWER = 32  # guard


def _default_errors(traces: ArrayLike, p: Tensor) -> Tensor:
    stored = traces if isinstance(traces, Tensor) else torch.from_numpy(np.array(traces) + 0.0)
    eps = torch.finfo(stored.dtype if stored.is_floating_point() else torch.float64).eps
    powers = torch.arange(1, p.shape[-1] + 1, dtype=p.dtype, device=p.device)
    share = max(_ROUNDINGS_PER_POWER * 2.0**-53, 2 * eps)
    return p.detach() * powers * share + 5e-324


def _checked(n: int, traces: list[float], errors: list[float], index: tuple[int, ...]) -> Spectrum:
    spectrum = Spectrum.of(n, traces, errors)
    if not spectrum.allows():
        raise impossible(index, "their moment matrix is indefinite")
    if not spectrum.allows(floor=0.0):
        raise impossible(index, "they show a negative eigenvalue")
    for k in range(1, len(traces)):
        least = traces[k] - errors[k]
        if least > 0 and math.log(least) / (k + 1) > math.log(traces[k - 1] + errors[k - 1]) / k + 1e-13:
            raise impossible(index, f"tr A^{k + 1} is too large beside tr A^{k}")
    return spectrum


def _check_edges(spectrum: Spectrum, floor: float, ceiling: float, index: tuple[int, ...]) -> None:
    if floor > 0 and not spectrum.allows(floor=floor):
        raise floor_error(floor, spectrum.nodes()[0], index)
    if ceiling < math.inf and not spectrum.allows(ceiling=ceiling):
        raise ValueError(
            f"ceiling={ceiling:g} is not an upper bound{for_item(index)}: its traces show an eigenvalue of "
            f"{spectrum.nodes()[-1]:.3g} or more. Raise it, or leave ceiling out."
        )
    if floor > 0 and ceiling < math.inf and not spectrum.allows(floor, ceiling):
        raise ValueError(
            f"floor={floor:g} and ceiling={ceiling:g} cannot both hold{for_item(index)}: the traces show a wider "
            "spectrum. Leave out the one that is in doubt."
        )


def _gradient(spectrum: Spectrum, bound: Bound, edges: list[tuple[int, Edge | None]]) -> np.ndarray:
    """Returns the gradient of n times the bound, by the traces, the floor and the ceiling.

    `edges` describes the fixed nodes.
    """
    order = spectrum.order
    gradient = np.zeros(order + 2)
    gradient[: max(len(bound.polynomial) - 1, 0)] = [float(c) for c in bound.polynomial[1:]]
    for (slot, proven), slope in zip(edges, spectrum.edge_slopes(bound), strict=False):
        if proven:
            gradient[:order] += slope * np.array(edge_gradient(spectrum, proven))
        else:
            gradient[order + slot] = spectrum.n * slope
    return gradient


def _bound_item(
    spectrum: Spectrum, floor: float, ceiling: float, kind: str, with_gradient: bool
) -> list[tuple[float, np.ndarray | None]]:
    low: Edge | None = None
    high: Edge | None = None
    if kind == "best":
        low = proven_edge(spectrum, -1)
        high = proven_edge(spectrum, 1)
        floor, low = (low.value, low) if low.value > floor else (floor, None)
        ceiling, high = (high.value, high) if high.value < ceiling else (ceiling, None)
    lower, upper = spectrum.bounds(floor, ceiling)
    if lower.value > upper.value:
        raise ValueError(
            f"No {spectrum.n} eigenvalues have these traces and lie above the floor and under the ceiling. Leave out "
            "the one that is in doubt."
        )
    return [
        (
            math.nextafter(spectrum.n * bound.value, side * math.inf),
            _gradient(spectrum, bound, edges) if with_gradient else None,
        )
        for bound, side, edges in ((lower, -1, [(0, low), (1, high)]), (upper, 1, [(1, high)]))
    ]


def _interval(
    traces: ArrayLike, n: int, floor: ArrayLike | None, ceiling: ArrayLike | None, errors: ArrayLike | None, kind: str
) -> tuple[Tensor, Tensor]:
    p = as_traces(traces, n, least=1)
    doubts = _default_errors(traces, p)
    if errors is not None:
        given = as_float64(errors, p.device).detach()
        if not (given.isfinite() & (given >= 0)).all():
            raise ValueError("errors holds a negative, infinite or NaN number. Pass how far each trace may be off.")
        doubts = doubts + given
    low = as_float64(0.0 if floor is None else floor, p.device)
    high = as_float64(math.inf if ceiling is None else ceiling, p.device)
    if not (low.isfinite().all() and (high > 0).all()):
        raise ValueError("floor is not finite, or ceiling is not positive. Pass bounds on the eigenvalues, or neither.")
    batch = np.broadcast_shapes(doubts.shape[:-1], low.shape, high.shape)
    order = p.shape[-1]
    inputs = torch.cat([p.expand(*batch, order), low.expand(batch)[..., None], high.expand(batch)[..., None]], -1)
    values = np.zeros((*batch, 2))
    jacobian = np.zeros((*batch, 2, order + 2))
    rows = inputs.reshape(-1, order + 2).tolist()
    doubt_rows = doubts.expand(*batch, order).reshape(-1, order).tolist()
    for index, (*row, least, most), doubt in zip(np.ndindex(*batch), rows, doubt_rows, strict=True):
        spectrum = _checked(n, row, doubt, index)
        _check_edges(spectrum, least, most, index)
        for end, (value, gradient) in enumerate(_bound_item(spectrum, least, most, kind, inputs.requires_grad)):
            values[index][end] = value
            if gradient is not None:
                jacobian[index][end] = gradient
    ends = WithJacobian.apply(inputs, *(torch.from_numpy(array).to(p.device) for array in (values, jacobian)))
    return ends[..., 0], ends[..., 1]


def upper_bound(traces: ArrayLike, n: int, *, ceiling: ArrayLike | None = None) -> Tensor:
    """Returns the paper's U_k as a bound on log det, with k = ``traces.shape[-1]``. A ceiling tightens it.

    This is the optimum over all measures. For k = 2 the paper tabulates `rodin_bound`, which also uses n.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.
        ceiling: A number that no eigenvalue is above, if one is known.

    Returns:
        An upper bound on log det, in float64 and of shape (...). It is differentiable.

    Raises:
        ValueError: No positive definite matrix under the ceiling has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.upper_bound(traces, 4).item(), 2)
        3.22
    """
    return _interval(traces, n, None, ceiling, None, "given")[1]


def lower_bound(traces: ArrayLike, n: int, floor: ArrayLike, *, ceiling: ArrayLike | None = None) -> Tensor:
    """Returns the paper's L_k(r) as a bound on log det, with the floor in the matrix's own units.

    Args:
        traces: tr A to tr A^m, of shape (..., m).
        n: The size of A.
        floor: A number that no eigenvalue is below.
        ceiling: A number that no eigenvalue is above, if one is known.

    Returns:
        A lower bound on log det, in float64 and of shape (...). It is differentiable.

    Raises:
        FloorError: The traces show an eigenvalue under the floor.
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> round(moments.lower_bound(traces, 4, floor=1.0).item(), 2)
        3.18
    """
    return _interval(traces, n, floor, ceiling, None, "given")[0]


def from_traces(
    traces: ArrayLike,
    n: int,
    *,
    floor: ArrayLike | None = None,
    ceiling: ArrayLike | None = None,
    errors: ArrayLike | None = None,
    tol: float = 1e-2,
) -> Estimate:
    """Returns the paper's estimate `k0m`, clipped to the best bounds that the traces give.

    All three are differentiable.

    Args:
        traces: tr A, tr A^2, ..., of shape (..., m).
        n: The size of A.
        floor: A lower bound on the eigenvalues. Without one, `lower` is -inf unless the traces prove a floor.
        ceiling: An upper bound on them. The traces always prove one, and the better is used.
        errors: How far each trace may be off, in its own units. The interval widens to match. A few roundings of the
            traces' dtype are always allowed for; traces from low-precision products need more.
        tol: Only decides `converged`.

    Returns:
        An `Estimate` of shape (...), whose `unclipped` is the paper's estimate.

    Raises:
        FloorError: The traces show an eigenvalue under the floor.
        ValueError: No positive definite matrix has these traces.

    Example:
        >>> from torch_tracelogdet import moments
        >>> traces = moments.spectrum_traces([1.0, 2.0, 3.0, 4.0], 4)  # log det is log 24, or 3.18
        >>> bool(moments.from_traces(traces, 4, floor=1.0).converged)
        True
    """
    lower, upper = _interval(traces, n, floor, ceiling, errors, "best")
    p = as_float64(traces)
    unclipped = (k0m(p, n) if p.shape[-1] > 1 else n * (p[..., 0] / n).log()).expand(lower.shape)
    value = torch.minimum(torch.maximum(unclipped, lower), upper)
    converged = torch.maximum(value - lower, upper - value) <= tol * n
    return Estimate(value, lower, upper, converged, unclipped=unclipped)

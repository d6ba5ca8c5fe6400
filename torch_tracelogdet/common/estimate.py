"""What an estimate reports."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A value with an interval that holds the truth. The tensors have the batch's shape.

    Attributes:
        value: The best estimate, in float64. It carries the gradient.
        lower: The certified lower end, or -inf where none is known.
        upper: The certified upper end, or inf where none is known.
        converged: Whether `value` is within ``tol * n`` of both ends.
        method: ``"traces"``, ``"cholesky"`` or ``"probes"``, joined by ``+`` where a batch took several.
        rank: The number of pivots; the greatest in a batch.
        squarings: The n x n products that the value took; the greatest in a batch.
        half_products: How many half-precision products those were, counting a split as three.
        jitter: What was added to the diagonal, at the caller's request.
        standard_error: Of `value`, where random probes refined it. That figure is not certified.
        unclipped: The paper's estimate before it was clipped to the interval, from `from_traces`.
        failures: Under ``errors="mark"``, the message for each bad item, by its index in the batch.
        risk: The chance that any interval here misses. It is 0 where they are worst-case, whatever was allowed.
        neighbours: How many each row had in the Vecchia factor; the greatest in a batch.
        route: The name of the route that served, which `method=` takes; joined by ``+`` where a batch took several.
            It is empty where there was no matrix to route, as for `from_traces`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> result = tld.estimate(torch.eye(3).expand(2, 3, 3))
        >>> result.converged, result.route
        (tensor([True, True]), 'cholesky')
    """

    value: Tensor
    lower: Tensor
    upper: Tensor
    converged: Tensor
    method: str = "traces"
    rank: int = 0
    squarings: int = 0
    half_products: int = 0
    jitter: float = 0.0
    standard_error: Tensor | None = None
    unclipped: Tensor | None = None
    failures: dict[tuple[int, ...], str] | None = None
    risk: float = 0.0
    neighbours: int = 0
    route: str = ""

    def __repr__(self) -> str:
        if self.value.dim() == 0:
            parts = [
                f"{self.value.item():.10g} in [{self.lower.item():.10g}, {self.upper.item():.10g}]",
                "converged" if self.converged else "not converged",
            ]
        else:
            parts = [f"batch of {tuple(self.value.shape)}", f"{int(self.converged.sum())} converged"]
            if self.value.numel():
                parts.append(f"widest interval {(self.upper - self.lower).max().item():.3g}")
        parts.append(f"method={self.method!r}")
        if self.route:
            parts.append(f"route={self.route!r}")
        counts = ("rank", "neighbours", "squarings", "half_products", "jitter", "risk")
        parts += [f"{name}={getattr(self, name):g}" for name in counts if getattr(self, name)]
        for name in ("standard_error", "unclipped"):
            if (extra := getattr(self, name)) is not None and extra.dim() == 0:
                parts.append(f"{name}={extra.item():.6g}")
        if self.failures:
            parts.append(f"{len(self.failures)} failed")
        return f"Estimate({', '.join(parts)})"

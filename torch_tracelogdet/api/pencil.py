"""log det (alpha I + beta W) for many alpha and beta, from one set of traces."""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from ..common.estimate import Estimate
from ..common.options import Options
from ..errors import NotPositiveDefiniteError, for_item, warn
from ..linalg.discs import eigenvalue_range
from ..linalg.lanczos import start_vector
from ..matrices.dense import DenseMatrix
from ..matrices.gram import Gram, gram_matrix
from ..matrices.inputs import MatrixLike, as_source
from ..matrices.reversible import symmetric_form
from ..matrices.sparse import Csr, SparseMatrix, absolute_row_sums, stored_entries
from ..moments.edges import proven_edge
from ..moments.inputs import as_float64
from ..moments.quadrature import Spectrum
from ..ops.arguments import ArrayLike
from ..ops.products import mirror
from ..ops.rounding import gamma
from ..routes.folding.squaring import Level
from ..routes.sparse_traces.powers import Powers
from .traces import check_order, checked_matrix


def _sparse_spectrum(W: Csr, order: int) -> tuple[Spectrum, float, float]:
    floor, ceiling = eigenvalue_range(W)
    # Shifted until it is definite, the matrix also gets the sharper discs that inverse iteration finds.
    shift = max(abs(floor), abs(ceiling)) * 1.001
    if shift:
        low, high = eigenvalue_range(Csr(W + shift * scipy.sparse.eye_array(W.shape[0])))
        floor = max(floor, low - shift * (1 + gamma(8)))
        ceiling = min(ceiling, high - shift * (1 - gamma(8)))
    powers = Powers(W, floor, ceiling, Options().budget(torch.device("cpu")))
    powers.require_fill(order // 2)
    return Spectrum.of(W.shape[0], *powers.traces(order)).mapped(powers.centre, powers.radius), floor, ceiling


def _dense_spectrum(W: Tensor, order: int) -> tuple[Spectrum, float, float]:
    X = mirror(W.to(torch.float64, memory_format=torch.contiguous_format, copy=True))
    reach = X.abs().sum(1).max().item() * (1 + gamma(len(X) + 2))
    unit = 2.0 ** math.ceil(math.log2(reach or 1.0))
    level = Level(X.div_(unit), 0.0, -reach / unit, reach / unit, start_vector(len(X), X.device), 1)
    level.square("float64", False, max(order, 4))
    return level.spectrum.mapped(0.0, unit), level.floor * unit, level.ceiling * unit


def _symmetrised(W: MatrixLike) -> tuple[Any, float, float]:
    """Returns W, or its symmetric form if it needs one.

    Then their distance, and a bound on the eigenvalues' magnitude.
    """
    source = as_source(W)
    values = source.tensors[0].detach() if source.tensors and source.n and not source.batch else None
    sparse = scipy.sparse.issparse(W) or (isinstance(W, Tensor) and W.layout != torch.strided)
    if values is None or (not source.is_dense and not sparse) or not values.isfinite().all():
        return W, 0.0, math.inf
    entries = values.double().cpu().numpy()
    given = Csr((entries, stored_entries(W)[:2]), shape=W.shape) if sparse else entries
    if abs(given - given.T).max() <= 4 * source.roundoff * abs(given).max():
        return W, 0.0, math.inf
    weights = Csr(given)
    weights.eliminate_zeros()
    if not (form := symmetric_form(weights)):
        try:
            checked_matrix(source)
        except ValueError:
            raise ValueError(
                "W is not symmetric, and is not a symmetric matrix with its rows rescaled, so its eigenvalues may be "
                "complex. Weights from k nearest neighbours are like that. For those, use a sparse LU."
            ) from None
        return W, 0.0, math.inf
    S, distance = form
    reach = float(absolute_row_sums(weights).max()) + distance
    return S if sparse else torch.from_numpy(S.toarray()).to(source.device), distance, reach


class Pencil:
    """Takes the traces of a symmetric W once. Then log det (alpha I + beta W) costs the same at any n.

    This is the inner loop of spatial regression and of Gaussian Markov random fields. No gradient reaches W.

    Args:
        W: Dense or sparse, and not necessarily definite. It is symmetric, or is a symmetric C with its rows
            rescaled, as the row-standardised weights D^-1 C are.
        order: How many traces to take, rounded up to even. More are needed as alpha I + beta W nears singular.
        floor, ceiling: Promised bounds on W's eigenvalues, where they are sharper than Gershgorin's discs.

    Attributes:
        floor, ceiling: The bounds in use. alpha + beta * both must be positive.

    Raises:
        ValueError: W is a batch or an operator, is not of that form, or contradicts the floor or the ceiling.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> pencil = tld.Pencil(torch.tensor([[0.0, 1.0], [1.0, 0.0]]))
        >>> round(pencil.logdet(2.0, 1.0).exp().item(), 4)  # det(2 I + W)
        3.0
    """

    # Defaults for objects that were saved before these existed.
    _distance = 0.0
    _device: torch.device | None = None

    def __init__(
        self, W: MatrixLike, order: int = 16, *, floor: float | None = None, ceiling: float | None = None
    ) -> None:
        check_order(order)
        W = gram_matrix(*as_source(W).tensors) if isinstance(W, Gram) else W
        source = as_source(W)
        symmetric, self._distance, reach = _symmetrised(W)
        matrix = checked_matrix(as_source(symmetric)) if source.n and not source.batch else None
        if isinstance(matrix, SparseMatrix):
            spectrum, low, high = _sparse_spectrum(matrix.csr, order + order % 2)
        elif isinstance(matrix, DenseMatrix):
            spectrum, low, high = _dense_spectrum(matrix.tensor, order + order % 2)
        else:
            raise ValueError("W is empty, a batch or an operator. Pass one dense or sparse matrix.")
        low = max(low, -reach, proven_edge(spectrum, -1).value)
        high = min(high, reach, proven_edge(spectrum, 1).value)
        slack = 8 * source.roundoff * math.sqrt(source.n) * max(abs(low), abs(high)) + self._distance
        self.floor = low if floor is None else max(low, floor - slack)
        self.ceiling = high if ceiling is None else min(high, ceiling + slack)
        if not (spectrum.allows(floor=self.floor) and spectrum.allows(ceiling=self.ceiling)):
            least, *_, greatest = spectrum.nodes() * 2
            raise ValueError(
                f"floor={floor} and ceiling={ceiling} do not bound W: its traces show eigenvalues from {least:.3g} or "
                f"less to {greatest:.3g} or more. Widen them, or leave them out."
            )
        self.n = source.n
        self._spectrum = spectrum
        self._dtype = source.dtype
        self._device = source.device
        # Radau's rules at the two ends err to opposite sides, and their nodes do not depend on alpha and beta.
        offset = (self.ceiling - self.floor or abs(self.floor) or 1.0) - self.floor
        positive = spectrum.mapped(offset, 1.0)
        rules = (positive.rule(self.floor + offset), positive.rule(None, self.ceiling + offset))
        nodes = as_float64([float(spectrum.centre + node) for rule in rules for node in rule.fixed + rule.free])
        self._nodes = nodes.clamp(self.floor, self.ceiling)
        self._weights = as_float64([weight * self.n / 2 for rule in rules for weight in positive.weights(rule)])

    def _ends(self, alpha: float, beta: float, index: tuple[int, ...]) -> tuple[float, float]:
        low, high = sorted(alpha + beta * edge for edge in (self.floor, self.ceiling))
        rounding = gamma(4) * (abs(alpha) + abs(beta) * max(abs(self.floor), abs(self.ceiling)))
        moved = abs(beta) * self._distance
        if not (low > rounding + moved and math.isfinite(alpha + beta)):
            raise NotPositiveDefiniteError(
                f"alpha={alpha:g} and beta={beta:g} may not be positive definite{for_item(index)}: W's eigenvalues lie "
                f"in [{self.floor:.6g}, {self.ceiling:.6g}]. Constrain them, or give the Pencil a sharper floor and "
                "ceiling."
            )
        lower, upper = self._spectrum.mapped(alpha, beta).bounds(low - rounding, high + rounding)
        if lower.value > upper.value:
            raise ValueError(f"floor={self.floor:g} and ceiling={self.ceiling:g} do not bound W. Leave them out.")
        # W is within `_distance` of similar to the matrix whose traces were taken.
        error = -math.log1p(-moved / (low - rounding))
        ends = self.n * (lower.value - error), self.n * (upper.value + error)
        return math.nextafter(ends[0], -math.inf), math.nextafter(ends[1], math.inf)

    def estimate(self, alpha: ArrayLike, beta: ArrayLike, *, tol: float = 1e-2) -> Estimate:
        """Returns log det (alpha I + beta W), with an interval.

        Args:
            alpha, beta: Numbers or tensors that broadcast. The result is differentiable in both, to any order.
            tol: In nats per row.

        Returns:
            An `Estimate` with their broadcast shape.

        Raises:
            NotPositiveDefiniteError: alpha I + beta W may be indefinite, given the bounds on W's eigenvalues.
        """
        device = next((x.device for x in (alpha, beta) if isinstance(x, Tensor) and not x.is_cpu), self._device)
        a, b = torch.broadcast_tensors(as_float64(alpha, device), as_float64(beta, device))
        pairs = zip(a.flatten().tolist(), b.flatten().tolist(), np.ndindex(*a.shape), strict=True)
        lower, upper = a.new_tensor([self._ends(*pair) for pair in pairs]).view(*a.shape, 2).unbind(-1)
        value = ((a[..., None] + b[..., None] * self._nodes.to(a.device)).log() * self._weights.to(a.device)).sum(-1)
        value = value + (value.clamp(lower, upper) - value).detach()
        return Estimate(value, lower, upper, torch.maximum(value - lower, upper - value) <= tol * self.n)

    def logdet(self, alpha: ArrayLike, beta: ArrayLike, *, tol: float = 1e-2) -> Tensor:
        """Returns log det (alpha I + beta W): the value of `estimate`.

        Args:
            alpha, beta: Numbers or tensors that broadcast. The result is differentiable in both, to any order.
            tol: In nats per row.

        Returns:
            A tensor with their broadcast shape, in W's dtype.

        Raises:
            NotPositiveDefiniteError: As for `estimate`.

        Warns:
            ConvergenceWarning: `tol` was not certified. Raise the order.
        """
        estimate = self.estimate(alpha, beta, tol=tol)
        if not estimate.converged.all():
            width = (estimate.upper - estimate.lower).max().item() / self.n
            warn(f"tol={tol:g} was not certified: the interval is {width:.2g} nats per row wide. Raise the order.")
        return estimate.value.to(self._dtype)

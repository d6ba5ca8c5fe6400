"""Prediction for a native kernel on few rows, where checking and planning would take longer than the work."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from ..autograd.forms import as_vectors
from ..common.options import Options
from ..matrices.bindings import Fingerprint
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..ops import small_dense, stationary
from ..ops.arguments import ArrayLike
from ..ops.inverse_factor import inverse_forms
from ..ops.rounding import U64
from .points import with_gradient

_SOLVE_TOL = 1e-4
# The covariances with the new points have at most so many entries at a time.
_MOST_ENTRIES = 2**21


def _state_of(covariance: KernelMatrix, y: Tensor) -> list[Any]:
    """Lists all that a solve depends on."""
    terms = covariance.kernel.terms()  # type: ignore[attr-defined]
    given = [covariance.noise, *(x for term in terms for x in (term.nu, term.lengthscale, term.outputscale))]
    return [covariance.X, y, *(x if isinstance(x, Tensor | float) else np.asarray(x) for x in given)]


class SmallPosterior:
    """A Gaussian process with its inverse Cholesky factor. Gradients reach only the new points."""

    def __init__(
        self, state: list[Any], points: Tensor, table: Tensor, found: small_dense.Results, dtype: torch.dtype
    ) -> None:
        self._state = Fingerprint(state)
        self._points = points
        self._table = table
        self._prior = table[:, stationary.SCALE].sum()
        self._inverse_factor = found.slope
        self._weights = found.solution
        self._dtype = dtype

    def is_current(self, covariance: KernelMatrix, y: ArrayLike) -> bool:
        return covariance._is_native and isinstance(y, Tensor) and self._state.matches(_state_of(covariance, y))

    @classmethod
    @torch.no_grad()
    def of(cls, covariance: KernelMatrix, y: ArrayLike, options: Options) -> "SmallPosterior | None":
        """Solves; or returns None if the general path must serve."""
        n = len(covariance.X)
        is_plain = (
            covariance._is_native
            and covariance.group is None
            and not covariance._result_dtype
            and options.method in ("auto", "cholesky")
        )
        if not (is_plain and small_dense.is_dense(y) and small_dense.takes_size(n, covariance.X.device)):
            return None
        assert isinstance(y, Tensor)
        source = as_source(covariance)
        targets = as_vectors(y, "y", source)
        if 80 * max(n * n, _MOST_ENTRIES) > options.budget(source.device) or not targets.numel():
            return None
        X, noise, table = source.tensors
        points = X.to(torch.float64, copy=True)[None]
        A = stationary.tiles(points, points, table)[0]
        A.diagonal().add_(noise)
        least = noise.min()
        found = small_dense.run(
            A, small_dense.SOLVE, True, False, options.tol, options.jitter, 0.0, least, targets, _SOLVE_TOL
        )
        if found.declined.item() or least.item() < stationary.FLUSHED / U64:
            return None
        return cls(_state_of(covariance, y), points, table, found, source.dtype)

    def _values(self, points: Tensor, with_solutions: bool) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the means and the variances; and then each A^-1 k* as a row, if those are asked for."""
        cross = stationary.tiles(points, self._points, self._table)[0]
        explained, solutions = inverse_forms(self._inverse_factor, cross, with_solutions)
        return linear(self._weights, cross), torch.sub(self._prior, explained).clamp_min_(0), solutions

    def _slopes(self, points: Tensor, solutions: Tensor, of_values: Tensor) -> Tensor:
        of_means, of_variances = of_values.double().T.tensor_split([-1], 1)
        of_cross = torch.addmm(solutions * of_variances, of_means, self._weights.view(-1, solutions.shape[1]), beta=-2)
        return stationary.tile_gradients(of_cross[None], points, self._points, self._table, True)[0]

    def _marginals(self, new: Tensor) -> tuple[Tensor, Tensor]:
        is_tracked = new.requires_grad and torch.is_grad_enabled()
        points = new.detach().double().reshape(1, len(new), self._points.shape[2])
        # Each run's own solutions are few, but all of them together might not fit.
        keeps = is_tracked and len(new) * self._points.shape[1] < _MOST_ENTRIES // 2
        mean, variance, kept = self._values(points, keeps)
        if not is_tracked:
            return mean.to(self._dtype), variance.to(self._dtype)

        def pull_back(of_values: Tensor) -> Tensor:
            solutions = kept if keeps else self._values(points, True)[2]
            return self._slopes(points, solutions, of_values).view(new.shape)

        values = torch.vstack([mean.flatten(0, -2) if mean.dim() > 2 else mean, variance])
        values = with_gradient(new, values.to(self._dtype), pull_back)
        return values[0] if mean.dim() == 1 else values[:-1].view(mean.shape), values[-1]

    def marginals(self, new: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean, of shape (..., m), and the variance, of shape (m,)."""
        step = _MOST_ENTRIES // self._points.shape[1]
        if len(new) <= step:
            return self._marginals(new)
        means, variances = zip(*map(self._marginals, new.split(step)), strict=True)
        return torch.cat(means, -1), torch.cat(variances)

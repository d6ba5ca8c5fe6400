"""The Gaussian log-likelihood of a small native kernel, in one step.

A factorisation is sure to serve at this size, and planning it would take longer than making it.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..common.options import Options
from ..matrices.dense import DenseMatrix
from ..ops import stationary
from ..ops.factorisation import Stage
from ..ops.rounding import U64, cholesky_error
from ..routes.cholesky.bounds import backward_error, inverse_residual
from ..routes.cholesky.float64 import certified_factor
from .attach import attach


def _by_torch(y: Tensor, X: Tensor, table: Tensor, noise: Tensor) -> Tensor:
    L = torch.linalg.cholesky(stationary.entries(X, X, table) + torch.diag(noise))
    half = torch.linalg.solve_triangular(L, y.reshape(-1, len(X)).T, upper=False)
    return -(half.square().sum(0) / 2 + L.diagonal().log().sum()).view(y.shape[:-1])


def _pull_back(of_value: Tensor, wanted: Sequence[bool], *tensors: Tensor) -> Sequence[Tensor | None]:
    """Returns the gradients by the targets, the points, the table and the noise."""
    y, X, table, noise, inverse, x = tensors
    if torch.is_grad_enabled():
        return stationary.gradients_with_graph(_by_torch, (y, X, table, noise), wanted, of_value)
    weighted = x * of_value.reshape(-1, 1)
    if not any(wanted[1:]):
        return -weighted.view(y.shape), None, None, None
    G = torch.addmm(inverse, weighted.T, x, beta=0, alpha=0.5).addcmul_(inverse, of_value.sum(), value=-0.5)
    of_left, _, of_table = stationary.tile_gradients(G[None], X[None], X[None], table, wanted[1])
    return -weighted.view(y.shape), 2 * of_left[0] if wanted[1] else None, of_table, G.diagonal()


def small_log_prob(y: Tensor, X: Tensor, table: Tensor, noise: Tensor, options: Options) -> Tensor | None:
    """Returns the log-likelihood for y of shape (..., n), and the noise of each row.

    None unless rounding is sure to be far within `tol`.
    """
    n = len(X)
    inputs = [x.double() for x in (y, X, table, noise)]
    gradient = torch.is_grad_enabled() and any(x.requires_grad for x in inputs[1:])
    with torch.no_grad():
        A = stationary.tiles(inputs[1][None], inputs[1][None], table)[0]
        A.diagonal().add_(noise)
        stage = Stage.INVERSE if gradient else Stage.INVERSE_FACTOR
        factors, error, floor = certified_factor(DenseMatrix(A, U64), A, [stage], 0.0, options.tol)
        diagnostics = factors.diagnostics
        if not (error < math.inf and diagnostics.least_pivot > stationary.FLUSHED / U64):
            return None
        half = factors.inverse_factor()
        assert half is not None
        scales = factors.system.weights
        whitened = inputs[0].reshape(-1, n) * scales @ half
        forms = whitened.square().sum(1)
        unit = cholesky_error(n, X.device)
        # The share by which an eigenvalue of the computed inverse may be off. It moves the forms and the gradient.
        entries = 16 * n * stationary.entry_roundoff(X.shape[1])
        share = (backward_error(diagnostics, unit) + entries) / floor + 4 * inverse_residual(diagnostics, n, unit)
        if not (share < 0.01 and error + 2 * share * (n + forms.max().item()) <= options.tol * n / 10):
            return None
        value = (forms.add_(diagnostics.logdet) / -2).view(y.shape[:-1])
        solution = whitened @ half.T * scales
    return attach(value, _pull_back, inputs, (factors.inverse, solution)) - n * math.log(2 * math.pi) / 2

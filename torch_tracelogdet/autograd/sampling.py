"""L z for the Cholesky factor L of a covariance, with a gradient that costs far less than the factor's own."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from ..common.options import Options
from ..ops.stationary import gradients_with_graph
from .attach import attach
from .dense_derivatives import factor_of


def times(L: Tensor, z: Tensor) -> Tensor:
    """Returns L z for each vector, where the batches broadcast."""
    if L.dim() == 2:
        return z @ L.mT
    return (L @ z.unsqueeze(-1)).squeeze(-1) if L.dim() > z.dim() else torch.einsum("...ij,...j->...i", L, z)


def _pull_back(
    options: Options, weights: Tensor, wanted: Sequence[bool], A: Tensor, L: Tensor, z: Tensor
) -> list[Tensor | None]:
    """Returns the symmetric part of L^-T M L^-1 (Murray, 2016).

    M is the lower triangle of the sum of L^T g z^T, with half its diagonal.
    """
    if torch.is_grad_enabled():
        return gradients_with_graph(lambda A: times(factor_of(A, options)[0], z), [A], wanted, weights)
    pulled = times(L.mT, weights)
    if z.shape == L.shape[:-1]:
        M = pulled.unsqueeze(-1) * z.unsqueeze(-2)
    else:
        pairs = (x.reshape(-1, *z.shape[z.dim() - L.dim() + 1 :]) for x in (pulled, z))
        M = torch.einsum("s...i,s...j->...ij", *pairs).sum_to_size(L.shape)
    M = M.tril()
    M.diagonal(0, -2, -1).mul_(0.5)
    M = torch.linalg.solve_triangular(L, M, upper=False, left=False)
    half = torch.linalg.solve_triangular(L.mT, M, upper=True).to(torch.promote_types(A.dtype, torch.float32)).mul_(0.5)
    return [half + half.mT]


def coloured(A: Tensor, L: Tensor, z: Tensor, options: Options) -> Tensor:
    """Returns L z as a function of A. L is the float64 factor of A and the jitter, and has no gradient itself."""
    value = times(L, z)
    return attach(value, partial(_pull_back, options), [A], (L, z)) if A.requires_grad else value

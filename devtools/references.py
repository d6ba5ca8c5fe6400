"""Independent answers: sparse LU, and exact prediction by float64 Cholesky."""

from typing import Any

import numpy as np
import torch
from scipy.sparse.linalg import splu
from torch import Tensor

from .cases import Case


def sparse_lu(A: Any) -> float:
    """With the ordering and pivoting that suit a positive definite matrix, which is LU at its best."""
    factor = splu(A.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    return float(np.log(factor.U.diagonal()).sum())


def exact(case: Case, X: Tensor, y: Tensor, new: Tensor) -> tuple[Tensor, Tensor]:
    A = torch.cat([case.covariance(part, X) for part in X.split(256)])
    A.diagonal().add_(case.noise)
    half = torch.linalg.solve_triangular(
        torch.linalg.cholesky(A), torch.cat([y[:, None], case.covariance(X, new)], 1), upper=False
    )
    return half[:, 1:].T @ half[:, 0], case.outputscale - half[:, 1:].square().sum(0)


def divergence(found: tuple[Tensor, Tensor], truth: tuple[Tensor, Tensor], noise: float) -> float:
    """The mean KL between the predictive distributions, in whichever direction it is greater."""
    q, p = (
        torch.distributions.Normal(mean.double(), (variance.double() + noise).sqrt())
        for mean, variance in (found, truth)
    )
    return max(torch.distributions.kl_divergence(*pair).mean().item() for pair in ((q, p), (p, q)))

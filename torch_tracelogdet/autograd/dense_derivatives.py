"""Derivatives of log det A and y^T A^-1 y for a dense A, from a float64 Cholesky factor.

They are made of torch's own operations, so each can be differentiated again.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..common.options import Options
from ..ops.cholesky import checked_cholesky


def symmetric(A: Tensor) -> Tensor:
    return (A.double() + A.double().mT) / 2


def bytes_needed(A: Tensor) -> float:
    return 64 * A.numel()


def factor_of(A: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
    """Returns L, and which items are sound if any may not be."""
    options.require(bytes_needed(A), A.device, f"A second or forward-mode derivative at size {A.shape[-1]}")
    identity = torch.eye(A.shape[-1], dtype=torch.float64, device=A.device)
    # The factor is of the lower triangle, as the value is, and its derivative is by the symmetric part.
    S = symmetric(A)
    lower = A.detach().double().tril()
    S = lower + lower.tril(-1).mT + options.jitter * identity + (S - S.detach())
    good = None
    if options.errors == "mark":
        good = (checked_cholesky(S.detach())[1] == 0)[..., None, None] & S.isfinite().all((-2, -1), True)
        S = torch.where(good, S, identity)
    return torch.linalg.cholesky(S), good


def inverse_factor(A: Tensor, options: Options) -> tuple[Tensor, Tensor | None]:
    """Does as `factor_of`, for L^-1."""
    L, good = factor_of(A, options)
    identity = torch.eye(A.shape[-1], dtype=torch.float64, device=A.device)
    return torch.linalg.solve_triangular(L, identity, upper=False), good


def inverse_of(A: Tensor, options: Options) -> Tensor:
    """Returns A^-1, which is zero for an item that was marked as bad."""
    half, good = inverse_factor(A, options)
    return half.mT @ half if good is None else half.mT @ half * good


def zeros_with_derivatives(A: Tensor, targets: Tensor | None, options: Options) -> list[Tensor]:
    """Returns zeros that have the derivatives of the log det, and of the quadratic forms."""
    half = inverse_factor(A, options)[0]
    forms = (half[..., :0] if targets is None else half @ targets).square().sum(-2)
    return [(x - x.detach())[..., None] for x in (-2 * half.diagonal(0, -2, -1).log().sum(-1), forms)]


class Point(NamedTuple):
    """Where derivatives are taken: A^-1, and x = A^-1 y, which has no columns if there is no y."""

    inverse: Tensor
    x: Tensor

    @classmethod
    def at(cls, A: Tensor, targets: Tensor | None, options: Options) -> "Point":
        inverse = inverse_of(A, options)
        return cls(inverse, inverse[..., :0] if targets is None else inverse @ targets)

    def tangents(self, dy: Tensor, dA: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the tangents of the log det and of the quadratic forms."""
        return (self.inverse * dA).sum((-2, -1)), (self.x * (2 * dy - dA @ self.x)).sum(-2)

    def gradients(self, w: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the gradients by y and by A, of w log det + sum(c forms)."""
        weighed = self.x * c[..., None, :]
        return 2 * weighed, w[..., None, None] * self.inverse - symmetric(weighed @ self.x.mT)

    def gradient_tangents(self, w: Tensor, c: Tensor, dy: Tensor, dA: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the Hessian of that sum, times (dy, dA).

        It is symmetric, so this serves forward and reverse mode alike.
        """
        moved = self.inverse @ (dy - dA @ self.x) * c[..., None, :]
        return 2 * moved, -w[..., None, None] * (self.inverse @ dA @ self.inverse) - 2 * symmetric(moved @ self.x.mT)

"""What the other rows of a block predict for each of its members, with a gradient that takes few launches."""

import torch
from torch import Tensor

from ...ops.internals import Context


class _LeftOutMeans(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, covariances: Tensor, targets: Tensor, neighbours: int) -> Tensor:
        identity = torch.eye(covariances.shape[1], dtype=covariances.dtype, device=covariances.device)
        halves = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariances)[0], identity, upper=False)
        inverses = halves.mT @ halves
        solutions = inverses @ targets
        diagonals = inverses.diagonal(0, 1, 2)[:, neighbours:, None]
        errors = solutions[:, neighbours:] / diagonals
        ctx.save_for_backward(inverses[..., neighbours:], solutions, diagonals, errors)
        return targets[:, neighbours:] - errors

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Context, of_means: Tensor) -> tuple[Tensor | None, ...]:
        columns, solutions, diagonals, errors = ctx.saved_tensors
        weights = of_means / diagonals
        solved = columns @ weights
        by_diagonals = columns * (weights * errors).sum(2)[:, None] @ columns.mT
        of_members = torch.nn.functional.pad(of_means, (0, 0, solved.shape[1] - of_means.shape[1], 0))
        return torch.baddbmm(by_diagonals, solved, solutions.mT, beta=-1), of_members - solved, None


def left_out_means(covariances: Tensor, targets: Tensor, neighbours: int) -> Tensor:
    """Returns what a block's other rows predict for each of its members, which come after so many neighbours.

    With C the covariance and its noise, the error is the row's entry of C^-1 y over its entry of C^-1's diagonal
    (Rasmussen and Williams, 2006, section 5.4.2).
    """
    return _LeftOutMeans.apply(covariances, targets, neighbours)

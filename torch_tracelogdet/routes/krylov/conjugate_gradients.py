"""Preconditioned conjugate gradients, on many columns at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..solution import NotDefinite

Apply = Callable[[Tensor], Tensor]


class Step(NamedTuple):
    """One step of conjugate gradients. Numbers have shape (..., 1, columns)."""

    solution: Tensor
    residual: Tensor
    energy: Tensor  # residual . preconditioned residual
    length: Tensor  # alpha
    turn: Tensor  # beta
    travelled: Tensor  # the norm of this step


def column_dots(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-2, keepdim=True)


def conjugate_gradients(matmul: Apply, precondition: Apply, targets: Tensor) -> Iterator[Step]:
    """Steps for every column at once, without end. A column that has been solved to rounding stands still."""
    solution, residual = torch.zeros_like(targets), targets
    direction = precondition(residual)
    energy = column_dots(residual, direction)
    negligible = energy.abs() * 1e-34
    while True:
        image = matmul(direction)
        curvature = column_dots(direction, image)
        # A preconditioner that rounding left indefinite makes the energy negative. The step still lowers the error.
        moving = energy.abs() > negligible
        if (moving & (curvature <= 0)).any():
            raise NotDefinite("conjugate gradients met a direction of negative curvature")
        length = torch.where(moving, energy / curvature, 0)
        move = length * direction
        solution, residual = solution + move, residual - length * image
        preconditioned = precondition(residual)
        previous, energy = energy, column_dots(residual, preconditioned)
        turn = torch.where(moving, energy / previous, 0)
        direction = preconditioned + turn * direction
        yield Step(solution, residual, energy, length, turn, column_dots(move, move).sqrt())

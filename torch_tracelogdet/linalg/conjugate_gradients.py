"""Preconditioned conjugate gradients, on many columns at once."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .certificate import NotDefinite

Apply = Callable[[Tensor], Tensor]


class Step(NamedTuple):
    """One step of conjugate gradients. Numbers have shape (..., 1, columns)."""

    solution: Tensor
    residual: Tensor
    energy: Tensor  # residual . preconditioned residual
    length: Tensor  # alpha, which is 0 for a column that stands still
    turn: Tensor  # beta
    move: Tensor  # what this step added to the solution
    is_sound: Tensor  # whether the curvature along it was positive


def column_dots(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-2, keepdim=True)


def conjugate_gradients(matmul: Apply, precondition: Apply, targets: Tensor, checked: bool = True) -> Iterator[Step]:
    """Yields steps of conjugate gradients (Hestenes and Stiefel, 1952) for every column at once, without end.

    A column that has been solved to rounding stands still.

    Unless it is `checked`, it leaves `is_sound` to the caller, and never waits for a GPU.
    """
    solution = torch.zeros_like(targets)
    residual = targets
    direction = precondition(residual)
    energy = column_dots(residual, direction)
    negligible = energy.abs() * 1e-34
    while True:
        image = matmul(direction)
        curvature = column_dots(direction, image)
        # A preconditioner that rounding left indefinite makes the energy negative. The step still lowers the error.
        moving = energy.abs() > negligible
        is_sound = ~(moving & (curvature <= 0))
        if checked and not is_sound.all():
            raise NotDefinite("conjugate gradients met a direction of negative curvature")
        length = torch.where(moving, energy / curvature, 0)
        move = length * direction
        solution = solution + move
        residual = torch.addcmul(residual, length, image, value=-1)
        preconditioned = precondition(residual)
        previous = energy
        energy = column_dots(residual, preconditioned)
        turn = torch.where(moving, energy / previous, 0)
        direction = torch.addcmul(preconditioned, turn, direction)
        yield Step(solution, residual, energy, length, turn, move, is_sound)

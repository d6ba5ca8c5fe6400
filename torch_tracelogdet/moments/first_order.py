"""Attaches derivatives that were computed outside torch. Differentiating them again raises, and is never zero."""

import torch
from torch import Tensor

from ..ops.internals import Context


class _Final(torch.autograd.Function):
    @staticmethod
    def forward(derivative: Tensor, inputs: Tensor) -> Tensor:
        return derivative.clone()

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        pass

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> None:
        raise NotImplementedError("There is no second derivative of quadrature bounds, or of sparse traces.")


def final(derivative: Tensor, inputs: Tensor) -> Tensor:
    """Marks a derivative as depending on `inputs` in a way that is not known."""
    return _Final.apply(derivative, inputs)


class WithJacobian(torch.autograd.Function):
    """Gives `values`, of shape (..., p), their Jacobian (..., p, q) by `inputs`, of shape (..., q)."""

    @staticmethod
    def forward(inputs: Tensor, values: Tensor, jacobian: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], inputs[2])

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        inputs, jacobian = ctx.saved_tensors
        return (grad[..., None] * final(jacobian, inputs)).sum(-2), None, None

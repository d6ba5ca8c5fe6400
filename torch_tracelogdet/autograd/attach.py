"""Gives a value that was computed outside autograd its gradient."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..ops.internals import Context

T = TypeVar("T")
# From the gradient by the value, which inputs want theirs, and then the inputs and the saved tensors.
PullBack = Callable[..., Sequence[Tensor | None]]


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, value: Tensor, pull_back: PullBack, saved: Sequence[Tensor], *inputs: Tensor) -> Tensor:
        ctx.pull_back = pull_back
        ctx.save_for_backward(*inputs, *saved)
        return value.clone()

    @staticmethod
    def backward(ctx: Context, of_value: Tensor) -> tuple[Tensor | None, ...]:
        return None, None, None, *ctx.pull_back(of_value, ctx.needs_input_grad[3:], *ctx.saved_tensors)


def attach(value: Tensor, pull_back: PullBack, inputs: Sequence[Tensor], saved: Sequence[Tensor] = ()) -> Tensor:
    """Returns the value as a function of the inputs. Autograd frees the saved tensors after the backward pass.

    While gradients are enabled in `pull_back`, it must build a graph, or go through `last_derivative`.
    """
    return _Attached.apply(value, pull_back, saved, *inputs)


class _LastDerivative(torch.autograd.Function):
    @staticmethod
    def forward(gradients: Callable[..., T], refusal: Exception, *tensors: Tensor) -> T:
        return gradients(*tensors)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.refusal = inputs[1]

    @staticmethod
    def backward(ctx: Context, *_: Tensor) -> None:
        raise ctx.refusal


def last_derivative(gradients: Callable[..., T], refusal: Exception, *tensors: Tensor) -> T:
    """Returns gradients(*tensors), such that differentiating it again raises the refusal, and never gives zero."""
    return _LastDerivative.apply(gradients, refusal, *tensors)

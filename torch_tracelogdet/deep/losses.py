"""The two losses of a batch of blocks, each with its own gradient, which takes few launches on a GPU."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..autograd.attach import attach
from ..blocks.likelihood import native_log_prob
from ..ops.backends import is_native, overload, run_native
from ..ops.internals import Context, forward_mode_active, transforms_active
from ..ops.stationary import gradients_with_graph


def _one_by_one(
    features: Tensor, tables: Tensor, noises: Tensor, *, targets: Tensor, slots: Tensor, neighbours: int
) -> Tensor:
    each = [
        native_log_prob(features, table, noise.expand(len(features)), column, index, neighbours)
        for table, noise, column, index in zip(tables.split(1), noises, targets.split(1, 1), slots, strict=True)
    ]
    return torch.cat(each).sum()


def _pull_back(
    by_torch: Callable[..., Tensor], weight: Tensor, wanted: Sequence[bool], *tensors: Tensor
) -> Sequence[Tensor | None]:
    *inputs, of_tables, of_slots = tensors
    if torch.is_grad_enabled():
        return gradients_with_graph(by_torch, inputs, wanted, weight)
    # A slot's gradients are those by its noise, its target, and then its features.
    of_slots = of_slots.flatten(1, 2) * weight
    return of_slots[..., 2:].sum(0), of_tables.sum((1, 2)) * weight, of_slots[..., 0].sum(1)


def blocks_log_prob(
    features: Tensor, tables: Tensor, noises: Tensor, targets: Tensor, slots: Tensor, neighbours: int
) -> Tensor:
    """Returns the block likelihood, summed over the processes.

    Each slot has a row of its own, so nothing is scattered.
    """
    one_by_one = partial(_one_by_one, targets=targets, slots=slots, neighbours=neighbours)
    if torch.compiler.is_compiling() or transforms_active() or forward_mode_active() or not is_native(features.device):
        return one_by_one(features, tables, noises)
    with torch.no_grad():
        points = features.detach().contiguous()
        by_slot = noises[:, None].expand(-1, len(features)).contiguous()
        weight = features.new_ones(1)
        results = [
            run_native(
                overload("_block_likelihood"), points, table, noise, column[:, None], index, neighbours, weight, True
            )
            for table, noise, column, index in zip(tables.split(1), by_slot, targets.T.contiguous(), slots, strict=True)
        ]
        values, *gradients = (
            torch.stack(parts) if len(parts) > 1 else parts[0][None] for parts in zip(*results, strict=True)
        )
    return attach(values.sum(), partial(_pull_back, one_by_one), (features, tables, noises), gradients)


class _LeftOutMeans(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, covariances: Tensor, noise: Tensor, targets: Tensor, neighbours: int) -> Tensor:
        identity = torch.eye(covariances.shape[1], dtype=covariances.dtype, device=covariances.device)
        factors = torch.linalg.cholesky_ex(torch.addcmul(covariances, identity, noise))[0]
        halves = torch.linalg.solve_triangular(factors, identity, upper=False)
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
        by_diagonals = columns * (weights * errors).sum(2)[:, None] @ columns.mT
        of_covariances = torch.baddbmm(by_diagonals, columns @ weights, solutions.mT, beta=-1)
        return of_covariances, of_covariances.diagonal(0, 1, 2).sum()[None], None, None


def left_out_means(covariances: Tensor, noise: Tensor, targets: Tensor, neighbours: int) -> Tensor:
    """Returns what a block's other rows predict for each of its members.

    With C the covariance and its noise, the error is the row's entry of C^-1 y over its entry of C^-1's diagonal
    (Rasmussen and Williams, 2006, section 5.4.2).
    """
    return _LeftOutMeans.apply(covariances, noise, targets, neighbours)

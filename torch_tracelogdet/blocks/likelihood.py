"""The block likelihood inside autograd: by the fused kernels for a native kernel, and block by block for any other."""

from collections.abc import Callable
from functools import partial
from typing import NoReturn

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ..common.goal import Goal
from ..common.options import Options
from ..errors import NotPositiveDefiniteError, NumericalError, warn
from ..kernels.stationary import NativeKernel
from ..matrices.inputs import as_real_tensor, as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.kernel_blocks import entries_of, require_finite
from ..ops import small_systems
from ..ops.arguments import ArrayLike
from ..ops.devices import without_autocast
from ..ops.internals import Context, forward_mode_active, transforms_active
from ..ops.rounding import unit_roundoff
from ..ops.stationary import gradients_with_graph

# Past so many blocks, a user's kernel is evaluated again in the backward pass, and its graph is not kept.
_MOST_KEPT = 64


class _Fused(torch.autograd.Function):
    """The block likelihood by our kernels.

    With one output, the gradient is known but for a factor, so the forward call finds it too.
    """

    @staticmethod
    def forward(ctx: Context, index: Tensor, neighbours: int, is_tracked: bool, *inputs: Tensor) -> Tensor:
        is_early = is_tracked and any(ctx.needs_input_grad) and inputs[3].shape[1] == 1
        weights = inputs[0].new_ones(1) if is_early else None
        value, known = small_systems.block_likelihood(inputs, index, neighbours, weights, ctx.needs_input_grad[3])
        ctx.neighbours = neighbours
        ctx.save_for_backward(index, *inputs, *(known if is_early else ()))
        return value

    @staticmethod
    def backward(ctx: Context, weights: Tensor) -> tuple[Tensor | None, ...]:
        index, *saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[3:]
        inputs = tuple(saved[:4])
        known = saved[4:]
        if torch.is_grad_enabled():
            by_torch = partial(small_systems.likelihood_by_torch, index=index, neighbours=ctx.neighbours)
            return None, None, None, *gradients_with_graph(by_torch, inputs, wanted, weights)
        if known:
            return None, None, None, *(x * weights if keep else None for x, keep in zip(known, wanted, strict=True))
        return None, None, None, *small_systems.block_likelihood(inputs, index, ctx.neighbours, weights, wanted[0])[1]


def native_log_prob(X: Tensor, table: Tensor, noise: Tensor, targets: Tensor, index: Tensor, neighbours: int) -> Tensor:
    """Returns the block likelihood for each output, from float64 tensors and a native kernel's table.

    It checks nothing, and never waits.
    """
    if torch.compiler.is_compiling() or transforms_active() or forward_mode_active():
        return small_systems.likelihood_by_torch(X, table, noise, targets, index=index, neighbours=neighbours)
    return _Fused.apply(index.contiguous(), neighbours, torch.is_grad_enabled(), X, table, noise, targets)


def _in_float64(covariance: KernelMatrix) -> Tensor | None:
    """Returns the inputs, widened, if the kernel then gives float64.

    In float32, a low noise would be lost in its rounding.
    """
    X = covariance.X.double() if covariance.X.is_floating_point() else covariance.X
    few = X[:2]
    try:
        with torch.no_grad():
            return X if entries_of(covariance.kernel, few, few).dtype == torch.float64 else None
    except (RuntimeError, TypeError, ValueError):  # It multiplies by a float32 matrix of its own.
        return None


def _warn_if_rounded(covariance: KernelMatrix, noise: Tensor, index: Tensor) -> None:
    """Warns if a float32 kernel may mislead a fit.

    Each entry's rounding moves the gradient by the log of the noise by about their ratio, with a random sign.

    A parameter with a Fisher information of 1/2 loses the square of their sum. That is held to the default `tol`.
    """
    with torch.no_grad():
        few = covariance.X[:: max(len(covariance.X) // 32, 1)]
        block = entries_of(covariance.kernel, few, few)
        ratio = unit_roundoff(block.dtype) * (block.diagonal().max() / noise.min()).item()
    if ratio > 0 and ratio * ratio * len(noise) * index.shape[1] > Goal.of(Options()).nats:
        warn(
            f"The kernel does not give float64 from float64 inputs, and the noise is too low for {block.dtype}. The "
            "gradient may mislead a fit. Make the kernel float64, or apply its network to X beforehand."
        )


def _of_any_kernel(covariance: KernelMatrix, noise: Tensor, targets: Tensor, index: Tensor, neighbours: int) -> Tensor:
    def of_run(kernel: Callable[[Tensor], Tensor], part: Tensor, X: Tensor, noise: Tensor, targets: Tensor) -> Tensor:
        rows = small_systems.filled(part)
        C = torch.stack([kernel(points) for points in X[rows]]).double() + torch.diag_embed(noise[rows])
        return small_systems.likelihood_of_blocks(C, targets, part, neighbours)

    if (wide := _in_float64(covariance)) is None and not transforms_active():
        _warn_if_rounded(covariance, noise, index)
    runs = index.split(_MOST_KEPT)
    tensors = (covariance.X if wide is None else wide, noise, targets)
    if len(runs) == 1 or not torch.is_grad_enabled() or transforms_active() or forward_mode_active():
        values = [of_run(lambda x: entries_of(covariance.kernel, x, x), part, *tensors) for part in runs]
        return torch.stack(values).sum(0)
    # The source calls the kernel as it is now, whatever its closure holds by the time of the backward pass.
    source = as_source(covariance)

    def as_it_was(points: Tensor) -> Tensor:
        assert source.dense
        with without_autocast(points.device):
            return source.dense(points, noise.new_zeros(len(points)), *source.tensors[2:])

    return torch.stack([checkpoint(of_run, as_it_was, part, *tensors, use_reentrant=False) for part in runs]).sum(0)


def block_log_prob(targets: Tensor, covariance: KernelMatrix, index: Tensor, neighbours: int) -> Tensor:
    """Returns the block likelihood (Vecchia, 1988), for float64 targets of shape (n, outputs).

    It is NaN if anything is wrong.

    It waits for a GPU only where the kernel cannot work in float64.
    """
    noise = covariance._unchecked_noise()
    kernel = covariance.kernel
    with without_autocast(noise.device):
        is_sound = noise.detach().min() > 0
        if covariance._is_native:
            assert isinstance(kernel, NativeKernel)
            X = covariance.X.double().reshape(len(noise), -1)
            table = kernel.table(X, checked=False)
            is_sound = is_sound & (table.detach().min() >= 0)
            value = native_log_prob(X, table, noise, targets, index, neighbours)
        else:
            value = _of_any_kernel(covariance, noise, targets, index, neighbours)
    return torch.where(is_sound, value, torch.nan)


@torch.no_grad()
def explain_failure(targets: Tensor, covariance: KernelMatrix, index: Tensor) -> NoReturn:
    """Raises the cause of a value that is not finite."""
    targets = targets[index[index >= 0]]  # A row that is in no block may be missing.
    for name, values in (
        ("kernel's inputs", covariance.X),
        ("targets, or the mean that was taken from them,", targets),
    ):
        if not values.isfinite().all():
            raise NumericalError(
                f"The {name} hold {'a NaN' if values.isnan().any() else 'an infinity'}. Leave such rows out. If a "
                "network made it, check its weights, and lower the learning rate."
            )
    covariance._noise()
    for rows in small_systems.filled(index):
        points = covariance.X[rows]
        require_finite(entries_of(covariance.kernel, points, points))
    if not targets.square().sum().isfinite():
        raise NumericalError("The squares of the targets overflow. Standardise them.")
    raise NotPositiveDefiniteError(
        "A block's covariance is not positive definite, or is numerically singular. Check the kernel, and keep the "
        "noise above 1e-6 of its variance in float32, or 1e-11 in float64."
    )


def checked_log_prob(
    y: ArrayLike, covariance: KernelMatrix, index: Tensor, neighbours: int, n: int, hint: str = ""
) -> Tensor:
    """Returns `block_log_prob` for a user's arguments, which should have n rows.

    `hint` ends the message if they do not.
    """
    if not isinstance(covariance, KernelMatrix):
        raise TypeError(
            f"Got a {type(covariance).__name__}. The blocks need the kernel: pass KernelMatrix(kernel, X, noise)."
        )
    values = as_real_tensor(y, "y")
    X = covariance.X
    if len(X) != n or values.shape[-1:] != (n,):
        raise ValueError(
            f"y has shape {tuple(values.shape)}, and the covariance {len(X)} rows. Pass (..., {n}) and {n} rows{hint}."
        )
    if isinstance(y, Tensor) and y.device != X.device:
        raise ValueError(f"y is on {y.device}, and the covariance on {X.device}. Move them to one device.")
    targets = values.to(X.device, torch.float64).reshape(-1, n).T
    index = index.to(X.device)
    value = block_log_prob(targets, covariance, index, neighbours)
    if not transforms_active() and not value.isfinite().all():
        explain_failure(targets, covariance, index)
    is_narrow = X.is_floating_point() and torch.promote_types(X.dtype, values.dtype) != torch.float64
    return value.view(values.shape[:-1]).to(torch.float32 if is_narrow else torch.float64)

"""`Vecchia`: the block likelihood, whole or by minibatches."""

import math
from typing import Any

import torch
from torch import Tensor

from ..autograd.block_likelihood import block_log_prob, explain_failure
from ..common import tuning
from ..common.randomness import private_stream
from ..errors import NumericalError
from ..linalg.blocks import block_index, dealt, selections
from ..matrices.inputs import as_real_tensor
from ..matrices.kernel import KernelMatrix
from ..ops.internals import transforms_active
from .eager import eager


def checked_neighbours(neighbours: int, n: int, least: int = 0) -> int:
    """No more than there are."""
    if not (neighbours >= least and neighbours == int(neighbours)):
        raise ValueError(f"neighbours is {neighbours}. Pass a whole number, {least} or more.")
    return min(int(neighbours), n)


def _log_prob(y: Any, covariance: Any, index: Tensor, neighbours: int, n: int, hint: str) -> Tensor:
    if not isinstance(covariance, KernelMatrix):
        raise TypeError(
            f"Got a {type(covariance).__name__}. The blocks need the kernel: pass KernelMatrix(kernel, X, noise)."
        )
    values, X = as_real_tensor(y, "y"), covariance.X
    if len(X) != n or values.shape[-1:] != (n,):
        raise ValueError(
            f"y has shape {tuple(values.shape)}, and the covariance {len(X)} rows. Pass (..., {n}) and {n} rows{hint}."
        )
    if isinstance(y, Tensor) and y.device != X.device:
        raise ValueError(f"y is on {y.device}, and the covariance on {X.device}. Move them to one device.")
    targets, index = values.to(X.device, torch.float64).reshape(-1, n).T, index.to(X.device)
    value = block_log_prob(targets, covariance, index, neighbours)
    if not transforms_active() and not value.isfinite().all():
        explain_failure(targets, covariance, index)
    is_narrow = X.is_floating_point() and torch.promote_types(X.dtype, values.dtype) != torch.float64
    return value.view(values.shape[:-1]).to(torch.float32 if is_narrow else torch.float64)


class Batch:
    """Some of the blocks of a `Vecchia`. Its `batches` makes these.

    Attributes:
        rows: The rows that these blocks touch, in increasing order.
    """

    def __init__(self, rows: Tensor, index: Tensor, neighbours: int, weight: float) -> None:
        self.rows, self._index, self._neighbours, self._weight = rows, index, neighbours, weight

    @eager
    def log_prob(self, y: Any, covariance: KernelMatrix) -> Tensor:
        """An unbiased estimate of `Vecchia.log_prob` on all the rows, from these rows alone.

        Args:
            y: Of shape (..., len(rows)), as ``y[..., batch.rows]`` is.
            covariance: Of those rows, in that order. Noise by row is ``noise[batch.rows]``.

        Returns:
            A differentiable tensor of shape (...).
        """
        hint = ", by indexing both with batch.rows"
        return self._weight * _log_prob(y, covariance, self._index, self._neighbours, len(self.rows), hint)


class Vecchia:
    """The Gaussian log-likelihood in time linear in n, whole or by minibatches. **It is an approximation.**

    The rows are put in an order, and cut into *blocks* of up to 32 that lie near each other. Each block is conditioned
    on its nearest earlier rows, and not on all of them. The sum over the blocks is Vecchia's likelihood. It has no
    interval: certify the fitted model with `estimate_log_prob`. With every earlier row as a neighbour, it is exact.

    Args:
        points: Of shape (n, d) or (n,). They decide who conditions on whom, and carry no gradient. Pass the kernel's
            inputs divided by their lengthscales, and make a new `Vecchia` when those have moved, as after an epoch.
        neighbours: For each block. More cost more, and come nearer to the exact likelihood.
        seed: For the order, and for the batches. No global generator is touched.

    Attributes:
        epoch: How often `batches` has been called. It decides the next shuffle, so set it to resume a run.

    Raises:
        ValueError: There are no points, or they are not finite.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X, y, kernel = torch.rand(1000, 2), torch.randn(1000), tld.kernels.Matern(1.5, 0.3)
        >>> blocks = tld.Vecchia(X)
        >>> whole = blocks.log_prob(y, tld.KernelMatrix(kernel, X, 0.5))
        >>> each = [b.log_prob(y[b.rows], tld.KernelMatrix(kernel, X[b.rows], 0.5)) for b in blocks.batches()]
        >>> torch.allclose(torch.stack(each).mean(), whole)
        True
    """

    def __init__(self, points: Any, neighbours: int = tuning.BLOCK_NEIGHBOURS, seed: int = 0) -> None:
        points = as_real_tensor(points, "points").detach()
        if points.dim() not in (1, 2) or not points.numel():
            raise ValueError(f"The points have shape {tuple(points.shape)}. Pass shape (n, d), with at least one row.")
        if not points.isfinite().all():
            raise NumericalError(
                f"The points hold {'a NaN' if points.isnan().any() else 'an infinity'}. Leave those rows out."
            )
        self.neighbours, self.seed, self.epoch = checked_neighbours(neighbours, len(points)), seed, 0
        self._n = len(points)
        self._index = block_index(points.reshape(self._n, -1), self.neighbours, seed).to(points.device)

    def __repr__(self) -> str:
        return f"Vecchia(an approximation: {self._n} rows in {len(self._index)} blocks, {self.neighbours} neighbours)"

    @eager
    def log_prob(self, y: Any, covariance: KernelMatrix) -> Tensor:
        """Vecchia's approximation to log N(y | 0, covariance).

        Args:
            y: Of shape (..., n). The outputs share the work on the covariance.
            covariance: With any kernel, and one noise or one for each row. A native kernel takes one fused call.
                Any other is called with float64 inputs. If it cannot take them, a low noise brings a warning.

        Returns:
            A tensor of shape (...). Gradients reach y, the inputs, the noise, and every tensor that the kernel uses.

        Raises:
            NotPositiveDefiniteError: A block's covariance is indefinite, or numerically singular.
            ValueError: A shape is wrong, or something holds a NaN. The message says which.
        """
        return _log_prob(y, covariance, self._index, self.neighbours, self._n, "")

    def batches(self, blocks: int = tuning.BATCH_BLOCKS) -> list[Batch]:
        """One epoch, in a new order at each call. Each block is in one batch, so their values average to the whole.

        Args:
            blocks: The most that a batch has. A GPU wants a hundred or more.

        Returns:
            The batches. Each has `rows`, and a `log_prob` for those rows.
        """
        groups = dealt(
            len(self._index), math.floor(blocks), private_stream(f"batches of epoch {self.epoch}", self.seed)
        )
        self.epoch += 1
        chosen = selections(self._index.cpu(), groups, (), self._index.device)
        return [Batch(rows, index, self.neighbours, len(groups)) for rows, index in chosen]

"""The objective that trains on minibatches of blocks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..api.eager import eager
from ..api.vecchia import checked_neighbours
from ..autograd.block_likelihood import block_log_prob, explain_failure
from ..common import tuning
from ..common.randomness import private_stream
from ..errors import ApproximationWarning, NumericalError, warn
from ..linalg.blocks import block_index, dealt, selections, stacked
from ..matrices.kernel import KernelMatrix
from ..ops.hosting import lacks_float64
from . import hidden
from .evaluation import BoundKernel, widest
from .features import Features, items_of, lazy_kernel, noise_by_row
from .internals import with_priors_and_added_losses


@dataclass(frozen=True, eq=False)
class ModelBatch:
    """Some blocks of a model's rows. `rows` lists those that they touch, and is None where that is all of them."""

    rows: Tensor | None
    _index: Tensor  # of shape (blocks, *the kernel's batch, width)
    _neighbours: int
    _weight: float
    _n: int
    _samples: bool


class Blocks:
    """Who conditions on whom, in a model's present features."""

    def __init__(self, model: Any, neighbours: int, seed: int) -> None:
        self.features, X = Features.of(model), model.train_inputs[0]
        self._n, self._device, self._neighbours = X.shape[-2], X.device, checked_neighbours(neighbours, X.shape[-2])
        index = stacked([block_index(points, self._neighbours, seed) for points in self.features.coordinates])
        self._index = index.view(len(index), *self.features.batch, -1)

    def __len__(self) -> int:
        return len(self._index)

    def _batch(self, rows: Tensor | None, index: Tensor, weight: float) -> ModelBatch:
        return ModelBatch(rows, index, self._neighbours, weight, self._n, self.features.samples)

    def whole(self) -> ModelBatch:
        return self._batch(None, self._index.to(self._device), 1.0)

    def some(self, groups: Sequence[np.ndarray], weight: float) -> list[ModelBatch]:
        chosen = selections(self._index, groups, self.features.extremes, self._device)
        return [self._batch(rows, index, weight) for rows, index in chosen]


def require_exact_gp(model: Any) -> None:
    if not isinstance(model, gpytorch.models.ExactGP) or model.train_inputs is None or model.train_targets is None:
        raise TypeError(
            f"Got a {type(model).__name__}, and need an ExactGP with its training data. Hidden layers go inside its "
            "forward. For a model whose last layer is variational, use GPyTorch's VariationalELBO."
        )
    if lacks_float64(model.train_targets):
        raise ValueError(f"The device {model.train_targets.device} has no float64. Call model.cpu() first.")


class VecchiaMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """An exact GP's marginal likelihood by minibatches, in time linear in n. **It is an approximation**: see `Vecchia`.

    Loop over ``objective.batches()``, and call the objective with each. It runs the model's `forward` on that batch's
    rows alone. That may hold a network, or hidden layers that sample, such as GPyTorch's `DeepGPLayer`. It returns an
    unbiased estimate of the whole objective for each row, in the model's batch shape: the block likelihood, with the
    priors and the added losses, less the hidden layers' KL terms. Called with nothing, it takes all the rows.

    Its `state_dict` holds the count of epochs. With the optimiser's state, and torch's random state if the model draws,
    a checkpoint from between two epochs resumes to the same bits.

    Args:
        likelihood: A Gaussian likelihood, with noise that is diagonal.
        model: An exact GP, whose covariance is one kernel of its features. It may have a batch shape, or independent
            outputs. For `DistributedDataParallel`, wrap this objective, or pass the wrapped model.
        neighbours: For each block of up to 32 rows.
        samples: How many draws from the hidden layers a step averages. They come from the marginals, one for each row.
        seed: For the blocks and their order. Every rank passes the same.
        group: The ranks that share an epoch. By default, all of them, if `torch.distributed` has been initialised.

    Raises:
        TypeError: The model is not an `ExactGP` with data.
        ValueError: It has a structured covariance or correlated tasks, or a batch holds a NaN. No step has been taken.
        NotPositiveDefiniteError: A block's covariance is indefinite, or numerically singular.

    Warns:
        ApproximationWarning: A row's features depend on the rest of its batch, as under batch normalisation.

    Example:
        >>> import gpytorch, torch, torch_tracelogdet as tld
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, X, y):
        ...         super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.network, self.kernel = torch.nn.Linear(5, 2), gpytorch.kernels.MaternKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(self.network(x)))
        >>> X = torch.rand(1000, 5)
        >>> model = Model(X, X.sum(1).sin())
        >>> objective = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)
        >>> optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
        >>> for batch in objective.batches():
        ...     optimiser.zero_grad()
        ...     (-objective(batch)).backward()
        ...     optimiser.step()
    """

    epoch: Tensor

    def __init__(
        self,
        likelihood: Any,
        model: Any,
        *,
        neighbours: int = tuning.BLOCK_NEIGHBOURS,
        samples: int = 1,
        seed: int = 0,
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        # In a list, so that it is not registered as a second copy of the model.
        wrappers, model = ([model], model.module) if isinstance(model, DistributedDataParallel) else ([], model)
        require_exact_gp(model)
        checked_neighbours(neighbours, 0)
        if not samples >= 1:
            raise ValueError(f"samples is {samples}. Pass at least 1.")
        super().__init__(likelihood, model)
        self.neighbours, self.samples, self.seed = neighbours, samples, seed
        self._wrappers, self._group, self._has_checked = wrappers, group, False
        self.register_buffer("epoch", torch.zeros((), dtype=torch.long, device=model.train_inputs[0].device))
        hidden.initialise(model, seed)

    def _blocks(self) -> Blocks:
        """Each epoch has an order of its own, so that no one order's errors are fitted."""
        seed = private_stream(f"order of epoch {int(self.epoch)}", self.seed).integers(2**62)
        return Blocks(self.model, self.neighbours, int(seed))

    def batches(self, blocks: int = tuning.BATCH_BLOCKS) -> list[ModelBatch]:
        """One epoch, with the neighbours found anew in the model's present features, and any hidden layer at its mean.

        Args:
            blocks: The most that a batch has. A GPU wants a hundred or more.

        Returns:
            This rank's batches. Every rank gets the same number, and together they average to the whole objective. Each
            has `rows`, the training rows that it touches.
        """
        rank, ranks, distributed = 0, 1, torch.distributed
        if distributed.is_available() and distributed.is_initialized():
            group = self._group or next((wrapper.process_group for wrapper in self._wrappers), None)
            rank, ranks = distributed.get_rank(group), distributed.get_world_size(group)
        found, random = self._blocks(), private_stream(f"batches of epoch {int(self.epoch)}", self.seed)
        groups = dealt(len(found), math.floor(blocks), random, ranks)
        batches = found.some(groups[rank::ranks], len(groups))
        self.epoch += 1
        if not self._has_checked and (rows := batches[0].rows) is not None and len(rows) > 1:
            self._has_checked = True
            if found.features.depend_on_the_batch(rows):
                warn(
                    "A row's features depend on the other rows of its batch, so the batches do not average to the "
                    "whole objective. Standardise the inputs beforehand, and use LayerNorm in place of BatchNorm.",
                    ApproximationWarning,
                )
        return batches

    def _prior(self, inputs: Sequence[Tensor]) -> Any:
        with hidden.by_marginals(self.model, self.samples), gpytorch.settings.lazily_evaluate_kernels():
            if not self._wrappers:
                return self.model.forward(*inputs)
            with gpytorch.settings.debug(False):  # It would insist on all the training inputs.
                return self._wrappers[0](*inputs)

    def _log_prob(self, batch: ModelBatch, inputs: Sequence[Tensor]) -> Tensor:
        """Of the batch's blocks, in float64, and of the shape of the model's batch, after any dimension of draws."""
        prior, rows, y = self._prior(inputs), batch.rows, self.model.train_targets
        lazy, tasks = lazy_kernel(prior), prior.event_shape[1] if len(prior.event_shape) == 2 else None
        y, mean = (y.mT, prior.mean.mT) if tasks else (y, prior.mean)
        residual = (y if rows is None else y[..., rows]).double() - mean
        noise = noise_by_row(self.likelihood, self.model.train_inputs, tasks, rows)
        shape = torch.broadcast_shapes(lazy.batch_shape, noise.shape[:-1])
        # Outputs that share a covariance share the work on it.
        shape = torch.broadcast_shapes(shape, residual.shape[:-1]) if shape else shape
        every, values, calls = batch._index.movedim(0, -2), [], []
        for item in items_of(shape):
            kernel = widest(partial(BoundKernel, lazy, shape, item), lazy.x1)
            X, index = kernel.rows(lazy.x1), every.expand(*shape, -1, -1)[item]
            covariance = KernelMatrix(kernel.native or kernel, X, noise.expand(*shape, -1)[item])
            targets = (residual.expand(*shape, -1)[item] if shape else residual).reshape(-1, len(X)).T
            values.append(block_log_prob(targets, covariance, index, batch._neighbours))
            calls.append((targets, covariance, index))
        value = torch.cat(values).view(shape or residual.shape[:-1])
        value = value.sum(-1) if tasks else value
        draws = value.dim() - (y.dim() - 1 - bool(tasks)) if batch._samples else 0
        value = batch._weight * (value.flatten(0, draws - 1).mean(0) if draws > 0 else value)
        value = with_priors_and_added_losses(self, value, tuple(inputs))
        value = value - hidden.hidden_divergence(self.model) / value.numel()
        if not value.isfinite().all():  # This is the one wait for a GPU.
            for own, call in zip(values, calls, strict=True):
                if not own.isfinite().all():
                    explain_failure(*call)
            raise NumericalError("A prior, an added loss or a KL term is NaN or infinite. Lower the learning rate.")
        return value

    def _total(self, batch: ModelBatch) -> Tensor:
        """What a call with this batch gives, but in float64 and in nats for all the rows together."""
        inputs = self.model.train_inputs
        if not isinstance(batch, ModelBatch):
            raise TypeError(f"Got a {type(batch).__name__}. Pass one of objective.batches(): it runs the model itself.")
        if not self.model.training:
            raise ValueError("The model is in eval mode. Call model.train() first.")
        if inputs[0].shape[-2] != batch._n:
            raise ValueError("The training data have changed since this batch was made. Call batches() again.")
        return self._log_prob(batch, [x if batch.rows is None else x[..., batch.rows, :] for x in inputs])

    @eager
    def forward(self, batch: ModelBatch | None = None, *others: Any) -> Tensor:
        if others:
            raise TypeError("Pass one of objective.batches(), and no targets: this objective runs the model itself.")
        total, y = self._total(self._blocks().whole() if batch is None else batch), self.model.train_targets
        # As GPyTorch divides: by the rows, times the tasks of a multitask model.
        has_tasks = isinstance(self.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        return (total / y.shape[-1 - has_tasks :].numel()).to(torch.promote_types(y.dtype, torch.float32))

"""What a model says of some rows: their mean, their kernel and their noise, and the independent processes in that."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from ..internals import is_interleaved
from .kernels import BoundKernel, PointKernel, Points, widest
from .noise import Noise
from .outputs import independent_outputs
from .terms import Terms, terms_of

Item = tuple[int, ...]


def items_of(batch: torch.Size) -> Iterator[Item]:
    return itertools.product(*map(range, batch))


@dataclass
class Prior:
    """What `forward` gave for some rows.

    Attributes:
        inputs: What it was given.
        is_apart: Whether its tasks are independent, and are taken one at a time.
        by_forward: Makes a `ForwardKernel`, for a covariance that has no terms.
    """

    normal: MultivariateNormal
    inputs: Sequence[Tensor]
    is_apart: bool
    by_forward: Callable[..., PointKernel]

    @property
    def tasks(self) -> int | None:
        """The number of tasks, or None if it is not a multitask model."""
        return self.normal.event_shape[1] if len(self.normal.event_shape) == 2 else None

    def with_tasks(self, values: Tensor) -> Tensor:
        """Reshapes values from the shape of the targets to (..., rows, tasks)."""
        return values if self.tasks else values[..., None]

    @property
    def mean(self) -> Tensor:
        return self.with_tasks(self.normal.mean)

    @cached_property
    def terms(self) -> Terms | None:
        """The covariance as one kernel plus a diagonal, if it is that.

        Tasks that are apart are its last batch dimension.
        """
        if self.is_apart:
            return terms_of(independent_outputs(self.normal))
        is_in_order = not self.tasks or is_interleaved(self.normal)
        terms = terms_of(self.normal.lazy_covariance_matrix) if is_in_order else None
        return terms if terms and terms.kernel.x1.shape[-2] == self.normal.event_shape[0] else None

    @property
    def points(self) -> Points:
        """What a kernel's `rows` takes: the features, or else the inputs."""
        return self.terms.kernel.x1 if self.terms else self.inputs

    @property
    def diagonal(self) -> Tensor | None:
        """What `forward` adds to the kernel's diagonal, of shape (..., rows, tasks)."""
        if not self.terms or (diagonal := self.terms.diagonal) is None:
            return None
        return diagonal.expand(*self.covariance_batch, self.tasks or 1, -1).mT if self.is_apart else diagonal[..., None]

    @property
    def covariance_batch(self) -> torch.Size:
        return self.normal.lazy_covariance_matrix.batch_shape

    def task_groups(self) -> list[slice]:
        """Returns the groups of tasks that make one process each."""
        count = self.tasks or 1
        return [slice(task, task + 1) for task in range(count)] if self.is_apart else [slice(0, count)]

    def kernel(self, batch: torch.Size, item: Item, tasks: slice) -> PointKernel:
        """Returns the kernel of one item of a batch that the covariance broadcasts to.

        It works in float64 if it can.
        """
        place = (torch.Size([*batch, self.tasks or 1]), (*item, tasks.start)) if self.is_apart else (batch, item)
        if self.terms:
            return widest(partial(BoundKernel, self.terms.kernel, *place), self.points)
        return widest(partial(self.by_forward, *place, tasks.stop - tasks.start, self.is_apart), self.points)


class Process(NamedTuple):
    """One item of the model's batch, with all its tasks or with one that is independent of the others.

    Attributes:
        X, noise: For each row of its covariance, and in float64. The noise includes any added diagonal.
        residual: The targets less the mean, in float64, of shape (*outputs, rows). Outputs share the covariance.
    """

    item: Item
    tasks: slice
    kernel: PointKernel
    X: Tensor
    noise: Tensor
    residual: Tensor

    def at(self, kept: Tensor | None) -> "Process":
        if kept is None:
            return self
        return self._replace(X=self.X[kept], noise=self.noise[kept], residual=self.residual[..., kept])


@dataclass
class Description:
    """Some training rows.

    Attributes:
        targets: Of shape (..., rows, tasks).
        seen_inputs: The inputs after any transform of BoTorch's, as the likelihood and the added losses take them.
    """

    prior: Prior
    noise: Noise
    targets: Tensor
    seen_inputs: Sequence[Tensor]

    @cached_property
    def residual(self) -> Tensor:
        return self.targets.double() - self.prior.mean

    @property
    def batch(self) -> torch.Size:
        """The batch shape of the processes. It is empty where all the targets share one covariance."""
        own = torch.broadcast_shapes(self.prior.covariance_batch, self.noise.variances.shape[:-2])
        return self.whole_batch if own else own

    @property
    def whole_batch(self) -> torch.Size:
        shapes = self.prior.covariance_batch, self.noise.variances.shape[:-2], self.residual.shape[:-2]
        return torch.broadcast_shapes(*shapes)

    @cached_property
    def missing(self) -> Tensor | None:
        """A mask of the targets that GPyTorch's NaN policy leaves out. Under "mask", every item leaves out the same."""
        policy = gpytorch.settings.observation_nan_policy.value()
        if policy == "ignore" or not (missing := self.targets.isnan()).any():
            return None
        return missing.reshape(-1, *missing.shape[-2:]).any(0) if policy == "mask" else missing

    def observed(self, batch: torch.Size, item: Item, tasks: slice) -> Tensor | None:
        """Returns the rows of one process that have a target, or None if all have."""
        if self.missing is None:
            return None
        return (~self.missing.expand(*batch, -1, -1)[item][:, tasks].flatten()).nonzero()[:, 0]

    def processes(self, batch: torch.Size) -> Iterator[Process]:
        """Yields the processes of `batch`, or of `whole_batch`. They hold the rows with a missing target too."""
        rows, count = self.targets.shape[-2:]
        residuals = self.residual.expand(*self.whole_batch, rows, count)
        variances = self.noise.variances.double()
        if (diagonal := self.prior.diagonal) is not None:
            variances = variances + diagonal
        if self.missing is not None:
            variances = torch.where(self.missing, 1.0, variances)
        for item, tasks in itertools.product(items_of(batch), self.prior.task_groups()):
            kernel = self.prior.kernel(batch, item, tasks)
            noise = variances.expand(*batch, rows, count)[item][:, tasks].flatten()
            if self.noise.between_tasks is not None:
                block = self.noise.between_tasks.expand(*batch, count, count)[item]
                noise = torch.linalg.eigvalsh(block)[0].expand(rows * count)
                kernel.task_noise = block - torch.diag(noise[:count])
            residual = residuals[item][..., tasks].flatten(-2)
            yield Process(item, tasks, kernel, kernel.rows(self.prior.points), noise, residual)

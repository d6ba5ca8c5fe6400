"""A copy of a model in eval mode, with a solve for each of its processes, and its predictions."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..api.posterior import check_new_points
from ..common.grouping import Grouping
from ..common.options import Options
from ..matrices.kernel import KernelMatrix
from ..prediction.accuracy import Accuracy
from ..prediction.conditioned import Conditioned
from .collapse import COLLAPSED, explained_share, warn_of_collapse
from .deferred import DeferredCovariance
from .mixture import as_one_component, moments_of
from .new_points import NewPointReader, NewPoints
from .reading import structure
from .reading.description import Process
from .reading.lock import one_at_a_time
from .reading.probing import first_reading
from .reading.reader import Reader


def _grouping(of_points: torch.Size, of_model: torch.Size) -> Grouping:
    """Sorts a batch of sets of new points by the item of the model's batch that each set meets."""
    try:
        return Grouping(torch.broadcast_shapes(of_points, of_model), of_model)
    except RuntimeError:
        raise ValueError(
            f"The new points have the batch shape {tuple(of_points)}, and the model {tuple(of_model)}. "
            "Pass shapes that broadcast."
        ) from None


def _as_one_set(X: Tensor, row_dims: int, groups: Grouping) -> Tensor:
    """Joins the sets of points that each item of the model meets. If all meet the same, the result has no batch."""
    batch = X.shape[: -1 - row_dims]
    first = len(groups.shape) - len(batch)
    varies_by_item = any(size != 1 and dim not in groups.shared for dim, size in enumerate(batch, first))
    if batch.numel() == groups.count and not varies_by_item:
        return X.flatten(0, len(batch))
    return groups.grouped(X, 1 + row_dims).flatten(-2 - row_dims, -1 - row_dims)


def _with_diagonal(joint: Tensor, variance: Tensor) -> Tensor:
    """Rescales a joint covariance to these variances. The two were found apart, each within `tol`."""
    scales = (variance.detach() / joint.detach().diagonal(0, -2, -1)).nan_to_num(1.0).clamp(0.5, 2).sqrt()
    return joint * scales[..., None] * scales[..., None, :]


class Solved:
    """A copy in eval mode with its solves. Calling it predicts.

    Args:
        earlier: Solves that may still serve, with the last process's first.

    Attributes:
        solves: Each process, at the rows that have a target, and its solve.
    """

    def __init__(
        self,
        copy: Reader,
        options: Options,
        accuracy: Accuracy,
        group: "torch.distributed.ProcessGroup | None",
        earlier: list[Conditioned],
    ) -> None:
        if not structure.may_be_pairwise(copy.model):
            raise ValueError(
                "Posterior needs a kernel whose entries each depend on a pair of points. For inducing points, a grid "
                "or a kernel with pairwise = False, call the model itself in eval mode."
            )
        copy, whole = first_reading(copy)
        self.model = copy.model
        self._copy = copy
        self._new_points = NewPointReader(copy, whole, options.seed)
        if self._new_points.draws and not whole.prior.terms:
            raise ValueError("The model's forward makes random draws, so its covariance must add and multiply kernels.")
        if (share := explained_share(copy, whole)) < COLLAPSED:
            warn_of_collapse(share)
        self._tasks = whole.prior.tasks
        noise = whole.noise.variances
        self._mean_noise = noise.nan_to_num(posinf=math.nan).nanmean(-2, keepdim=True)
        is_shared = not whole.batch and not whole.prior.normal.batch_shape and whole.missing is None
        batch = torch.Size() if is_shared else whole.whole_batch
        # A `DeepGPLayer` puts a dimension of draws in front, and at the mean those are all alike.
        draw_dims = max(len(batch) - (whole.targets.dim() - 2), 0) if self._new_points.draws else 0
        self._batch = batch[draw_dims:]
        self._outputs = whole.whole_batch if is_shared else torch.Size()  # of targets that share one covariance
        processes = [
            process.at(whole.observed(batch, process.item, process.tasks))._replace(item=process.item[draw_dims:])
            for process in whole.processes(batch)
            if not any(process.item[:draw_dims])
        ]
        options = options.with_share_of_budget(1 / len(processes), whole.targets.device)

        def solve(process: Process) -> Conditioned:
            covariance = KernelMatrix(process.kernel.native or process.kernel, process.X, process.noise, group=group)
            return Conditioned.of(covariance, process.residual, options, accuracy, earlier)

        self.solves = [(process, solve(process)) for process in processes]

    def mean_noise(self) -> Tensor:
        """Returns the mean of the noise over the rows, in a shape that broadcasts against a prediction's."""
        return self._mean_noise if self._tasks else self._mean_noise[..., 0]

    def steady_noise(self) -> AbstractContextManager[Any]:
        """Returns a context in which a likelihood that draws gives the same each time."""
        return self._copy.at_the_mean() if self._copy.traits.draws else nullcontext()

    def transformed(self, inputs: Sequence[Any]) -> list[Tensor]:
        """Returns a user's new points, as the model's call takes them."""
        if len(inputs) != len(self.model.train_inputs):
            raise ValueError(f"The model takes {len(self.model.train_inputs)} inputs, and got {len(inputs)}.")
        given = [x[:, None] if x.dim() == 1 else x for x in map(torch.as_tensor, inputs)]
        return list(map(self.model.transform_inputs, given)) if hasattr(self.model, "transform_inputs") else given

    def __call__(self, *inputs: Tensor) -> MultivariateNormal:
        """Predicts, for inputs that have been transformed."""
        if self._new_points.draws:
            return moments_of(self.components(*inputs))
        return self._given(self._checked(inputs), self._new_points.at_the_mean)

    def components(self, *inputs: Tensor) -> MultivariateNormal:
        """Predicts for each draw of the hidden layers, along a first dimension."""
        if not self._new_points.draws:
            return as_one_component(self(*inputs))
        draws = settings.num_likelihood_samples.value()
        row_dims = self._copy.traits.row_dims
        shapes = (x.shape[: -1 - dims] for x, dims in zip(self._checked(inputs), row_dims, strict=True))
        batch_dims = max(len(self._batch), len(self._outputs), *map(len, shapes))
        copies = [
            x.expand(draws, *[1] * (batch_dims + 1 + dims - x.dim()), *x.shape)
            for x, dims in zip(inputs, row_dims, strict=True)
        ]
        return self._given(copies, partial(self._new_points.drawn, draws=draws))

    def _checked(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        for x, X, dims in zip(inputs, self.model.train_inputs, self._copy.traits.row_dims, strict=True):
            check_new_points(x.flatten(0, max(x.dim() - 1 - dims, 0)), X[(0,) * (X.dim() - 1 - dims)])
        return inputs

    def _without_draw_dims(self, values: Tensor) -> Tensor:
        extra = values.dim() - 2 - len(self._batch) - len(self._outputs)
        return values[(0,) * extra] if self._new_points.draws else values

    def _given(self, inputs: Sequence[Tensor], read: Callable[[Sequence[Tensor]], NewPoints]) -> MultivariateNormal:
        row_dims = self._copy.traits.row_dims
        shapes = (x.shape[: -1 - dims] for x, dims in zip(inputs, row_dims, strict=True))
        groups = _grouping(torch.broadcast_shapes(*shapes), self._batch)
        m = inputs[0].shape[-1 - row_dims[0]]
        tasks = self._tasks or 1
        shape = (*self._batch, groups.count, m, tasks)
        mean = self.model.train_targets.new_zeros((*self._outputs, *shape))
        variance = added = mean.new_zeros(shape)
        rows = []
        if variance.numel():
            new = read([_as_one_set(x, dims, groups) for x, dims in zip(inputs, row_dims, strict=True)])
            mean = mean.to(new.mean.dtype)
            variance = mean.new_zeros(shape)
            for process, solve in self.solves:
                rows.append(process.kernel.rows(new.points, are_new=True))
                of_mean, of_variance = solve.marginals(rows[-1])
                mean[process.item][..., process.tasks] = of_mean.view(*self._outputs, groups.count, m, -1)
                variance[process.item][..., process.tasks] = of_variance.view(groups.count, m, -1)
            mean = mean + self._without_draw_dims(new.mean).unflatten(-2, (groups.count, m))
            if new.diagonal is not None:
                added = self._without_draw_dims(new.diagonal).unflatten(-2, (groups.count, m)).expand(shape)
        if self._outputs:  # Targets that share the covariance meet the batch of points as items of the model would.
            every = mean.reshape(math.prod(self._outputs), groups.count, m, tasks)
            output = torch.arange(len(every), device=mean.device).view(self._outputs)
            mean = every[output, torch.arange(groups.count, device=mean.device).view(groups.shape)]
        else:
            mean = groups.restored(mean, 2)
        tracked = torch.is_grad_enabled()

        @one_at_a_time
        def entries() -> Tensor:
            with torch.set_grad_enabled(tracked):
                out = variance.new_zeros(*shape, m, tasks)
                for (process, solve), own in zip(self.solves, rows, strict=True):
                    joint = solve.covariance(own.unflatten(0, (groups.count, -1)))
                    joint = _with_diagonal(joint, variance[process.item][..., process.tasks].flatten(-2))
                    place = out[process.item][:, :, process.tasks, :, process.tasks]
                    place.copy_(joint.view(place.shape))
                out = out.view(*shape[:-2], m * tasks, m * tasks) + added.to(out).flatten(-2).diag_embed()
                return groups.restored(out, 2).expand(*mean.shape[:-2], -1, -1)

        diagonal = groups.restored(variance + added.to(variance), 2).expand(mean.shape).flatten(-2)
        covariance = DeferredCovariance(diagonal, entries=entries) if rows else DiagLinearOperator(diagonal)
        if self._tasks:
            return MultitaskMultivariateNormal(mean, covariance)
        return MultivariateNormal(mean[..., 0], covariance)

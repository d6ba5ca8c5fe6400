"""Takes an exact GP apart into independent processes, each a `KernelMatrix` with its targets."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..matrices.bindings import Fingerprint
from ..matrices.kernel import KernelMatrix
from . import structure
from .evaluation import BoundKernel, ForwardKernel, PointKernel, by_task, independent_outputs, prior_of, widest
from .hidden import by_marginals, prior_at_the_mean
from .internals import is_interleaved


class Process(NamedTuple):
    """One item of the model's batch, with all its tasks or with one that is independent of the others."""

    item: tuple[int, ...]
    tasks: slice
    kernel: PointKernel
    covariance: KernelMatrix
    y: Tensor


def _task_noise(prior: Any, noise: Any) -> Tensor:
    """The covariance of one point's noise over its tasks. It must be the same for all points."""
    probe = torch.arange(noise.shape[-1], dtype=noise.dtype, device=noise.device).square().sin()
    places = by_task(prior, torch.arange(len(probe), device=noise.device))[0]
    units = torch.nn.functional.one_hot(places, len(probe)).to(noise.dtype)
    block = units @ (noise @ units.T)
    expected = by_task(prior, probe) @ block
    if not torch.allclose(
        by_task(prior, (noise @ probe[:, None])[..., 0]), expected, atol=1e-5 * block.abs().max().item()
    ):
        raise ValueError("The likelihood's noise is correlated between points. To predict, call the model itself.")
    return block.double()


def _are_close(a: Tensor, b: Tensor) -> bool:
    a, b = torch.broadcast_tensors(a, b)
    if not a.is_floating_point():
        return torch.equal(a, b)
    return bool((a - b).abs().max() <= torch.finfo(a.dtype).eps ** 0.6 * b.abs().max())


class ModelParts:
    """For a copy of a model in eval mode.

    Attributes:
        batch: The batch shape of its processes.
        outputs: A further batch shape, of targets that share one covariance.
        tasks: How many it has, or None if it is not a multitask model.
        variances: Of the noise, of shape (..., n, tasks).
        samples: Whether its `forward` draws. The training rows' hidden values are then taken at their means.
    """

    def __init__(self, model: Any) -> None:
        if not structure.may_be_pairwise(model):
            raise ValueError(
                "Posterior needs a kernel whose entries each depend on a pair of points. For inducing points, a grid "
                "or a kernel with pairwise = False, call the model itself in eval mode."
            )
        self._model, self._inputs = model, tuple(x.detach() for x in model.train_inputs)
        prior, self.samples = prior_at_the_mean(model, self._inputs)
        self._prior = prior
        self.tasks = prior.event_shape[1] if len(prior.event_shape) == 2 else None
        noise = structure.noise_of(model.likelihood, prior, self._inputs, {})
        self.variances = by_task(prior, noise.diagonal())
        self._task_noise = None if isinstance(noise, DiagLinearOperator) else _task_noise(prior, noise)
        self._apart = self._task_noise is None and independent_outputs(prior) is not None
        self._residual = self._with_tasks(model.train_targets - prior.mean)
        self._lazy = self._kernel_of(prior)
        if self.samples and self._lazy is None:
            raise ValueError(
                "The model's forward makes random draws, so its covariance must be one kernel of its features."
            )
        self._hyperparameters = self._lazy is not None and Fingerprint(list(self._lazy.kernel.state_dict().values()))
        batch = torch.broadcast_shapes(prior.batch_shape, prior.lazy_covariance_matrix.batch_shape, noise.batch_shape)
        whole = torch.broadcast_shapes(batch, self._residual.shape[:-2])
        shares = not batch and not self._residual.isnan().any()
        self.batch: torch.Size = batch if shares else whole
        self.outputs: torch.Size = whole if shares else torch.Size()

    def _with_tasks(self, values: Tensor) -> Tensor:
        return values if self.tasks else values[..., None]

    def _kernel_of(self, prior: Any) -> Any:
        """The covariance as one lazy kernel of the points' features, or None if it is made in another way."""
        lazy = independent_outputs(prior) if self._apart else prior.lazy_covariance_matrix
        in_order = self._apart or not self.tasks or is_interleaved(prior)
        plain = in_order and structure.is_kernel(lazy) and not any(isinstance(x, Tensor) for x in lazy.params.values())
        return lazy if plain and lazy.x1.shape[-2] == prior.event_shape[0] else None

    def _place(self, index: tuple[int, ...], tasks: slice) -> tuple[torch.Size, tuple[int, ...]]:
        """A process's place in the batch of the covariance."""
        return (
            (torch.Size([*self.batch, self.tasks or 1]), (*index, tasks.start)) if self._apart else (self.batch, index)
        )

    def _kernel(self, index: tuple[int, ...], tasks: slice) -> PointKernel:
        place = self._place(index, tasks)
        make: Any = partial(BoundKernel, self._lazy, *place)
        if self._lazy is None:
            make = partial(ForwardKernel, self._model, *place, 1 if self._apart else self.tasks or 1, self._apart)
        return widest(make, self._points(self._prior, self._inputs))

    def _points(self, prior: Any, inputs: tuple[Tensor, ...]) -> Any:
        return inputs if self._lazy is None else self._kernel_of(prior).x1

    def processes(self, group: Any) -> Iterator[Process]:
        n, count = self._residual.shape[-2:]
        policy = gpytorch.settings.observation_nan_policy.value()
        residuals = self._residual.expand(*self.outputs, *self.batch, n, count)
        missing = residuals.isnan() & (policy != "ignore")
        if policy == "mask" or self.outputs:
            missing = missing.reshape(-1, n, count).any(0).expand(*self.batch, n, count)
        groups = [slice(task, task + 1) for task in range(count)] if self._apart else [slice(0, count)]
        for index, tasks in itertools.product(itertools.product(*map(range, self.batch)), groups):
            kernel, kept = self._kernel(index, tasks), ~missing[index][:, tasks].flatten()
            noise = self.variances.expand(*self.batch, n, count)[index][:, tasks].flatten()
            if self._task_noise is not None:
                block = self._task_noise.expand(*self.batch, count, count)[index]
                noise = torch.linalg.eigvalsh(block)[0].expand(n * count)
                kernel.task_noise = block - torch.diag(noise[:count])
            X = kernel.rows(self._points(self._prior, self._inputs))
            y = residuals[index][..., tasks].flatten(-2)[..., kept]
            yield Process(
                index, tasks, kernel, KernelMatrix(kernel.native or kernel, X[kept], noise[kept], group=group), y
            )

    def at(self, new: tuple[Tensor, ...]) -> tuple[Tensor, Any]:
        """The prior mean at new points, of shape (..., m, tasks), and what the kernels take for them.

        The model itself calls `forward` on the training and the new points together. That must make no difference.
        """
        prior = prior_at_the_mean(self._model, new)[0]
        with torch.no_grad():
            joint = prior_at_the_mean(self._model, [_joined(*pair) for pair in zip(self._inputs, new, strict=True)])[0]
            same = _are_close(
                _joined(*(self._with_tasks(p.mean) for p in (self._prior, prior))), self._with_tasks(joint.mean)
            )
            if same and self._hyperparameters:
                kernels = self._kernel_of(prior), self._kernel_of(joint)
                same = all(
                    lazy is not None and self._hyperparameters.matches(list(lazy.kernel.state_dict().values()))
                    for lazy in kernels
                ) and _are_close(_joined(self._lazy.x1, kernels[0].x1), kernels[1].x1)
        if not same:
            raise ValueError(
                "The model's mean or features at a point depend on the other points in the call, or on random draws. "
                "Fix their statistics from the training data, as ScaleToBounds does, or call the model itself."
            )
        return self._with_tasks(prior.mean), self._points(prior, new)

    def drawn_at(self, new: tuple[Tensor, ...]) -> tuple[Tensor, Any]:
        """The same for one draw of the hidden layers."""
        with by_marginals(self._model, 1):
            prior = prior_of(self._model, *new)
        return self._with_tasks(prior.mean), self._points(prior, new)


def _joined(first: Tensor, second: Tensor) -> Tensor:
    batch = torch.broadcast_shapes(first.shape[:-2], second.shape[:-2])
    return torch.cat([x.expand(*batch, *x.shape[-2:]) for x in (first, second)], -2)

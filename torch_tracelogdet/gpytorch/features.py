"""A model as the block likelihood sees it: a kernel of some features for each item of its batch, and a noise by row."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from gpytorch.utils.grid import ScaleToBounds
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..errors import NumericalError
from ..linalg.coordinates import probed_rates, scaled
from ..ops.internals import module_with
from ..ops.stationary import RATES
from . import structure
from .evaluation import BoundKernel, by_task, independent_outputs
from .hidden import prior_at_the_mean

_DROPOUT = (torch.nn.Dropout, torch.nn.Dropout1d, torch.nn.Dropout2d, torch.nn.Dropout3d, torch.nn.AlphaDropout)


def refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"The block likelihood cannot serve this model: {reason}. Use tld.gpytorch.TraceMarginalLogLikelihood."
    )


def lazy_kernel(prior: Any) -> Any:
    """The covariance as one lazy kernel. Independent outputs are the last dimension of its batch."""
    if not isinstance(prior, MultivariateNormal):
        raise TypeError(f"The model returned a {type(prior).__name__}. It must return a MultivariateNormal.")
    lazy = independent_outputs(prior) if len(prior.event_shape) == 2 else prior.lazy_covariance_matrix
    if lazy is None:
        refuse("its tasks are correlated")
    if (
        not structure.is_kernel(lazy)
        or lazy.shape[-1] != lazy.x1.shape[-2]
        or any(isinstance(x, Tensor) for x in lazy.params.values())
    ):
        refuse(
            "its covariance is not one kernel, called on one set of features. Add kernels, as k1 + k2, and not their "
            "results"
        )
    return lazy


def require_plain(model: Any, lazy: Any) -> None:
    if not structure.may_be_pairwise(model) or structure.is_structured(lazy, False):
        refuse("its covariance has a structure of its own, such as a low rank or a grid")
    if not (structure.is_pairwise(lazy) or structure.seems_pairwise(lazy)):
        refuse("an entry of its kernel depends on more than its own two points")


def noise_by_row(likelihood: Any, inputs: Sequence[Tensor], tasks: int | None, rows: Tensor | None) -> Tensor:
    """Of shape (..., rows), or (..., tasks, rows). A noise that is the same for all has a last dimension of 1."""
    if (
        type(likelihood) is gpytorch.likelihoods.GaussianLikelihood
        and type(likelihood.noise_covar) is HomoskedasticNoise
    ):
        return likelihood.noise if tasks is None else likelihood.noise[..., None]
    # Any other may hold a number for each training row, so it is asked about them all.
    zeros = inputs[0].new_zeros(
        inputs[0].shape[-2] * (tasks or 1), dtype=torch.promote_types(inputs[0].dtype, torch.float32)
    )
    prior = MultivariateNormal(zeros, DiagLinearOperator(zeros))
    if tasks is not None:
        prior = MultitaskMultivariateNormal(zeros.view(-1, tasks), DiagLinearOperator(zeros))
    noise = structure.noise_of(likelihood, prior, tuple(inputs), {})
    if not isinstance(noise, DiagLinearOperator):
        refuse("its noise is not diagonal")
    variances = noise.diagonal() if tasks is None else by_task(prior, noise.diagonal()).mT
    return variances if rows is None else variances[..., rows]


def items_of(batch: torch.Size) -> Iterator[tuple[int, ...]]:
    return itertools.product(*map(range, batch))


class Features(NamedTuple):
    """Of all the training rows, with any hidden layer at its mean.

    Attributes:
        coordinates: For each item of `batch`, the features in units of their lengthscales.
        extremes: The rows that set the bounds of a `ScaleToBounds`. A batch that holds them is scaled as the whole is.
        samples: Whether `forward` draws.
    """

    model: Any
    lazy: Any
    batch: torch.Size
    coordinates: list[Tensor]
    extremes: list[int]
    samples: bool

    @classmethod
    @torch.no_grad()
    def of(cls, original: Any) -> "Features":
        """It works on a copy, so no running statistic and no generator moves."""
        model, extremes = module_with(original, lambda tensor: tensor.detach().clone()).train(), list[int]()
        inputs = model.train_inputs
        _require_finite(inputs, model.train_targets)
        n = inputs[0].shape[-2]

        def note_extremes(_: Any, given: tuple[Tensor, ...]) -> None:
            if given[0].dim() > 1 and given[0].shape[-2] == n:
                by_row = given[0].movedim(-2, 0).reshape(n, -1)
                extremes.extend([int(by_row.amin(1).argmin()), int(by_row.amax(1).argmax())])

        hooks = [
            part.register_forward_pre_hook(note_extremes) for part in model.modules() if isinstance(part, ScaleToBounds)
        ]
        for part in model.modules():
            part.training &= not isinstance(part, _DROPOUT)
        try:
            prior, samples = prior_at_the_mean(model, inputs)
        finally:
            for hook in hooks:
                hook.remove()
        lazy = lazy_kernel(prior)
        require_plain(model, lazy)
        if not lazy.x1.isfinite().all():
            raise NumericalError(
                "The model's features hold a NaN or an infinity. Check its weights, and lower the learning rate."
            )
        coordinates = []
        for index in items_of(lazy.batch_shape):
            kernel = BoundKernel(lazy, lazy.batch_shape, index, False)
            X = kernel.rows(lazy.x1)
            rates = kernel.native.table(X)[:, RATES].amax(0) if kernel.native else probed_rates(kernel, X)
            coordinates.append(scaled(X, X[0], rates))
        return cls(model, lazy, lazy.batch_shape, coordinates, extremes, samples)

    @torch.no_grad()
    def depend_on_the_batch(self, rows: Tensor) -> bool:
        """Whether these rows get other features alone than they do among all the others."""
        alone = lazy_kernel(prior_at_the_mean(self.model, [x[..., rows, :] for x in self.model.train_inputs])[0]).x1
        among = self.lazy.x1[..., rows, :]
        return alone.shape != among.shape or bool(
            (alone - among).abs().max() > 0.01 * among.double().std(correction=0) + 1e-5 * among.abs().max()
        )


def _require_finite(inputs: Sequence[Tensor], targets: Tensor) -> None:
    for name, values in (*(("inputs", x) for x in inputs), ("targets", targets)):
        if not values.isfinite().all():
            place = (~values.isfinite()).nonzero()[0].tolist()
            raise NumericalError(
                f"The training {name} hold {'a NaN' if values.isnan().any() else 'an infinity'}, first at {place}. "
                "Leave those rows out."
            )

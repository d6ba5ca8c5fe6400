"""Runs a model on its training rows, or on some of them, and describes what it gives."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Module

from ...ops.hosting import lacks_float64
from .copies import keeping_statistics, outsiders_of, private_copy
from .description import Description, Prior
from .draws import Draws
from .kernels import ForwardKernel, PointKernel, copy_of
from .lock import one_at_a_time
from .noise import Noise, read_noise
from .outputs import independent_outputs
from .penalties import modules_with_divergence, penalised
from .view import run_forward


class Traits(NamedTuple):
    """What has been found out about a model by trying it.

    Attributes:
        row_dims: For each input, how many dimensions one row has: 1 for a table, and 3 for images.
        draws: Whether `forward` draws.
        has_own_generators: Whether it draws from a generator of its own that moves on from call to call.
        noise_needs_all_rows: Whether the likelihood gives the right noise only when it is asked about every row.
    """

    row_dims: tuple[int, ...] = ()
    draws: bool = False
    has_own_generators: bool = False
    noise_needs_all_rows: bool = False


def require_exact_gp(model: ExactGP) -> None:
    if not isinstance(model, gpytorch.models.ExactGP) or model.train_inputs is None or model.train_targets is None:
        raise TypeError(
            f"Got a {type(model).__name__}, and need an ExactGP with its training data. Hidden layers go inside its "
            "forward. For a model whose last layer is variational, use GPyTorch's VariationalELBO."
        )
    if lacks_float64(model.train_targets):
        raise ValueError(f"The device {model.train_targets.device} has no float64. Call model.cpu() first.")


def require_rows(inputs: Sequence[Tensor], targets: Tensor) -> None:
    if not targets.numel() or not all(len(x) for x in inputs):
        raise ValueError("The training data have no rows. Pass at least one.")


def require_fitting_targets(targets: Tensor, prior: MultivariateNormal) -> None:
    event = prior.event_shape
    with suppress(RuntimeError):
        torch.broadcast_shapes(targets.shape[: -len(event)], prior.batch_shape)
        if targets.shape[-len(event) :] == event:
            return
    raise ValueError(
        f"The targets have shape {tuple(targets.shape)}, and the model gives {tuple(prior.batch_shape + event)} for "
        f"its inputs. Pass a shape that ends in {tuple(event)}: one target for each row of the inputs."
    )


def rows_of(inputs: Sequence[Tensor], row_dims: Sequence[int], rows: Tensor | None) -> list[Tensor]:
    return [x if rows is None else x.index_select(-1 - dims, rows) for x, dims in zip(inputs, row_dims, strict=True)]


@dataclass(frozen=True)
class Reader:
    """Runs a model, and describes what it gives.

    The model is the user's own for a real training call, and otherwise a copy.

    Attributes:
        outsiders: For a copy, the user's modules that it still reaches.
    """

    model: ExactGP
    likelihood: Likelihood
    traits: Traits = field(default_factory=Traits)
    outsiders: Sequence[Module] = ()

    def copy(self, shares_parameters: bool = False) -> "Reader":
        model, likelihood = private_copy(torch.nn.ModuleList([self.model, self.likelihood]), shares_parameters)
        return Reader(model, likelihood, self.traits, outsiders_of(model))

    def knowing(self, **traits: Any) -> "Reader":
        return replace(self, traits=self.traits._replace(**traits))

    def at_the_mean(self) -> Draws:
        return Draws(own_generators=self.traits.has_own_generators)

    @property
    def n(self) -> int:
        return self.model.train_inputs[0].shape[-1 - self.traits.row_dims[0]]

    def inputs_at(self, rows: Tensor | None) -> list[Tensor]:
        inputs = self.model.train_inputs
        return list(inputs) if rows is None else rows_of(inputs, self.traits.row_dims, rows)

    def forward_kernel(
        self, batch: torch.Size, item: tuple[int, ...], tasks: int, apart: bool, wide: bool
    ) -> PointKernel:
        model = copy_of(self.model, Tensor.double if wide else torch.clone)
        likes = list(zip(model.train_inputs, self.traits.row_dims, strict=True))
        return ForwardKernel(lambda *inputs: run_forward(model, inputs), likes, batch, item, tasks, apart)

    def prior_at(self, inputs: Sequence[Tensor], may_be_apart: bool = True, **keywords: Any) -> Prior:
        """Runs `forward` on these inputs. The keywords are those of `run_forward`."""
        with keeping_statistics(self.outsiders):
            normal = run_forward(self.model, inputs, **keywords)
        return Prior(normal, inputs, may_be_apart and independent_outputs(normal) is not None, self.forward_kernel)

    def _noise(self, prior: Prior, seen: Sequence[Tensor], every: Sequence[Tensor], rows: Tensor | None) -> Noise:
        if rows is None or not self.traits.noise_needs_all_rows:
            return read_noise(self.likelihood, prior.normal, seen, rows)
        zeros = prior.mean.new_zeros(self.n, prior.tasks or 1)
        kind = MultitaskMultivariateNormal if prior.tasks else MultivariateNormal
        whole = kind(zeros if prior.tasks else zeros[:, 0], DiagLinearOperator(zeros.flatten()))
        noise = read_noise(self.likelihood, whole, every, None)
        return noise._replace(variances=noise.variances[..., rows, :])

    @one_at_a_time
    def read(self, rows: Tensor | None = None, samples: int = 1) -> Description:
        """Describes these training rows, or all. `samples` is how many draws a `DeepGPLayer` makes."""
        model = self.model
        transform = None
        every = list(model.train_inputs)
        inputs = self.inputs_at(rows)
        seen = inputs
        if model.training and hasattr(model, "input_transform"):
            # BoTorch's transforms learn their statistics from what they are given, so they get all the rows.
            every = [model.transform_inputs(x) for x in every]
            seen = every if rows is None else rows_of(every, self.traits.row_dims, rows)
            transform = partial(_known_transform, model, list(zip(inputs, seen, strict=True)))
        prior = self.prior_at(inputs, samples=samples, transform=transform)
        if rows is None:
            require_fitting_targets(model.train_targets, prior.normal)
        with keeping_statistics(self.outsiders):
            noise = self._noise(prior, seen, every, rows)
        prior.is_apart &= noise.between_tasks is None
        targets = prior.with_tasks(model.train_targets)
        return Description(prior, noise, targets if rows is None else targets[..., rows, :], seen)

    def penalised(self, value: Tensor, description: Description) -> Tensor:
        """Adds the priors, the added losses and the KL terms to a log-likelihood of the rows that were last read."""
        layers = modules_with_divergence(self.model)
        return penalised(value, self.model, description.seen_inputs, layers, value.numel())


def _known_transform(
    model: ExactGP, known: list[tuple[Tensor, Tensor]], X: Tensor, input_transform: Module | None = None
) -> Tensor:
    for given, transformed in known:
        if given is X and input_transform is None:
            return transformed
    return model.transform_inputs(X, input_transform)

"""Looks at all of a model's rows as they now are, and decides who conditions on whom in the block likelihood."""

from typing import NamedTuple, NoReturn

import gpytorch
import torch
from gpytorch.utils.grid import ScaleToBounds
from torch import Tensor

from ...blocks.batch import Blocks
from ...blocks.index import block_index, checked_neighbours, stacked
from ...errors import NumericalError
from ...matrices.native import centre_of
from ...neighbours.coordinates import probed_inverse_lengthscales, scaled
from ...ops.stationary import INVERSE_LENGTHSCALES
from . import structure
from .description import Description, Prior, items_of
from .penalties import added_losses
from .probing import first_reading, learners_of, numbers_of, with_noise_trait
from .reader import Reader

_DROPOUT = (torch.nn.Dropout, torch.nn.Dropout1d, torch.nn.Dropout2d, torch.nn.Dropout3d, torch.nn.AlphaDropout)


def _refuse(reason: str) -> NoReturn:
    raise ValueError(
        f"The block likelihood cannot serve this model: {reason}. Use tld.gpytorch.TraceMarginalLogLikelihood."
    )


def _require_servable(reader: Reader, whole: Description) -> None:
    prior = whole.prior
    if gpytorch.settings.observation_nan_policy.value() == "fill" and whole.missing is not None:
        raise ValueError("The NaN policy 'fill' has no marginal likelihood. Use 'mask'.")
    if whole.noise.between_tasks is not None:
        _refuse("its noise is not diagonal")
    if (prior.tasks and not prior.is_apart) or (prior.terms and prior.terms.kernel.shape[-1] != reader.n):
        _refuse("its tasks are correlated")
    covariance = prior.terms.kernel if prior.terms else prior.normal.lazy_covariance_matrix
    if not structure.may_be_pairwise(reader.model) or structure.is_structured(covariance, False):
        _refuse("its covariance has a structure of its own, such as a low rank or a grid")
    if not prior.terms:
        if reader.traits.draws or learners_of(reader):
            _refuse("its covariance is not a sum of products of kernels, and its forward draws or learns statistics")
    elif not (structure.is_pairwise(covariance) or structure.seems_pairwise(covariance)):
        _refuse("an entry of its kernel depends on more than its own two points")
    elif not covariance.x1.isfinite().all():
        raise NumericalError(
            "The model's features hold a NaN or an infinity. Check its weights, and lower the learning rate."
        )


def _coordinates(prior: Prior) -> list[tuple[slice, Tensor]]:
    """Lists, for each process of the covariance's batch: its tasks, and its features in units of their lengthscales."""
    found = []
    for item in items_of(prior.covariance_batch):
        for tasks in prior.task_groups():
            kernel = prior.kernel(prior.covariance_batch, item, tasks)
            X = kernel.rows(prior.points)
            inverse_lengthscales = (
                kernel.native.table(X)[:, INVERSE_LENGTHSCALES].amax(0)
                if kernel.native
                else probed_inverse_lengthscales(kernel, X)
            )
            found.append((tasks, scaled(X, centre_of(X), inverse_lengthscales)))
    return found


class ModelSurvey(NamedTuple):
    """A reading of all the training rows, with any hidden layer at its mean and no dropout.

    Attributes:
        reader: Of a copy. It knows the model's traits.
        extremes: The rows that set the bounds of a `ScaleToBounds`. A batch that holds them is scaled as the whole is.
    """

    reader: Reader
    whole: Description
    coordinates: list[tuple[slice, Tensor]]
    extremes: list[int]

    @classmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def of(cls, reader: Reader) -> "ModelSurvey":
        copy = reader.copy()
        given = list[Tensor]()
        if not copy.model.training:
            copy.model.train()
        hooks = []
        for part in copy.model.modules():
            if isinstance(part, _DROPOUT):
                part.eval()
            elif isinstance(part, ScaleToBounds):
                hooks.append(part.register_forward_pre_hook(lambda _, inputs: given.append(inputs[0])))
        copy, whole = first_reading(copy)
        for hook in hooks:
            hook.remove()
        extremes = []
        for values in given:
            if values.dim() > 1 and values.shape[-2] == copy.n:
                by_row = values.movedim(-2, 0).reshape(copy.n, -1)
                extremes += [int(by_row.amin(1).argmin()), int(by_row.amax(1).argmax())]
        _require_servable(copy, whole)
        return cls(with_noise_trait(copy, whole), whole, _coordinates(whole.prior), extremes)

    @torch.inference_mode(False)
    def blocks(self, neighbours: int, seed: int) -> Blocks:
        """Finds the blocks of the block likelihood.

        Their index has the shape (blocks, *the covariance's batch, any tasks, width). It holds no missing target.
        """
        prior = self.whole.prior
        n = self.reader.n
        neighbours = checked_neighbours(neighbours, n)
        indices = []
        for tasks, points in self.coordinates:
            kept = self.whole.observed(torch.Size(), (), tasks)
            if kept is None:
                indices.append(block_index(points, neighbours, seed))
            elif len(kept):
                index = block_index(points[kept], neighbours, seed)
                indices.append(torch.where(index < 0, -1, kept[index]))
            else:
                indices.append(kept.new_full((1, neighbours + 1), -1))
        index = stacked(indices).cpu()
        shape = [*prior.covariance_batch, *([prior.tasks] if prior.tasks else [])]
        return Blocks(index.view(len(index), *shape, -1), neighbours, n, self.whole.targets.device, self.extremes)

    @torch.no_grad()
    def depends_on_the_batch(self, rows: Tensor) -> bool:
        """Says whether these rows get another mean, features or added loss alone than among all the others."""
        copy = self.reader

        def losses(read: Description) -> Tensor:
            return torch.as_tensor(added_losses(copy.model, read.seen_inputs, 1)).reshape(-1, 1)

        with copy.at_the_mean():
            among = [*(x[..., rows, :] for x in numbers_of(self.whole.prior)), losses(self.whole)]
            alone = [*numbers_of((read := copy.read(rows)).prior), losses(read)]
        return any(map(_differs, alone, among))


def _differs(alone: Tensor, among: Tensor) -> bool:
    if alone.shape != among.shape:
        return True
    alone = alone.double()
    among = among.double()
    return bool((alone - among).abs().max() > 0.01 * among.std(correction=0) + 1e-5 * among.abs().max())

"""The copies that `fit` works on, and how it leaves the user's model."""

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch.nn import Module

from ..ops.internals import is_batch_norm
from .internals import drop_caches
from .reading.copies import copy_statistics, statistics_of
from .reading.probing import are_close
from .reading.reader import Reader

# A running average with a momentum of 0.1 has forgotten its start to a part in 1e9 by then.
_MOST_PASSES = 200


def _is_frozen(module: Module) -> bool:
    parameters = list(module.parameters())
    return bool(parameters) and not any(x.requires_grad for x in parameters)


def training_copy(model: ExactGP) -> Reader:
    """Returns a copy that shares the parameters, and keeps each module's mode.

    If the whole model is in eval mode, as after predicting, then only the parts with frozen parameters stay in it.
    """
    copy = Reader(model, model.likelihood).copy(shares_parameters=True)
    if not model.training:
        resting = [part for part in copy.model.modules() if part is not copy.model and _is_frozen(part)]
        copy.model.train()
        for part in resting:
            if not isinstance(part, gpytorch.Module):
                part.eval()
    return copy


def without_dropout(training: Reader, learners: set[str]) -> Reader:
    """Returns a copy whose modules are in eval mode.

    Those that learn statistics, or whose train mode GPyTorch or BoTorch need, stay as they are.
    """
    copy = training.copy(shares_parameters=True)
    model = copy.model
    kept = {model.get_submodule(name) for name in learners}
    for part in model.modules():
        if part is not model and isinstance(part, gpytorch.models.GP):
            kept |= set(part.modules())
    if hasattr(model, "input_transform"):
        kept |= {model, *model.input_transform.modules()}
    for part in model.modules():
        part.training &= part in kept
    return copy


def predicting_copy(reader: Reader) -> Reader:
    """Returns the model as it will predict, and cut from the graph."""
    copy = reader.copy()
    copy.model.eval()
    return copy


@torch.no_grad()
def learn_statistics(reader: Reader, learners: set[str]) -> None:
    """Runs a copy on all the rows until its layers hold the statistics of those."""
    parts = [reader.model.get_submodule(name) for name in learners]
    if not parts:
        return
    for part in filter(is_batch_norm, parts):
        part.momentum = 1.0

    def statistics() -> list[torch.Tensor]:
        held = (x for part in parts for x in statistics_of(part).values() if x.is_floating_point())
        return [x.detach().clone().reshape(-1, 1) for x in held]

    for _ in range(_MOST_PASSES):
        before = statistics()
        with reader.at_the_mean():
            reader.read()
        if are_close(statistics(), before):
            break


def hand_back(reader: Reader, learners: set[str], model: ExactGP) -> None:
    """Gives the user's layers the statistics that the copy's have learnt, and renews what the model has cached."""
    for name in learners:
        copy_statistics(statistics_of(reader.model.get_submodule(name)), model.get_submodule(name))
    drop_caches(model)
    if not model.training and hasattr(model, "input_transform"):  # BoTorch holds its inputs transformed.
        modes = {part: part.training for part in model.modules()}
        model.train().eval()
        for part, mode in modes.items():
            part.training = mode

"""Finds out a model's traits by trying a copy of it. Nothing about the user's code is taken on trust."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from ...errors import NumericalError
from .copies import changed_since, fingerprints_of
from .description import Description, Prior
from .noise import require_sound_noise
from .reader import Reader, require_rows, rows_of

# Rows that a trial takes.
_FEW = 32
# What the user's code raises when it is given inputs of a shape that it was not written for.
_SHAPE_ERRORS = (RuntimeError, ValueError, IndexError, AssertionError)
_MASK_ADVICE = ', or for a NaN, work under gpytorch.settings.observation_nan_policy("mask")'


def spread_rows(reader: Reader, most: int) -> Tensor:
    """Picks up to so many rows, at even steps, so that they are typical of sorted data too."""
    count = min(most, reader.n)
    return (torch.arange(count, device=reader.model.train_targets.device) * 2 + 1) * reader.n // (2 * count)


def some_rows(reader: Reader, most: int = _FEW) -> Tensor:
    """Picks the rows for a trial. They are never all the rows, if there are over two."""
    return spread_rows(reader, min(most, max(reader.n // 2, 2)))


def numbers_of(prior: Prior) -> list[Tensor]:
    """Lists all that `forward` gave for each row, in tensors whose last dimension but one runs over the rows."""
    diagonal = [] if prior.diagonal is None else [prior.diagonal]
    return [prior.mean, *([prior.terms.kernel.x1] if prior.terms else []), *diagonal]


def are_close(first: Sequence[Tensor], second: Sequence[Tensor]) -> bool:
    """Says whether two lists of tensors agree, to within what a different order of summation would explain."""

    def is_close(a: Tensor, b: Tensor) -> bool:
        if a.shape[-2:] != b.shape[-2:]:
            return False
        a, b = torch.broadcast_tensors(a, b)
        if not (a.is_floating_point() and a.numel()):
            return torch.equal(a, b)
        return bool((a - b).abs().max() <= torch.finfo(a.dtype).eps ** 0.6 * b.abs().max())

    return len(first) == len(second) and all(map(is_close, first, second))


def _require_finite(name: str, values: Tensor, advice: str = "") -> None:
    if not values.isfinite().all():
        place = (~values.isfinite()).nonzero()[0].tolist()
        raise NumericalError(
            f"The training {name} hold {'a NaN' if values.isnan().any() else 'an infinity'}, first at {place}. "
            f"Leave those rows out{advice}."
        )


def _row_dims(reader: Reader, n: int) -> tuple[int, ...]:
    """Finds how many dimensions a row of each input has.

    The rows run along a dimension of size n. Where an input has several, the model is asked which it is.
    """
    inputs = reader.model.train_inputs
    choices = [[dims for dims in (*range(1, x.dim()), 0) if x.shape[-1 - dims] == n] for x in inputs]
    if not all(choices):
        shapes = ", ".join(str(tuple(x.shape)) for x in inputs)
        raise ValueError(f"The model gives {n} rows for inputs of shape {shapes}. It must give one for each of theirs.")
    if all(x.dim() == 2 or len(own) == 1 for x, own in zip(inputs, choices, strict=True)) or n < 3:
        return tuple(own[0] for own in choices)
    two = torch.arange(2, device=inputs[0].device)
    for row_dims in itertools.product(*choices):
        with suppress(*_SHAPE_ERRORS), reader.at_the_mean():
            if reader.copy().prior_at(rows_of(inputs, row_dims, two)).normal.event_shape[0] == 2:
                return row_dims
    raise ValueError("The model's forward fails on some of its training rows. It must take any number of rows.")


def repeats(reader: Reader) -> bool:
    """Says whether two calls agree, once the draws that can be seen are taken away."""

    def once(trial: Reader) -> list[Tensor]:
        with trial.at_the_mean():
            prior = trial.prior_at(trial.inputs_at(some_rows(trial)))
        return [x.detach().clone() for x in numbers_of(prior)]

    trial = reader.copy()
    trial.model.eval()
    return are_close(once(trial), once(trial))


def _noise_needs_all_rows(reader: Reader, whole: Description) -> bool:
    trial = reader.copy()
    rows = some_rows(reader)
    before = fingerprints_of(trial.likelihood)
    try:
        with trial.at_the_mean() as draws:
            alone = trial.read(rows).noise.variances
    except _SHAPE_ERRORS:
        return True
    among = whole.noise.variances.expand(*whole.noise.variances.shape[:-2], reader.n, -1)[..., rows, :]
    # A network that learns statistics, or that draws, differs for a reason of its own.
    return not (
        draws.drew_otherwise or changed_since(trial.likelihood, before) or are_close([alone.expand_as(among)], [among])
    )


@torch.no_grad()
def first_reading(copy: Reader) -> tuple[Reader, Description]:
    """Checks the data, and reads all the rows with every normal draw at its mean. The reader then knows its traits."""
    model = copy.model
    require_rows(model.train_inputs, model.train_targets)
    for X in model.train_inputs:
        _require_finite("inputs", X)
    with copy.at_the_mean() as draws:
        whole = copy.read()
    copy = copy.knowing(row_dims=_row_dims(copy, whole.targets.shape[-2]))
    if draws.saw_own_generator and not repeats(copy):
        copy = copy.knowing(has_own_generators=True)
        with copy.at_the_mean() as draws:
            whole = copy.read()
    whole.prior.by_forward = copy.forward_kernel
    targets = whole.targets if whole.missing is None else whole.targets.masked_fill(whole.missing, 0)
    _require_finite("targets", targets[..., 0] if not whole.prior.tasks else targets, _MASK_ADVICE)
    if whole.missing is not None and whole.missing.all():
        raise ValueError("Every target is missing, so the training data have no rows. Pass at least one.")
    variances = whole.noise.variances
    require_sound_noise(variances if whole.missing is None else torch.where(whole.missing, 1.0, variances))
    return copy.knowing(draws=draws.drew), whole


@torch.no_grad()
def with_noise_trait(copy: Reader, whole: Description) -> Reader:
    """Returns the reader, ready to read some of the rows."""
    varies = whole.noise.variances.shape[-2] > 1
    return copy.knowing(noise_needs_all_rows=varies and _noise_needs_all_rows(copy, whole))


@torch.no_grad()
def learners_of(reader: Reader) -> set[str]:
    """Returns the names of the modules that learn statistics from the rows, in their present modes."""
    trial: Any = reader.copy()
    before = fingerprints_of(trial.model)
    with trial.at_the_mean():
        trial.read(some_rows(trial))
    learners = changed_since(trial.model, before)
    if trial.model.training and hasattr(trial.model, "input_transform"):  # It has only been given all the rows.
        trial.model.transform_inputs(trial.inputs_at(some_rows(trial))[0])
    return learners | changed_since(trial.model, before)

"""`DeepGP.fit`: trains, lets the held-out rows choose among the checkpoints and a plain GP, and calibrates."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..blocks.batch import Rank
from ..common import tuning
from ..common.randomness import seeded
from ..fitting.progress import bar
from ..neighbours.coordinates import centre_and_spread
from ..ops.devices import without_autocast
from .last_layer import PaddedBatch
from .plain import fit_plain
from .predictor import Predictor, as_features, features_of, steady_copy
from .regression import MOST_EXACT
from .scaling import TableLike
from .snapshot import Snapshot, all_or_nothing
from .state import State
from .training import Schedule, Trainee, train

_MOST_STEPS = 1500
_MOST_CLASS_STEPS = 1000
_LEAST_STEPS = 200
_ROWS_FOR_A_STEP = 4
# Up to so many rows a model may overfit, so it is scored whenever the neighbours are found again.
_MOST_WATCHED = 8000
# A checkpoint replaces the last, and a hidden layer a plain GP, only if it wins by so many standard errors.
_CHECKPOINT_MARGIN = 1.0
_HIDDEN_MARGIN = 1.5


class _Candidate(NamedTuple):
    """A state of the model, and the log likelihood of each held-out target under it."""

    snapshot: Snapshot
    likelihoods: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, model: State, features: Tensor | None = None, most_exact: int = MOST_EXACT) -> "_Candidate":
        layers = steady_copy(model.layers)
        last = model.last.hyperparameters()
        predictor = Predictor(layers, last, model._rows(), model.classes, features, most_exact)
        return cls(Snapshot(model), predictor.calibrate(model.held_out, with_network=False)[1])

    def beats(self, other: "_Candidate", margin: float) -> bool:
        gains = self.likelihoods - other.likelihoods
        return len(gains) > 4 and bool(gains.mean() > margin * gains.std() / math.sqrt(len(gains)))


@contextmanager
def _in_train_mode(model: State) -> Iterator[None]:
    """Puts a model that is in eval mode in train mode for the while.

    If the model is in train mode, then a part that is not was put so on purpose.
    """
    if model.training:
        yield
        return
    modes = {part: part.training for part in model.modules()}
    model.train()
    for part in model.layers.modules():
        if any(True for _ in part.parameters()) and not any(x.requires_grad for x in part.parameters()):
            part.eval()
    try:
        yield
    finally:
        for part in model.modules():
            part.training = modes.get(part, False)


def _train_and_choose(model: State, schedule: Schedule, report_step: Callable[[str, float], None]) -> None:
    checkpoints: list[_Candidate] = []

    @torch.no_grad()
    def batches(most: int) -> Sequence[PaddedBatch]:
        features = features_of(steady_copy(model.layers), model.inputs)
        if schedule.step and len(features) <= _MOST_WATCHED:
            found = [*checkpoints, _Candidate.of(model, features, most_exact=0)]
            checkpoints[:] = [max(found, key=lambda one: one.likelihoods.sum().item())]
        return model._epoch(Rank(), most, features)

    with _in_train_mode(model):
        train(cast(Trainee, model), schedule, batches, report_step)
    if checkpoints and checkpoints[0].beats(_Candidate.of(model, most_exact=0), _CHECKPOINT_MARGIN):
        _go_back(model, checkpoints[0])


def _go_back(model: State, candidate: _Candidate) -> None:
    history = model.history
    modes = {part: part.training for part in model.modules()}
    candidate.snapshot.restore()
    model.history = history
    for part in model.modules():
        part.training = modes.get(part, model.training)


@torch.no_grad()
def _plain_candidate(model: State, seed: int) -> _Candidate:
    """Fits a GP with no hidden layer.

    Its few parameters cannot overfit, so it trains on all the rows, and more of them calibrate it.
    """
    deep = Snapshot(model)
    try:
        X = as_features(model.inputs)
        dtype = model.last.logs.dtype
        model._own_a_layer(False)
        model.last.start(centre_and_spread(X)[1][0], len(model.last.logs), dtype)
        fit_plain(model.last, X, model._rows().targets, seed)
        likelihoods = _Candidate.of(model).likelihoods
        model.held_out = model.held_out | (torch.arange(len(X), device=X.device) % math.ceil(len(X) / 1000) == 0)
        return _Candidate(Snapshot(model), likelihoods)
    finally:
        deep.restore()


def fit_model(
    model: State, X: TableLike, y: TableLike, steps: int | None, seconds: float | None, seed: int, progress: bool
) -> None:
    began = time.perf_counter()
    with all_or_nothing(model):
        model.counts = model.counts.new_tensor([seed % 2**63, 0])
        model.calibration = model.calibration[:0]
        model.history = []
        model._take_rows(X, y, holds_out=True, restarts=True)
        n = len(model.inputs)
        device = model.inputs.device
        if steps is None and seconds is None:
            # Each output adds to what a step learns from a row.
            by_rows = int(n / _ROWS_FOR_A_STEP / math.sqrt(len(model.last.logs)))
            steps = min(max(by_rows, _LEAST_STEPS), _MOST_CLASS_STEPS if model.classes else _MOST_STEPS)
        is_small = n <= MOST_EXACT and model.inputs[0].numel() + 2 <= tuning.FIT_MOST_PARAMETERS
        try:
            with without_autocast(device):
                plain = _plain_candidate(model, seed) if model._owns_layers and is_small and not model.classes else None
            with seeded(seed, device), bar(progress, " steps", steps) as report_step:
                _train_and_choose(model, Schedule(steps, seconds, began), report_step)
            if plain and not _Candidate.of(model).beats(plain, _HIDDEN_MARGIN):
                _go_back(model, plain)
        except KeyboardInterrupt:
            model._predictor()
            raise
        model._predictor()

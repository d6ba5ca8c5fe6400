"""What a `DeepGP` holds: its layers, its units, its rows and its calibration; and how that is set, saved and loaded."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..blocks.batch import Rank
from ..common.randomness import key_of, private_stream, seeded
from ..neighbours.coordinates import centre_and_spread
from ..ops.devices import without_autocast
from ..ops.internals import version_of
from ..ops.stationary import RATES
from .epochs import Epoch, Rows
from .last_layer import LastLayer, set_values, unshaped
from .layer import GPLayer
from .predictor import Predictor, features_of, steady_copy
from .scaling import Scaling, TableLike, as_inputs, as_targets, without_copies, without_wild_values

# The share of the rows that is held out, and the most.
_HELD_SHARE = 1 / 8
_MOST_HELD = 2000
# The rows that the layers are started from.
_STARTING_ROWS = 4096
_INDUCING = 128


def _hidden_width(inputs: int, outputs: int) -> int:
    """Returns the default width of the hidden layer. It was chosen on the held-out rows of the benchmarks' data sets.

    With no output to spare, one fit in five on `kin40k` ended in a worse optimum.
    """
    width = min(inputs + inputs // 4, 10) if outputs == 1 else min(inputs, 16)
    return max(width, 2)


class State(torch.nn.Module):
    """The tensors and the layers of a `DeepGP`.

    Attributes:
        inputs: The rows, scaled.
        targets: In the user's own units and dtype, with NaN where they are missing.
        held_out: Which rows the gradient steps have not seen.
        calibration, calibrated_for: The numbers for each process, and a key of the parameters that they are for.
        counts: The seed, and the number of epochs so far.
    """

    inputs: Tensor
    targets: Tensor
    held_out: Tensor
    calibration: Tensor
    calibrated_for: Tensor
    counts: Tensor

    # They are the same on every rank, and need not be sent at each step.
    _ddp_params_and_buffers_to_ignore = ("inputs", "targets", "held_out", "calibration", "calibrated_for")

    def __init__(self, layers: Sequence[torch.nn.Module], classes: int | None) -> None:
        super().__init__()
        self.classes = classes
        self.history: list[float] = []
        self._owns_layers = not layers
        self.layers = torch.nn.Sequential(*layers or [_unshaped_layer()])
        self.last = LastLayer(has_classes=bool(classes))
        self.input_scaling = Scaling()
        self.target_scaling = Scaling()
        for name, dtype in (("inputs", None), ("targets", None), ("held_out", torch.bool), ("calibration", None)):
            self.register_buffer(name, torch.zeros(0, dtype=dtype))
        self.register_buffer("calibrated_for", torch.zeros((), dtype=torch.long))
        self.register_buffer("counts", torch.zeros(2, dtype=torch.long))
        self._cache: tuple[Any, Predictor] | None = None

    def extra_repr(self) -> str:
        return f"rows={len(self.inputs)}" + (f", classes={self.classes}" if self.classes else "")

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_cache": None}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Loads a state. Whatever got its shape from the data takes the shape and the dtype that were saved."""
        saved = {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}
        if "last.logs" in saved and not saved["last.logs"].numel():
            raise ValueError("The state is of a model that had seen no data, so there is nothing to load.")
        if "last.logs" in saved and self._owns_layers:
            self._own_a_layer("layers.0.weight" in saved)
        device = self.counts.device
        for name, tensor in (*self.named_parameters(), *self.named_buffers()):
            if name in saved and (self._owns_layers or not name.startswith("layers.")):
                owner, _, attribute = name.rpartition(".")
                if isinstance(tensor, torch.nn.Parameter):
                    set_values(tensor, saved[name].to(device))
                else:
                    setattr(self.get_submodule(owner), attribute, torch.empty_like(saved[name], device=device))
        super()._load_from_state_dict(state, prefix, *others)

    def _own_a_layer(self, is_wanted: bool) -> None:
        if is_wanted != bool(len(self.layers)):
            self.layers = torch.nn.Sequential(*[_unshaped_layer()] * is_wanted).train(self.training)

    def _penalised_layers(self) -> list[Any]:
        """Returns the outermost modules that have a KL term."""
        found: list[Any] = []
        pending = list(self.layers.children())
        while pending:
            module = pending.pop()
            if hasattr(module, "kl_divergence"):
                found += [] if any(module is other for other in found) else [module]
            else:
                pending += module.children()
        return found

    def _scaled(self, X: Tensor) -> Tensor:
        """Returns the inputs as the layers take them."""
        if any(isinstance(part, torch.nn.Embedding | torch.nn.EmbeddingBag) for part in self.layers.modules()):
            return X
        scaled = self.input_scaling.inputs(X).to(self.last.logs.dtype)
        return scaled.flatten(1) if self._owns_layers else scaled

    def _rows(self) -> Rows:
        if not self.classes:
            return Rows(self.inputs, self.target_scaling.targets(self.targets), self.held_out)
        labels = self.targets.double()[:, None]
        one_hot = labels == torch.arange(self.classes, device=labels.device)
        return Rows(self.inputs, one_hot.double() - 1 / self.classes + 0 * labels, self.held_out)

    @torch.no_grad()
    def _start(self, given: TableLike, X: Tensor, y: Tensor) -> None:
        """Learns the units from these rows, and starts the layers on some of them."""
        self.input_scaling.learn_inputs(X, given)
        if not self.classes:
            self.target_scaling.learn_targets(y)
        outputs = self.classes or y.shape[1:].numel()
        given_dtypes = (x.dtype for x in self.layers.parameters() if x.is_floating_point() and not self._owns_layers)
        dtype = next(given_dtypes, torch.float64 if X.dtype == torch.float64 else torch.float32)
        set_values(self.last.logs, X.new_zeros(0, dtype=dtype))
        inputs = self._scaled(X[:: math.ceil(len(X) / _STARTING_ROWS)])
        with seeded(int(self.counts[0]), X.device):
            if self._owns_layers:
                self._own_a_layer(True)
                fresh = GPLayer(inputs.shape[1], _hidden_width(inputs.shape[1], outputs), _INDUCING).to(inputs)
                for parameter, value in zip(self.layers.parameters(), fresh.parameters(), strict=True):
                    set_values(parameter, value)
            _start_layers(self.layers, inputs)
        features = features_of(steady_copy(self.layers), inputs)
        self.last.start(centre_and_spread(features)[1][0], 1 if self.classes else outputs, dtype)

    @torch.no_grad()
    def _take_rows(
        self, given: TableLike, y: TableLike, holds_out: bool, adds: bool = False, restarts: bool = False
    ) -> None:
        """Checks and keeps the rows. The first, or those that `restart` it, also set its units and its shapes."""
        is_new = restarts or not len(self.inputs)
        X = as_inputs(given).detach() if is_new else self.input_scaling.checked_inputs(given).detach()
        if is_new:
            # A model that has not been moved goes to its data.
            if self.counts.is_cpu and not X.is_cpu:
                self.to(X.device)
            X = X.to(self.counts.device)
        y = as_targets(y, len(X), self.classes).to(X.device)
        y = y.clone() if self.classes or adds else without_wild_values(y)
        if holds_out and not self.classes:
            X, y = without_copies(X, y)
        if not adds and y.isnan().all(0).any():
            raise ValueError("Every target of an output is missing. Pass at least one for each.")
        if is_new:
            self._start(given, X, y)
        elif not self.classes:
            self.target_scaling.targets(y)
        inputs = self._scaled(X).clone()
        held_out = torch.zeros(len(X), dtype=torch.bool, device=X.device)
        if holds_out:
            known = (~y.isnan()).view(len(y), -1).any(1).nonzero()[:, 0]
            order = torch.from_numpy(private_stream("held-out rows", int(self.counts[0])).permutation(len(known)))
            held_out[known[order[: min(int(_HELD_SHARE * len(known)), _MOST_HELD)].to(X.device)]] = True
        if adds and not is_new:
            inputs, y, held_out = map(
                torch.cat, zip((self.inputs, self.targets, self.held_out), (inputs, y, held_out), strict=True)
            )
        self.inputs = inputs
        self.targets = y
        self.held_out = held_out

    @torch.no_grad()
    def _epoch(self, rank: Rank, most: float = math.inf, features: Tensor | None = None) -> Epoch:
        seed, number = self.counts.tolist()
        self.counts[1] += 1
        features = features_of(steady_copy(self.layers), self.inputs) if features is None else features
        rates = self.last.hyperparameters().tables[:, RATES]
        # The outputs share their blocks, so a feature counts as much as the output that most depends on it.
        points = features * (rates / rates.norm(dim=1, keepdim=True).clamp_min(1e-300)).amax(0)
        return Epoch(self._rows(), points, len(rates), private_stream(f"epoch {number}", seed), rank, most)

    def _key(self) -> int:
        tensors = (*self.layers.parameters(), *self.layers.buffers(), *self.last.parameters(), self.last.smoothness)
        return key_of(*(x.flatten() for x in tensors)) % 2**63

    @torch.inference_mode(False)
    @torch.no_grad()
    def _predictor(self) -> Predictor:
        """Returns the predictor, which is kept until a parameter or the rows change.

        New parameters are calibrated again.
        """
        if not len(self.inputs):
            raise RuntimeError("The model has no rows to predict from. Call fit(X, y) first, or load a state.")
        key = self._key()
        marks = key, *((x.data_ptr(), version_of(x), x.dtype) for x in (self.inputs, self.targets))
        if (cache := self._cache) is None or cache[0] != marks:
            self._cache = None
            predictor = Predictor(steady_copy(self.layers), self.last.hyperparameters(), self._rows(), self.classes)
            if key != self.calibrated_for and (self.held_out.any() or not len(self.calibration)):
                with without_autocast(torch.device("cpu")):
                    self.calibration = predictor.calibrate(self.held_out)[0]
                self.calibrated_for = torch.full_like(self.calibrated_for, key)
            cache = self._cache = marks, predictor
        return cache[1]


def _unshaped_layer() -> GPLayer:
    """Returns a layer whose parameters get their shapes from the data.

    That happens in place, so an optimiser may be made first.
    """
    with torch.random.fork_rng([]):
        layer = GPLayer(1, 1, 1)
    for name, _ in list(layer.named_parameters()):
        setattr(layer, name, unshaped())
    return layer


def _start_layers(layers: torch.nn.Module, inputs: Tensor) -> None:
    """Starts each untrained `GPLayer` from what reaches it. It is a twin that runs, so no statistic moves."""
    if any(map(is_lazy, layers.parameters())):
        layers(inputs)
    twin = steady_copy(layers)

    def start(own: GPLayer, copied: GPLayer, given: tuple[Tensor, ...]) -> None:
        own.start_from(given[0])
        copied.load_state_dict(own.state_dict())

    for own, copied in zip(layers.modules(), twin.modules(), strict=True):
        if isinstance(own, GPLayer) and own.mean.requires_grad and not own.mean.any():
            copied.register_forward_pre_hook(lambda copied, given, own=own: start(own, copied, given))  # type: ignore[misc]
    try:
        twin(inputs)
    except RuntimeError as error:
        raise ValueError(f"The layers cannot take rows of shape {tuple(inputs.shape[1:])}: {error}") from error

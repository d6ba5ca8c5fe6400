"""The part of `DeepGP` that holds its network and its rows, and saves, loads and moves them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..ops.devices import without_autocast
from . import migration, saved
from .hidden import GivenLayers, OwnLayers, unshaped_layer
from .network import Network
from .posterior import Posterior
from .saved import Knowledge
from .weights import set_values


def _give_shapes(network: Network, state: dict[str, Tensor], device: torch.device, skipped: str | None) -> None:
    """Gives whatever takes its shape from the data the shape and the dtype that were saved."""
    for name, tensor in (*network.named_parameters(), *network.named_buffers()):
        if f"network.{name}" in state and not (skipped and name.startswith(skipped)):
            values = state[f"network.{name}"].detach().to(device, copy=True)
            owner, _, attribute = name.rpartition(".")
            if isinstance(tensor, torch.nn.Parameter):
                set_values(tensor, values)
            else:
                setattr(network.get_submodule(owner), attribute, values)


class Stored(torch.nn.Module):
    """Holds a network, the `Knowledge` that goes with it, and their `Posterior` once that has been needed."""

    def __init__(self, layers: Sequence[torch.nn.Module], classes: int | None) -> None:
        super().__init__()
        self.classes = classes
        self.history: list[float] = []
        self._owns_layers = not layers
        self.network = Network(GivenLayers(layers) if layers else OwnLayers())
        self._knowledge: Knowledge | None = None
        self._solved: Posterior | None = None

    @property
    def layers(self) -> torch.nn.Sequential:
        return self.network.hidden.layers

    @property
    def _device(self) -> torch.device:
        return self.network.last.owners.device

    def _known(self) -> Knowledge:
        if self._knowledge is None:
            raise RuntimeError("The model has no rows to predict from. Call fit(X, y) first, or load a state.")
        return self._knowledge

    def _posterior(self) -> Posterior:
        """Returns the posterior, which is kept until a parameter or the rows change."""
        knowledge = self._known()
        solved = self._solved
        if (
            solved is None
            or solved.data is not knowledge.data
            or not torch.equal(solved.numbers, self.network.numbers())
        ):
            self._solved = None  # Its memory is free for the next.
            with without_autocast(self._device):
                solved = self._solved = Posterior(self.network, knowledge.data, knowledge.settled)
        return solved

    def _new_network(self, hidden: OwnLayers | GivenLayers | None = None) -> Network:
        """Returns one with no shapes yet. It shares any layers of the user's."""
        if not self._owns_layers:
            network = Network(self.network.hidden)
            network.training = self.training
            return network
        return Network(hidden or OwnLayers()).train(self.training)

    def _install(self, network: Network, knowledge: Knowledge | None, solved: Posterior | None = None) -> None:
        """Takes these in place of its own. The parameters stay the same objects, so an optimiser still holds them."""

        def install() -> None:
            own = dict(self.network.named_parameters())
            for name, parameter in list(network.named_parameters()):
                if name in own and own[name] is not parameter:
                    set_values(own[name], parameter)
                    owner, _, attribute = name.rpartition(".")
                    setattr(network.get_submodule(owner), attribute, own[name])
            self.network = network
            self._knowledge = knowledge
            self._solved = solved

        whatever_interrupts(install)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Stored":
        """Moves the rows with the network. They stay in float64 whatever it is cast to, as timestamps need."""
        before = self._device
        super()._apply(fn, recurse)
        if self._knowledge and self._device != before:
            self._knowledge = saved.moved(self._knowledge, self._device)
            self._solved = None
        return self

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        if self._knowledge:
            destination |= {prefix + name: x for name, x in saved.as_tensors(self._knowledge).items()}

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *others: Any) -> None:
        """Loads the rows, and shapes the network. Torch then copies the network's values."""
        own = {key.removeprefix(prefix): state.pop(key) for key in list(state) if key.startswith(prefix)}
        own = self._take(own)
        state |= {prefix + name: value for name, value in own.items() if not name.startswith("knowledge")}
        super()._load_from_state_dict(state, prefix, *others)

    def _take(self, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """Takes all of a state but the values of the user's layers, and returns the state in today's format."""
        if migration.is_format_4(state) and state["last.logs"].numel():
            reach = (GivenLayers([]) if self._owns_layers else self.network.hidden).reach
            state = migration.upgraded(state, self.classes, reach)
        if "knowledge" not in state:
            raise ValueError("The state is not of a DeepGP that had seen data, so there is nothing to load.")
        knowledge = saved.from_tensors(state, self._device)
        likelihood = knowledge.data.likelihood
        if (None if likelihood.is_linear else likelihood.columns) != self.classes:
            raise ValueError(
                f"The state is not of a model with classes={self.classes}. Make the model as that one was."
            )
        has_own_layers = "network.hidden.additive.middles" in state
        if has_own_layers and not self._owns_layers:
            raise ValueError("The state is of a model that made its own layers. Load it into DeepGP(), with none.")
        # A model of format 4 had one `GPLayer` of its own, or none.
        layers = [unshaped_layer()] if "network.hidden.layers.0.weight" in state else []
        network = self._new_network(None if has_own_layers else GivenLayers(layers, flattens=True))
        _give_shapes(network, state, self._device, None if self._owns_layers else "hidden.")
        self._install(network, knowledge)
        return state

    def __getstate__(self) -> dict[str, Any]:
        knowledge = self._knowledge and saved.as_tensors(self._knowledge)
        return super().__getstate__() | {"_knowledge": knowledge, "_solved": None}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        super().__setstate__(attributes)
        if "network" in attributes["_modules"]:
            self._knowledge = attributes["_knowledge"] and saved.from_tensors(attributes["_knowledge"], self._device)
            return
        old = torch.nn.Module()
        vars(old).update(attributes)
        vars(self).clear()
        type(self).__init__(self, *([] if old._owns_layers else old.layers), classes=old.classes)  # type: ignore[arg-type, misc]
        self.history = attributes["history"]
        self.training = self.network.training = old.training
        if len(old.inputs):  # type: ignore[arg-type]
            self.to(old.inputs.device)  # type: ignore[arg-type]
            self._take(old.state_dict())


def whatever_interrupts(work: Callable[[], None]) -> None:
    """Does work that may be repeated. If Ctrl-C stops it, it is done again before the interrupt is passed on."""
    try:
        work()
    except KeyboardInterrupt:
        work()
        raise

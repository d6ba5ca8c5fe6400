"""Puts a model back as it was: after an error, or to return to a better checkpoint."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.nn.parameter import UninitializedBuffer, UninitializedParameter, is_lazy

from .last_layer import set_values
from .state import State


def _copied(attributes: dict[str, Any]) -> dict[str, Any]:
    """Copies a module's attributes.

    A module keeps its parameters, buffers and children in dictionaries, which must not be shared.
    """
    return {name: copy.copy(value) if isinstance(value, dict | list) else value for name, value in attributes.items()}


class Snapshot:
    """All that a model holds. Its rows are replaced and never changed in place, so they are not copied."""

    def __init__(self, model: State) -> None:
        rows = {id(model.inputs), id(model.targets)}
        tensors = [x for x in (*model.parameters(), *model.buffers()) if id(x) not in rows]
        self._modules = [(part, _copied(vars(part))) for part in model.modules()]
        self._values = [(x, None if is_lazy(x) else x.detach().clone()) for x in tensors]

    @torch.no_grad()
    def restore(self) -> None:
        for part, attributes in self._modules:
            vars(part).update(_copied(attributes))
        for tensor, value in self._values:
            if value is not None:
                set_values(tensor, value)
            elif not is_lazy(tensor):
                tensor.data = tensor.new_empty(0)
                tensor.__class__ = (
                    UninitializedParameter if isinstance(tensor, torch.nn.Parameter) else UninitializedBuffer
                )


@contextmanager
def all_or_nothing(model: State) -> Iterator[None]:
    """Puts the model back as it was if there is an error in here."""
    before = Snapshot(model)
    try:
        yield
    except Exception:
        before.restore()
        raise

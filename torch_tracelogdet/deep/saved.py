"""What a model holds besides its network, and how that is written as plain tensors for a `state_dict` or a pickle."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from .columns import Columns
from .data import Data
from .likelihoods.classes import Classes, LogitModel
from .likelihoods.error_shape import ShapeNetwork
from .likelihoods.regression import ErrorModel, Regression
from .likelihoods.warp import Warp
from .posterior import Settled
from .rows import Rows
from .solvers.base import Solution

FORMAT = 5
Tree: TypeAlias = Any  # records, lists and dictionaries, with tensors and plain values as their leaves


class Knowledge(NamedTuple):
    """The rows, what was solved for them, the seed of the batches, and how many epochs have been dealt."""

    data: Data
    settled: Settled | None = None
    seed: int = 0
    epochs: int = 0


_RECORDS = (
    Knowledge,
    Data,
    Columns,
    Rows,
    Regression,
    Warp,
    Classes,
    Settled,
    Solution,
    ErrorModel,
    ShapeNetwork,
    LogitModel,
)


def _described(tree: Tree, path: str, tensors: dict[str, Tensor]) -> Tree:
    """Returns it as JSON can hold it. Its tensors go in `tensors`, by their paths."""
    if isinstance(tree, Tensor):
        tensors[path] = tree
        return {"tensor": path}
    if isinstance(tree, _RECORDS):
        fields = {name: _described(value, f"{path}.{name}", tensors) for name, value in tree._asdict().items()}
        return {"record": type(tree).__name__, "fields": fields}
    if isinstance(tree, list):
        return [_described(value, f"{path}.{place}", tensors) for place, value in enumerate(tree)]
    return {"pairs": list(tree.items())} if isinstance(tree, dict) else tree


def _built(tree: Tree, tensor_at: Callable[[str], Tensor]) -> Tree:
    if isinstance(tree, list):
        return [_built(value, tensor_at) for value in tree]
    if not isinstance(tree, dict):
        return tree
    if "record" in tree:
        (record,) = (one for one in _RECORDS if one.__name__ == tree["record"])
        return record(**{name: _built(value, tensor_at) for name, value in tree["fields"].items()})
    return tensor_at(tree["tensor"]) if "tensor" in tree else dict(tree["pairs"])


def moved(knowledge: Knowledge, device: torch.device) -> Knowledge:
    tensors = dict[str, Tensor]()
    return _built(_described(knowledge, "", tensors), lambda path: tensors[path].to(device))


def as_tensors(knowledge: Knowledge) -> dict[str, Tensor]:
    """Returns its tensors, and the rest as the bytes of some JSON. Every name starts with "knowledge"."""
    tensors = dict[str, Tensor]()
    text = json.dumps({"format": FORMAT, "tree": _described(knowledge, "knowledge", tensors)})
    return {"knowledge": torch.frombuffer(bytearray(text.encode()), dtype=torch.uint8)} | tensors


def from_tensors(tensors: dict[str, Tensor], device: torch.device) -> Knowledge:
    description = json.loads(tensors["knowledge"].cpu().numpy().tobytes())
    if description["format"] > FORMAT:
        raise ValueError(
            f"The model was saved in format {description['format']}, by a later release. Upgrade to load it."
        )
    return _built(description["tree"], lambda path: tensors[path].detach().to(device, copy=True))

"""Private copies of a model, which may be run and changed freely, and the statistics that its layers learn."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar

import torch
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from ...matrices.bindings import Bindings, Fingerprint
from ...ops.hosting import hosted
from ...ops.internals import module_with
from ..internals import drop_caches
from .hidden import initialise

AnyModule = TypeVar("AnyModule", bound=Module)


def private_copy(module: AnyModule, shares_parameters: bool) -> AnyModule:
    """Returns a copy with buffers and modes of its own.

    Unless it shares the parameters, it is also cut from the graph.
    """

    def convert(tensor: Tensor) -> Tensor:
        if shares_parameters and (tensor.requires_grad or isinstance(tensor, torch.nn.Parameter)):
            return tensor
        return hosted(tensor.detach().clone())

    copy = module_with(module, convert)
    drop_caches(copy)
    if not shares_parameters:
        initialise(copy, 0)
    return copy


def statistics_of(module: Module) -> dict[str, Tensor]:
    """Returns the module's own buffers, and any other tensors that it holds and that are not parameters."""
    plain = {name: value for name, value in vars(module).items() if isinstance(value, Tensor)}
    return plain | dict(module.named_buffers(recurse=False))


def fingerprints_of(model: ExactGP) -> dict[str, Fingerprint]:
    """Takes a fingerprint of the statistics of each module, by its name."""
    return {name: Fingerprint(list(statistics_of(part).values())) for name, part in model.named_modules()}


def changed_since(model: ExactGP, before: dict[str, Fingerprint]) -> set[str]:
    """Returns the names of the modules whose statistics have changed."""
    now = {name: list(statistics_of(part).values()) for name, part in model.named_modules()}
    return {name for name, fingerprint in before.items() if not fingerprint.matches(now[name])}


def copy_statistics(source: dict[str, Tensor], module: Module) -> None:
    held = statistics_of(module)
    for name, value in source.items():
        if name in held and (held[name].shape, held[name].dtype) == (value.shape, value.dtype):
            held[name].data.copy_(value.detach())
        else:
            setattr(module, name, value.detach())


def outsiders_of(copy: Module) -> list[Module]:
    """Returns the modules that it reaches and that were not copied, such as a network in a closure or a global."""
    own = set(copy.modules())
    reached = (x for x in Bindings(copy.forward).contents() if isinstance(x, torch.nn.Module))
    return [module for module in dict.fromkeys(reached) if module not in own and statistics_of(module)]


@contextmanager
def keeping_statistics(modules: Sequence[Module]) -> Iterator[None]:
    """Puts back the buffers that change meanwhile. Nothing better can be done for a module that cannot be copied."""
    saved = [{name: x.detach().clone() for name, x in module.named_buffers(recurse=False)} for module in modules]
    try:
        yield
    finally:
        for module, before in zip(modules, saved, strict=True):
            copy_statistics(before, module)

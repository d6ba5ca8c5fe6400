"""Records what a user's function reads, so that it can be called later as it is now.

A streamed kernel is evaluated again in the backward pass. By then a loop may have moved its variable on, or
`functional_call` may have put a module's own parameters back. So we walk from the function through its closure, its
globals, its attributes and their containers, and note what each place holds. To call the function as it was, we write
those values back for the while, as `functional_call` does. Nothing is copied, so the function keeps its side effects.

The walk cannot see everything, such as the state of a C extension. Its users also check the numbers that come out.
"""

import sys
import types
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

# The walk takes the nearest places first, and stops at these. A kernel module has a few dozen.
_MOST_PLACES = 8192
_MOST_ITEMS = 1024
_PLAIN = (bool, int, float, complex, str, bytes, type(None), np.generic, torch.dtype, slice, range)
_MODULE_MACHINERY = set(vars(torch.nn.Module())) - {"_parameters", "_buffers", "_modules", "training"}
_ABSENT = object()
_LIBRARIES = {*sys.stdlib_module_names, __name__.partition(".")[0], "torch", "numpy", "scipy", "pandas", "sklearn"}
_LIBRARIES |= {"gpytorch", "linear_operator", "botorch", "pyro", "pykeops", "matplotlib", "tqdm"}


class _Place(NamedTuple):
    """An item of a container, or an attribute. The key `len` stands for a container's length, which is only read."""

    owner: Any
    key: Any
    is_item: bool

    def read(self) -> Any:
        if self.key is len:
            return len(self.owner)
        try:
            if isinstance(self.owner, dict):  # A defaultdict must not grow.
                return self.owner.get(self.key, _ABSENT)
            if isinstance(self.owner, type):
                return vars(self.owner)[self.key]
            return self.owner[self.key] if self.is_item else getattr(self.owner, self.key)
        except (LookupError, AttributeError, ValueError):
            return _ABSENT

    def write(self, value: Any) -> None:
        if self.key is len:
            return
        with suppress(LookupError, AttributeError, TypeError):  # The owner has shrunk, or is frozen.
            if self.is_item and value is _ABSENT:
                del self.owner[self.key]
            elif self.is_item:
                self.owner[self.key] = value
            elif value is _ABSENT:
                delattr(self.owner, self.key)
            else:
                setattr(self.owner, self.key, value)

    def holds(self, value: Any) -> bool:
        now = self.read()
        return now is value or (type(now) is type(value) and isinstance(now, int | float | str) and now == value)


def _is_library(module: str | None) -> bool:
    """Says whether its globals and classes are known to hold no hyperparameters. Where it is installed says nothing."""
    return (module or "").partition(".")[0] in _LIBRARIES


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _places_of_function(function: types.FunctionType) -> Iterator[_Place]:
    yield from (_Place(cell, "cell_contents", False) for cell in function.__closure__ or ())
    yield from (_Place(function, name, False) for name in ("__defaults__", "__kwdefaults__") if getattr(function, name))
    if _is_library(function.__globals__.get("__name__")):
        return
    names = dict.fromkeys(_names_in(function.__code__))
    for name in filter(function.__globals__.__contains__, names):
        yield _Place(function.__globals__, name, True)
        module = function.__globals__[name]
        if isinstance(module, types.ModuleType) and not _is_library(module.__name__):
            yield from (_Place(vars(module), other, True) for other in names if other in vars(module))


def _places_of_object(value: object) -> Iterator[_Place]:
    root = (type(value).__module__ or "").partition(".")[0]
    # The standard library's objects include locks, queues and loggers, which other threads may be using.
    if root in sys.stdlib_module_names and root not in ("types", "argparse", "functools", "collections", "abc"):
        return
    skipped = _MODULE_MACHINERY if isinstance(value, torch.nn.Module) else ()
    attributes = getattr(value, "__dict__", None)
    if isinstance(attributes, dict):
        yield from (_Place(attributes, name, True) for name in list(attributes) if name not in skipped)
    for base in type(value).__mro__:
        if "__slots__" in vars(base):
            names = [name for name, slot in vars(base).items() if isinstance(slot, types.MemberDescriptorType)]
            yield from (_Place(value, name, False) for name in names)
    if not _is_library(type(value).__module__):
        yield _Place(value, "__class__", False)


def _places_of(value: Any) -> Iterator[_Place]:
    if isinstance(value, types.FunctionType):
        yield from _places_of_function(value)
    elif isinstance(value, dict | list | deque):
        yield _Place(value, len, True)
        keys = value if isinstance(value, dict) else range(len(value))
        yield from (_Place(value, key, True) for key in list(islice(keys, _MOST_ITEMS)))
    elif isinstance(value, type):
        for base in value.__mro__:
            names = () if _is_library(base.__module__) else list(vars(base))
            yield from (_Place(base, name, False) for name in names if name[:2] != "__" or name == "__call__")
    elif isinstance(value, property):
        yield _Place(value, "fget", False)
    elif isinstance(value, staticmethod | classmethod):
        yield _Place(value, "__func__", False)
    elif not isinstance(value, (*_PLAIN, Tensor, np.ndarray, types.ModuleType)):
        yield from _places_of_object(value)


def _parts(value: Any) -> list[Any]:
    """Returns the value; or what it is made of, if it cannot be changed in place."""
    if isinstance(value, tuple):
        return [part for item in value[:_MOST_ITEMS] for part in _parts(item)]
    if isinstance(value, partial):
        return _parts((value.func, value.args, value.keywords))
    if isinstance(value, types.MethodType):
        return _parts((value.__func__, value.__self__))
    if isinstance(value, types.BuiltinMethodType) and isinstance(value.__self__, Tensor):
        return [value.__self__]
    return [value]


def _rebuilt(value: Any, substitutes: Mapping[Tensor, Tensor]) -> Any:
    """Returns the value with these tensors among its `_parts` replaced."""
    if not any(isinstance(part, Tensor) and part in substitutes for part in _parts(value)):
        return value
    if isinstance(value, Tensor):
        return substitutes[value]
    if isinstance(value, tuple):
        return getattr(type(value), "_make", type(value))([_rebuilt(item, substitutes) for item in value])
    if isinstance(value, partial):
        other = partial(_rebuilt(value.func, substitutes), *_rebuilt(value.args, substitutes))
        other.__setstate__((other.func, other.args, value.keywords, None))  # type: ignore[attr-defined]
        return other
    return getattr(substitutes[value.__self__], value.__name__)


class Bindings:
    """The places that a function can reach, with what each held when this was made."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._root = [function]
        self._depth = 0
        self._recorded: list[tuple[_Place, Any]] = []
        pending = deque([_Place(self._root, 0, True)])
        seen = set[Any]()
        while pending and len(self._recorded) < _MOST_PLACES:
            place = pending.popleft()
            if (name := (id(place.owner), place.key)) in seen:
                continue
            seen.add(name)
            self._recorded.append((place, value := place.read()))
            for part in _parts(value):
                if not isinstance(part, _PLAIN) and id(part) not in seen:
                    seen.add(id(part))
                    pending.extend(_places_of(part))

    def contents(self) -> list[Any]:
        """Lists all that was recorded, in a repeatable order."""
        return [part for _, value in self._recorded for part in _parts(value)]

    def tensors(self) -> list[Tensor]:
        return list(dict.fromkeys(part for part in self.contents() if isinstance(part, Tensor)))

    def _changed(self) -> list[tuple[_Place, Any]]:
        return [(place, value) for place, value in self._recorded if not place.holds(value)]

    def are_current(self) -> bool:
        """Says whether every place still holds the same object."""
        return not self._changed()

    @contextmanager
    def restored(self) -> Iterator[None]:
        """Puts back what has changed, for the while.

        What the function itself then changes is its own, such as a counter or a cache, and is no longer recorded.
        """
        changed = [] if self._depth else self._changed()
        with _written(changed):
            self._depth += 1
            try:
                yield
            finally:
                self._depth -= 1
                if not self._depth:
                    self._forget({id(place) for place, _ in self._changed()} - {id(place) for place, _ in changed})

    def _forget(self, places: set[int]) -> None:
        resized = {id(place.owner) for place, _ in self._recorded if id(place) in places and place.key is len}
        self._recorded = [
            (place, value)
            for place, value in self._recorded
            if id(place) not in places and id(place.owner) not in resized
        ]

    def using(self, substitutes: Mapping[Tensor, Tensor]) -> Callable[..., Any]:
        """Returns the function, with these tensors in place of those that it would read."""
        pairs = [(place, _rebuilt(value, substitutes), value) for place, value in self._recorded] if substitutes else []
        if not (writes := [(place, new) for place, new, old in pairs if new is not old]):
            return self._root[0]

        def call(*arguments: Any) -> Any:
            with _written(writes):
                return self._root[0](*arguments)

        return call


@contextmanager
def _written(writes: list[tuple[_Place, Any]]) -> Iterator[None]:
    before = [(place, place.read()) for place, _ in writes]
    try:
        for place, value in writes:
            place.write(value)
        yield
    finally:
        for place, value in before:
            place.write(value)


class Fingerprint:
    """A copy of some contents, to tell later whether others have the same values."""

    def __init__(self, contents: list[Any]) -> None:
        self._values = [self._copy(value) for value in map(self._comparable, contents)]

    @staticmethod
    def _comparable(value: Any) -> Any:
        if isinstance(value, Tensor):
            return (
                value.detach() if value.layout == torch.strided else value.detach().to_sparse_coo().coalesce().values()
            )
        if isinstance(value, (*_PLAIN, np.ndarray)):
            return value
        return value.__code__ if isinstance(value, types.FunctionType) else type(value)

    @staticmethod
    def _copy(value: Any) -> Any:
        if isinstance(value, Tensor):
            return value.clone()
        return value.copy() if isinstance(value, np.ndarray) else value

    @staticmethod
    def _are_equal(a: Any, b: Any) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            alike = (a.shape, a.dtype, a.device) == (b.shape, b.dtype, b.device)
            return alike and (a.is_meta or torch.equal(a, b) or bool(((a == b) | ((a != a) & (b != b))).all()))
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
            return a.shape == b.shape and a.tobytes() == b.tobytes()
        return type(a) is type(b) and bool(a == b or (a != a and b != b))

    def matches(self, contents: list[Any]) -> bool:
        pairs = zip(self._values, map(self._comparable, contents), strict=False)
        return len(contents) == len(self._values) and all(self._are_equal(*pair) for pair in pairs)

"""Finds the tensors that a user's kernel or operator is differentiable in, and differentiates it by them.

The function is differentiated many times, once for each tile. To keep those passes out of the user's graph, each tensor
that it reads is replaced by a detached stand-in. The user's own tensor, leaf or not, then gets the total once.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..ops.internals import has_hooks, transforms_active
from .bindings import Bindings
from .graph import leaves_of, nodes_of

Function = Callable[..., Tensor]


def _stand_in(tensor: Tensor, dtype: torch.dtype | None = None) -> Tensor:
    return tensor.detach().to(dtype or tensor.dtype).requires_grad_(tensor.requires_grad)


class TrackedFunction:
    """A function as it is now, and the tensors that gradients go to.

    Args:
        sample: Calls a function on a small input that it makes anew each time.
        search: Calls it on more inputs. That is only done if it can reach a tensor that the sample did not use.

    Attributes:
        dtype: Of its output.
        parameters: The tensors that it can be seen to read, and then the `hidden` ones.
        hidden: Leaves that its graph leads to, and that could not be replaced.
        unused: Tensors that it can reach and that need a gradient, but that it has not been seen to use.
        is_watched: Whether a later call might show another parameter, and no backward pass would notice.
    """

    def __init__(
        self,
        function: Function,
        sample: Callable[[Function], Tensor],
        search: Callable[[Function], Iterable[Tensor]] = lambda _: (),
    ) -> None:
        # The first call fills whatever the function caches, with the user's own tensors.
        self.dtype = sample(function).dtype
        self.bindings = Bindings(function)
        self.parameters = list[Tensor]()
        self.hidden = list[Tensor]()
        self.unused = list[Tensor]()
        self.is_watched = self.makes_leaves = False
        with self.bindings.restored():
            sample(function)
        if transforms_active():
            # Under torch.func, all of them have to be unwrapped, and none can be replaced by a new leaf.
            self.parameters = [tensor for tensor in self.bindings.tensors() if tensor.is_floating_point()]
            if sample(self.bindings.using({tensor: tensor.detach() for tensor in self.parameters})).requires_grad:
                raise self._out_of_reach("inside torch.func")
        elif torch.is_grad_enabled():
            with self.bindings.restored():
                self._find_parameters(sample, search)

    @staticmethod
    def _out_of_reach(kind: str) -> ValueError:
        return ValueError(
            f"The kernel or operator uses a tensor {kind}, in a way that cannot be intercepted, so its gradient would "
            "be wrong. Keep that tensor in a closure, an attribute or a functools.partial, or pass the dense matrix."
        )

    def _find_parameters(
        self, sample: Callable[[Function], Tensor], search: Callable[[Function], Iterable[Tensor]]
    ) -> None:
        stand_ins = {tensor: _stand_in(tensor) for tensor in self.bindings.tensors() if tensor.requires_grad}
        function = self.bindings.using(stand_ins)
        own = set(stand_ins.values())
        first = sample(function)
        reached = dict.fromkeys(leaves_of(first))
        if reached.keys() - own:
            # What two calls share was there before them. Any other leaf is made by the function itself.
            nodes = set(nodes_of(first))
            shared = [node for node in nodes_of(sample(function)) if node in nodes]
            if not all(hasattr(node, "variable") for node in shared):
                raise self._out_of_reach("that was computed from others")
            self.hidden = [node.variable for node in shared if node.variable not in own]
            if any(map(has_hooks, self.hidden)):
                raise self._out_of_reach("that has a hook")
            self.makes_leaves = bool(reached.keys() - own - set(self.hidden))
        if own - reached.keys():
            for output in search(function):
                reached |= dict.fromkeys(leaves_of(output))
                if not own - reached.keys():
                    break
        self.parameters = [tensor for tensor, stand_in in stand_ins.items() if stand_in in reached] + self.hidden
        self.unused = [tensor for tensor, stand_in in stand_ins.items() if stand_in not in reached]
        self.is_watched = bool(self.unused) or not self.parameters

    @contextmanager
    def as_function_of(self, values: Sequence[Tensor]) -> Iterator[Function]:
        """Returns the function with these in place of its parameters, in the caller's own graph."""
        pairs = zip(self.parameters, values, strict=True)
        with self.bindings.restored():
            yield self.bindings.using({tensor: value for tensor, value in pairs if value is not tensor})


class BoundFunction:
    """A tracked function during one call. Use it within `tracked.bindings.restored()`.

    Args:
        values: What autograd passed on for the parameters.
        wide: Whether to give it float64 copies of the tensors that it reads.

    Attributes:
        leaves: For each parameter, what `with_graph` is differentiable in.
    """

    def __init__(self, tracked: TrackedFunction, values: Sequence[Tensor], wide: bool = False) -> None:
        self.tracked = tracked
        self.values = values
        given = dict(zip(tracked.parameters[: len(values) - len(tracked.hidden)], values, strict=False))
        narrow = [t for t in tracked.bindings.tensors() if t.is_floating_point() and t.itemsize < 8] if wide else []
        self._dtypes = dict.fromkeys(narrow, torch.float64)
        self._fixed = {t: given.get(t, t).detach().to(self._dtypes.get(t, t.dtype)) for t in [*given, *narrow]}
        self._read = list(given)
        self._unused = {tensor: _stand_in(tensor, self._dtypes.get(tensor)) for tensor in tracked.unused}
        is_same = not wide and all(tensor is value for tensor, value in given.items())
        self._plain = tracked.bindings.using({} if is_same else self._fixed)

    @cached_property
    def leaves(self) -> list[Tensor]:
        return [*(self._fixed[tensor].detach().requires_grad_() for tensor in self._read), *self.tracked.hidden]

    @cached_property
    def _with_leaves(self) -> Function:
        return self.tracked.bindings.using(
            self._fixed | self._unused | dict(zip(self._read, self.leaves, strict=False))
        )

    @cached_property
    def _with_unused(self) -> Function:
        return self.tracked.bindings.using(self._fixed | self._unused)

    def _checked(self, function: Function, arguments: tuple[Any, ...]) -> Tensor:
        with torch.enable_grad():
            output = function(*arguments)
        if output.requires_grad:
            reached = set(leaves_of(output))
            strangers = reached - {*self.leaves, *arguments, *(leaf for x in arguments for leaf in leaves_of(x))}
            if strangers & set(self._unused.values()) or (strangers and not self.tracked.makes_leaves):
                raise ValueError(
                    "The kernel uses a tensor that needs a gradient, but only for a few pairs of rows, so it was found "
                    "too late. Use it in every call, as adding 0 * tensor.sum() does, or pass the dense matrix."
                )
        return output

    def __call__(self, *arguments: Any) -> Tensor:
        with torch.no_grad():
            return self._plain(*arguments)

    def watched(self, *arguments: Any) -> Tensor:
        """Calls the function with no graph, and raises if it uses a parameter that was not found."""
        return self._checked(self._with_unused, arguments).detach() if self.tracked.is_watched else self(*arguments)

    def with_graph(self, *arguments: Any) -> Tensor:
        """Calls the function so that it is differentiable in `leaves`, and in the arguments."""
        return self._checked(self._with_leaves, arguments)

    def of_arguments(self, *arguments: Any) -> Tensor:
        """Calls the function so that it is differentiable in the arguments.

        Any other path of its graph is to be ignored.
        """
        with torch.enable_grad():
            return self._plain(*arguments)

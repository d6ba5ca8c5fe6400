"""Notices the random draws of a user's code, and serves them without moving a global generator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ...ops.internals import Op, OpWatcher, takes_generator

_aten = torch.ops.aten
_NORMAL = (_aten.randn, _aten.randn_like, _aten.normal, _aten.normal_)

# Takes a draw's number within the call, and its shape. It gives standard normal values that broadcast to that shape.
Standard = Callable[[int, torch.Size], Tensor]


def _state_of(device: torch.device) -> Tensor:
    return torch.get_rng_state() if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)


class Draws(OpWatcher):
    """A context in which a normal draw gives its mean, and any other comes from a private generator.

    Other threads are unaffected.

    Args:
        standard: Gives the normal draws their values, in place of zeros.
        own_generators: Whether to treat a generator that the code passes as the global one. Otherwise its draws are
            left alone, since one that is seeded anew for each call gives constants.

    Attributes:
        shapes: Of the normal draws so far.
        drew_otherwise: Whether there was a draw of any other kind.
        saw_own_generator: Whether a draw was left alone.
    """

    def __init__(self, standard: Standard | None = None, own_generators: bool = False) -> None:
        super().__init__()
        self._standard = standard
        self._own_generators = own_generators
        self._generator = torch.Generator().manual_seed(0)
        self.shapes: list[torch.Size] = []
        self.drew_otherwise = False
        self.saw_own_generator = False

    @property
    def drew(self) -> bool:
        return bool(self.shapes) or self.drew_otherwise

    def run(self, op: Op, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if torch.Tag.nondeterministic_seeded not in op.tags:
            return op(*args, **kwargs)
        if not self._own_generators and any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values())):
            self.saw_own_generator = True
            return op(*args, **kwargs)
        args = tuple(x for x in args if not isinstance(x, torch.Generator))
        kwargs = {name: value for name, value in kwargs.items() if name != "generator"}
        return (self._normal if op.overloadpacket in _NORMAL else self._other)(op, args, kwargs)

    def _normal(self, op: Op, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor:
        kind = op.overloadpacket
        moments = ()
        if "out" in kwargs:
            out = kwargs["out"]
            moments = args[:2] if kind is _aten.normal else ()
        elif kind is _aten.normal_:
            out = args[0]
            moments = args[1:]
        elif kind is _aten.normal:
            moments = args[:2]
            out = torch.empty(args[2], **kwargs) if args[2:] else torch.empty_like(args[0] + sum(args[1:]))
        else:
            out = (torch.empty if kind is _aten.randn else torch.empty_like)(*args, **kwargs)
        mean, deviation = (*moments, *(0.0, 1.0)[len(moments) :])
        standard = self._standard(len(self.shapes), out.shape).to(out) if self._standard else out.new_zeros(())
        self.shapes.append(out.shape)
        return out.copy_(standard * deviation + mean)

    def _other(self, op: Op, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """Runs a draw that is not normal.

        Some ops, such as attention, only may draw. So it is the generator's moving that counts.
        """
        device = torch.device(kwargs.get("device") or next((x.device for x in args if isinstance(x, Tensor)), "cpu"))
        if device.type == "cpu" and takes_generator(op):
            before = self._generator.get_state()
            result = op.overloadpacket(*args, **kwargs, generator=self._generator)
            self.drew_otherwise |= not torch.equal(before, self._generator.get_state())
            return result
        if device.type == "cpu" and op.overloadpacket is not _aten.native_dropout:
            return op(*args, **kwargs)  # A fused op takes no dropout on the CPU.
        with torch.random.fork_rng([] if device.type == "cpu" else [device], device_type=device.type):
            before = _state_of(device)
            result = op(*args, **kwargs)
            self.drew_otherwise |= not torch.equal(before, _state_of(device))
        return result

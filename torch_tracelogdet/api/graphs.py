"""Lets `torch.compile` and `torch.export` take a call on dense input whole, as one op that they do not look into.

The op runs the ordinary function, so it chooses the same route, gives the same numbers, and raises the same errors.
Each item of its result depends on one item of each input. So the forward pass can find the gradient of their sum, the
*slopes*, and the backward pass only has to scale those.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import torch
from torch import Tensor

from ..common.eager import eager
from ..common.grouping import Grouping
from ..matrices.gram import Gram
from ..ops.backends import overload
from ..ops.dispatch import registry
from ..ops.internals import Context, below_autograd, forward_mode_active, transforms_active, with_autograd
from ..ops.stationary import gradients_with_graph

P = ParamSpec("P")

_KEYWORDS = {"tol": 1e-2, "method": "auto", "precision": "auto", "jitter": 0.0, "errors": "raise"}
_KEYWORDS |= {"memory_budget": None, "seed": 0, "risk": 0.0, "progress": False}
_SCHEMA = (
    "str name, Tensor[] inputs, Tensor?[] floors, float tol, str method, str precision, float jitter, str errors, "
)
_SCHEMA += "float? memory_budget, int seed, float risk, bool progress"
# How many last dimensions of each input make one item.
_RANKS = {"logdet": (2,), "gram": (2, 0), "ends": (2,), "gaussian_log_prob": (1, 2), "gaussian_kl": (1, 2, 1, 2)}
_FLOORS = {"gaussian_kl": ("floor_q", "floor_p")}
FUNCTIONS: dict[str, Callable[..., Tensor]] = {}

registry.define(f"_call({_SCHEMA}) -> Tensor", tags=[torch.Tag.cudagraph_unsafe])
registry.define(f"_call_with_slopes({_SCHEMA}, bool[] wanted) -> Tensor[]", tags=[torch.Tag.cudagraph_unsafe])


_CALL = overload("_call")


def _run(name: str, inputs: Sequence[Tensor], floors: Sequence[Tensor | None], *options: Any) -> Tensor:
    keywords = dict(zip((*_FLOORS.get(name, ("floor",)), *_KEYWORDS), (*floors, *options), strict=True))
    return FUNCTIONS["logdet"](Gram(*inputs), **keywords) if name == "gram" else FUNCTIONS[name](*inputs, **keywords)


def _batch_of(name: str, inputs: Sequence[Tensor]) -> torch.Size:
    return torch.broadcast_shapes(*(x.shape[: x.dim() - rank] for x, rank in zip(inputs, _RANKS[name], strict=True)))


def _with_slopes(name: str, inputs: list[Tensor], *rest: Any) -> list[Tensor]:
    wanted = rest[-1]
    with with_autograd(any(wanted)):
        leaves = [x.detach().requires_grad_(is_wanted) for x, is_wanted in zip(inputs, wanted, strict=True)]
        value = _run(name, leaves, *rest[:-1])
        chosen = [x for x in leaves if x.requires_grad]
        total = (value[..., 0] if name == "ends" else value).sum()
        slopes = torch.autograd.grad(total, chosen) if chosen else ()
    return [x.detach().contiguous() for x in (value, *slopes)]


@torch.library.register_fake("tracelogdet::_call", lib=registry)
def _fake_value(name: str, inputs: list[Tensor], *_: Any) -> Tensor:
    matrix = inputs[0 if name == "gram" else -1]
    batch = _batch_of(name, inputs)
    shape, dtype = ((*batch, 3), torch.float64) if name == "ends" else (batch, torch.float32)
    return matrix.new_empty(shape, dtype=torch.promote_types(matrix.dtype, dtype))


@torch.library.register_fake("tracelogdet::_call_with_slopes", lib=registry)
def _(name: str, inputs: list[Tensor], *rest: Any) -> list[Tensor]:
    slopes = [x.new_empty(x.shape) for x, is_wanted in zip(inputs, rest[-1], strict=True) if is_wanted]
    return [_fake_value(name, inputs), *slopes]


def _of_shared_covariance(weights: Tensor, of_y: Tensor, of_A: Tensor) -> Tensor:
    """Returns the gradient by a covariance, for any weights of the outputs.

    Outputs that share a covariance differ only in their terms x x^T / 2, where -x is the slope by y.
    """
    batch = of_A.shape[:-2]
    mean = weights.sum_to_size(batch) * (batch.numel() / max(weights.numel(), 1))
    x = of_y.to(torch.promote_types(of_A.dtype, torch.float32))
    grouping = Grouping(weights.shape, batch)
    left = grouping.grouped(x * ((weights - mean) / 2).to(x.dtype)[..., None], 1)
    right = grouping.grouped(x, 1)
    # In float64, which neither autocast nor TF32 reaches.
    return (mean[..., None, None] * of_A + left.double().mT @ right.double()).to(of_A.dtype)


class _Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, name: str, rest: tuple[Any, ...], wanted: list[bool], *inputs: Tensor) -> Tensor:
        value, *slopes = overload("_call_with_slopes")(name, inputs, *rest, wanted)
        ctx.name = name
        ctx.rest = rest
        ctx.wanted = wanted
        ctx.save_for_backward(*inputs, *slopes)
        return value

    @staticmethod
    def backward(ctx: Context, weights: Tensor) -> tuple[Tensor | None, ...]:
        name = ctx.name
        saved = ctx.saved_tensors
        wanted = ctx.needs_input_grad[3:]
        if torch.is_grad_enabled():
            again = gradients_with_graph(lambda *x: _run(name, x, *ctx.rest), saved[: len(wanted)], wanted, weights)
            return None, None, None, *again
        weights = weights[..., 0] if name == "ends" else weights
        each = iter(saved[len(wanted) :])
        slopes = [next(each) if is_there else None for is_there in ctx.wanted]
        gradients = list[Tensor | None]()
        for slope, rank, is_wanted in zip(slopes, _RANKS[name], wanted, strict=True):
            if slope is None or not is_wanted:
                gradients.append(None)
            elif slope.shape[: slope.dim() - rank] == weights.shape:
                gain = weights.to(torch.promote_types(slope.dtype, torch.float32))[(..., *[None] * rank)]
                gradients.append((gain * slope).to(slope.dtype))
            else:
                gradients.append(_of_shared_covariance(weights, slopes[0], slope))  # type: ignore[arg-type]
        return None, None, None, *gradients


def _with_gradient(name: str, inputs: Sequence[Tensor], *rest: Any) -> Tensor:
    """Runs the op under autograd.

    It asks here whether a gradient is wanted, so an exported program asks each time it runs.
    """
    batch = _batch_of(name, inputs)
    wanted = [torch.is_grad_enabled() and x.requires_grad for x in inputs]
    if not any(wanted):
        with below_autograd():
            return _CALL(name, inputs, *rest)
    spread = [x.expand((*batch, *x.shape[x.dim() - rank :])) for x, rank in zip(inputs, _RANKS[name], strict=True)]
    if name == "gaussian_log_prob" and inputs[1].shape[:-2] != batch:
        spread[1] = inputs[1]
        wanted[0] = any(wanted)
    if name == "gaussian_kl":  # A floor that is by row is known by its number of dimensions.
        floors = [
            floor if floor is None or floor.dim() < A.dim() - 1 else floor[(None,) * (len(batch) + 2 - A.dim())]
            for floor, A in zip(rest[0], inputs[1::2], strict=True)
        ]
        rest = floors, *rest[1:]
    return _Scaled.apply(name, rest, wanted, *spread)


registry.impl("_call", _with_gradient, "Autograd")
registry.impl("_call", lambda *given: _with_slopes(*given, [False] * len(given[1]))[0], "CompositeExplicitAutograd")
registry.impl("_call_with_slopes", _with_slopes, "CompositeExplicitAutograd")


def _as_tensor(number: Tensor | float | None) -> Tensor | None:
    return torch.full((), number, dtype=torch.float64, device="cpu") if isinstance(number, float | int) else number


def _is_plain(x: object, rank: int) -> bool:
    return isinstance(x, Tensor) and x.layout == torch.strided and x.is_floating_point() and x.dim() >= rank


def whole_in_graphs(function: Callable[P, Tensor]) -> Callable[P, Tensor]:
    """Makes `logdet`, `gaussian_log_prob` or `gaussian_kl` one op of a graph.

    Input that is not dense leaves the graph.
    """
    own = function.__name__
    outside = eager(function)
    places = function.__code__.co_varnames[: function.__code__.co_argcount]
    FUNCTIONS[own] = function

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Tensor:
        if not torch.compiler.is_compiling() or transforms_active() or forward_mode_active():
            return outside(*args, **kwargs)
        name = own
        given: dict[str, Any] = dict(kwargs)
        inputs: list[Any] = [*args, *(given.pop(place, None) for place in places[len(args) :])]
        if name == "logdet" and isinstance(inputs[0], Gram):
            name = "gram"
            inputs = [inputs[0].Z, _as_tensor(inputs[0].noise)]
        floors = [_as_tensor(given.pop(floor, None)) for floor in _FLOORS.get(name, ("floor",))]
        options = [given.pop(keyword, default) for keyword, default in _KEYWORDS.items()]
        fits = len(inputs) == len(_RANKS[name]) and all(x is None or isinstance(x, Tensor) for x in floors)
        if given or not fits or not all(_is_plain(x, rank) for x, rank in zip(inputs, _RANKS[name], strict=True)):
            return outside(*args, **kwargs)
        if name == "gram":
            inputs[1] = inputs[1].to(inputs[0].device)
        return _CALL(name, inputs, [x if x is None else x.detach() for x in floors], *options)

    return wrapper


def options_with(**keywords: Any) -> list[Any]:
    """Returns the op's last arguments."""
    return list((_KEYWORDS | keywords).values())

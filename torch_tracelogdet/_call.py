"""One call: its input and options, and the planner's work on them."""

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .matrices.inputs import Floor, Source, check_floor
from .matrices.kernel import TILE
from .matrices.progress import Progress
from .ops.backends import warn_if_float64_is_emulated
from .ops.internals import transforms_active
from .routes import route
from .routes.batches import plan_dense
from .routes.options import Options
from .routes.outcome import Outcome
from .routes.planner import plan
from .routes.solution import Solution


@dataclass(eq=False)
class Call:
    """One call's input and options, and afterwards its outcome. Autograd passes it through untouched."""

    source: Source
    options: Options
    outcome: Outcome | None = None
    exact: bool = False  # whether the gradient is itself to be differentiated, and so comes from a factor


def jittered_floor(floor: Floor, jitter: float) -> Floor:
    if isinstance(floor, Tensor):
        check_floor(floor)
    if floor is None or not jitter:
        return floor
    floor = floor + (floor > 0) * torch.tensor(jitter, dtype=torch.float64)
    return floor if floor.dim() else floor.item()


def _plan(call: Call, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...]) -> Outcome:
    source, options, n = call.source, call.options, call.source.n
    floor = jittered_floor(floor, options.jitter)
    if source.build is None:
        (A,) = tensors
        # At once, before a pass over what may be a huge expanded view.
        options.require(n * n * A.element_size() * bool(A.numel()), A.device, f"A dense matrix of size {n}")
        if options.jitter:
            A = A.to(torch.float64, copy=True)
            A.diagonal(0, -2, -1).add_(options.jitter)
        return plan_dense(A, floor, source.roundoff, options, targets)
    if n == 0:
        return Outcome((), 0, [Solution(0.0, 0.0, 0.0)])
    options.require(n * 256, source.device, f"A matrix of size {n}, at a few vectors' worth a row,")
    matrix = source.build(*tensors, jitter=options.jitter)
    matrix.progress = Progress(options.progress and matrix.team.rank == 0)
    matrix.gradient_may_be_nan = source.gradient_may_be_nan
    with matrix.in_use():
        matrix.inspect(options.allowed_discrepancy() if n > TILE or options.method == "traces" else None)
        matrix.team.require_same(options.seed, options.risk, 0.0 if targets is None else targets.abs().sum().item())
        matrix.keep_tiles(options.budget(source.device))
        return Outcome((), n, [plan(matrix, floor, options, (), targets)])


def without_autocast(device: torch.device) -> Any:
    enabled = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if enabled else nullcontext()


def with_parameter_count(options: Options, source: Source) -> Options:
    """A small matrix is factorised whatever the count is, and would feel the time that counting takes."""
    if not options.gradient or (source.n <= route.SMALL and not source.build and options.method != "traces"):
        return options
    return replace(options, parameters=source.parameter_count() or options.parameters)


def run(call: Call, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...]) -> Outcome:
    """The outcome, before its solve. An input that remembers is planned once, for whatever may be asked of it later."""
    source = call.source
    warn_if_float64_is_emulated(source.device)
    if source.memory is None or transforms_active():
        return _plan(call, floor, targets, tensors)
    copies, known = source.recall("outcome") or (0, None)
    if known and (copies >= call.options.copies or not call.options.gradient):
        return known.for_another_call()
    gradient = any(tensor.requires_grad for tensor in source.tensors)
    options = replace(call.options, gradient=gradient, columns=max(call.options.columns, 1))
    options = replace(options, copies=max(options.copies, source.expected_copies))
    outcome = _plan(Call(source, with_parameter_count(options, source)), floor, targets, tensors)
    # A float64 factor's gradient is exact, however many outputs come later.
    is_exact = outcome.shared or (all(s.method == "cholesky" for s in outcome.solutions) and source.roundoff < 1e-10)
    source.remember("outcome", (math.inf if is_exact else options.copies, outcome.for_another_call()))
    return outcome


def leading(size: int, value: Any, dim: int | None) -> Any:
    """An argument of a function under vmap, with the mapped dimension first."""
    if not isinstance(value, Tensor):
        return value
    return value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)


def refusal(kind: str) -> NotImplementedError:
    return NotImplementedError(
        f"torch_tracelogdet has {kind} derivatives for dense matrices only, and this one is streamed, sparse or an "
        "operator. Pass the dense matrix, or for a GPyTorch model, raise memory_budget."
    )

"""One call of a public function: its input and its goal, and the planner's work on them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..common import tuning
from ..common.goal import Goal
from ..common.options import Options
from ..linalg.certificate import Certificate
from ..matrices.base import Discrepancy
from ..matrices.inputs import Floor, Source, check_floor
from ..matrices.progress import Progress
from ..ops.backends import warn_if_float64_is_emulated
from ..ops.internals import transforms_active
from ..planning.batches import certify_batch
from ..planning.certificates import BatchCertificates
from ..planning.planner import certify_matrix


@dataclass(eq=False)
class Request:
    """One call's input and goal, and afterwards its certificates. Autograd passes it through untouched."""

    source: Source
    goal: Goal
    certificates: BatchCertificates | None = None
    exact: bool = False  # whether the gradient is itself to be differentiated, and so comes from a factor


def jittered_floor(floor: Floor, jitter: float) -> Floor:
    if isinstance(floor, Tensor):
        check_floor(floor)
    if floor is None or not jitter:
        return floor
    floor = floor + (floor > 0) * torch.tensor(jitter, dtype=torch.float64)
    return floor if floor.dim() else floor.item()


def _certify_built(
    source: Source, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...], goal: Goal
) -> BatchCertificates:
    """Certifies a kernel, a sparse matrix or an operator, which has first to be built from its tensors."""
    n = source.n
    if n == 0:
        return BatchCertificates((), 0, [Certificate(0.0, 0.0, 0.0)])
    goal.options.require(n * 256, source.device, f"A matrix of size {n}, at a few vectors' worth a row,")

    def within(options: Options) -> BatchCertificates:
        matrix = source.matrix(tensors, options.jitter)
        matrix.progress = Progress(options.progress and matrix.team.rank == 0)
        matrix.gradient_may_be_nan = source.gradient_may_be_nan
        matrix.most_rounding = goal.tol / 20
        allowed = Discrepancy(math.inf, 10 * goal.solve_tol) if goal.solve_tol else Discrepancy(goal.tol / 5, math.inf)
        with matrix.in_use():
            matrix.inspect(allowed if n > tuning.TILE or options.family == "traces" else None)
            matrix.team.require_same(options.seed, options.risk, 0.0 if targets is None else targets.abs().sum().item())
            matrix.keep_tiles(options.budget(source.device))
            return BatchCertificates(
                (), n, [certify_matrix(matrix, floor, replace(goal, options=options), (), targets)]
            )

    return goal.options.within_free_memory(source.device, within)


def _with_jitter(A: Tensor, options: Options) -> Tensor:
    # At once, before a pass over what may be a huge expanded view.
    if A.numel():
        options.require(A.shape[-1] ** 2 * A.element_size(), A.device, f"A dense matrix of size {A.shape[-1]}")
    if options.jitter:
        A = A.to(torch.float64, copy=True)
        A.diagonal(0, -2, -1).add_(options.jitter)
    return A


def with_parameter_count(goal: Goal, source: Source) -> Goal:
    """Adds the count of parameters to the goal.

    A small matrix is factorised whatever the count is, and would feel the time that counting takes.
    """
    if not goal.gradient or (source.n <= tuning.SMALL and source.is_dense and goal.options.family != "traces"):
        return goal
    count = source.parameter_count()
    is_flexible = not count or source.free_numbers() > tuning.FEW_PARAMETERS
    return replace(goal, parameters=count or goal.parameters, is_flexible=is_flexible)


def _for_later_calls(goal: Goal, source: Source) -> Goal:
    """Widens the goal to all that may be asked of an input that remembers its work."""
    gradient = any(tensor.requires_grad for tensor in source.tensors)
    goal = replace(
        goal, gradient=gradient, columns=max(goal.columns, 1), copies=max(goal.copies, source.expected_copies)
    )
    return with_parameter_count(goal, source)


def certify(request: Request, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...]) -> BatchCertificates:
    """Returns the certificates, before their solve. An input that remembers is certified once."""
    source = request.source
    goal = request.goal
    warn_if_float64_is_emulated(source.device)
    remembers = source.memory is not None and not transforms_active()
    if remembers:
        copies, known = source.recall("certificates") or (0, None)
        if known and (copies >= goal.copies or not goal.gradient):
            return known.for_another_call()
        goal = _for_later_calls(goal, source)
    floor = jittered_floor(floor, goal.options.jitter)
    if source.is_dense:
        certificates = certify_batch(_with_jitter(tensors[0], goal.options), floor, source.roundoff, goal, targets)
    else:
        certificates = _certify_built(source, floor, targets, tensors, goal)
    if remembers:
        # A float64 factor's gradient is exact, however many outputs come later.
        is_factor = all(one.method == "cholesky" for one in certificates.each) and source.roundoff < 1e-10
        copies = math.inf if certificates.shared or is_factor else goal.copies
        source.remember("certificates", (copies, certificates.for_another_call()))
    return certificates


def refusal(kind: str) -> NotImplementedError:
    return NotImplementedError(
        f"torch_tracelogdet has {kind} derivatives for dense matrices only, and this one is streamed, sparse or an "
        "operator. Pass the dense matrix, or for a GPyTorch model, raise memory_budget."
    )

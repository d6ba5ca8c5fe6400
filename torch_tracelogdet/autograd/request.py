"""One call of a public function: its input and options, and the planner's work on them."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..common import tuning
from ..common.options import Options
from ..linalg.certificate import Certificate
from ..matrices.base import Discrepancy
from ..matrices.inputs import Floor, Source, check_floor
from ..matrices.progress import Progress
from ..ops.backends import warn_if_float64_is_emulated
from ..ops.internals import transforms_active
from ..planning.batches import plan_dense
from ..planning.certificates import BatchCertificates
from ..planning.planner import plan


@dataclass(eq=False)
class Request:
    """One call's input and options, and afterwards its certificates. Autograd passes it through untouched."""

    source: Source
    options: Options
    certificates: BatchCertificates | None = None
    exact: bool = False  # whether the gradient is itself to be differentiated, and so comes from a factor


def jittered_floor(floor: Floor, jitter: float) -> Floor:
    if isinstance(floor, Tensor):
        check_floor(floor)
    if floor is None or not jitter:
        return floor
    floor = floor + (floor > 0) * torch.tensor(jitter, dtype=torch.float64)
    return floor if floor.dim() else floor.item()


def _plan(request: Request, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...]) -> BatchCertificates:
    source = request.source
    options = request.options
    n = request.source.n
    floor = jittered_floor(floor, options.jitter)
    if source.is_dense:
        (A,) = tensors
        # At once, before a pass over what may be a huge expanded view.
        if A.numel():
            options.require(n * n * A.element_size(), A.device, f"A dense matrix of size {n}")
        if options.jitter:
            A = A.to(torch.float64, copy=True)
            A.diagonal(0, -2, -1).add_(options.jitter)
        return plan_dense(A, floor, source.roundoff, options, targets)
    if n == 0:
        return BatchCertificates((), 0, [Certificate(0.0, 0.0, 0.0)])
    options.require(n * 256, source.device, f"A matrix of size {n}, at a few vectors' worth a row,")
    return options.within_free_memory(source.device, partial(_plan_built, source, floor, targets, tensors))


def _plan_built(
    source: Source, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...], options: Options
) -> BatchCertificates:
    n = source.n
    matrix = source.matrix(tensors, options.jitter)
    matrix.progress = Progress(options.progress and matrix.team.rank == 0)
    matrix.gradient_may_be_nan = source.gradient_may_be_nan
    matrix.most_rounding = options.tol / 20
    with matrix.in_use():
        allowed = (
            Discrepancy(math.inf, 10 * options.solve_tol)
            if options.solve_tol
            else Discrepancy(options.tol / 5, math.inf)
        )
        matrix.inspect(allowed if n > tuning.TILE or options.family == "traces" else None)
        matrix.team.require_same(options.seed, options.risk, 0.0 if targets is None else targets.abs().sum().item())
        matrix.keep_tiles(options.budget(source.device))
        return BatchCertificates((), n, [plan(matrix, floor, options, (), targets)])


def with_parameter_count(options: Options, source: Source) -> Options:
    """Adds the count of parameters to the options.

    A small matrix is factorised whatever the count is, and would feel the time that counting takes.
    """
    if not options.gradient or (source.n <= tuning.SMALL and source.is_dense and options.family != "traces"):
        return options
    count = source.parameter_count()
    is_flexible = not count or source.free_numbers() > tuning.FEW_PARAMETERS
    return replace(options, parameters=count or options.parameters, is_flexible=is_flexible)


def run(request: Request, floor: Floor, targets: Tensor | None, tensors: tuple[Tensor, ...]) -> BatchCertificates:
    """Returns the certificates, before their solve.

    An input that remembers is planned once, for all that may be asked.
    """
    source = request.source
    warn_if_float64_is_emulated(source.device)
    if source.memory is None or transforms_active():
        return _plan(request, floor, targets, tensors)
    copies, known = source.recall("certificates") or (0, None)
    if known and (copies >= request.options.copies or not request.options.gradient):
        return known.for_another_call()
    gradient = any(tensor.requires_grad for tensor in source.tensors)
    options = replace(request.options, gradient=gradient, columns=max(request.options.columns, 1))
    options = replace(options, copies=max(options.copies, source.expected_copies))
    certificates = _plan(Request(source, with_parameter_count(options, source)), floor, targets, tensors)
    # A float64 factor's gradient is exact, however many outputs come later.
    is_exact = certificates.shared or (
        all(s.method == "cholesky" for s in certificates.each) and source.roundoff < 1e-10
    )
    source.remember("certificates", (math.inf if is_exact else options.copies, certificates.for_another_call()))
    return certificates


def refusal(kind: str) -> NotImplementedError:
    return NotImplementedError(
        f"torch_tracelogdet has {kind} derivatives for dense matrices only, and this one is streamed, sparse or an "
        "operator. Pass the dense matrix, or for a GPyTorch model, raise memory_budget."
    )

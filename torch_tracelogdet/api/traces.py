"""Traces of powers: exact, or from random probes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.options import Options
from ..common.randomness import private_stream, random_signs
from ..linalg.conjugate_gradients import column_dots
from ..matrices.base import Matrix
from ..matrices.dense import DenseMatrix, all_are_symmetric, check_symmetric
from ..matrices.gram import gram_matrix, smaller_side
from ..matrices.inputs import MatrixLike, Source, as_source
from ..matrices.kernel import KernelMatrix
from ..matrices.sparse import SparseMatrix
from ..moments.first_order import final
from ..ops.arguments import DTYPES, MAX_ORDER
from ..ops.factorisation import inspect, inspect_batch
from ..ops.hosting import with_float64
from ..ops.internals import Context, transforms_active
from ..routes.slq.tails import standard_error
from ..routes.sparse_traces.powers import Powers


def check_order(order: int) -> None:
    if not isinstance(order, int | np.integer) or not 1 <= order <= MAX_ORDER:
        raise ValueError(f"order is {order}. Pass a whole number from 1 to {MAX_ORDER}.")


def checked_matrix(source: Source) -> Matrix:
    """Returns the matrix, cut from the graph, and checked to be finite and symmetric. A dense one may be a batch."""
    tensors = [tensor.detach() for tensor in source.tensors]
    if not source.is_dense:
        return source.matrix(tensors)
    (A,) = tensors
    Options().require(2 * A.numel() * 8, A.device, f"Multiplying matrices of size {source.n}")
    if A.numel() and not all_are_symmetric(inspect_batch(A), source.roundoff):
        for index, statistics in zip(np.ndindex(*source.batch), inspect(A), strict=True):
            check_symmetric(A, statistics, source.roundoff, index)
    return DenseMatrix(A, source.roundoff)


class _SparseTraces(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Context, values: Tensor, matrix: SparseMatrix, order: int) -> Tensor:
        ctx.matrix = matrix
        ctx.powers = powers = Powers(matrix.csr, -matrix.norm, matrix.norm, Options().budget(torch.device("cpu")))
        powers.require_fill((order + 1) // 2)
        ctx.save_for_backward(values)
        ctx.units = powers.radius ** np.arange(order + 1.0)
        return torch.from_numpy(powers.traces(order)[0] * ctx.units[1:]).to(values.device)

    @staticmethod
    def backward(ctx: Context, grad: Tensor) -> tuple[Tensor, None, None]:
        (values,) = ctx.saved_tensors
        matrix = ctx.matrix
        coefficients = grad.detach().cpu().numpy() * np.arange(1, len(grad) + 1) * ctx.units[:-1]
        entries = ctx.powers.polynomial_at(coefficients.tolist(), matrix.pattern(), matrix.rows, matrix.columns)
        return final(torch.from_numpy(entries).to(values), values), None, None


@with_float64
def trace_powers(A: MatrixLike, order: int, *, precision: str = "auto") -> Tensor:
    """Returns tr A, tr A^2, ..., tr A^order, in float64 and of shape (..., order). It is differentiable.

    Args:
        A: Symmetric; dense of shape (..., n, n), a `Gram`, or sparse. It need not be positive definite.
        order: Up to 64. A dense matrix takes (order - 1) // 2 products.
        precision: Of the dense products. ``"auto"`` is float64, the only one whose traces `from_traces` can take
            without `errors`.

    Returns:
        A float64 tensor of shape (..., order).

    Raises:
        ValueError: A is not square, finite and symmetric, or `order` is out of range.
        TypeError: A is an operator or a `KernelMatrix`. Use `probe_traces`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> A = torch.tensor([[2.0, 1.0], [1.0, 2.0]])
        >>> tld.trace_powers(A, 3).tolist()
        [4.0, 10.0, 28.0]
    """
    check_order(order)
    if precision not in ("auto", *DTYPES):
        raise ValueError(f"precision is {precision!r}. Pass one of {('auto', *DTYPES)}.")
    source = as_source(A)
    if source.is_gram:
        Z, noise = source.tensors
        powers = torch.arange(1, order + 1, device=source.device)
        S = gram_matrix(smaller_side(Z), noise)
        return trace_powers(S, order, precision=precision) + (source.n - S.shape[-1]) * noise[..., None] ** powers
    if source.is_dense:
        # The checks read numbers, which a compiled graph or a mapped tensor does not have.
        if not torch.compiler.is_compiling() and not transforms_active():
            checked_matrix(source)
        return torch.ops.tracelogdet.trace_powers(
            source.tensors[0], order, "float64" if precision == "auto" else precision
        )
    if source.n == 0:
        return torch.zeros(order, dtype=torch.float64, device=source.device)
    matrix = None if isinstance(A, KernelMatrix) else checked_matrix(source)
    if not isinstance(matrix, SparseMatrix):
        raise TypeError("Exact traces need the matrix's entries. For an operator or a KernelMatrix, use probe_traces.")
    return _SparseTraces.apply(source.tensors[0], matrix, order)


class ProbedTraces(NamedTuple):
    """What `probe_traces` returns: estimates of tr A to tr A^order.

    Attributes:
        traces: Of shape (order,).
        standard_errors: Of the same shape. They are widened for the number of probes, so that 1.96 of them make a 95%
            error bar.
        samples: Of shape (probes, order), with `traces` as their mean. The orders share probes, so their errors are
            correlated: see `moments.bootstrap_order`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> traces, errors, samples = tld.probe_traces(torch.eye(50), 3, probes=8)
        >>> samples.shape
        torch.Size([8, 3])
    """

    traces: Tensor
    standard_errors: Tensor
    samples: Tensor


def _forms(matrix: Matrix, vectors: Tensor, order: int) -> Tensor:
    """Returns v^T A^k v, of shape (columns, order). Each product serves two orders."""
    forms: list[Tensor] = []
    current = vectors
    while len(forms) < order:
        previous = current
        current = matrix.matmul(current)
        forms += [column_dots(previous, current)[0], column_dots(current, current)[0]]
    return torch.stack(forms[:order], 1)


@torch.no_grad()
def probe_traces(
    A: MatrixLike, order: int, *, probes: int = 64, method: str = "hutch++", seed: int = 0
) -> ProbedTraces:
    """Estimates the traces without bias, from products with A alone.

    The estimator is that of Hutchinson (1990), or Hutch++ (Meyer, Musco, Musco and Woodruff, 2021). The results are not
    certified, and not differentiable.

    Args:
        A: One symmetric matrix, of any kind that `estimate` takes.
        order: Up to 64.
        probes: How many random sign vectors to average.
        method: ``"hutchinson"``; or ``"hutch++"``, which first finds as many leading directions as there are probes
            and takes their part exactly. It costs about twice as much, and is far better where a few eigenvalues
            dominate.
        seed: The same seed gives the same result. No global generator is touched.

    Returns:
        `ProbedTraces`, in float64.

    Raises:
        ValueError: A is a batch or is empty, or a keyword is out of range.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> tld.probe_traces(2 * torch.eye(50), 2, method="hutchinson").traces.tolist()
        [100.0, 200.0]
    """
    check_order(order)
    if method not in ("hutchinson", "hutch++") or probes < 2:
        raise ValueError(f"Got method={method!r} and probes={probes}. Pass 'hutchinson' or 'hutch++', and 2 or more.")
    source = as_source(A)
    if source.batch or source.n == 0:
        raise ValueError("Got a batch or an empty matrix. Pass one matrix, with at least one row.")
    Options().require(48 * source.n * probes, source.device, f"Holding {probes} probes of size {source.n}")
    matrix = checked_matrix(source)
    random = private_stream("traces", seed)
    vectors = random_signs(source.n, probes, random, source.device)
    exact = torch.zeros((), dtype=torch.float64)
    with matrix.in_use():
        if method == "hutch++":
            basis = torch.linalg.qr(matrix.matmul(random_signs(source.n, probes, random, source.device))).Q
            vectors = vectors - basis @ (basis.T @ vectors)
            exact = _forms(matrix, basis, order).sum(0)
        samples = _forms(matrix, vectors, order) + exact
    return ProbedTraces(samples.mean(0), standard_error(samples), samples)

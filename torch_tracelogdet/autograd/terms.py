"""The way from a public function into autograd: a log det, and the quadratic forms that go with it."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..common.goal import Goal
from ..matrices.inputs import Floor, Source, as_floor
from ..ops.devices import without_autocast
from ..ops.internals import derivative_depth, has_nested_forward_mode, transforms_active
from . import gram
from .dense_derivatives import zeros_with_derivatives
from .forms import as_columns
from .gram_product import narrow_logdet
from .logdet import MappableTerms, Terms
from .request import Request, with_parameter_count

# The call, and the value, lower and upper ends of the log det and of each form, along the last dimension.
Found = tuple[Request, Tensor, Tensor]


def logdet_and_forms(
    source: Source, floor: Floor, targets: Tensor | None, goal: Goal, by_column: bool = False
) -> Found:
    """Returns log det A, and y^T A^-1 y for each column y of the float64 `targets`, of shape (*batch, n, columns).

    `by_column` says that the log det counts once for each column, as in a likelihood of several outputs.
    """
    floor = as_floor(floor, source)
    if source.is_gram:
        return _by_smaller_side(source, targets, goal, by_column)
    gradient = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in source.tensors)
    columns = 0 if targets is None else max(targets.shape[-1], 1)
    copies = max(math.prod(source.batch), 1) * source.copies * max(columns * by_column, 1)
    goal = replace(goal, gradient=gradient, columns=columns, copies=copies)
    request = Request(source, with_parameter_count(goal, source))
    if transforms_active():
        return _under_transforms(request, floor, targets)
    logdet, forms = Terms.apply(request, floor, targets, *source.tensors)
    return request, logdet, forms


def _under_transforms(request: Request, floor: Floor, targets: Tensor | None) -> Found:
    source = request.source
    request.exact = derivative_depth() > 1
    if not (source.is_dense and has_nested_forward_mode()):
        logdet, forms = MappableTerms.apply(request, floor, targets, *source.tensors)
        return request, logdet, forms
    (A,) = source.tensors
    logdet, forms = MappableTerms.apply(request, floor, None if targets is None else targets.detach(), A.detach())
    moved = zeros_with_derivatives(A, targets, request.goal.options)
    return request, logdet + moved[0], forms + moved[1]


def _by_smaller_side(source: Source, targets: Tensor | None, goal: Goal, by_column: bool) -> Found:
    with without_autocast(source.device):
        if targets is None and (narrow := narrow_logdet(source, goal)):
            return *narrow, narrow[1].new_empty(*source.batch, 0, 3)
        side = gram.side_of(source, goal)
        S, floor, of_side = gram.inner_problem(side, goal)
        inner = logdet_and_forms(S, floor, targets if side.is_whole else None, of_side, by_column)
        return gram.terms_from_side(Request(source, goal), side, targets, *inner)


def logdet_and_forms_of_vectors(source: Source, floor: Floor, y: Tensor, goal: Goal, by_column: bool = False) -> Found:
    """Does the same for vectors of shape (..., n), which broadcast against the batch."""
    columns, grouping = as_columns(y, source)
    request, logdet, forms = logdet_and_forms(source, floor, columns, goal, by_column)
    return request, logdet, grouping.restored(forms, 1)

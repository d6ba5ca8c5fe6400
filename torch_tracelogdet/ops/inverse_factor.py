"""Products with the inverse Cholesky factor X = L^-1 that a small solve has kept. None is differentiable."""

import torch
from torch import Tensor

from .backends import overload, run_native
from .internals import transforms_active
from .rounding import has_cpu_kernels


def _is_native(tensor: Tensor) -> bool:
    """Under `vmap`, torch's own products take the whole batch at once."""
    return has_cpu_kernels(tensor.device) and not transforms_active()


def inverse_forms(X: Tensor, rows: Tensor, with_solutions: bool) -> tuple[Tensor, Tensor]:
    """Returns v^T A^-1 v for each row v of shape (..., count, n). Then comes each A^-1 v, if those are asked for."""
    if _is_native(X):
        return run_native(overload("_inverse_forms"), X, rows, with_solutions)
    whitened = rows.double() @ X.mT
    return torch.linalg.vecdot(whitened, whitened), whitened @ X if with_solutions else X.new_empty(0)


def solve_slope(adjoints: Tensor, solutions: Tensor, is_narrow: bool) -> Tensor:
    """Returns the sum of -(u x^T + x u^T) / 2 over the rows u and x, in float32 if it `is_narrow`."""
    if _is_native(solutions):
        return run_native(overload("_solve_slope"), adjoints, solutions, is_narrow)
    half = adjoints.mT @ (solutions.view(adjoints.shape) * -0.5)
    half = half.float() if is_narrow else half
    return half + half.mT

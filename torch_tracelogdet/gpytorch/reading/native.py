"""Maps GPyTorch's RBF and Matern kernels, and their scalings and sums, onto ours."""

import math
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import kernels
from torch import Tensor

from ...kernels.stationary import RBF, Matern, NativeKernel, Sum
from .terms import TermsKernel


def _terms(kernel: Any, columns: list[int], d: int, scale: Any, pick: Callable[[Tensor, int], Tensor]) -> Any:
    """For a kernel that is given these of the d columns. None if it is any other function, as a subclass may be."""
    if "forward" in vars(kernel):
        return None
    if type(kernel) is kernels.ScaleKernel:
        own = pick(kernel.outputscale, 0).double()
        return _terms(kernel.base_kernel, columns, d, own if isinstance(scale, float) else scale * own, pick)
    if type(kernel) is kernels.AdditiveKernel:
        active = [
            columns if part.active_dims is None else [columns[k] for k in part.active_dims.tolist()]
            for part in kernel.kernels
        ]
        parts = [_terms(part, own, d, scale, pick) for part, own in zip(kernel.kernels, active, strict=True)]
        return None if None in parts or not parts else Sum(*parts)
    if type(kernel) is TermsKernel:
        if any(len(factors) > 1 or factors[0].params for factors in kernel.products):
            return None
        parts = [
            _terms(kernel.parts[factor.part], columns[factor.columns], d, pick(gain, 2)[0, 0].double(), pick)
            for (factor,), gain in zip(kernel.products, kernel.gains, strict=True)
        ]
        return None if None in parts else Sum(*parts)
    if type(kernel) not in (kernels.RBFKernel, kernels.MaternKernel) or len(set(columns)) < len(columns):
        return None
    lengths = kernel.lengthscale
    if kernel.ard_num_dims not in (None, len(columns)) or lengths.shape[-2:] not in ((1, 1), (1, len(columns))):
        return None
    lengths = pick(lengths, 2)[0]
    if columns != list(range(d)):
        places = torch.tensor(columns, device=lengths.device)
        lengths = lengths.new_full((d,), math.inf).index_copy(0, places, lengths.expand(len(columns)))
    return RBF(lengths, scale) if type(kernel) is kernels.RBFKernel else Matern(kernel.nu, lengths, scale)


def native_kernel(lazy: Any, pick: Callable[[Tensor, int], Tensor]) -> NativeKernel | None:
    """The same function as a lazy kernel's, or None. `pick` takes an item from a batch of tensors of some rank."""
    d = lazy.x1.shape[-1]
    if lazy.params or not (d and lazy.x1.is_floating_point()):
        return None
    return _terms(lazy.kernel, list(range(d)), d, 1.0, pick)

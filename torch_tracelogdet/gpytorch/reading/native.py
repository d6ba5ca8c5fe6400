"""Maps GPyTorch's RBF and Matern kernels, and their scalings and sums, onto ours."""

import math
from collections.abc import Callable

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from torch import Tensor

from ...kernels.stationary import RBF, Matern, NativeKernel, Sum
from .terms import TermsKernel


def _active_columns(kernel: Kernel, columns: list[int]) -> list[int]:
    return columns if kernel.active_dims is None else [columns[k] for k in kernel.active_dims.tolist()]


def _sum(parts: list[NativeKernel | None]) -> NativeKernel | None:
    known = [part for part in parts if part is not None]
    return Sum(*known) if known and len(known) == len(parts) else None


def _terms(
    kernel: Kernel, columns: list[int], d: int, scale: Tensor | float, pick: Callable[[Tensor, int], Tensor]
) -> NativeKernel | None:
    """Returns our kernel for one that is given these of the d columns.

    Any other function, as a subclass may be, gives None.
    """
    if "forward" in vars(kernel):
        return None
    if type(kernel) is kernels.ScaleKernel:
        own = pick(kernel.outputscale, 0).double()
        return _terms(kernel.base_kernel, columns, d, own if isinstance(scale, float) else scale * own, pick)
    if type(kernel) is kernels.AdditiveKernel:
        return _sum([_terms(part, _active_columns(part, columns), d, scale, pick) for part in kernel.kernels])
    if type(kernel) is TermsKernel:
        if any(len(factors) > 1 or factors[0].params for factors in kernel.products):
            return None
        parts = [
            _terms(kernel.parts[factor.part], columns[factor.columns], d, pick(gain, 2)[0, 0].double(), pick)
            for (factor,), gain in zip(kernel.products, kernel.gains, strict=True)
        ]
        return _sum(parts)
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


def native_kernel(lazy: LazyEvaluatedKernelTensor, pick: Callable[[Tensor, int], Tensor]) -> NativeKernel | None:
    """Returns the same function as a lazy kernel's, or None.

    `pick` takes an item from a batch of tensors of some rank.
    """
    d = lazy.x1.shape[-1]
    if lazy.params or not (d and lazy.x1.is_floating_point()):
        return None
    return _terms(lazy.kernel, list(range(d)), d, 1.0, pick)

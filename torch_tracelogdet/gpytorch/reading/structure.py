"""Sorts GPyTorch's covariances: those with a structure of their own, and those that can be evaluated in tiles."""

import torch
from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.models import ExactGP
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch.nn import Module

from .kernels import copy_of, evaluate
from .lock import one_at_a_time
from .terms import TermsKernel, is_kernel

# Kernels whose entries each depend on one pair of points alone. Others may fit a grid to the inputs, add a loss term
# or draw random numbers, and a subclass may do anything.
_DENSE = {"Cosine", "Matern", "Periodic", "PiecewisePolynomial", "Polynomial", "RBF", "RQ", "SpectralMixture"}
_COMBINING = {"Additive", "Product", "Scale"}
_PAIRWISE = _DENSE | _COMBINING | {"Constant", "Index", "LCM", "Linear", "Multitask"}


def _parts(lazy: LinearOperator) -> list[Kernel]:
    return [part for part in lazy.kernel.modules() if isinstance(part, kernels.Kernel)]


def _is_one_of(part: Kernel, names: set[str]) -> bool:
    name = type(part).__name__
    return name.removesuffix("Kernel") in names and type(part) is getattr(kernels, name, None)


def _is_declared(module: Module) -> bool:
    declared = getattr(module, "pairwise", None)
    if isinstance(declared, bool):
        return declared
    known = _is_one_of(module, _PAIRWISE) or isinstance(module, TermsKernel) or not isinstance(module, kernels.Kernel)
    return known and all(map(_is_declared, module.children()))


def is_pairwise(lazy: LinearOperator) -> bool:
    """Says whether every part of the kernel is known to be, or says so with the attribute ``pairwise = True``."""
    return is_kernel(lazy) and _is_declared(lazy.kernel)


@torch.no_grad()
def seems_pairwise(lazy: LinearOperator) -> bool:
    """Says whether a sample of its entries stays the same when the points around them change.

    This is the last resort.
    """
    if not is_kernel(lazy) or any(getattr(part, "pairwise", None) is False for part in _parts(lazy)):
        return False
    X = lazy.x1[..., :: max(lazy.x1.shape[-2] // 64, 1), :]
    kernel = copy_of(lazy.kernel, torch.clone)
    cut = X.shape[-2] // 3
    whole = evaluate(kernel, lazy.params, X, X)
    part = evaluate(kernel, lazy.params, X[..., cut:, :], X[..., :cut, :])
    difference = whole[..., -part.shape[-2] :, : part.shape[-1]] - part
    return not bool(difference.abs().max() > torch.finfo(whole.dtype).eps ** 0.5 * whole.abs().max())


def may_be_pairwise(model: ExactGP) -> bool:
    """Returns False if any of its kernels predicts in a way of its own, or says that it is not pairwise."""
    own_way = kernels.InducingPointKernel | kernels.GridKernel
    return not any(isinstance(part, own_way) or getattr(part, "pairwise", None) is False for part in model.modules())


def _operands(operator: LinearOperator) -> list[LinearOperator]:
    """Returns the parts of an operator that GPyTorch can solve with no faster than with the worst of them."""
    if isinstance(operator, operators.SumLinearOperator | operators.CatLinearOperator):
        return list(operator.linear_ops)
    wraps = operators.ConstantMulLinearOperator | operators.BlockLinearOperator | operators.BatchRepeatLinearOperator
    return [operator.base_linear_op] if isinstance(operator, wraps) else []


def _is_dense(operator: LinearOperator) -> bool:
    """Says whether it holds a full n x n matrix that GPyTorch has no better way to work with."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        return not is_structured(operator, True)
    parts = _operands(operator)
    products = sum(isinstance(part, operators.KroneckerProductLinearOperator) for part in parts)
    return isinstance(operator, operators.DenseLinearOperator) or products > 1 or any(map(_is_dense, parts))


@one_at_a_time
def iterates_by_design(operator: LinearOperator) -> bool:
    """Says whether it was chosen for its cheap products, as a grid's or KeOps's is. Its entries would cost far more."""
    if isinstance(operator, LazyEvaluatedKernelTensor):
        operator = operator.evaluate_kernel()
    if parts := _operands(operator) or list(getattr(operator, "linear_ops", ())):
        return any(map(iterates_by_design, parts))
    if isinstance(operator, operators.InterpolatedLinearOperator):  # An index kernel's has a small, plain base.
        return iterates_by_design(operator.base_linear_op)
    is_foreign = not type(operator).__module__.startswith("linear_operator.")
    return is_foreign or isinstance(operator, operators.ToeplitzLinearOperator | operators.KernelLinearOperator)


@one_at_a_time
def is_structured(lazy: LinearOperator, fits: bool) -> bool:
    """Says whether GPyTorch holds the covariance as something cheaper than its entries. `fits` is whether those fit."""
    if not isinstance(lazy, LazyEvaluatedKernelTensor):
        return not _is_dense(lazy)
    if isinstance(lazy.kernel, TermsKernel):
        return False
    parts = _parts(lazy)
    if all(_is_one_of(part, _DENSE | _COMBINING) for part in parts):
        return False
    # The whole operator is cached, so whoever goes on to use it pays nothing more. A grid shows only when it is whole.
    if not is_pairwise(lazy) and (fits or any(isinstance(part, kernels.GridKernel) for part in parts)):
        return not _is_dense(lazy.evaluate_kernel())
    with torch.no_grad():
        X = lazy.x1[..., :8, :]
        kernel = copy_of(lazy.kernel, torch.Tensor.detach)
        sample = LazyEvaluatedKernelTensor(X, X, kernel, lazy.last_dim_is_batch, **lazy.params)
        return not _is_dense(sample.evaluate_kernel())

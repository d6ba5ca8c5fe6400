"""Kernels that the library evaluates itself, in fused passes that store no tile."""

from .stationary import RBF, Matern

__all__ = ["RBF", "Matern"]

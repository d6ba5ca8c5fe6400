"""Bounds on the rounding of P = I + L L^T, with C C^T = I + L^T L and Q = L C^-T. Norms are Frobenius norms."""

import math

import torch

from ..ops.margins import ONE_TERM, TWO_TERMS
from ..ops.rounding import F64, gamma, update_error


def gram_error(n: int, rank: int, mass: float, device: torch.device) -> float:
    """Bounds |C C^T - I - L^T L|, for |L|^2 = `mass`: one product of n terms, then a factor (Higham, Theorem 10.3)."""
    return ONE_TERM * (update_error(n, F64, device) + gamma(rank + 4)) * (mass + rank)


def logdet_error(rank: int, of_gram: float, log_mass: float) -> float:
    """Bounds the error of log det P.

    An error E in a matrix above I moves its log det by at most sqrt(k) |E| / (1 - |E|). Then k logs are summed.
    """
    return TWO_TERMS * math.sqrt(rank) * of_gram + gamma(rank + 4) * log_mass


def inverse_error(rank: int, of_gram: float, basis_norm: float, triangle_norm: float) -> float:
    """Bounds |I - Q Q^T - P^-1|. The error of C C^T passes through unmagnified, since C C^T is above I.

    Each row of Q solves a system that is off by gamma |C| (Higham, Theorem 8.5), and |C^-1|_2 and |Q|_2 are near 1.
    """
    of_basis = TWO_TERMS * gamma(rank + 4) * basis_norm * triangle_norm
    return TWO_TERMS * of_gram + of_basis * (2 * ONE_TERM + of_basis)


def energy_error(n: int, rank: int, of_inverse: float, basis_norm: float) -> float:
    """Bounds the error of r^T (r - Q Q^T r) against r^T P^-1 r, for each unit of |r|^2.

    It is the inverse's error, and that of two products and a dot.
    """
    return of_inverse + 4 * gamma(n + rank + 4) * (1 + basis_norm**2)

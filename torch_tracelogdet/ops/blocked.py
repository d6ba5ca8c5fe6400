"""The Cholesky factor and the inverse, a band at a time: from torch's float64 algebra, and `update` for float32.

Bands skip the zeros, which torch's own inverse multiplies, and keep the memory at two matrices of float64.
The reports are laid out as `FactorDiagnostics` in factorisation.py.
"""

import math

import torch
from torch import Tensor

from . import fallback
from .cholesky import checked_cholesky
from .products import mirror, update

# The product of two triangles wastes about 3 / _BANDS of its flops.
_BANDS = 16
_LEAST_WIDTH = 256  # A thinner band takes a GPU less time than its launches do.


def _bands(n: int, count: int = _BANDS) -> list[slice]:
    width = max(math.ceil(n / count / 128) * 128, _LEAST_WIDTH)
    return [slice(start, min(start + width, n)) for start in range(0, n, width)]


def _unit_scales(diagonal: Tensor) -> Tensor:
    """Returns the powers of two whose squares bring it into [1/2, 2).

    They are built from bits: a GPU's pow may be inexact.
    """
    return ((1023 - (torch.frexp(diagonal.double()).exponent.long() >> 1)) << 52).view(torch.float64)


def _reports(failed: Tensor, pivots: Tensor, growth: Tensor, tail: Tensor) -> Tensor:
    terms = 2 * pivots.log()
    numbers = [failed.double(), terms.sum(-1), terms.abs().sum(-1), pivots.amin(-1).square(), growth]
    return torch.stack([*numbers, torch.zeros_like(growth), tail, tail], -1)


def factor(A: Tensor, shift: float) -> tuple[Tensor, Tensor, Tensor]:
    """Returns L, the scales and the reports, in float64."""
    scales = _unit_scales(A.diagonal(0, -2, -1))
    scaled = (A * scales[..., None]).mul_(scales[..., None, :])
    scaled.diagonal(0, -2, -1).add_(shift)
    triangle, failed = checked_cholesky(mirror(scaled.contiguous()).mT)  # By columns, torch need not transpose it.
    del scaled
    sums = torch.linalg.vector_norm(triangle, 1, -2)[..., None]
    growth = torch.cat(
        [triangle[..., band, : band.stop].abs() @ sums[..., : band.stop, :] for band in _bands(A.shape[-1], 4)], -2
    )
    growth = growth.amax((-2, -1))
    return triangle, scales, _reports(failed, triangle.diagonal(0, -2, -1) / scales, growth, torch.zeros_like(growth))


def inverse_transpose(L: Tensor) -> Tensor:
    """Returns X = L^-T, by substitution, so that X L^T - I is small. Nearly all its flops are in plain products."""
    n = L.shape[-1]
    R = L.mT.reshape(-1, n, n)
    X = torch.zeros(R.shape, dtype=L.dtype, device=L.device)
    X.diagonal(0, -2, -1).fill_(1)
    for band in _bands(n):
        done = slice(band.stop)
        later = slice(band.stop, None)
        X[:, done, band] = torch.linalg.solve_triangular(R[:, band, band], X[:, done, band], upper=True, left=False)
        if band.stop < n:
            X[:, done, later].baddbmm_(X[:, done, band], R[:, band, later], alpha=-1)
    return X.view(L.shape)


def narrow_inverse(L: Tensor) -> Tensor:
    """Returns L^-T in float32, for one matrix. Only the blocks on the diagonal are inverted in float64."""
    X = torch.zeros(L.shape, dtype=torch.float32, device=L.device)
    bands = _bands(len(L))
    for band in bands:
        X[band, band] = own = inverse_transpose(L[band, band].double()).float()
        sums = X.new_zeros(band.start, len(own))
        earlier = _bands(band.start, 4) if band.start else ()
        for rows in earlier:
            update(sums[rows], X[rows, rows.start : band.start], L[band, rows.start : band.start])
        update(X[: band.start, band], sums, own.T, -1)
    return X


def times_own_transpose(X: Tensor, scales: Tensor, dtype: torch.dtype) -> Tensor:
    """Returns S X X^T S, for an upper triangular X."""
    out = torch.empty(X.shape, dtype=dtype, device=X.device)
    for band in _bands(X.shape[-1]):
        left = X[..., band, band.start :]
        right = X[..., : band.stop, band.start :]
        part = (
            fallback.multiply(left, right)
            if X.dtype == torch.float64
            else update(X.new_zeros(len(left), len(right)), left, right)
        )
        out[..., band, : band.stop] = part.mul_(scales[..., band, None]).mul_(scales[..., None, : band.stop])
    return mirror(out)


def factor_mixed(A: Tensor, limit: float) -> tuple[Tensor, Tensor, Tensor]:
    """Returns L in float32, the scales and the report, for one matrix. L is empty if it gave up.

    Each band of columns is factorised in float64. Once the trace that remains is under `limit`, bands are rounded to
    float32 and taken from the later ones in that precision.
    """
    n = len(A)
    diagonal = A.diagonal().double()
    scale = _unit_scales(diagonal.max())
    L = torch.zeros(n, n, dtype=torch.float32, device=A.device)
    pivots = []
    failed = []
    wide: list[tuple[int, Tensor]] = []
    remaining = diagonal.sum() * scale**2
    corner = n
    tail = torch.zeros_like(scale)
    for band in _bands(n, 2 * _BANDS):
        width = band.stop - band.start
        below = slice(band.start, None)
        if corner == n and remaining.item() <= limit * scale.item() ** 2:
            corner = band.start
        if corner == n and band.start > n / 2:
            return L[:0], scale.expand(n), _reports(torch.ones_like(scale), diagonal, tail, tail)
        panel = A[below, band].double() * scale * scale
        for first, known in wide:
            panel.addmm_(known[band.start - first :], known[band.start - first : band.stop - first].T, alpha=-1)
        if corner < band.start:
            panel -= update(L.new_zeros(panel.shape), L[below, corner : band.start], L[band, corner : band.start])
        triangle, info = checked_cholesky(fallback.mirrored(panel[:width]))
        panel = torch.cat([triangle, torch.linalg.solve_triangular(triangle.T, panel[width:], upper=True, left=False)])
        L[below, band] = panel
        mass = torch.linalg.vector_norm(panel).square()
        if corner == n:
            wide.append((band.start, panel))
        remaining = remaining - mass
        tail = tail + mass * (corner < n)
        pivots.append(triangle.diagonal() / scale)
        failed.append(info)
    diagnostics = _reports(torch.stack(failed).any(), torch.cat(pivots), torch.zeros_like(scale), tail / scale / scale)
    return L, scale.expand(n), diagnostics

"""Torch's Cholesky factor, with a report of failure that a proof can rest on."""

import torch
from torch import Tensor


def checked_cholesky(A: Tensor) -> tuple[Tensor, Tensor]:
    """Returns L, and the first pivot that was not positive, counted from 1; or 0. Nothing waits for a GPU.

    On CUDA, `cholesky_ex` may report success beside a factor of NaN. Any NaN in a row of L reaches that row's pivot,
    so the pivots are read too.
    """
    L, reported = torch.linalg.cholesky_ex(A)
    n = A.shape[-1]
    places = torch.arange(1, n + 1, device=A.device)
    is_sound = (L.detach().diagonal(0, -2, -1).log().abs() < torch.inf) & (places != reported[..., None])
    return L, (is_sound.cumprod(-1).sum(-1) + 1) % (n + 1)

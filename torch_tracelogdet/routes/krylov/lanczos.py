"""Lanczos, for the edges of a spectrum, and the random vectors that it starts from."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ...randomness import private_stream
from .conjugate_gradients import Apply


def start_vector(n: int, device: torch.device) -> Tensor:
    return torch.from_numpy(private_stream("lanczos").standard_normal(n)).to(device)


def extreme_eigenvalues(matmul: Apply, vector: Tensor, steps: int) -> tuple[float, float]:
    """The least and greatest Ritz values. They lie inside the spectrum, and bound nothing from outside."""
    steps = min(steps, len(vector))
    basis = vector.new_zeros(steps, len(vector))
    numbers = []
    for step in range(steps):
        basis[step] = vector / vector.norm()
        vector = matmul(basis[step, :, None])[:, 0]
        numbers += [vector.norm(), vector @ basis[step]]
        for _ in range(2):
            vector = vector - (basis[: step + 1] @ vector) @ basis[: step + 1]
        numbers.append(vector.norm())
    # Steps past a breakdown are dropped here, so that none of them has to wait for a GPU.
    sizes, diagonal, beside = torch.stack(numbers).view(steps, 3).T.cpu().numpy()
    sound = 1 + int((beside[:-1] > 1e-6 * sizes[:-1]).cumprod().sum())
    diagonal, beside = diagonal[:sound], beside[:sound]
    ritz = scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[:-1])
    return float(ritz[0]), float(ritz[-1])


def jacobi_matrix(lengths: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lanczos's diagonal from one column's steps, and the entries beside it, the last of which leads out."""
    steps = int((lengths > 0).cumprod().sum())
    lengths, turns = lengths[:steps], np.maximum(turns[:steps], 0)
    return 1 / lengths + np.append(0, turns[:-1] / lengths[:-1]), np.sqrt(turns) / lengths


def least_ritz_value(matmul: Callable[[np.ndarray], np.ndarray], n: int, steps: int) -> float:
    """By Lanczos with no basis kept. Lost orthogonality repeats Ritz values, and does not move them outwards."""
    vector = private_stream("lanczos").standard_normal(n)
    vector, before, diagonal, beside = vector / np.sqrt((vector * vector).sum()), np.zeros(n), [], [0.0]
    for _ in range(steps):
        image = matmul(vector) - beside[-1] * before
        diagonal.append((image * vector).sum())
        image -= diagonal[-1] * vector
        beside.append(np.sqrt((image * image).sum()))
        if not beside[-1] > 1e-8 * abs(diagonal[-1]):
            break
        before, vector = vector, image / beside[-1]
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside[1:-1], select="i", select_range=(0, 0))[0])

"""The recurrence of Lanczos (1950), and the edges of a spectrum that it shows."""

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..common.randomness import private_stream, random_normals
from .conjugate_gradients import Apply


class Lanczos:
    """The three-term recurrence on each column, with no basis kept. The caller does the products, and can share them.

    Lost orthogonality repeats Ritz values, and does not move them outwards. Nothing here waits for a GPU.

    Attributes:
        vector: The unit columns whose image `advance` needs next.
        beta: The last entry beside the diagonal, which is 0 after a breakdown.
    """

    def __init__(self, start: Tensor) -> None:
        self.norms = torch.linalg.vector_norm(start, dim=0)
        self.vector = start / self.norms
        self._before = torch.zeros_like(start)
        self.beta = torch.zeros_like(self.norms)

    def advance(self, image: Tensor) -> Tensor:
        """Returns the next entry of the diagonal. The image is overwritten."""
        alpha = (image.sub_(self._before.mul_(self.beta)) * self.vector).sum(0)
        beta = torch.linalg.vector_norm(image.addcmul_(self.vector, alpha, value=-1), dim=0)
        self.beta = torch.where(beta > 1e-140, beta, 0)
        self._before = self.vector
        self.vector = torch.where(self.beta > 0, image / self.beta, self.vector)
        return alpha


def start_vector(n: int, device: torch.device) -> Tensor:
    return random_normals(n, 1, private_stream("lanczos"), device)


def extreme_eigenvalues(matmul: Apply, start: Tensor, steps: int) -> tuple[float, float]:
    """Returns the least and greatest Ritz values from one column.

    They lie inside the spectrum, and bound nothing outside.
    """
    lanczos = Lanczos(start)
    numbers = start.new_empty(steps, 2)
    for row in numbers:
        row[:1] = lanczos.advance(matmul(lanczos.vector))
        row[1:] = lanczos.beta
    diagonal, beside = numbers.T.cpu().numpy()
    sizes = np.sqrt(diagonal**2 + beside**2 + np.append(0, beside[:-1]) ** 2)
    # Steps past a breakdown are dropped only here, so that none of them has to wait for a GPU.
    sound = 1 + int((beside[:-1] > 1e-6 * sizes[:-1]).cumprod().sum())
    ritz = scipy.linalg.eigvalsh_tridiagonal(diagonal[:sound], beside[: sound - 1])
    return float(ritz[0]), float(ritz[-1])


def jacobi_matrix(lengths: np.ndarray, turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Turns one column's steps of conjugate gradients into Lanczos's diagonal, and the entries beside it.

    The last leads out.
    """
    steps = int((lengths > 0).cumprod().sum())
    lengths = lengths[:steps]
    turns = np.maximum(turns[:steps], 0)
    return 1 / lengths + np.append(0, turns[:-1] / lengths[:-1]), np.sqrt(turns) / lengths

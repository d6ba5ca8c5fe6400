"""`Gram`: a matrix of features, and a noise."""

import torch
from torch import Tensor

from ..ops.arguments import ArrayLike
from ..ops.hosting import hosted, lacks_float64


class Gram:
    """The matrix ``Z @ Z.mT + noise * I``, which is not formed. It is accepted wherever A is, and may be a batch.

    For Z of shape (n, k), the work is on the smaller of Z Z^T and Z^T Z, so it takes O(n k min(n, k)). A log det sums
    that product in float32 where its worst-case rounding fits `tol`, and otherwise in float64. Autocast does not reach
    it. The interval is for the exact product of the numbers in Z. It needs no `floor`.

    Args:
        Z: Of shape (..., n, k), in any floating dtype. It gets its gradient.
        noise: A number, or a tensor with one for each matrix, which gets its gradient. It must be positive, unless Z's
            rows are independent.

    Raises:
        ValueError: Z has fewer than two dimensions, or the noise does not broadcast against its batch.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> Z = torch.randn(5000, 8, dtype=torch.bfloat16, requires_grad=True)
        >>> tld.logdet(tld.Gram(Z, noise=1.0)).backward()  # from an 8 x 8 matrix
        >>> Z.grad.shape
        torch.Size([5000, 8])
    """

    def __init__(self, Z: ArrayLike, noise: Tensor | float) -> None:
        self._home = Z.device if isinstance(Z, Tensor) and lacks_float64(Z) else None
        self.Z = hosted(torch.as_tensor(Z))
        self.noise = hosted(noise)
        if self.Z.dim() < 2:
            raise ValueError(f"Z has shape {tuple(self.Z.shape)}. Pass shape (..., n, k), with a row for each point.")
        own = self.Z.shape[:-2]
        other = torch.Size(getattr(noise, "shape", ()))
        if any(a != b and 1 not in (a, b) for a, b in zip(own[::-1], other[::-1], strict=False)) or (
            len(other) > len(own) and other[-1] == self.Z.shape[-2] > 1
        ):
            raise ValueError(
                f"noise has shape {tuple(other)}, and Z {tuple(self.Z.shape)}. Pass a number, or one for each matrix, "
                f"of shape {tuple(own)}. A noise for each row is not supported: divide the rows by its square root."
            )

    @property
    def shape(self) -> torch.Size:
        batch = self.Z.shape[:-2]
        other = getattr(self.noise, "shape", ())
        batch = torch.broadcast_shapes(batch, other) if other else batch
        return torch.Size([*batch, self.Z.shape[-2], self.Z.shape[-2]])


def gram_matrix(Z: Tensor, noise: Tensor) -> Tensor:
    """Returns Z Z^T + noise I in float64, with a graph, and exactly symmetric. `noise` has the batch's shape."""
    wide = Z.double()
    product = wide @ wide.mT
    return (product + product.mT) / 2 + torch.diag_embed(noise[..., None].expand(Z.shape[:-1]))


def smaller_side(Z: Tensor) -> Tensor:
    """Returns Z or its transpose. Their Gram matrices have the same eigenvalues, but for zeros."""
    return Z if Z.shape[-2] <= Z.shape[-1] or not Z.shape[-1] else Z.mT

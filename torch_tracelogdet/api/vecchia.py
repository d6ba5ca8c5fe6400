"""`Vecchia`: the block likelihood, whole or by minibatches."""

from torch import Tensor

from ..blocks.batch import Batch, Blocks, Rank
from ..blocks.index import block_index, checked_neighbours
from ..blocks.likelihood import checked_log_prob
from ..common import tuning
from ..common.eager import eager
from ..common.randomness import private_stream
from ..errors import NumericalError
from ..matrices.inputs import as_real_tensor
from ..matrices.kernel import KernelMatrix
from ..ops.arguments import ArrayLike


class Vecchia:
    """The Gaussian log-likelihood in time linear in n, whole or by minibatches. **It is an approximation.**

    The rows are put in an order, and cut into *blocks* of up to 32 that lie near each other. Each block is conditioned
    on its nearest earlier rows, and not on all of them. The sum over the blocks is Vecchia's likelihood. It has no
    interval: certify the fitted model with `estimate_log_prob`. With every earlier row as a neighbour, it is exact.

    Args:
        points: Of shape (n, d) or (n,). They decide who conditions on whom, and carry no gradient. Pass the kernel's
            inputs divided by their lengthscales, and make a new `Vecchia` when those have moved, as after an epoch.
        neighbours: For each block. More cost more, and come nearer to the exact likelihood.
        seed: For the order, and for the batches. No global generator is touched.

    Attributes:
        epoch: How often `batches` has been called. It decides the next shuffle, so set it to resume a run.

    Raises:
        ValueError: There are no points, or they are not finite.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X, y, kernel = torch.rand(1000, 2), torch.randn(1000), tld.kernels.Matern(1.5, 0.3)
        >>> blocks = tld.Vecchia(X)
        >>> whole = blocks.log_prob(y, tld.KernelMatrix(kernel, X, 0.5))
        >>> each = [b.log_prob(y[b.rows], tld.KernelMatrix(kernel, X[b.rows], 0.5)) for b in blocks.batches()]
        >>> torch.allclose(torch.stack(each).mean(), whole)
        True
    """

    def __init__(self, points: ArrayLike, neighbours: int = tuning.BLOCK_NEIGHBOURS, seed: int = 0) -> None:
        points = as_real_tensor(points, "points").detach()
        if points.dim() not in (1, 2) or not points.numel():
            raise ValueError(f"The points have shape {tuple(points.shape)}. Pass shape (n, d), with at least one row.")
        if not points.isfinite().all():
            raise NumericalError(
                f"The points hold {'a NaN' if points.isnan().any() else 'an infinity'}. Leave those rows out."
            )
        self.neighbours = checked_neighbours(neighbours, len(points))
        self.seed = seed
        self.epoch = 0
        self._n = len(points)
        self._index = block_index(points.reshape(self._n, -1), self.neighbours, seed)

    def __repr__(self) -> str:
        return f"Vecchia(an approximation: {self._n} rows in {len(self._index)} blocks, {self.neighbours} neighbours)"

    @eager
    def log_prob(self, y: ArrayLike, covariance: KernelMatrix) -> Tensor:
        """Returns Vecchia's approximation to log N(y | 0, covariance).

        Args:
            y: Of shape (..., n). The outputs share the work on the covariance.
            covariance: With any kernel, and one noise or one for each row. A native kernel takes one fused call.
                Any other is called with float64 inputs. If it cannot take them, a low noise brings a warning.

        Returns:
            A tensor of shape (...). Gradients reach y, the inputs, the noise, and every tensor that the kernel uses.

        Raises:
            NotPositiveDefiniteError: A block's covariance is indefinite, or numerically singular.
            ValueError: A shape is wrong, or something holds a NaN. The message says which.
        """
        return checked_log_prob(y, covariance, self._index, self.neighbours, self._n)

    def batches(self, blocks: int = tuning.BATCH_BLOCKS) -> list[Batch]:
        """Returns one epoch, in a new order at each call.

        Each block is in one batch, so their values average to the whole.

        Args:
            blocks: The most that a batch has. A GPU wants a hundred or more.

        Returns:
            The batches. Each has `rows`, and a `log_prob` for those rows.
        """
        random = private_stream(f"batches of epoch {self.epoch}", self.seed)
        batches = Blocks(self._index.cpu(), self.neighbours, self._n, self._index.device).epoch(blocks, random, Rank())
        self.epoch += 1
        return batches

"""`Posterior`."""

import math
from typing import Any

import torch
from torch import Tensor

from ..common import tuning
from ..common.eager import eager
from ..common.options import Options
from ..matrices.kernel import KernelMatrix
from ..ops.arguments import ArrayLike
from ..prediction.accuracy import Accuracy, divergence, warn_if_unheld
from ..prediction.conditioned import Conditioned
from ..prediction.small import SmallPosterior


def check_new_points(new: ArrayLike, X: Tensor) -> Tensor:
    """Raises unless they are like the training inputs."""
    new = torch.as_tensor(new)
    if new.dim() != X.dim() or new.shape[1:] != X.shape[1:]:
        shape = ", ".join(["m", *map(str, X.shape[1:])])
        raise ValueError(
            f"The new points have shape {tuple(new.shape)}, and the training inputs {tuple(X.shape)}. "
            f"Pass the same width: shape ({shape})."
        )
    if new.dtype != X.dtype:
        raise ValueError(f"The new points have the dtype {new.dtype}, and the training inputs {X.dtype}. Convert them.")
    if new.device != X.device:
        raise ValueError(
            f"The new points are on the device {new.device}, and the training inputs on {X.device}. Move them."
        )
    # The sum is the quicker, but it can overflow.
    if not (math.isfinite(new.detach().sum().item()) or new.isfinite().all()):
        raise ValueError(
            f"The new points hold {'a NaN' if new.isnan().any() else 'an infinity'}. Leave those rows out."
        )
    return new


class Posterior:
    """A Gaussian process with a prior mean of zero, given its data. It solves once, and is then called with new points.

    A variance is never too small, beyond rounding. Gradients reach the new points, and nothing else. If the kernel,
    the noise or the data change, it solves again.

    Args:
        covariance: Of the training data.
        y: Of shape (..., n). Outputs share the work.
        tol: The mean KL divergence from the exact predictive distributions, noise included, in nats.
        method: ``"auto"`` factorises the matrix where that fits the budget and costs less. ``"traces"`` never does,
            and ``"cholesky"`` always does. ``"vecchia"`` conditions each point on its nearest rows, and makes no pass
            over the matrix. **It is an approximation**: its KL divergence is not held to `tol`, and `kl_divergence`
            measures it.
        jitter, memory_budget, progress: As for `estimate`.
        seed, risk: Accepted so that one set of keywords serves fit and prediction. They change nothing.
        accuracy: With ``"latent"``, each latent variance and its gradient are within a share of ``5 * tol``. With
            ``"noisy"``, only the KL divergence is held, which costs less where the noise dominates.
        neighbours: How many rows each point is conditioned on, under ``method="vecchia"``.

    Raises:
        TypeError: The covariance is not a `KernelMatrix`.
        ValueError: There are no rows, y is not finite, or the kernel's entries depend on the other points in a call.

    Warns:
        ApproximationWarning: Once, under ``method="vecchia"``.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X = torch.linspace(0, 3, 50, dtype=torch.float64)[:, None]
        >>> A = tld.KernelMatrix(lambda a, b: torch.exp(-((a - b.T) ** 2)), X, noise=0.1)
        >>> mean, variance = tld.Posterior(A, X[:, 0].sin())(X[25:26])
        >>> round(mean.item(), 1), bool(variance < 0.1)
        (1.0, True)
    """

    # For objects that were saved before these existed.
    _accuracy = "latent"
    _neighbours = tuning.NEAREST_ROWS
    _small: SmallPosterior | None = None

    def __init__(
        self,
        covariance: KernelMatrix,
        y: ArrayLike,
        *,
        tol: float = 1e-2,
        method: str = "auto",
        jitter: float = 0.0,
        memory_budget: float | None = None,
        seed: int = 0,
        risk: float = 0.0,
        progress: bool = False,
        accuracy: str = "latent",
        neighbours: int = tuning.NEAREST_ROWS,
    ) -> None:
        if not isinstance(covariance, KernelMatrix):
            raise TypeError(
                f"Got a {type(covariance).__name__}. Prediction needs the kernel: pass KernelMatrix(kernel, X, noise)."
            )
        self.covariance = covariance
        self.y = y
        self._keywords: dict[str, Any] = {
            "tol": tol,
            "method": method,
            "jitter": jitter,
            "memory_budget": memory_budget,
        }
        self._keywords |= {"seed": seed, "risk": risk, "progress": progress}
        self._accuracy = accuracy
        self._neighbours = neighbours
        self._solved: Conditioned | None = None
        Accuracy(accuracy, tol, neighbours)
        self._for_marginals()
        warn_if_unheld(method)

    def __getstate__(self) -> dict[str, Any]:
        """Leaves the solve out. It is made again at the first call."""
        return vars(self) | {"_solved": None, "_small": None}

    def _refresh(self) -> Conditioned:
        options = Options(**self._keywords)
        earlier = [self._solved] if self._solved else []
        self._solved = None
        self._solved = Conditioned.of(
            self.covariance, self.y, options, Accuracy(self._accuracy, options.tol, self._neighbours), earlier
        )
        return self._solved

    def _for_marginals(self) -> SmallPosterior | Conditioned:
        """Returns a solve that is up to date. Once the general path has had to serve, it goes on serving."""
        if not (self._small and self._small.is_current(self.covariance, self.y)):
            self._small = None
            if not self._solved:
                self._small = SmallPosterior.of(self.covariance, self.y, Options(**self._keywords))
        return self._small or self._refresh()

    @eager
    def __call__(self, X_new: ArrayLike) -> tuple[Tensor, Tensor]:
        """Predicts the latent function at each new point. Add the noise to the variance for a new observation.

        Args:
            X_new: Of shape (m, ...), with the training inputs' width, dtype and device.

        Returns:
            The mean, of shape (..., m), and the variance, of shape (m,).

        Raises:
            ValueError: The new points are unlike the training inputs, or are not finite.
        """
        new = check_new_points(X_new, self.covariance.X)
        return self._for_marginals().marginals(new)

    @eager
    def joint(self, X_new: ArrayLike) -> tuple[Tensor, Tensor]:
        """Predicts the latent function at the new points together. This costs a solve for each point.

        Args:
            X_new: Of shape (m, ...), with the training inputs' width, dtype and device.

        Returns:
            The mean, of shape (..., m), and the covariance, of shape (m, m).

        Raises:
            BudgetError: The covariance and its n x m weights do not fit the memory budget.
        """
        new = check_new_points(X_new, self.covariance.X)
        solved = self._refresh()
        return solved.marginals(new)[0], solved.covariance(new[None])[0]

    @eager
    @torch.no_grad()
    def kl_divergence(self, X_new: ArrayLike) -> Tensor:
        """Measures the mean KL divergence from the exact predictive distributions to these, in nats.

        It solves with the whole matrix, to a tenth of `tol`, so it costs what ``method="auto"`` does. Both include the
        noise, or its mean where it differs by row.

        Args:
            X_new: Of shape (m, ...). A few hundred points are usually enough.

        Returns:
            A float64 number.
        """
        keywords: dict[str, Any] = dict(self._keywords, method="auto", tol=self._keywords["tol"] / 10, accuracy="noisy")
        noise = self.covariance._noise().mean() + self._keywords["jitter"]
        exact, found = (
            (mean, variance + noise)
            for mean, variance in (Posterior(self.covariance, self.y, **keywords)(X_new), self(X_new))
        )
        return divergence(exact, found).mean()

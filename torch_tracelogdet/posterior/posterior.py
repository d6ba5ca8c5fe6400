"""`Posterior`."""

from typing import Any

import torch
from torch import Tensor

from .._call import without_autocast
from .._eager import eager
from .._forms import as_vectors
from ..matrices.inputs import as_source
from ..matrices.kernel import KernelMatrix
from ..routes.options import Options
from ..routes.solution import worded
from .choice import predictor_for
from .points import WithJacobians, jacobians


def check_new_points(new: Any, X: Tensor) -> Tensor:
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
    if not new.isfinite().all():
        raise ValueError(
            f"The new points hold {'a NaN' if new.isnan().any() else 'an infinity'}. Leave those rows out."
        )
    return new


def are_equal(state: list[Tensor], known: list[Tensor]) -> bool:
    return len(state) == len(known) and all(
        a.device == b.device and torch.equal(a, b) for a, b in zip(state, known, strict=True)
    )


class Posterior:
    """A Gaussian process with a prior mean of zero, given its data. It solves once, and is then called with new points.

    The mean KL divergence from the exact predictive distributions, noise included, is at most `tol`: that is measured
    on each call, on a sample of the points if there are many. A variance is never too small, beyond rounding.
    Gradients reach the new points, and nothing else. If the kernel, the noise or the data change, it solves again.

    Args:
        covariance: Of the training data.
        y: Of shape (..., n). Outputs share the work.
        tol: In nats for each new point.
        method: ``"auto"`` factorises the matrix where that fits the budget and costs less. ``"traces"`` never does,
            and ``"cholesky"`` always does.
        jitter, memory_budget, progress: As for `estimate`.
        seed, risk: Accepted so that one set of keywords serves fit and prediction. They change nothing.
    """

    def __init__(
        self,
        covariance: KernelMatrix,
        y: Any,
        *,
        tol: float = 1e-2,
        method: str = "auto",
        jitter: float = 0.0,
        memory_budget: float | None = None,
        seed: int = 0,
        risk: float = 0.0,
        progress: bool = False,
    ) -> None:
        if not isinstance(covariance, KernelMatrix):
            raise TypeError(
                f"Got a {type(covariance).__name__}. Prediction needs the kernel: pass KernelMatrix(kernel, X, noise)."
            )
        self.covariance, self.y = covariance, y
        self._keywords: dict[str, Any] = {
            "tol": tol,
            "method": method,
            "jitter": jitter,
            "memory_budget": memory_budget,
        }
        self._keywords |= {"seed": seed, "risk": risk, "progress": progress}
        self._solved: Any = None
        self._refresh()

    def __getstate__(self) -> dict[str, Any]:
        """The solve is not saved, and is made again at the first call."""
        return vars(self) | {"_solved": None}

    def _state(self) -> list[Tensor]:
        """What the solve depends on: the data, the kernel's leaves, and a few of its entries, for all else."""
        matrix = self.covariance
        with torch.enable_grad():
            source = as_source(matrix)
        sample = matrix.X[:: max(source.n // 24, 1)].detach()
        return [as_vectors(self.y, "y", source), *source.tensors, matrix._evaluate(sample, sample)]

    @torch.no_grad()
    def _refresh(self) -> None:
        options = Options(**self._keywords)
        if not len(self.covariance.X):
            raise ValueError("There are no training inputs. Pass at least one.")
        with without_autocast(self.covariance.X.device):
            state = self._state()
            if self._solved and are_equal(state, self._solved[0]):
                return
            if not state[0].isfinite().all():
                raise ValueError("y holds a NaN or an infinity. Leave those rows out, of y and of the covariance.")
            self._solved, targets = None, state[0].reshape(-1, len(self.covariance.X)).T
            self._solved = [tensor.clone() for tensor in state], *predictor_for(self.covariance, targets, options)

    @eager
    def __call__(self, X_new: Any) -> tuple[Tensor, Tensor]:
        """The mean, of shape (..., m), and the variance of the latent function, of shape (m,)."""
        new = check_new_points(X_new, self.covariance.X)
        self._refresh()
        (y, *_, sample), predictor, matrix = self._solved
        tracked, outputs = new.requires_grad and torch.is_grad_enabled(), predictor.solution.shape[1]
        values = torch.empty(outputs + 1, len(new), dtype=torch.float64, device=new.device)
        slopes = values.new_empty(outputs + 1, *new.shape) if tracked else values
        with (
            torch.no_grad(),
            without_autocast(new.device),
            matrix.team.together(),
            matrix.progress.shown(),
            worded(matrix.roundoff, ()),
        ):
            for found in predictor.predict(new.detach(), tracked):
                values[:-1, found.points], values[-1, found.points] = found.mean.T, found.variance.clamp_min(0)
                if tracked:
                    slopes[:, found.points] = jacobians(
                        self.covariance, new[found.points], predictor.solution, found.weights
                    )
        values = WithJacobians.apply(new, values, slopes) if tracked else values
        values = values.to(torch.promote_types(sample.dtype, torch.float32))
        return values[:-1].reshape(*y.shape[:-1], len(new)), values[-1]

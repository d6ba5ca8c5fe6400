"""The nats that a fit loses by following a gradient that is off: docs/method/gradient.md defines them."""

import math
from collections.abc import Callable, Iterable, Iterator

import torch
from torch import Tensor

# The Fisher information is a Gram matrix, which so many probes give to about a tenth. Smaller matrices get it exactly.
_PROBES = 192


class Fisher:
    """For a float64 covariance A, and a function that yields its derivative by each parameter."""

    def __init__(self, A: Tensor, derivatives: Callable[[], Iterable[Tensor]]) -> None:
        n = len(A)
        self._derivatives = derivatives
        self.factor = torch.linalg.cholesky(A)
        probes = torch.eye(n, dtype=A.dtype)
        if n > 2 * _PROBES:
            probes = torch.randn(n, _PROBES, dtype=A.dtype, generator=torch.Generator().manual_seed(0)) / _PROBES**0.5
        right = torch.linalg.solve_triangular(self.factor.T, probes.to(A.device), upper=True)
        rows = [torch.linalg.solve_triangular(self.factor, D @ right, upper=False).flatten() for D in derivatives()]
        whitened = torch.stack(rows)
        self.information = whitened @ whitened.T / 2

    def exact(self, y: Tensor) -> Tensor:
        """The gradient of log N(y | 0, A) by the parameters, summed over any rows of y."""
        x = torch.cholesky_solve(y.reshape(-1, y.shape[-1]).T, self.factor)
        return self.by_parameters(
            torch.cholesky_inverse(self.factor).addmm_(x, x.T, beta=-0.5 * x.shape[1], alpha=0.5)
        )[0]

    def by_parameters(self, *gradients: Tensor) -> Tensor:
        """From gradients by A, a row for each."""
        columns = [[torch.dot(G.flatten().double(), D.flatten()) for G in gradients] for D in self._derivatives()]
        return torch.stack([torch.stack(column) for column in columns], 1)

    def lost(self, error: Tensor, outputs: int = 1) -> float:
        """For this error in the log-likelihood's gradient by the parameters."""
        error = error.detach().double().to(self.information.device)
        identity = torch.eye(len(error), dtype=torch.float64, device=error.device)
        return (error @ torch.linalg.solve(outputs * self.information + identity, error)).item() / 2


def stationary(X: Tensor, kernel: str, outputscale: float, noise: float) -> Fisher:
    """By the log lengthscales, log outputscale and log noise, for X in units of the lengthscales."""
    r = torch.cdist(X, X, compute_mode="donot_use_mm_for_euclid_dist")
    # The derivative by a log lengthscale is `slope` times the squared distance along it.
    if kernel == "rbf":
        K = slope = r.square_().mul_(-0.5).exp_().mul_(outputscale)
    elif kernel == "matern32":
        slope = torch.exp(-math.sqrt(3) * r).mul_(3 * outputscale)
        K = r.mul_(math.sqrt(3)).add_(1).mul_(slope).div_(3)
    else:
        K = torch.exp(-r).mul_(outputscale)
        slope = K / r.clamp_min_(1e-30)

    def derivatives() -> Iterator[Tensor]:
        work = torch.empty_like(K)
        for x in X.T:
            yield torch.sub(x[:, None], x, out=work).square_().mul_(slope)
        yield K
        yield work.zero_().fill_diagonal_(noise)

    A = K.clone()
    A.diagonal().add_(noise)
    return Fisher(A, derivatives)


def of_function(covariance: Callable[[Tensor], Tensor], parameters: Tensor) -> Fisher:
    """By each entry of a float64 vector of parameters."""

    def derivatives() -> Iterator[Tensor]:
        for direction in torch.eye(len(parameters), dtype=torch.float64, device=parameters.device):
            yield torch.func.jvp(covariance, (parameters.detach(),), (direction,))[1]

    return Fisher(covariance(parameters.detach()), derivatives)

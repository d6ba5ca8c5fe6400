"""Modules: a deep GP with its layer, and the functions. The functions add nothing to a `state_dict`."""

from typing import Any

import torch
from torch import Tensor

from .api.gaussian import gaussian_kl, gaussian_log_prob
from .api.logdet import logdet
from .common.options import Options
from .deep.layer import GPLayer
from .deep.model import DeepGP
from .matrices.inputs import MatrixLike

__all__ = ["DeepGP", "GPLayer", "GaussianKL", "GaussianLogProb", "LogDet"]


class _Configured(torch.nn.Module):
    """Holds `logdet`'s keywords. A floor that is learnt, such as the noise, belongs in the call and not here."""

    def __init__(
        self,
        *,
        tol: float = 1e-2,
        floor: Tensor | float | None = None,
        method: str = "auto",
        precision: str = "auto",
        jitter: float = 0.0,
        errors: str = "raise",
        memory_budget: float | None = None,
        seed: int = 0,
        risk: float = 0.0,
        progress: bool = False,
    ) -> None:
        super().__init__()
        Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
        self.tol = tol
        self.method = method
        self.precision = precision
        # A module that was saved before a keyword existed lacks it here, and so gets the default.
        self._options = {"jitter": jitter, "errors": errors, "memory_budget": memory_budget, "seed": seed}
        self._options |= {"risk": risk, "progress": progress}
        # A view, so that it follows its tensor and is not registered as a parameter.
        self.floor = floor.detach() if isinstance(floor, Tensor) else floor

    def _keywords(self) -> dict[str, Any]:
        return {"tol": self.tol, "method": self.method, "precision": self.precision, **self._options}

    def _floor(self, given: Tensor | float | None) -> Tensor | float | None:
        return self.floor if given is None else given

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in {**self._keywords(), "floor": self.floor}.items())


class LogDet(_Configured):
    """`logdet` as a module. It has no parameters, and adds nothing to a `state_dict`.

    Call it with ``(A, floor=None)``, for A of shape (..., n, n). It returns shape (...), and raises as `logdet` does.

    Args:
        floor: A fixed floor. One that is learnt, such as the noise, belongs in the call.
        tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> tld.nn.LogDet(tol=1e-3)(torch.eye(3), floor=1.0)
        tensor(0.)
    """

    def forward(self, A: MatrixLike, floor: Tensor | float | None = None) -> Tensor:
        return logdet(A, floor=self._floor(floor), **self._keywords())


class GaussianLogProb(_Configured):
    """`gaussian_log_prob` as a module, such as a layer's term in a deep GP's objective.

    Call it with ``(y, covariance, floor=None)``, for shapes (..., n) and (..., n, n). It returns shape (...), and
    raises as that function does.

    Args:
        floor: A fixed floor. One that is learnt, such as the noise, belongs in the call.
        tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> tld.nn.GaussianLogProb()(torch.zeros(5, 3), torch.eye(3)).shape
        torch.Size([5])
    """

    def forward(self, y: Tensor, covariance: MatrixLike, floor: Tensor | float | None = None) -> Tensor:
        return gaussian_log_prob(y, covariance, floor=self._floor(floor), **self._keywords())


class GaussianKL(_Configured):
    """`gaussian_kl` as a module.

    Call it with ``(mean_q, covariance_q, mean_p, covariance_p, floor_q=None, floor_p=None)``, for shapes (..., n) and
    (..., n, n). It returns shape (...), and raises as that function does.

    Args:
        floor: A fixed floor for p, the prior.
        tol, method, precision, jitter, errors, memory_budget, seed, risk, progress: As for `estimate`.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> zero, eye = torch.zeros(2), torch.eye(2)
        >>> tld.nn.GaussianKL()(zero + 1, eye, zero, eye)
        tensor(1.)
    """

    def forward(
        self,
        mean_q: Tensor,
        covariance_q: Tensor,
        mean_p: Tensor,
        covariance_p: MatrixLike,
        floor_q: Tensor | float | None = None,
        floor_p: Tensor | float | None = None,
    ) -> Tensor:
        floors: dict[str, Any] = {"floor_q": floor_q, "floor_p": self._floor(floor_p)}
        return gaussian_kl(mean_q, covariance_q, mean_p, covariance_p, **floors, **self._keywords())

"""`KernelMatrix`: a kernel, its inputs and its noise."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..common import tuning
from ..errors import NumericalError
from ..kernels.stationary import is_native_kernel
from ..ops.arguments import as_float64
from ..ops.hosting import hosted, lacks_float64
from .team import Team
from .tracked import Function


def _require_positive(noise: Tensor) -> None:
    logs = noise.detach().log()
    if not math.isfinite(logs.sum().item()):
        raise NumericalError(
            f"The noise is {noise[~logs.isfinite()][0].item():g} somewhere, and must be positive and finite. "
            "Constrain it, as softplus(raw) + 1e-6 does."
        )


def _at_home(kernel: Callable[[Tensor, Tensor], Any], home: torch.device, left: Tensor, right: Tensor) -> Tensor:
    """Runs a user's kernel where its own tensors are, and in float32, which is all that such a device has."""
    a, b = ((x.float() if x.is_floating_point() else x).to(home) for x in (left, right))
    return kernel(a, a if left is right else b).to_dense().cpu()


class KernelMatrix:
    """The matrix kernel(X, X) + diag(noise), evaluated a tile at a time. It is accepted wherever A is.

    A call keeps as many tiles as its `memory_budget` holds, and evaluates the others again in each pass. Gradients
    reach `X`, `noise`, and every tensor that the kernel uses, such as a module's parameters. The backward pass sees
    the kernel as it was during the call, even if a loop variable or an attribute has changed since.

    Args:
        kernel: Takes inputs of shapes (p, ...) and (q, ...), and returns their (p, q) covariances, as a tensor or a
            linear operator. It must be positive semidefinite and deterministic, and each entry must depend on its own
            two points alone. A call checks samples of that.
        X: The n inputs, along the first dimension.
        noise: A positive number, or one for each row. It is also the floor.
        group: A `torch.distributed` process group to split the tiles over. Every rank passes the same arguments, and
            gets the whole value and the whole gradients.

    Raises:
        ValueError: The noise has the wrong shape, or is not positive and finite.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X = torch.linspace(0, 3, 50, dtype=torch.float64)[:, None]
        >>> A = tld.KernelMatrix(lambda a, b: torch.exp(-((a - b.T) ** 2)), X, noise=0.1)
        >>> A.shape, bool(tld.estimate(A).converged)
        (torch.Size([50, 50]), True)
    """

    _may_factorise = False  # under method="auto"
    _twice_differentiable = False
    _home: torch.device | None = None  # where X came from, if that device cannot do the work
    _copies = 1  # how many matrices share the nats that the gradient may lose
    _result_dtype: torch.dtype | None = None  # where it is not the kernel's

    def __init__(
        self,
        kernel: Callable[[Tensor, Tensor], Any],
        X: Tensor,
        noise: Tensor | float,
        *,
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        if lacks_float64(X):
            self._home = X.device
            kernel = kernel if is_native_kernel(kernel) and X.dim() <= 2 else partial(_at_home, kernel, X.device)
        self.kernel = kernel
        self.X = hosted(torch.as_tensor(X))
        self.noise = noise
        self.group = group
        if self.X.dim() == 0:
            raise ValueError("X is a single number. Pass the n inputs along the first dimension.")
        self._unchecked_noise()
        # Noise on a GPU is checked when it is used, so that a training step need not wait here.
        if not isinstance(noise, Tensor) or noise.is_cpu:
            _require_positive(as_float64(noise, torch.device("cpu")))

    @property
    def shape(self) -> torch.Size:
        return torch.Size([len(self.X), len(self.X)])

    def _team(self) -> Team:
        return Team(self.group if len(self.X) > tuning.TILE else None, self.X.device)

    @property
    def _is_native(self) -> bool:
        return is_native_kernel(self.kernel) and self.X.dim() <= 2 and bool(self.X.shape[-1])

    def _unchecked_noise(self) -> Tensor:
        """Returns the noise for each row, in float64. Only its shape is checked."""
        noise = as_float64(self.noise, self.X.device)
        if noise.shape not in ((), (1,), (len(self.X),)):
            raise ValueError(
                f"noise has shape {tuple(noise.shape)}. Pass a number, or one for each of the {len(self.X)} rows."
            )
        return noise.expand(len(self.X))

    def _noise(self) -> Tensor:
        noise = self._unchecked_noise()
        _require_positive(noise)
        return noise

    def _dense(self, function: Function, X: Tensor, noise: Tensor) -> Tensor:
        """Returns the whole matrix with a graph."""
        return function(X, X) + torch.diag(noise)

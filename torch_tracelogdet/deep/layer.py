"""`GPLayer`: a hidden layer of a deep GP."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..neighbours.coordinates import centre_and_spread
from ..ops import stationary
from ..ops.devices import without_autocast
from ..ops.internals import Context
from .weights import Divergence, Normals

# The layer starts as its linear map alone, with little doubt about that, so that the last layer can learn first.
_FIRST_SCALE = 0.3
_FIRST_LOG_DEVIATION = -3.0
# It is added to the inducing points' correlations, so that two of them may coincide.
_JITTER = 1e-5
# Rows at a time, which keeps the work in the cache.
_RUN = 1024


class _InverseFactor(torch.autograd.Function):
    """L^-1 for K = L L^T. Its gradient takes three products, where torch's own takes three solves besides."""

    generate_vmap_rule = True

    @staticmethod
    def forward(K: Tensor) -> Tensor:
        identity = torch.eye(len(K), dtype=K.dtype, device=K.device)
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(K)[0], identity, upper=False)

    @staticmethod
    def setup_context(ctx: Context, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Context, gradient: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        lower = (gradient @ inverse.T).tril()
        lower.diagonal().mul_(0.5)
        # Only the symmetric part of this counts, since K is built symmetric.
        return torch.addmm(lower, inverse.T @ lower, inverse, beta=0, alpha=-1)


class GPLayer(torch.nn.Module):
    """A hidden layer h(x) = x W + g(x), where each output of g is a sparse variational Gaussian process.

    It is the layer of Salimbeni and Deisenroth (2017). All outputs share the inducing points and one Matern 3/2 kernel,
    so a call takes one small factorisation. The posterior over the inducing values is whitened and diagonal.

    Call it with points of shape (..., inputs). In train mode it draws each row from its marginal, independently. In
    eval mode it gives the mean. A loss must add its `kl_divergence()`: `DeepGP` and our GPyTorch objectives do.

    Args:
        inputs, outputs: The widths.
        inducing: How many inducing points it has. They start as standard normal draws, which suits standardised
            inputs. `start_from` puts them on rows of the data.

    Raises:
        ValueError: A size is not positive, or the points have another width.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> layer = tld.nn.GPLayer(5, 2)
        >>> layer(torch.randn(100, 5)).shape, layer.kl_divergence().shape
        (torch.Size([100, 2]), torch.Size([]))
    """

    def __init__(self, inputs: int, outputs: int, inducing: int = 128) -> None:
        super().__init__()
        if not min(inputs, outputs, inducing) >= 1:
            raise ValueError(f"Got inputs={inputs}, outputs={outputs} and inducing={inducing}. Pass 1 or more of each.")
        self.weight = torch.nn.Parameter(torch.eye(inputs, outputs))
        if outputs < inputs:  # The identity would drop the last columns.
            torch.nn.init.orthogonal_(self.weight)
        self.inducing_points = torch.nn.Parameter(torch.randn(inducing, inputs))
        self.log_lengthscale = torch.nn.Parameter(torch.full((inputs,), math.log(inputs) / 2))
        self.log_scale = torch.nn.Parameter(torch.full((outputs,), math.log(_FIRST_SCALE)))
        self.mean = torch.nn.Parameter(torch.zeros(inducing, outputs))
        self.log_deviation = torch.nn.Parameter(torch.full((inducing, outputs), _FIRST_LOG_DEVIATION))

    def extra_repr(self) -> str:
        if not self.weight.numel():
            return "its shape will follow the data"
        return "inputs={}, outputs={}, inducing={}".format(*self.weight.shape, len(self.mean))

    @torch.no_grad()
    def start_from(self, X: Tensor, *, keeps_weight: bool = False) -> None:
        """Puts the inducing points on some of these rows, and scales the lengthscales to them.

        If the layer narrows, W becomes their principal components. `DeepGP` calls this for a layer that is untrained.

        Args:
            X: Of shape (n, inputs). The rows are taken at even steps, so they may be sorted.
            keeps_weight: Whether to leave W as it is.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> tld.nn.GPLayer(5, 2).start_from(torch.rand(1000, 5))
        """
        X = self._checked(X).reshape(-1, X.shape[-1]).double()
        inputs, outputs = self.weight.shape
        count = min(len(self.mean), len(X))
        centre, spread = centre_and_spread(X)
        # The prior's draws stay for any points that are left over, and part the copies of a repeated row.
        self.inducing_points.copy_(centre + spread * self.inducing_points)
        rows = X[torch.arange(count, device=X.device) * len(X) // count]
        self.inducing_points[:count] = rows + (self.inducing_points[:count] - centre) / 100
        self.log_lengthscale.fill_(math.log(spread.norm().item() or 1.0))
        if outputs < inputs and not keeps_weight:
            components = torch.linalg.eigh((X - centre).T @ (X - centre))[1]
            self.weight.copy_(components.flip(1)[:, :outputs])

    def _checked(self, X: Tensor) -> Tensor:
        if X.shape[-1:] != self.weight.shape[:1]:
            raise ValueError(f"The layer takes {len(self.weight)} inputs, and got shape {tuple(X.shape)}.")
        return X

    def _prior(self) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the inducing points, the kernel's table, and the inverse Cholesky factor of their correlations."""
        points = self.inducing_points.double()
        inverse_lengthscales = torch.exp(math.log(3) / 2 - self.log_lengthscale.double())
        table = torch.cat([points.new_full((1,), 3.0), points.new_ones(1), inverse_lengthscales])[
            None
        ]  # Matern 3/2, of variance 1
        identity = torch.eye(len(points), dtype=torch.float64, device=points.device)
        correlations = torch.add(stationary.entries(points, points, table), identity, alpha=_JITTER)
        return points, table, _InverseFactor.apply(correlations)

    def _rows(self, X: Tensor) -> Tensor:
        return self._checked(X).reshape(-1, X.shape[-1]).to(self._dtype_for(X))

    def _dtype_for(self, X: Tensor) -> torch.dtype:
        return torch.float64 if torch.float64 in (X.dtype, self.weight.dtype) else torch.float32

    def _shaped(self, values: Tensor, X: Tensor) -> Tensor:
        return values.to(torch.promote_types(X.dtype, self.weight.dtype)).view(*X.shape[:-1], values.shape[1])

    def marginals(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the mean and the variance of each output at each point, in either mode.

        Args:
            X: Of shape (..., inputs).

        Returns:
            Two tensors of shape (..., outputs).

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> mean, variance = tld.nn.GPLayer(3, 3).marginals(torch.ones(3))
            >>> mean.tolist(), bool((variance > 0).all())
            ([1.0, 1.0, 1.0], True)
        """
        with without_autocast(X.device):
            linear, scale, mean, variance = self._parts(X)
            return self._shaped(torch.addcmul(linear, mean, scale), X), self._shaped(variance * scale.square(), X)

    def _parts(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Returns x W, the scale of g, and the mean and the variance of g over that scale."""
        points, table, whitener = self._prior()
        rows = self._rows(X)
        dtype = rows.dtype
        whitened = stationary.entries(rows, points, table, dtype) @ whitener.to(dtype).T
        # The prior's variance, 1, less what the inducing values explain, plus the doubt about those.
        variance = (whitened * whitened) @ torch.expm1(2 * self.log_deviation.to(dtype)) + (1 + _JITTER)
        mean = whitened @ self.mean.to(dtype)
        return rows @ self.weight.to(dtype), self.log_scale.to(dtype).exp(), mean, variance.clamp_min(_JITTER)

    def _mean(self, X: Tensor) -> Tensor:
        """Returns the mean alone, which needs no solve for each row."""
        with without_autocast(X.device):
            points, table, whitener = self._prior()
            weights = whitener.T @ (self.mean.double() * self.log_scale.exp())
            linear = self.weight.double()
            runs = self._rows(X).double().split(_RUN)
            return self._shaped(
                torch.cat([run @ linear + stationary.entries(run, points, table) @ weights for run in runs]), X
            )

    def forward(self, X: Tensor) -> Tensor:
        if not self.training:
            return self._mean(X)
        with without_autocast(X.device):
            linear, scale, mean, variance = self._parts(X)
            draw = torch.addcmul(
                mean, variance.sqrt(), torch.randn_like(mean.view(*X.shape[:-1], mean.shape[1])).view_as(mean)
            )
            return self._shaped(torch.addcmul(linear, draw, scale), X)

    def realise(self, normals: Normals) -> Callable[[Tensor], Tensor]:
        """Draws whole functions g. They take points of shape (draws or 1, rows, inputs), and give each draw's values.

        What the inducing values leave open has its right variance at each point. In eval mode it moves all the points
        together, so that a draw is smooth. In train mode each point has its own, or the next layer would learn to
        read it.
        """
        is_independent = self.training
        with without_autocast(self.mean.device):
            points, table, whitener = self._prior()
            scale = self.log_scale.exp()
            values = torch.addcmul(self.mean, self.log_deviation.exp(), normals(self.mean)) * scale
            rest = normals(scale)[:, None] * scale
            whitener = whitener.T.to(values.dtype)

        def function(X: Tensor) -> Tensor:
            whitened = (stationary.entries(X.flatten(0, 1), points, table, values.dtype) @ whitener).unflatten(
                0, X.shape[:2]
            )
            deviation = (1 + _JITTER - (whitened * whitened).sum(2, keepdim=True)).clamp_min(_JITTER).sqrt()
            own = normals(deviation.new_empty(X.shape[1], len(scale))) * scale if is_independent else rest
            return torch.addcmul(whitened @ values, deviation, own)

        return function

    def as_one_draw(self, functions: Callable[[Tensor], Tensor], number: int) -> Callable[[Tensor], Tensor]:
        """Returns the layer as it is under one of the draws that `realise` made."""

        def layer(X: Tensor) -> Tensor:
            rows = self._rows(X)
            return self._shaped(rows @ self.weight.to(rows.dtype) + functions(rows[None])[number], X)

        return layer

    def kl_divergence(self) -> Tensor:
        """Returns the KL divergence of the posterior from the prior, in nats, for all the outputs together.

        Example:
            >>> import torch_tracelogdet as tld
            >>> bool(tld.nn.GPLayer(3, 2).kl_divergence() > 0)
            True
        """
        return Divergence.apply(self.mean, self.log_deviation)

"""The marginal log-likelihood for GPyTorch and BoTorch."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

try:
    import gpytorch
    from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
    from gpytorch.lazy import LazyEvaluatedKernelTensor
    from linear_operator.operators import DiagLinearOperator
    from linear_operator.utils.errors import NotPSDError
except ImportError as error:
    raise ImportError("torch_tracelogdet.gpytorch needs GPyTorch. Run: pip install gpytorch") from error

from ._lazy_kernel import dense_covariance, readings, streamed_rows
from ._report import warn
from .errors import FloorError, NotPositiveDefiniteError
from .gaussian import estimate_log_prob, gaussian_log_prob
from .matrices.kernel import KernelMatrix
from .routes.common import Options

__all__ = ["TraceMarginalLogLikelihood"]

# The n x n tensors that a typical kernel, its graph and our factorisation hold at once.
_DENSE_COPIES = 12
# At this tol the value and gradient agree closely enough for a line search, whichever route each step takes.
_LINE_SEARCH_TOL = 1e-7


class _NotPositiveDefinite(NotPositiveDefiniteError, NotPSDError):
    """Also linear_operator's error, on which BoTorch starts the fit again."""


class TraceMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """`ExactMarginalLogLikelihood`, with the log-likelihood from `gaussian_log_prob`. The floor is the noise.

    Args:
        likelihood: A Gaussian likelihood.
        model: An exact GP.
        tol: In nats per row, which is also the unit of what this returns.
        method: As for `estimate`.
        memory_budget: In bytes. Where the dense matrix and its graph would exceed it, the kernel is streamed. That
            needs a model whose covariance is one lazy kernel, and noise that is diagonal.
        group: A process group to split a streamed kernel over.
        **options: `estimate`'s ``precision``, ``jitter`` and ``seed``.
    """

    def __init__(
        self,
        likelihood: Any,
        model: Any,
        *,
        tol: float = 1e-2,
        method: str = "auto",
        memory_budget: float | None = None,
        group: "torch.distributed.ProcessGroup | None" = None,
        **options: Any,
    ) -> None:
        super().__init__(likelihood, model)
        Options.of(tol=tol, method=method, memory_budget=memory_budget, **options)
        self.tol, self.method, self.memory_budget = tol, method, memory_budget
        self._group, self._options = group, options

    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        return self._objective(self.tol, function_dist, target, params, kwargs)

    def compute_custom_loss(self, **kwargs: Any) -> Tensor:
        """The loss that BoTorch's fitting asks for.

        Its L-BFGS rejects a fit whose line search fails, and a value that moves by `tol` when the route changes makes
        it fail. So this uses a far smaller tol.
        """
        inputs = self.model.train_inputs
        output = self.model(*inputs)
        params = tuple(map(self.model.transform_inputs, inputs)) if hasattr(self.model, "transform_inputs") else inputs
        tol = self.tol if self._streams(output.lazy_covariance_matrix) else min(self.tol, _LINE_SEARCH_TOL)
        return -self._objective(tol, output, self.model.train_targets, params, kwargs)

    def _streams(self, lazy: Any) -> bool:
        dense = _DENSE_COPIES * lazy.shape.numel() * lazy.dtype.itemsize
        wanted = self._group is not None or dense > Options(memory_budget=self.memory_budget).budget(lazy.device)
        return wanted and isinstance(lazy, LazyEvaluatedKernelTensor) and not lazy.last_dim_is_batch

    def _noise(self, prior: Any, params: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        """What the likelihood adds, found by giving it a covariance of zero."""
        layout = {"interleaved": prior._interleaved} if isinstance(prior, MultitaskMultivariateNormal) else {}
        zero = type(prior)(prior.mean, DiagLinearOperator(torch.zeros_like(prior.loc)), **layout)
        return self.likelihood(zero, *params, **kwargs).lazy_covariance_matrix

    def _objective(
        self, tol: float, prior: Any, target: Tensor, params: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Tensor:
        if not isinstance(prior, MultivariateNormal):
            raise TypeError(f"The model returned a {type(prior).__name__}. It must return a MultivariateNormal.")
        event = prior.event_shape
        if target.shape[-len(event) :] != event:
            raise ValueError(f"The targets have shape {tuple(target.shape)}. Pass a shape that ends in {tuple(event)}.")

        def flat(values: Tensor) -> Tensor:
            return values if len(event) == 1 else (values if prior._interleaved else values.mT).flatten(-2)

        policy, observed = gpytorch.settings.observation_nan_policy, None
        if policy.value() == "fill":
            raise ValueError("The NaN policy 'fill' has no marginal likelihood. Use 'mask'.")
        if policy.value() == "mask":
            observed = flat(policy._get_observed(target, event)).nonzero()[:, 0]
        residual = flat(target) - prior.loc
        residual = residual if observed is None else residual[..., observed]
        noise = self._noise(prior, params, kwargs)
        for covariance in readings(prior.lazy_covariance_matrix):
            try:
                result = self._log_prob(tol, residual, covariance, noise, observed).to(residual.dtype)
                break
            except NotPositiveDefiniteError as error:
                message = str(error)
        else:
            raise _NotPositiveDefinite(message)
        return self._add_other_terms(result.clone(), params) / event.numel()

    def _evaluate(self, residual: Tensor, covariance: Any, **keywords: Any) -> Tensor:
        if keywords["tol"] == self.tol:
            return gaussian_log_prob(residual, covariance, **keywords)
        # A line search's tol is an aim of ours. Only the user's is worth a warning.
        found = estimate_log_prob(residual, covariance, **keywords)
        if (found.upper - found.lower > 2 * self.tol * residual.shape[-1]).any():
            warn(f"tol={self.tol:g} was not certified: rounding is the limit at these hyperparameters. Add noise.")
        return found.value.to(residual.dtype)

    def _log_prob(self, tol: float, residual: Tensor, lazy: Any, noise: Any, observed: Tensor | None) -> Tensor:
        kept = slice(None) if observed is None else observed
        variances, is_diagonal = noise.diagonal(), isinstance(noise, DiagLinearOperator)
        if not (variances[..., kept] > 0).all():
            raise ValueError(
                f"The likelihood's noise is {variances[..., kept].min().item():g}, and must be positive. Give it a "
                "constraint, or lower the learning rate."
            )
        keywords = {"tol": tol, "method": self.method, **self._options}
        batch, n = torch.broadcast_shapes(lazy.batch_shape, noise.batch_shape), lazy.shape[-1]
        if is_diagonal and self._streams(lazy):
            batch = torch.broadcast_shapes(batch, residual.shape[:-1])
            # However small the budget, leave room for a preconditioner of rank 128, and for a tile.
            budget = self.memory_budget and max(self.memory_budget, 5120 * n, 2**24)
            values = []
            for index in itertools.product(*map(range, batch)):
                kernel, X = streamed_rows(lazy, batch, index)
                matrix = KernelMatrix(kernel, X[kept], variances.expand(*batch, n)[index][kept], group=self._group)
                values.append(
                    self._evaluate(residual.expand(*batch, -1)[index], matrix, memory_budget=budget, **keywords)
                )
            return torch.stack(values).view(batch)

        Options(memory_budget=self.memory_budget).require(
            math.prod(batch) * n * n * lazy.dtype.itemsize, lazy.device, "This covariance cannot be streamed, and"
        )
        if is_diagonal:
            floor = variances.expand(*batch, n)
            covariance = dense_covariance(lazy, floor)
        else:
            added = noise.to_dense()
            covariance = lazy.to_dense() + added
            # Correlated task noise lies above the likelihood's shared noise, and above its own Gershgorin floor.
            floor = (2 * variances - added.abs().sum(-1)).clamp_min(0).expand(*batch, n)
            if getattr(self.likelihood, "has_global_noise", False):
                floor = self.likelihood.noise.expand(*batch, n)
        if observed is not None:
            covariance, floor = covariance[..., observed[:, None], observed], floor[..., observed]
        try:
            return self._evaluate(residual, covariance, floor=floor, **keywords)
        except FloorError:
            # The floor was our inference and not the user's promise: some kernels are only nearly semidefinite.
            return self._evaluate(residual, covariance, **keywords)

"""The drop-in objective."""

import itertools
import math
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..api.eager import eager
from ..api.gaussian import estimate_log_prob, gaussian_log_prob
from ..autograd.small_likelihood import small_log_prob
from ..common.options import Options
from ..errors import ApproximationWarning, FloorError, NotPositiveDefiniteError, NumericalError, warn
from ..matrices.inputs import as_source
from ..ops.hosting import hosted, lacks_float64
from ..ops.internals import forward_mode_active, transforms_active
from . import handover, internals, structure
from .evaluation import (
    BoundKernel,
    ModelMatrix,
    by_task,
    independent_outputs,
    needs_float64,
    plus_diagonal,
    whole_kernel,
)
from .native import native_kernel

# Under this size, GPyTorch's overhead for each tile costs more than tiles save.
_LEAST_TILED = 1500
_RISK = 1e-9
# The n x n tensors that a typical kernel, its graph and our factorisation hold at once.
_DENSE_COPIES = 12
# At this tol the value and gradient agree closely enough for a line search, whichever route each step takes.
_LINE_SEARCH_TOL = 1e-7
_in_line_search = ContextVar("in_line_search", default=False)


class _NotPositiveDefinite(NotPositiveDefiniteError, NotPSDError):
    """Also linear_operator's error, on which BoTorch starts the fit again."""


class _BotorchLoss:
    """The method `compute_custom_loss`, which also picks up the data loader that BoTorch has when it asks for it."""

    def __get__(self, objective: Any, owner: Any = None) -> Callable[..., Tensor]:
        if objective is None:
            return lambda objective, **kwargs: objective.compute_custom_loss(**kwargs)
        loader = internals.data_loader_of(sys._getframe(1))
        batches = None if loader is None else itertools.chain.from_iterable(map(iter, itertools.repeat(loader)))
        return partial(objective._botorch_loss, batches)


class TraceMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """A drop-in for `ExactMarginalLogLikelihood`, whose value is certified to `tol`. The floor is the noise.

    Call it with the model's output and the targets. It returns the log-likelihood for each row, with the priors and the
    added losses, in the model's batch shape.

    Args:
        likelihood: A Gaussian likelihood.
        model: An exact GP.
        tol: In nats per row, which is also the unit of what this returns.
        method: As for `estimate`. Under ``"auto"``, a covariance with a structure of its own, such as a low rank or a
            Kronecker product, is left to GPyTorch's algebra.
        memory_budget: In bytes. Where the dense matrix would exceed it, the kernel is streamed. That needs noise that
            is diagonal, and one lazy kernel whose entries each depend on a pair of points alone. Set ``pairwise =
            True`` on a kernel of your own, or on its class, to say so.
        group: A process group to split a streamed kernel over.
        precision, jitter, errors, seed, progress: As for `estimate`.
        risk: The same, but 1e-9 unless you say, so that probes may serve a spectrum that decays slowly.

    Raises:
        NotPositiveDefiniteError: It is also linear_operator's `NotPSDError`, on which BoTorch starts a fit again.
        BudgetError: The covariance neither fits the budget nor can be streamed.

    Warns:
        ApproximationWarning: A structured covariance, such as a grid's, was left to GPyTorch's random iterations.

    Example:
        >>> import gpytorch, torch, torch_tracelogdet as tld
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, X, y):
        ...         super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.RBFKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> X = torch.rand(40, 2)
        >>> model = Model(X, X.sum(1))
        >>> objective = tld.gpytorch.TraceMarginalLogLikelihood(model.likelihood, model)
        >>> (-objective(model(X), model.train_targets)).backward()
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
        precision: str = "auto",
        jitter: float = 0.0,
        errors: str = "raise",
        seed: int = 0,
        risk: float = _RISK,
        progress: bool = False,
    ) -> None:
        super().__init__(likelihood, model)
        Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
        self.tol, self.method, self.memory_budget = tol, method, memory_budget
        self._group = group
        # An objective that was saved before a keyword existed lacks it here, and so gets the default.
        self._options: dict[str, Any] = {"precision": precision, "jitter": jitter, "errors": errors, "seed": seed}
        self._options |= {"risk": risk, "progress": progress}

    compute_custom_loss = _BotorchLoss()

    def _botorch_loss(self, batches: Iterator[Any] | None, **kwargs: Any) -> Tensor:
        """The loss that BoTorch would have made: the model's own, or of the loader's next batch, or of all the data.

        Its L-BFGS rejects a fit whose line search fails, and a value that moves by `tol` when the route changes makes
        it fail. So this uses a far smaller tol.
        """
        model, token = self.model, _in_line_search.set(True)
        try:
            if hasattr(model, "compute_custom_loss"):
                return model.compute_custom_loss(mll=self, **kwargs)
            inputs = model.train_inputs
            if batches:
                batch = next(batches)
                return -self(model(*batch[: len(inputs)]), *batch[len(inputs) :], **kwargs)
            output = model(*inputs)
            params = map(model.transform_inputs, inputs) if hasattr(model, "transform_inputs") else inputs
            return -self(output, model.train_targets, *params, **kwargs)
        finally:
            _in_line_search.reset(token)

    def _fits(self, lazy: Any, copies: float) -> bool:
        needed = copies * lazy.shape.numel() * lazy.dtype.itemsize
        return needed <= Options(memory_budget=self.memory_budget).budget(lazy.device)

    @eager
    def forward(self, function_dist: Any, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        prior = function_dist
        if not isinstance(prior, MultivariateNormal):
            raise TypeError(f"The model returned a {type(prior).__name__}. It must return a MultivariateNormal.")
        event, lazy = prior.event_shape, prior.lazy_covariance_matrix
        if target.shape[-len(event) :] != event:
            raise ValueError(f"The targets have shape {tuple(target.shape)}. Pass a shape that ends in {tuple(event)}.")

        if lacks_float64(prior.loc):  # The model builds its covariance where it is, and the rest is done on the CPU.
            return self._on_the_cpu(prior, target, params, kwargs)

        def flat(values: Tensor) -> Tensor:
            return values if len(event) == 1 else (values if internals.is_interleaved(prior) else values.mT).flatten(-2)

        policy, observed = gpytorch.settings.observation_nan_policy.value(), None
        if policy == "fill":
            raise ValueError("The NaN policy 'fill' has no marginal likelihood. Use 'mask'.")
        if policy == "mask":
            observed = flat(internals.observed_entries(target, event))
        residual = flat(target) - prior.loc
        residual = residual if observed is None else residual[..., observed]
        with torch.autocast(residual.device.type, enabled=False):
            value, has_choice = None, self.method == "auto" and self._group is None
            if has_choice and structure.is_structured(lazy, self._fits(lazy, 3)):
                value = self._by_gpytorch(residual, lazy, partial(self.likelihood, prior, *params, **kwargs), observed)
            if value is None:
                try:
                    noise = structure.noise_of(self.likelihood, prior, params, kwargs)
                    value = self._by_outputs(residual, prior, noise, observed)
                except NumericalError as error:
                    is_matrix = isinstance(error, NotPositiveDefiniteError)
                    raise _NotPositiveDefinite(str(error)) if is_matrix else error from None
        return internals.with_priors_and_added_losses(self, value.to(residual.dtype), params) / event.numel()

    def _on_the_cpu(self, prior: Any, target: Tensor, params: Any, kwargs: Any) -> Tensor:
        marginal, event = self.likelihood(prior, *params, **kwargs), prior.event_shape
        y = target if len(event) == 1 else (target if internals.is_interleaved(prior) else target.mT).flatten(-2)
        keywords = {"tol": self.tol, "memory_budget": self.memory_budget}
        value = self._evaluate(y - hosted(marginal.loc), marginal.covariance_matrix, **keywords)
        return internals.with_priors_and_added_losses(self, value, params) / event.numel()

    def _by_gpytorch(
        self, residual: Tensor, lazy: Any, marginal: Callable[[], Any], observed: Tensor | None
    ) -> Tensor | None:
        """The value of a structured covariance, or None where GPyTorch would iterate and we can do better."""
        jitter = self._options.get("jitter", 0.0)
        try:
            with handover.without_iterations():
                return handover.log_prob(residual, marginal(), observed, jitter)
        except handover.WouldIterate:
            can_take = self._fits(lazy, _DENSE_COPIES / 2) or (structure.is_pairwise(lazy) and observed is not None)
            if can_take and not structure.iterates_by_design(lazy):
                return None
        warn(
            "This covariance is left to GPyTorch's iterations, so the value and its gradient are random approximations "
            'with no interval. To certify them, pass method="traces" or "cholesky", with room for the dense matrix.',
            ApproximationWarning,
        )
        return handover.log_prob(residual, marginal(), observed, jitter)

    def _by_outputs(self, residual: Tensor, prior: Any, noise: Any, observed: Tensor | None) -> Tensor:
        """Takes independent outputs as a batch."""
        each = independent_outputs(prior) if isinstance(noise, DiagLinearOperator) else None
        if each is None:
            return self._log_prob(residual, prior.lazy_covariance_matrix, noise, observed)
        variances = by_task(prior, noise.diagonal()).mT
        if observed is None:
            return self._log_prob(by_task(prior, residual).mT, each, DiagLinearOperator(variances), None).sum(-1)
        whole = residual.new_zeros(*residual.shape[:-1], len(observed))
        whole[..., observed] = residual
        tasks = zip(by_task(prior, whole).unbind(-1), variances.unbind(-2), by_task(prior, observed).T, strict=True)
        values = [
            self._log_prob(y[..., kept], each[..., task, :, :], DiagLinearOperator(own), kept, prior.event_shape[1])
            for task, (y, own, kept) in enumerate(tasks)
            if kept.any()
        ]
        return torch.stack(values).sum(0)

    def _evaluate(self, residual: Tensor, covariance: Any, **keywords: Any) -> Tensor:
        keywords = {"method": self.method, "risk": _RISK, **self._options} | keywords
        if keywords["tol"] == self.tol:
            return gaussian_log_prob(residual, covariance, **keywords)
        # A line search's tol is an aim of ours. Only the user's is worth a warning.
        estimate = estimate_log_prob(residual, covariance, **keywords)
        if (estimate.upper - estimate.lower > 2 * self.tol * residual.shape[-1]).any():
            warn(f"tol={self.tol:g} was not certified: rounding is the limit at these hyperparameters. Add noise.")
        return estimate.value

    def _log_prob(self, residual: Tensor, lazy: Any, noise: Any, observed: Tensor | None, copies: int = 1) -> Tensor:
        """`copies` is how many such calls share the risk, and the nats that the gradient may lose."""
        kept = slice(None) if observed is None else observed.nonzero()[:, 0]
        variances, is_diagonal = noise.diagonal(), isinstance(noise, DiagLinearOperator)
        if not (variances[..., kept] > 0).all():
            raise NumericalError(
                f"The likelihood's noise is {variances[..., kept].min().item():g}, and must be positive. Give it a "
                "constraint, or lower the learning rate."
            )
        batch, n = torch.broadcast_shapes(lazy.batch_shape, noise.batch_shape), lazy.shape[-1]
        streams = self._group is not None or not self._fits(lazy, _DENSE_COPIES)
        tol = min(self.tol, _LINE_SEARCH_TOL) if _in_line_search.get() and not streams else self.tol
        if is_diagonal and n < _LEAST_TILED and not (batch or streams) and observed is None:
            value = self._in_one_step(tol, residual, lazy, variances)
            if value is not None:
                return value
        large = (
            n >= _LEAST_TILED
            and not batch
            and lazy.dtype.itemsize >= 4
            and not (transforms_active() or forward_mode_active())
        )
        tiles = is_diagonal and (large or streams) and structure.is_pairwise(lazy)
        if tiles or (is_diagonal and streams and structure.seems_pairwise(lazy)):
            try:
                return self._in_tiles(tol, residual, lazy, variances, kept, copies)
            except FloorError:
                if streams:
                    raise

        Options(memory_budget=self.memory_budget).require(
            math.prod(batch) * n * n * lazy.dtype.itemsize, lazy.device, "This covariance cannot be streamed, and"
        )
        K = whole_kernel(lazy, wide=self._fits(lazy, _DENSE_COPIES / 2))
        if is_diagonal:
            floor = variances.expand(*batch, n)
            covariance = plus_diagonal(K, floor)
        else:
            added = noise.to_dense()
            covariance = K + added
            # Correlated task noise lies above the likelihood's shared noise, and above its own Gershgorin floor.
            floor = (2 * variances - added.abs().sum(-1)).clamp_min(0).expand(*batch, n)
            if getattr(self.likelihood, "has_global_noise", False):
                floor = self.likelihood.noise.expand(*batch, n)
        if observed is not None:
            covariance, floor = covariance[..., kept, :][..., kept], floor[..., kept]
        source, risk = replace(as_source(covariance), copies=copies), self._options.get("risk", _RISK) / copies
        try:
            return self._evaluate(residual, source, floor=floor, tol=tol, risk=risk)
        except FloorError:
            # The floor was our inference and not the user's promise: some kernels are only nearly semidefinite.
            return self._evaluate(residual, source, tol=tol, risk=risk)

    def _in_one_step(self, tol: float, residual: Tensor, lazy: Any, variances: Tensor) -> Tensor | None:
        """For a small model, if its kernel is one of ours."""
        is_plain = self.method in ("auto", "cholesky") and residual.numel() and structure.is_kernel(lazy)
        if not is_plain or transforms_active() or forward_mode_active():
            return None
        if not (kernel := native_kernel(lazy, lambda tensor, _: tensor)):
            return None
        noise = variances.double() + self._options.get("jitter", 0.0)
        try:
            return small_log_prob(residual, lazy.x1, kernel.table(lazy.x1), noise, Options(tol))
        except NumericalError:  # The general path words it, or marks it.
            return None

    def _in_tiles(self, tol: float, residual: Tensor, lazy: Any, variances: Tensor, kept: Any, copies: int) -> Tensor:
        batch, n = torch.broadcast_shapes(lazy.batch_shape, variances.shape[:-1], residual.shape[:-1]), lazy.shape[-1]
        # Outputs that share a covariance share the work on it.
        batch = batch if lazy.batch_shape or variances.dim() > 1 else torch.Size()
        is_native = BoundKernel(lazy, batch, (0,) * len(batch), False).native
        wide = not is_native and needs_float64(lazy, variances[..., kept].min().item(), Options(tol=tol).nats)
        # However small the budget, leave room for a preconditioner of rank 128, and for a tile.
        budget = self.memory_budget and max(self.memory_budget / math.prod(batch), 5120 * n, 2**24)
        budget = budget or Options().budget(lazy.device) / math.prod(batch)
        fits = self._group is None and self._fits(lazy, _DENSE_COPIES)
        values, risk = [], self._options.get("risk", _RISK) / (copies := copies * math.prod(batch))
        for index in itertools.product(*map(range, batch)):
            kernel, noise = BoundKernel(lazy, batch, index, wide), variances.expand(*batch, n)[index]
            matrix = ModelMatrix(kernel, kernel.rows(lazy.x1)[kept], noise[kept], self._group, lazy.dtype, fits, copies)
            y = residual.expand(*batch, -1)[index] if batch else residual
            values.append(self._evaluate(y, matrix, tol=tol, memory_budget=budget, risk=risk))
        return torch.stack(values).view(batch) if batch else values[0]

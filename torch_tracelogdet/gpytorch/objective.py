"""The drop-in objective."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from dataclasses import replace
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from ..api.gaussian import estimate_log_prob, gaussian_log_prob
from ..autograd.small_likelihood import small_log_prob
from ..common.eager import eager
from ..common.goal import Goal
from ..common.options import Options
from ..deep.layer import GPLayer
from ..errors import ApproximationWarning, FloorError, NotPositiveDefiniteError, NumericalError, warn
from ..matrices.inputs import as_source
from ..ops.hosting import hosted, lacks_float64
from ..ops.internals import forward_mode_active, transforms_active
from . import handover, internals
from .botorch import CustomLoss, default_loss
from .evaluation import (
    ModelMatrix,
    least_budget,
    needs_float64,
    plus_diagonal,
    whole_kernel,
)
from .reading import structure
from .reading.kernels import BoundKernel
from .reading.lock import locked
from .reading.native import native_kernel
from .reading.noise import noise_operator, require_sound_noise
from .reading.outputs import by_task, independent_outputs
from .reading.penalties import modules_with_divergence, penalised
from .reading.terms import is_kernel

# Under this size, GPyTorch's overhead for each tile costs more than tiles save.
_LEAST_TILED = 1500
_RISK = 1e-9
# The share of it that tiles take. The rest is for a second try, on the whole matrix.
_FIRST_TRY = 0.9
# The n x n tensors that a typical kernel, its graph and our factorisation hold at once.
_DENSE_COPIES = 12
# At this tol the value and gradient agree closely enough for a line search, whichever route each step takes.
_LINE_SEARCH_TOL = 1e-7
_in_line_search = ContextVar("in_line_search", default=False)


class _NotPositiveDefinite(NotPositiveDefiniteError, NotPSDError):
    """Also linear_operator's error, on which BoTorch starts the fit again."""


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
        kl: Whether to take off the KL terms of hidden layers, and of any module with a ``kl_divergence()``. GPyTorch's
            own objective does not. So unless you say, this one leaves them out too, and warns. Only a `GPLayer`'s is
            counted.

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

    _kl: bool | None = None  # for objects that were saved without it

    def __init__(
        self,
        likelihood: Likelihood,
        model: ExactGP,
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
        kl: bool | None = None,
    ) -> None:
        super().__init__(likelihood, model)
        Options(tol, method, precision, jitter, errors, memory_budget, seed, risk, progress)
        self.tol = tol
        self.method = method
        self.memory_budget = memory_budget
        self._group = group
        self._kl = kl
        # An objective that was saved before a keyword existed lacks it here, and so gets the default.
        self._options: dict[str, Any] = {"precision": precision, "jitter": jitter, "errors": errors, "seed": seed}
        self._options |= {"risk": risk, "progress": progress}

    compute_custom_loss = CustomLoss()

    def _botorch_loss(self, batches: Iterator[Any] | None, **kwargs: Any) -> Tensor:
        """Returns the loss that BoTorch would have made.

        Its L-BFGS rejects a fit whose line search fails, and a value that moves by `tol` when the route changes makes
        it fail. So this uses a far smaller tol.
        """
        token = _in_line_search.set(True)
        try:
            return default_loss(self, batches, **kwargs)
        finally:
            _in_line_search.reset(token)

    def _fits(self, lazy: LinearOperator, copies: float) -> bool:
        needed = copies * lazy.shape.numel() * lazy.dtype.itemsize
        return needed <= Options(memory_budget=self.memory_budget).budget(lazy.device)

    @eager
    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any) -> Tensor:
        prior = function_dist
        if not isinstance(prior, MultivariateNormal):
            raise TypeError(f"The model returned a {type(prior).__name__}. It must return a MultivariateNormal.")
        event = prior.event_shape
        lazy = prior.lazy_covariance_matrix
        if target.shape[-len(event) :] != event:
            raise ValueError(f"The targets have shape {tuple(target.shape)}. Pass a shape that ends in {tuple(event)}.")

        if not event.numel():
            raise ValueError("The training data have no rows. Pass at least one.")
        if lacks_float64(prior.loc):  # The model builds its covariance where it is, and the rest is done on the CPU.
            return self._on_the_cpu(prior, target, params, kwargs)

        def flat(values: Tensor) -> Tensor:
            return values if len(event) == 1 else (values if internals.is_interleaved(prior) else values.mT).flatten(-2)

        policy = gpytorch.settings.observation_nan_policy.value()
        observed = None
        if policy == "fill":
            raise ValueError("The NaN policy 'fill' has no marginal likelihood. Use 'mask'.")
        if policy == "mask":
            observed = flat(internals.observed_entries(target, event))
        residual = flat(target) - prior.loc
        residual = residual if observed is None else residual[..., observed]
        with torch.autocast(residual.device.type, enabled=False):
            value = None
            has_choice = self.method == "auto" and self._group is None
            if has_choice and structure.is_structured(lazy, self._fits(lazy, 3)):
                value = self._by_gpytorch(residual, lazy, partial(self.likelihood, prior, *params, **kwargs), observed)
            if value is None:
                try:
                    noise = noise_operator(self.likelihood, prior, params, kwargs)
                    value = self._by_outputs(residual, prior, noise, observed)
                except NumericalError as error:
                    is_matrix = isinstance(error, NotPositiveDefiniteError)
                    raise _NotPositiveDefinite(str(error)) if is_matrix else error from None
        return self._per_row(value.to(residual.dtype), target, event, params)

    def _layers_to_count(self) -> list[torch.nn.Module]:
        """Lists the modules whose KL terms are taken off.

        A `GPLayer`'s always is, since GPyTorch has no objective for it.
        """
        layers = [] if self._kl is False else modules_with_divergence(self.model)
        others = [] if self._kl else [layer for layer in layers if not isinstance(layer, GPLayer)]
        if others:
            warn(
                f"The model holds a {type(others[0]).__name__}, whose KL term this objective leaves out, as GPyTorch's "
                "own does. Pass kl=True to take it off, as the minibatch objective does, or kl=False if your loop "
                "does.",
                UserWarning,
            )
        return [layer for layer in layers if layer not in others]

    def _per_row(self, value: Tensor, target: Tensor, event: torch.Size, params: Sequence[Tensor]) -> Tensor:
        copies = target.shape[: -len(event)].numel()
        return penalised(value, self.model, params, self._layers_to_count(), copies) / event.numel()

    def _on_the_cpu(
        self, prior: MultivariateNormal, target: Tensor, params: Sequence[Tensor], kwargs: dict[str, Any]
    ) -> Tensor:
        marginal = self.likelihood(prior, *params, **kwargs)
        event = prior.event_shape
        y = target if len(event) == 1 else (target if internals.is_interleaved(prior) else target.mT).flatten(-2)
        keywords = {"tol": self.tol, "memory_budget": self.memory_budget}
        value = self._evaluate(y - hosted(marginal.loc), marginal.covariance_matrix, **keywords)
        return self._per_row(value, target, event, params)

    def _by_gpytorch(
        self, residual: Tensor, lazy: LinearOperator, marginal: Callable[[], Any], observed: Tensor | None
    ) -> Tensor | None:
        """Returns the value of a structured covariance, or None where GPyTorch would iterate and we can do better."""
        jitter = self._options.get("jitter", 0.0)
        try:
            with locked(), handover.without_iterations():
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
        with locked():
            return handover.log_prob(residual, marginal(), observed, jitter)

    def _by_outputs(
        self, residual: Tensor, prior: MultivariateNormal, noise: LinearOperator, observed: Tensor | None
    ) -> Tensor:
        """Takes independent outputs as a batch."""
        each = independent_outputs(prior) if isinstance(noise, DiagLinearOperator) else None
        if each is None:
            return self._log_prob(residual, prior.lazy_covariance_matrix, noise, observed)
        variances = by_task(prior, noise.diagonal()).mT
        if observed is None:
            return self._log_prob(by_task(prior, residual).mT, each, DiagLinearOperator(variances), None).sum(-1)
        whole = residual.new_zeros(*residual.shape[:-1], len(observed))
        whole[..., observed] = residual
        # Indexing a lazy kernel by task would cut its parameters from the graph.
        is_tiled = structure.is_pairwise(each) and not (transforms_active() or forward_mode_active())
        dense = None if is_tiled else whole_kernel(each, wide=True)
        values = []
        count = prior.event_shape[1]
        for task, kept in enumerate(by_task(prior, observed).T):
            if not kept.any():
                continue
            y = by_task(prior, whole)[..., kept, task]
            own = variances[..., task, :]
            if dense is None:
                require_sound_noise(own[..., kept])
                values.append(self._in_tiles(self._tol_for(each), y, each, own, kept, count, task))
            else:
                K = DenseLinearOperator(dense[..., task, :, :])
                values.append(self._log_prob(y, K, DiagLinearOperator(own), kept, count))
        return torch.stack(values).sum(0)

    def _streams(self, lazy: LinearOperator) -> bool:
        return self._group is not None or not self._fits(lazy, _DENSE_COPIES)

    def _tol_for(self, lazy: LinearOperator) -> float:
        return min(self.tol, _LINE_SEARCH_TOL) if _in_line_search.get() and not self._streams(lazy) else self.tol

    def _evaluate(self, residual: Tensor, covariance: LinearOperator, **keywords: Any) -> Tensor:
        keywords = {"method": self.method, "risk": _RISK, **self._options} | keywords
        if keywords["tol"] == self.tol:
            return gaussian_log_prob(residual, covariance, **keywords)
        # A line search's tol is an aim of ours. Only the user's is worth a warning.
        estimate = estimate_log_prob(residual, covariance, **keywords)
        if (estimate.upper - estimate.lower > 2 * self.tol * residual.shape[-1]).any():
            warn(f"tol={self.tol:g} was not certified: rounding is the limit at these hyperparameters. Add noise.")
        return estimate.value

    def _log_prob(
        self, residual: Tensor, lazy: LinearOperator, noise: LinearOperator, observed: Tensor | None, copies: int = 1
    ) -> Tensor:
        """Evaluates the log-likelihood, by the path that suits the covariance.

        `copies` is how many such calls share the risk, and the nats that the gradient may lose.
        """
        kept = slice(None) if observed is None else observed.nonzero()[:, 0]
        variances = noise.diagonal()
        is_diagonal = isinstance(noise, DiagLinearOperator)
        require_sound_noise(variances[..., kept])
        batch = torch.broadcast_shapes(lazy.batch_shape, noise.batch_shape)
        n = lazy.shape[-1]
        streams = self._streams(lazy)
        tol = self._tol_for(lazy)
        if is_diagonal and n < _LEAST_TILED and not (batch or streams) and observed is None:
            value = self._in_one_step(tol, residual, lazy, variances)
            if value is not None:
                return value
        is_transformed = transforms_active() or forward_mode_active()
        large = n >= _LEAST_TILED and not batch and lazy.dtype.itemsize >= 4 and not is_transformed
        risk_left = 1.0
        tiles = is_diagonal and (large or streams) and structure.is_pairwise(lazy)
        if tiles or (is_diagonal and streams and structure.seems_pairwise(lazy)):
            try:
                return self._in_tiles(tol, residual, lazy, variances, kept, copies)
            except FloorError:
                if streams:
                    raise
                risk_left = 1 - _FIRST_TRY

        Options(memory_budget=self.memory_budget).require(
            math.prod(batch) * n * n * lazy.dtype.itemsize, lazy.device, "This covariance cannot be streamed, and"
        )
        K = whole_kernel(lazy, wide=self._fits(lazy, _DENSE_COPIES / 2))
        covariance, floor = self._with_noise(K, noise, batch)
        if observed is not None:
            covariance = covariance[..., kept, :][..., kept]
            floor = floor[..., kept]
        source = replace(as_source(covariance), copies=copies)
        risk = risk_left * self._options.get("risk", _RISK) / copies
        try:
            return self._evaluate(residual, source, floor=floor, tol=tol, risk=risk)
        except FloorError:
            # The floor was our inference and not the user's promise: some kernels are only nearly semidefinite.
            return self._evaluate(residual, source, tol=tol, risk=0.0)

    def _with_noise(self, K: Tensor, noise: LinearOperator, batch: torch.Size) -> tuple[Tensor, Tensor]:
        """Returns the dense covariance, and the floor that the noise gives each of its rows."""
        variances = noise.diagonal()
        shape = (*batch, K.shape[-1])
        if isinstance(noise, DiagLinearOperator):
            return plus_diagonal(K, variances.expand(shape)), variances.expand(shape)
        added = noise.to_dense()
        # Correlated task noise lies above the likelihood's shared noise, and above its own Gershgorin floor.
        if getattr(self.likelihood, "has_global_noise", False):
            return K + added, self.likelihood.noise.expand(shape)
        return K + added, (2 * variances - added.abs().sum(-1)).clamp_min(0).expand(shape)

    def _in_one_step(self, tol: float, residual: Tensor, lazy: LinearOperator, variances: Tensor) -> Tensor | None:
        """Evaluates a small model with no planning, or returns None if its kernel is not one of ours."""
        is_plain = self.method in ("auto", "cholesky") and residual.numel() and is_kernel(lazy)
        if not is_plain or transforms_active() or forward_mode_active():
            return None
        if not (kernel := native_kernel(lazy, lambda tensor, _: tensor)):
            return None
        noise = variances.double() + self._options.get("jitter", 0.0)
        try:
            return small_log_prob(residual, lazy.x1, kernel.table(lazy.x1), noise, Options(tol))
        except NumericalError:  # The general path explains it, or marks it.
            return None

    def _in_tiles(
        self,
        tol: float,
        residual: Tensor,
        lazy: LinearOperator,
        variances: Tensor,
        kept: Tensor | slice,
        copies: int,
        task: int | None = None,
    ) -> Tensor:
        """Evaluates a kernel a tile at a time.

        With a `task`, the last dimension of the kernel's batch runs over tasks, and that one is taken.
        """
        n = lazy.shape[-1]
        own = lazy.batch_shape
        tasks: tuple[int, ...] = ()
        last: tuple[int, ...] = ()
        if task is not None:
            tasks = own[-1:]
            own = own[:-1]
            last = (task,)
        batch = torch.broadcast_shapes(own, variances.shape[:-1], residual.shape[:-1])
        # Outputs that share a covariance share the work on it.
        batch = batch if own or variances.dim() > 1 else torch.Size()
        is_native = BoundKernel(lazy, batch + tasks, (0,) * len(batch) + last, False).native
        wide = not is_native and needs_float64(lazy, variances[..., kept].min().item(), Goal.of(Options(tol)).nats)
        count = math.prod(batch)
        budget = Options().budget(lazy.device) / count
        if self.memory_budget:
            budget = max(self.memory_budget / count, least_budget(n))
        fits = not self._streams(lazy)
        copies *= count
        risk = _FIRST_TRY * self._options.get("risk", _RISK) / copies
        values = []
        for index in itertools.product(*map(range, batch)):
            kernel = BoundKernel(lazy, batch + tasks, index + last, wide)
            noise = variances.expand(*batch, n)[index]
            matrix = ModelMatrix(kernel, kernel.rows(lazy.x1)[kept], noise[kept], self._group, lazy.dtype, fits, copies)
            y = residual.expand(*batch, -1)[index] if batch else residual
            values.append(self._evaluate(y, matrix, tol=tol, memory_budget=budget, risk=risk))
        return torch.stack(values).view(batch) if batch else values[0]

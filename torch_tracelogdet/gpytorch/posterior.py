"""Prediction for a GPyTorch or BoTorch model."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from gpytorch import settings
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ..api.eager import eager
from ..api.posterior import check_new_points
from ..common import tuning
from ..common.options import Options
from ..errors import warn
from ..ops.hosting import hosted
from ..ops.internals import module_with
from ..prediction.accuracy import Accuracy, divergence, warn_if_unheld
from ..prediction.conditioned import Conditioned
from .deferred import DeferredCovariance
from .evaluation import copy_of
from .hidden import hidden_layers, initialise, seeded
from .mixture import moments_of, stacked
from .process import ModelParts, Process
from .transforms import has_transformed_inputs

# What BoTorch's acquisition functions read from a model.
_MODEL_ATTRIBUTES = ("batch_shape", "likelihood", "outcome_transform", "_is_ensemble", "_is_fully_bayesian")


class _Groups:
    """Sorts a batch of sets of new points by the item of the model's batch that each set meets."""

    def __init__(self, of_points: torch.Size, of_model: torch.Size) -> None:
        try:
            self.shape = torch.broadcast_shapes(of_points, of_model)
        except RuntimeError:
            raise ValueError(
                f"The new points have the batch shape {tuple(of_points)}, and the model {tuple(of_model)}. "
                "Pass shapes that broadcast."
            ) from None
        padded = (1,) * (len(self.shape) - len(of_model)) + tuple(of_model)
        self._free = [dim for dim, size in enumerate(padded) if size == 1]
        self._last, self._of_model = list(range(len(padded) - len(self._free), len(padded))), of_model
        self.count = math.prod(self.shape[dim] for dim in self._free)

    def merged(self, X: Tensor) -> Tensor:
        """From shape (..., m, d) to (*model's batch, count * m, d), or with no batch if all items meet the same."""
        if math.prod(X.shape[:-2]) == self.count and all(
            size == 1 or dim in self._free for dim, size in enumerate(X.shape[:-2], len(self.shape) + 2 - X.dim())
        ):
            return X.flatten(0, -2)
        moved = X.expand(*self.shape, *X.shape[-2:]).movedim(self._free, self._last)
        return moved.reshape(*self._of_model, -1, X.shape[-1])

    def restored(self, values: Tensor) -> Tensor:
        """From shape (*model's batch, count, p, q) to (..., p, q)."""
        fixed = [size for dim, size in enumerate(self.shape) if dim not in self._free]
        shape = [*fixed, *(self.shape[dim] for dim in self._free), *values.shape[-2:]]
        return values.reshape(shape).movedim(self._last, self._free)


class _Solved:
    """A copy of a model in eval mode, cut from the graph, with a solve for each of its processes."""

    def __init__(self, model: Any, parts: ModelParts, solves: list[tuple[Process, Conditioned]], seed: int) -> None:
        self.model, self._parts, self.solves, self._seed = model, parts, solves, seed

    def __call__(self, *inputs: Tensor) -> MultivariateNormal:
        """For inputs that have been transformed."""
        return moments_of(self.components(*inputs)) if self._parts.samples else self._given(inputs, self._parts.at)

    def mean_noise(self) -> Tensor:
        """Over the rows, in a shape that broadcasts against a prediction's."""
        noise = self._parts.variances.mean(-2, keepdim=True)
        return noise if self._parts.tasks else noise[..., 0]

    def components(self, *inputs: Tensor) -> MultivariateNormal:
        """With a first dimension of draws."""
        parts, y = self._parts, self.model.train_targets
        if not parts.samples:
            return stacked([self(*inputs)], False)
        parts.at(
            tuple(
                x.flatten(0, -2)[:8].expand(*X.shape[:-2], -1, -1)
                for x, X in zip(inputs, self.model.train_inputs, strict=True)
            )
        )
        with seeded(self._seed, y.device):
            draws = [self._given(inputs, parts.drawn_at) for _ in range(settings.num_likelihood_samples.value())]
        # A `DeepGPLayer` puts a dimension of its own in front, which here has one draw.
        own = max(y.dim() - 1 - bool(parts.tasks), *(x.dim() - 2 for x in inputs))
        return stacked(draws, len(draws[0].batch_shape) > own and draws[0].batch_shape[0] == 1)

    def _given(self, inputs: tuple[Tensor, ...], prior_at: Callable[[Any], tuple[Tensor, Any]]) -> MultivariateNormal:
        parts, train = self._parts, self.model.train_inputs
        for x, X in zip(inputs, train, strict=True):
            check_new_points(x.flatten(0, -2), X.flatten(0, -2))
        groups = _Groups(torch.broadcast_shapes(*(x.shape[:-2] for x in inputs)), parts.batch)
        m, tasks, like = inputs[0].shape[-2], parts.tasks or 1, self.model.train_targets
        shape = (*parts.batch, groups.count, m, tasks)
        mean, variance, rows = like.new_zeros((*parts.outputs, *shape)), like.new_zeros(shape), []
        if variance.numel():
            prior_mean, points = prior_at(tuple(map(groups.merged, inputs)))
            mean, variance = mean.to(prior_mean.dtype), variance.to(prior_mean.dtype)
            for process, solve in self.solves:
                rows.append(process.kernel.rows(points, are_new=True))
                of_mean, of_variance = solve.marginals(rows[-1])
                mean[process.item][..., process.tasks] = of_mean.view(*parts.outputs, groups.count, m, -1)
                variance[process.item][..., process.tasks] = of_variance.view(groups.count, m, -1)
            mean = mean + prior_mean.unflatten(-2, (groups.count, m))
        if parts.outputs:  # Targets that share the covariance meet the batch of points as items of the model would.
            every = mean.reshape(math.prod(parts.outputs), groups.count, m, tasks)
            output = torch.arange(len(every), device=mean.device).view(parts.outputs)
            mean = every[output, torch.arange(groups.count, device=mean.device).view(groups.shape)]
        else:
            mean = groups.restored(mean)
        tracked = torch.is_grad_enabled()

        def entries() -> Tensor:
            with torch.set_grad_enabled(tracked):
                out = variance.new_zeros(*shape, m, tasks)
                for (process, solve), new in zip(self.solves, rows, strict=True):
                    joint = solve.covariance(new.unflatten(0, (groups.count, -1)))
                    joint = _with_diagonal(joint, variance[process.item][..., process.tasks].flatten(-2))
                    place = out[process.item][:, :, process.tasks, :, process.tasks]
                    place.copy_(joint.view(place.shape))
                whole = groups.restored(out.view(*shape[:-2], m * tasks, m * tasks))
                return whole.expand(*mean.shape[:-2], -1, -1)

        diagonal = groups.restored(variance).expand(mean.shape).flatten(-2)
        covariance = DeferredCovariance(diagonal, entries=entries) if rows else DiagLinearOperator(diagonal)
        return (
            MultitaskMultivariateNormal(mean, covariance)
            if parts.tasks
            else MultivariateNormal(mean[..., 0], covariance)
        )


def _with_diagonal(joint: Tensor, variance: Tensor) -> Tensor:
    """The two were found apart, each within `tol`. One distribution should have one variance."""
    scales = (variance.detach() / joint.detach().diagonal(0, -2, -1)).nan_to_num(1.0).clamp(0.5, 2).sqrt()
    return joint * scales[..., None] * scales[..., None, :]


@cache
def _predicting_by_attribute(kind: type) -> type:
    return type(kind.__name__, (kind,), {"__call__": lambda self, *inputs: self.tracelogdet_predict(*inputs)})


class Posterior:
    """An exact GP's prediction, from one solve that is kept until the model or its data change.

    It takes the mean function, the noise and any feature extractor from the model, as in eval mode, and changes nothing
    in it. The model may have a batch shape, independent outputs or several tasks. Each entry of its covariance must
    depend on two points alone.

    If the model has hidden layers that sample, the training rows take those layers' means, and each new point takes
    ``gpytorch.settings.num_likelihood_samples`` draws. The prediction is the mixture over those draws.

    Args:
        model: An exact GP with a Gaussian likelihood.
        group: A process group to split the passes over.
        tol, method, jitter, memory_budget, risk, progress, accuracy, neighbours: As for `torch_tracelogdet.Posterior`.
            ``method="vecchia"`` takes linear time, and is an approximation whose KL divergence is not held to `tol`.
        seed: For the hidden layers' draws.

    Raises:
        TypeError: The model has no training data, or is a list of models.
        ValueError: It uses inducing points or a grid, or its features depend on the whole batch of points.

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
        >>> prediction = tld.gpytorch.Posterior(model)(torch.rand(5, 2))
        >>> model.likelihood(prediction).variance.shape, prediction.sample().shape
        (torch.Size([5]), torch.Size([5]))
    """

    # Defaults for objects that were saved before these existed.
    _accuracy, _has_warned, _neighbours = "latent", False, tuning.NEAREST_ROWS
    _transformed: Tensor | None = None  # the model's training inputs, when last they were known to be transformed

    def __init__(
        self,
        model: Any,
        *,
        tol: float = 1e-2,
        method: str = "auto",
        jitter: float = 0.0,
        memory_budget: float | None = None,
        group: "torch.distributed.ProcessGroup | None" = None,
        seed: int = 0,
        risk: float = 0.0,
        progress: bool = False,
        accuracy: str = "latent",
        neighbours: int = tuning.NEAREST_ROWS,
    ) -> None:
        if isinstance(getattr(model, "models", None), torch.nn.ModuleList) and not hasattr(
            model, "prediction_strategy"
        ):
            raise TypeError(
                f"Got a {type(model).__name__}, a list of models. Make a Posterior for each of model.models."
            )
        if getattr(model, "train_inputs", None) is None or getattr(model, "train_targets", None) is None:
            raise TypeError(f"Got a {type(model).__name__} with no training data. Pass an ExactGP that has some.")
        self.model, self._group, self._accuracy, self._neighbours = model, group, accuracy, neighbours
        self._keywords: dict[str, Any] = {"tol": tol, "method": method, "jitter": jitter}
        self._keywords |= {"memory_budget": memory_budget, "seed": seed, "risk": risk, "progress": progress}
        self._solved: _Solved | None = None
        self._refresh()
        warn_if_unheld(method)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solved": None}

    def __getattr__(self, name: str) -> Any:
        if name in _MODEL_ATTRIBUTES:
            return getattr(self.model, name)
        raise AttributeError(f"'Posterior' object has no attribute {name!r}")

    @property
    def num_outputs(self) -> int:
        """How many outputs `posterior` gives, as for a BoTorch model."""
        return getattr(self.model, "num_outputs", None) or getattr(self.model.likelihood, "num_tasks", 1)

    def _copy_in_eval_mode(self) -> Any:
        model, held = (
            module_with(self.model, lambda tensor: hosted(tensor.detach().clone())),
            self.model.train_inputs[0],
        )
        for layer in hidden_layers(model):
            layer.train()  # This drops the caches, which the copy would share.
        initialise(model, 0)
        if held is self._transformed or has_transformed_inputs(model):
            self._transformed = held
            model.train()  # BoTorch goes back to the original inputs, and so transforms them anew.
        return model.eval()

    @torch.no_grad()
    def _refresh(self) -> _Solved:
        options, model = Options(**self._keywords), self._copy_in_eval_mode()
        accuracy, parts = Accuracy(self._accuracy, options.tol, self._neighbours), ModelParts(model)
        processes = list(parts.processes(self._group))
        options = options.with_share_of_budget(1 / len(processes), model.train_targets.device)
        earlier, self._solved = [solve for _, solve in reversed(self._solved.solves)] if self._solved else [], None
        solves = [(one, Conditioned.of(one.covariance, one.y, options, accuracy, earlier)) for one in processes]
        self._solved = _Solved(model, parts, solves, options.seed)
        return self._solved

    def _transformed_inputs(self, model: Any, inputs: tuple[Tensor, ...]) -> list[Tensor]:
        if len(inputs) != len(model.train_inputs):
            raise ValueError(f"The model takes {len(model.train_inputs)} inputs, and got {len(inputs)}.")
        given = [x[:, None] if x.dim() == 1 else x for x in map(torch.as_tensor, inputs)]
        return list(map(model.transform_inputs, given)) if hasattr(model, "transform_inputs") else given

    @eager
    def __call__(self, *X_new: Tensor) -> MultivariateNormal:
        """The latent function at the new points, as the model itself gives it in eval mode.

        The points have shape (..., m, d), and there is one such tensor for each of the model's inputs. The mean and the
        variance are computed at once, and the joint covariance when it is first needed, as by sampling. A BoTorch
        model's input transform is applied, and its outcome transform is not undone: `posterior` does that.

        With hidden layers that sample, this has the mean and the covariance of the mixture that `components` gives.
        """
        solved = self._refresh()
        if getattr(self.model, "outcome_transform", None) is not None and not self._has_warned:
            self._has_warned = True
            warn(
                "This model has an outcome transform, and the plain call predicts in its transformed units. For the "
                "units of the data, call .posterior(X).",
                UserWarning,
            )
        return solved(*self._transformed_inputs(solved.model, X_new))

    @eager
    def components(self, *X_new: Tensor) -> MultivariateNormal:
        """The mixture's equally likely parts, along a first dimension, as GPyTorch's `DeepGP` gives them.

        There is one for each draw of the hidden layers, or just one if the model draws nothing. The points are as for
        a call. For the density of held-out targets, pass this to the likelihood, and average the densities.
        """
        solved = self._refresh()
        return solved.components(*self._transformed_inputs(solved.model, X_new))

    @eager
    @torch.no_grad()
    def kl_divergence(self, *X_new: Tensor) -> Tensor:
        """Measures the mean KL divergence from the exact predictive distributions to these, in nats.

        It solves with the whole matrix, to a tenth of `tol`, so it costs what ``method="auto"`` does. The points are as
        for a call, and a few hundred are usually enough. Both sides include the mean noise, and take the same draws.
        """
        keywords: dict[str, Any] = dict(self._keywords, method="auto", tol=self._keywords["tol"] / 10, accuracy="noisy")
        normals = [one.components(*X_new) for one in (Posterior(self.model, group=self._group, **keywords), self)]
        noise = self._refresh().mean_noise() + self._keywords["jitter"]
        exact, found = ((normal.mean, normal.variance + noise) for normal in normals)
        return divergence(exact, found).mean()

    @eager
    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
        **keywords: Any,
    ) -> Any:
        """What a BoTorch model's `posterior` gives, so that an acquisition function takes this in the model's place.

        Args:
            X: Of shape (..., q, d), before any input transform.
            output_indices, observation_noise, posterior_transform: As in BoTorch.

        Returns:
            A BoTorch posterior over shape (..., q, outputs), with any outcome transform undone.
        """
        from botorch.models.model import Model
        from botorch.posteriors import GPyTorchPosterior

        solved = self._refresh()
        keywords |= {"observation_noise": observation_noise, "posterior_transform": posterior_transform}
        if isinstance(solved.model, Model):
            # The model's own method runs, with its own transforms, on a copy whose call is ours.
            model = copy_of(solved.model, lambda tensor: tensor)
            model.__class__, model.tracelogdet_predict = _predicting_by_attribute(model.__class__), solved
            return model.posterior(
                X, **keywords, **({} if output_indices is None else {"output_indices": output_indices})
            )
        normal = solved(*self._transformed_inputs(solved.model, (X,)))
        if isinstance(observation_noise, Tensor):
            noise = observation_noise.expand(*normal.batch_shape, X.shape[-2], self.num_outputs).flatten(-2)
            normal = type(normal)(normal.mean, normal.lazy_covariance_matrix + DiagLinearOperator(noise))
        elif observation_noise:
            normal = solved.model.likelihood(normal, X)
        posterior = GPyTorchPosterior(normal if output_indices is None else normal[..., torch.tensor(output_indices)])
        return posterior if posterior_transform is None else posterior_transform(posterior=posterior, X=X)

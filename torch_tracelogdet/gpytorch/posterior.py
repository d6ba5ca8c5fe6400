"""Prediction for a GPyTorch or BoTorch model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from ..common import tuning
from ..common.eager import eager
from ..common.options import Options
from ..deep.layer import GPLayer
from ..errors import warn
from ..prediction.accuracy import Accuracy, divergence, warn_if_unheld
from .botorch import has_transformed_inputs, posterior_of
from .new_points import Inconsistent
from .reading.copies import private_copy
from .reading.lock import one_at_a_time
from .reading.reader import Reader
from .reading.watch import Watch
from .solved import Solved

if TYPE_CHECKING:
    from botorch.posteriors import Posterior as BoTorchPosterior

T = TypeVar("T")

# What BoTorch's acquisition functions read from a model.
_MODEL_ATTRIBUTES = ("batch_shape", "likelihood", "outcome_transform", "_is_ensemble", "_is_fully_bayesian")


class Posterior:
    """An exact GP's prediction, from one solve that is kept until the model or its data change.

    It takes the mean function, the noise and any feature extractor from the model, as in eval mode, and changes nothing
    in it. The model may have a batch shape, independent outputs or several tasks. Each entry of its covariance must
    depend on two points alone.

    If the model has hidden layers that sample, the training rows take those layers' means, and each new point takes
    ``gpytorch.settings.num_likelihood_samples`` draws. The prediction is the mixture over those draws. Every point
    gets the same standard normal numbers, so its result does not depend on the others or on its place in the call.

    A call compares the model's parameters, buffers and attributes with those that were solved with. Data of over
    131,072 numbers are compared by torch's count of changes and by a sample, which a change through `.data` may evade.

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
    _accuracy = "latent"
    _has_warned = False
    _neighbours = tuning.NEAREST_ROWS
    _watch: Watch | None = None
    _for_fantasies: ExactGP | None = None
    _transformed: Tensor | None = None  # the model's training inputs, when last they were known to be transformed

    def __init__(
        self,
        model: ExactGP,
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
        holds_models = isinstance(getattr(model, "models", None), torch.nn.ModuleList)
        if holds_models and not hasattr(model, "prediction_strategy"):
            raise TypeError(
                f"Got a {type(model).__name__}, a list of models. Make a Posterior for each of model.models."
            )
        if getattr(model, "train_inputs", None) is None or getattr(model, "train_targets", None) is None:
            raise TypeError(f"Got a {type(model).__name__} with no training data. Pass an ExactGP that has some.")
        self.model = model
        self._group = group
        self._accuracy = accuracy
        self._neighbours = neighbours
        self._keywords: dict[str, Any] = {"tol": tol, "method": method, "jitter": jitter}
        self._keywords |= {"memory_budget": memory_budget, "seed": seed, "risk": risk, "progress": progress}
        self._solved: Solved | None = None
        self._refresh()
        warn_if_unheld(method)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solved": None, "_watch": None, "_for_fantasies": None}

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        if name in _MODEL_ATTRIBUTES:
            return getattr(self.model, name)
        raise AttributeError(f"'Posterior' object has no attribute {name!r}")

    @property
    def num_outputs(self) -> int:
        """How many outputs `posterior` gives, as for a BoTorch model."""
        return getattr(self.model, "num_outputs", None) or getattr(self.model.likelihood, "num_tasks", 1)

    def _copy_in_eval_mode(self) -> Reader:
        copy = Reader(self.model, self.model.likelihood).copy()
        held = self.model.train_inputs[0]
        if held is self._transformed or has_transformed_inputs(copy.model):
            self._transformed = held
            copy.model.train()  # BoTorch goes back to the original inputs, and so transforms them anew.
        copy.model.eval()
        for layer in copy.model.modules():
            if isinstance(layer, GPLayer):
                layer.train()  # In eval mode it would give its mean, and its uncertainty would be lost.
        return copy

    @one_at_a_time
    @torch.inference_mode(False)  # The solve is kept, and a later call may want a gradient.
    @torch.no_grad()
    def _refresh(self) -> Solved:
        options = Options(**self._keywords)
        accuracy = Accuracy(self._accuracy, options.tol, self._neighbours)
        earlier = [solve for _, solve in reversed(self._solved.solves)] if self._solved else []
        self._solved = None
        self._for_fantasies = None
        self._watch = Watch(self.model)
        with self._watch.starting():
            self._solved = Solved(self._copy_in_eval_mode(), options, accuracy, self._group, earlier)
        return self._solved

    @one_at_a_time
    def _served(self, predict: Callable[[Solved], T]) -> T:
        """Predicts from the solve that was kept, unless the model has changed since.

        The prediction itself may show that.
        """
        if self._solved and self._watch and self._watch.is_unchanged():
            try:
                return predict(self._solved)
            except Inconsistent:
                pass
        return predict(self._refresh())

    @eager
    def __call__(self, *X_new: Tensor) -> MultivariateNormal:
        """Returns the latent function at the new points, as the model itself gives it in eval mode.

        The points have shape (..., m) and then that of a row, with one such tensor for each of the model's inputs. The
        mean and the variance are computed at once, and the joint covariance when it is first needed, as by sampling. A
        BoTorch model's input transform is applied, and its outcome transform is not undone: `posterior` does that.

        With hidden layers that sample, this has the mean and the covariance of the mixture that `components` gives.
        """
        if getattr(self.model, "outcome_transform", None) is not None and not self._has_warned:
            self._has_warned = True
            warn(
                "This model has an outcome transform, and the plain call predicts in its transformed units. For the "
                "units of the data, call .posterior(X).",
                UserWarning,
            )
        return self._served(lambda solved: solved(*solved.transformed(X_new)))

    @eager
    def components(self, *X_new: Tensor) -> MultivariateNormal:
        """Returns the mixture's equally likely parts, along a first dimension, as GPyTorch's `DeepGP` gives them.

        There is one for each draw of the hidden layers, or just one if the model draws nothing. The points are as for
        a call. For the density of held-out targets, pass this to the likelihood, and average the densities.
        """
        return self._served(lambda solved: solved.components(*solved.transformed(X_new)))

    @eager
    @torch.no_grad()
    def kl_divergence(self, *X_new: Tensor) -> Tensor:
        """Measures the mean KL divergence from the exact predictive distributions to these, in nats.

        It solves with the whole matrix, to a tenth of `tol`, so it costs what ``method="auto"`` does. The points are as
        for a call, and a few hundred are usually enough. Both sides include the mean noise, and take the same draws.
        """
        keywords: dict[str, Any] = dict(self._keywords, method="auto", tol=self._keywords["tol"] / 10, accuracy="noisy")
        normals = [one.components(*X_new) for one in (Posterior(self.model, group=self._group, **keywords), self)]
        noise = self._served(Solved.mean_noise) + self._keywords["jitter"]
        exact, found = ((normal.mean, normal.variance + noise) for normal in normals)
        return divergence(exact, found).mean()

    @eager
    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Callable[..., Any] | None = None,
        **keywords: Any,
    ) -> "BoTorchPosterior":
        """Returns what a BoTorch model's `posterior` gives.

        An acquisition function therefore takes this object in the model's place.

        Args:
            X: Of shape (..., q, d), before any input transform.
            output_indices, observation_noise, posterior_transform: As in BoTorch.

        Returns:
            A BoTorch posterior over shape (..., q, outputs), with any outcome transform undone.
        """

        def predict(solved: Solved) -> "BoTorchPosterior":
            given = output_indices, observation_noise, posterior_transform
            with solved.steady_noise():
                return posterior_of(solved.model, solved, X[:, None] if X.dim() == 1 else X, *given, **keywords)

        return self._served(predict)

    @eager
    def fantasize(self, *arguments: Any, **keywords: Any) -> ExactGP:
        """Returns what a BoTorch model's `fantasize` gives, for acquisitions that look ahead.

        A copy of the model does the work, by GPyTorch's own algebra. So this has that algebra's cost, and not ours.

        Raises:
            TypeError: The model is not one of BoTorch's that can fantasise.
        """
        if not hasattr(self.model, "fantasize"):
            raise TypeError(
                "An acquisition function that fantasises, such as qKnowledgeGradient, "
                f"needs a BoTorch model with a fantasize method, and a {type(self.model).__name__} has none."
            )

        def fantasise(_: Solved) -> ExactGP:
            if self._for_fantasies is None:
                self._for_fantasies = private_copy(self.model, shares_parameters=False).eval()
            return self._for_fantasies.fantasize(*arguments, **keywords)

        return self._served(fantasise)

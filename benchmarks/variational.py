"""GPyTorch's variational deep models, as peers: `DeepGP`, DSPP, and a deep kernel for classes.

Each trains by Adam for a given time, at a rate that falls to zero. It holds some training rows out, and those choose
its settings and its best checkpoint.
"""

import copy
import math
import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models.deep_gps import DeepGP
from gpytorch.models.deep_gps.dspp import DSPP, DSPPLayer
from torch import Tensor

from devtools.models import HiddenLayer, gpytorch_settings, scaled_kernel
from devtools.tables import Row
from devtools.tasks import Task, class_scores, mixture_scores, small_cnn

from .harness import Settings, remembered

_HIDDEN = 8
_INDUCING = 128
_SITES = 8
_CHECKPOINTS = 8
# Rows in a step. On a CPU, the tutorial's 1024 take too few steps in the time.
_BATCH = {"cpu": 256, "cuda": 2048}


class Choice(NamedTuple):
    rate: float = 0.03
    kernel: str = "matern"


# They are tried one at a time, each from the best so far.
ALTERNATIVES: list[dict[str, Any]] = [{"rate": 0.01}, {"rate": 0.08}, {"kernel": "rbf"}]


class _SigmaPointLayer(DSPPLayer):
    def __init__(self, inputs: int, outputs: int | None, kernel: str, is_hidden: bool) -> None:
        batch = torch.Size([outputs] if outputs else [])
        posterior = gpytorch.variational.MeanFieldVariationalDistribution(_INDUCING, batch)
        strategy = gpytorch.variational.VariationalStrategy(self, torch.randn(*batch, _INDUCING, inputs), posterior)
        super().__init__(strategy, inputs, outputs, _SITES)
        like = HiddenLayer(inputs, outputs if is_hidden else None, 1, kernel)
        self.mean = like.mean
        self.kernel = like.kernel if is_hidden else scaled_kernel(kernel, inputs, batch)

    def forward(self, X: Tensor, **_: Any) -> Any:
        return MultivariateNormal(self.mean(X), self.kernel(X))


class _TwoLayers:
    def build(self: Any, hidden: Any, last: Any, task: Task) -> None:
        self.hidden = hidden
        self.last = last
        likelihoods = gpytorch.likelihoods
        outputs = last.output_dims
        self.likelihood = (
            likelihoods.MultitaskGaussianLikelihood(outputs) if outputs else likelihoods.GaussianLikelihood()
        )
        rows = task.X[torch.randperm(len(task.X))[:_INDUCING]]
        hidden.variational_strategy.inducing_points.data[:, : len(rows)] = rows

    def forward(self: Any, X: Tensor) -> Any:
        return self.last(self.hidden(X))

    def scores(self: Any, X: Tensor, y: Tensor) -> Row:
        with gpytorch.settings.num_likelihood_samples(10):
            parts = [self.likelihood(self(part)) for part in X.split(256)]
        means, variances = (torch.cat([getattr(x, name) for x in parts], 1) for name in ("mean", "variance"))
        weights = self.quad_weights.exp() if isinstance(self, DSPP) else means.new_full((len(means),), 1 / len(means))
        return mixture_scores(weights, means, variances, y)


class Doubly(_TwoLayers, DeepGP):
    """The doubly stochastic deep GP of Salimbeni and Deisenroth (2017)."""

    def __init__(self, task: Task, choice: Choice) -> None:
        DeepGP.__init__(self)
        outputs = task.y.shape[1] if task.y.dim() > 1 else None
        last = HiddenLayer(_HIDDEN, outputs, _INDUCING, choice.kernel)
        self.build(HiddenLayer(task.X.shape[1], _HIDDEN, _INDUCING, choice.kernel), last, task)

    def objective(self, n: int) -> Any:
        return gpytorch.mlls.DeepApproximateMLL(gpytorch.mlls.VariationalELBO(self.likelihood, self, n))


class SigmaPoints(_TwoLayers, DSPP):
    """The deep sigma point process of Jankowiak, Pleiss and Gardner (2020)."""

    def __init__(self, task: Task, choice: Choice) -> None:
        DSPP.__init__(self, _SITES)
        outputs = task.y.shape[1] if task.y.dim() > 1 else None
        hidden = _SigmaPointLayer(task.X.shape[1], _HIDDEN, choice.kernel, True)
        self.build(hidden, _SigmaPointLayer(_HIDDEN, outputs, choice.kernel, False), task)

    def objective(self, n: int) -> Any:
        return gpytorch.mlls.DeepPredictiveLogLikelihood(self.likelihood, self, n, beta=0.05)


class DeepKernel(gpytorch.models.ApproximateGP):
    """A network, a variational GP for each class, and a softmax."""

    def __init__(self, task: Task, choice: Choice) -> None:
        nn = torch.nn
        variational = gpytorch.variational
        batch = torch.Size([task.classes or 0])
        width = task.X.shape[1]
        dense = nn.Sequential(nn.Linear(width, 128), nn.ReLU(), nn.Linear(128, 128), nn.ReLU(), nn.Linear(128, 16))
        network = small_cnn() if task.X.dim() > 2 else dense
        points = network(task.X[:64].cpu()).detach()
        each = variational.VariationalStrategy(
            self, points, variational.CholeskyVariationalDistribution(len(points), batch)
        )
        super().__init__(variational.IndependentMultitaskVariationalStrategy(each, task.classes))
        self.network = network
        self.kernel = scaled_kernel(choice.kernel, 16)
        self.likelihood = gpytorch.likelihoods.SoftmaxLikelihood(num_classes=task.classes, mixing_weights=False)

    def forward(self, Z: Tensor) -> Any:
        return MultivariateNormal(Z.new_zeros(Z.shape[:-1]), self.kernel(Z))

    def __call__(self, X: Tensor) -> Any:
        return super().__call__(self.network(X))

    def objective(self, n: int) -> Any:
        bound = gpytorch.mlls.VariationalELBO(self.likelihood, self, n)

        def with_several_draws(output: Any, y: Tensor) -> Tensor:
            with gpytorch.settings.num_likelihood_samples(8):
                return bound(output, y)

        return with_several_draws

    def scores(self, X: Tensor, y: Tensor) -> Row:
        outputs = map(self, X.split(128))
        draws = [torch.distributions.Normal(one.mean, one.stddev).sample((64,)) for one in outputs]
        return class_scores(torch.cat(draws, 1).softmax(-1).mean(0), y)


PEERS: dict[str, Any] = {"DeepGP": Doubly, "DSPP": SigmaPoints, "deep kernel": DeepKernel}


def _batches(task: Task) -> Iterator[Tensor]:
    while True:
        yield from torch.randperm(len(task.y), device=task.y.device).split(_BATCH[task.y.device.type])


def trained(peer: str, task: Task, choice: Choice, seed: int, seconds: float, checkpoints: int = _CHECKPOINTS) -> Row:
    """Its test scores, and its best validation likelihood. The time that validation takes is not counted."""
    torch.manual_seed(seed)
    task, held = task.standardised(), min(len(task.y) // 10, 1000)
    X_held = task.X[:held]
    y_held = task.y[:held]
    task = task._replace(X=task.X[held:], y=task.y[held:])
    model = PEERS[peer](task, choice).to(task.X.device)
    of_network = set(model.network.parameters()) if isinstance(model, DeepKernel) else set()
    groups = [[x for x in model.parameters() if (x in of_network) == is_network] for is_network in (False, True)]
    optimiser = torch.optim.Adam([{"params": group} for group in groups])
    objective = model.objective(len(task.y))
    batches = _batches(task)
    best = -math.inf
    state = None
    spent = 0.0
    steps = 0
    with gpytorch_settings(), gpytorch.settings.num_likelihood_samples(1):
        for checkpoint in range(1, checkpoints + 1):
            model.train()
            while spent < seconds * checkpoint / checkpoints:
                began = time.perf_counter()
                rows = next(batches)
                for group, share in zip(optimiser.param_groups, (1, 0.1), strict=True):
                    group["lr"] = share * choice.rate * (1 - spent / seconds)
                optimiser.zero_grad()
                (-objective(model(task.X[rows]), task.y[rows])).backward()
                optimiser.step()
                spent += time.perf_counter() - began
                steps += 1
            with torch.no_grad():
                if (likelihood := model.eval().scores(X_held, y_held)["likelihood"]) > best:
                    best = likelihood
                    state = copy.deepcopy(model.state_dict())
        model.train().load_state_dict(state or model.state_dict())
        with torch.no_grad():
            return model.eval().scores(task.X_test, task.y_test) | {
                "seconds": spent,
                "steps": steps,
                "validation": best,
            }


def best_of(
    peer: str, name: str, task: Task, seeds: int, seconds: float, settings: Settings
) -> tuple[Choice, list[Row]]:
    """Tunes it by runs of a fifteenth of the time, and then trains it once for each seed."""

    def score(choice: Choice) -> float:
        def trial() -> float:
            try:
                return trained(peer, task._replace(X_test=task.X[:9], y_test=task.y[:9]), choice, 0, seconds / 15, 1)[
                    "validation"
                ]
            except RuntimeError:  # It diverged.
                return -math.inf

        return remembered(settings, ("peer trial", name, peer, *choice), trial)

    choice = Choice()
    scores = {choice: 0.0 if settings.quick else score(choice)}
    for change in [] if settings.quick else ALTERNATIVES:
        scores[choice._replace(**change)] = score(choice._replace(**change))
        choice = max(scores, key=scores.__getitem__)
    runs = (
        partial(trained, peer, task, choice, seed, seconds, 1 if settings.quick else _CHECKPOINTS)
        for seed in range(seeds)
    )
    return choice, [remembered(settings, ("peer", name, peer, seed), run) for seed, run in enumerate(runs)]

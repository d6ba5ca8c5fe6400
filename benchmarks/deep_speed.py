"""How fast `DeepGP` trains and predicts, beside GPyTorch's hidden layer in its two uses."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gpytorch
import torch
from torch import Tensor

import torch_tracelogdet as tld
from devtools.cases import DATA
from devtools.models import HiddenLayer, gpytorch_settings, scaled_kernel
from devtools.tables import Row
from devtools.tasks import Task, regression_scores, task

from .harness import Settings, once, race, report
from .variational import Choice, Doubly


class _Swapped(gpytorch.models.ExactGP):
    """GPyTorch's hidden layer of 8 outputs, under a last layer on all the rows."""

    def __init__(self, data: Task) -> None:
        super().__init__(data.X, data.y, gpytorch.likelihoods.GaussianLikelihood())
        self.hidden = HiddenLayer(data.X.shape[1], 8)
        self.kernel = scaled_kernel("matern", 8)
        self.to(data.X)

    def forward(self, X: Tensor) -> Any:
        H = self.hidden(X).rsample()
        return gpytorch.distributions.MultivariateNormal(H.new_zeros(H.shape[:-1]), self.kernel(H))


def _train_swapped(model: _Swapped, steps: int) -> None:
    objective = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), 0.05)
    batches = (batch for _ in itertools.count() for batch in objective.batches())
    with gpytorch_settings(), gpytorch.settings.num_likelihood_samples(1):
        for batch in itertools.islice(batches, steps):
            optimiser.zero_grad()
            (-objective(batch)).backward()
            optimiser.step()


@torch.no_grad()
def _variance(model: Callable[[Tensor], Any], X: Tensor) -> Tensor:
    with gpytorch.settings.num_likelihood_samples(10):
        return model(X).variance


def _row(name: str, settings: Settings) -> list[Row]:
    data = task(name, settings.size_or(0, 200)).standardised().to(settings.device)
    ours = tld.nn.DeepGP()
    swapped = _Swapped(data)
    tld.nn.DeepGP().fit(data.X[:100], data.y[:100], steps=1, progress=False)  # The first fit loads torch's optimisers.
    fit = once(partial(ours.fit, data.X, data.y, 5 if settings.quick else None, progress=False), settings.device)
    with torch.no_grad():
        likelihood = regression_scores(ours(data.X_test[:1000]), data.y_test[:1000])["likelihood"]
    print(f"{name}: fitted in {fit.seconds:.1f} s, to a test log likelihood of {likelihood:.3f}.")
    steps = 2 if settings.quick else 150
    theirs = once(partial(_train_swapped, swapped, steps), settings.device).seconds / steps
    times = {"a step": {"ours": fit.seconds / len(ours.history), "swapped": theirs}}
    models = {
        "ours": ours,
        "swapped": tld.gpytorch.Posterior(swapped, method="vecchia"),
        "DeepGP": Doubly(data, Choice()).to(settings.device).eval(),
    }
    for label, count in (("1 point", 1), ("1,000 points", 20 if settings.quick else 1000)):
        raced = race(
            {who: partial(_variance, model, data.X_test[:count]) for who, model in models.items()}, settings, 5
        )
        times[label] = {who: timing.seconds for who, timing in raced.items()}
    return [
        {"data": name, "work": work, "ms": 1e3 * seconds["ours"]}
        | {f"x {who}": value / seconds["ours"] for who, value in seconds.items() if who != "ours"}
        for work, seconds in times.items()
    ]


def run(settings: Settings) -> None:
    names = settings.cases or ["elevators", "kin40k_all"] if DATA.exists() and not settings.quick else ["generated"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tld.ApproximationWarning)
        report("deep_speed", [row for name in names for row in _row(name, settings)], settings)

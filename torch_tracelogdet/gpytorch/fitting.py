"""`fit`: the block likelihood first, and then a few exact gradients."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import torch
from gpytorch.models import ExactGP
from torch.nn import Module

from ..blocks.index import checked_neighbours
from ..common import tuning
from ..common.eager import eager
from ..common.options import Options
from ..errors import ApproximationWarning, warn
from ..fitting.adam import by_minibatches
from ..fitting.corrections import MOST_CORRECTIONS, corrected
from ..fitting.progress import bar
from ..fitting.search import best_optimum
from ..matrices.bindings import Fingerprint
from .certified import Certifying, Fit
from .collapse import warn_if_nothing_is_explained
from .modes import hand_back, learn_statistics, predicting_copy, training_copy, without_dropout
from .reading import hidden
from .reading.copies import copy_statistics, statistics_of
from .reading.probing import learners_of, numbers_of, repeats, some_rows
from .reading.reader import require_exact_gp
from .reading.survey import ModelSurvey
from .starts import restore, values_of
from .surrogate import ModelSurrogate

# Chosen, and then checked on the benchmarks' fits, with no search.
_FIT_NEIGHBOURS = (112, 208)  # with no corrections, and with some
_FIT_MOST_SIGNAL = 1e10  # the kernel's variance over the noise. A block's pivots fail from 1e12.
_FIT_CERTIFIABLE = 1e13  # Cholesky certified that ratio up to about twice this, times tol, over n.


@eager
def fit(
    model: ExactGP,
    corrections: int | None = None,
    *,
    neighbours: int | None = None,
    tol: float = 1e-2,
    risk: float = 1e-9,
    memory_budget: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fits an exact GP's parameters in place, and certifies the likelihood of the model that will predict.

    It starts from the parameters' present values, and also from values that are scaled to the data, and keeps the best
    optimum that it reaches. So the data may be in any units. Each module stays in its mode. Dropout is off when it
    certifies, and a layer that learns statistics in train mode ends with those of all the rows.

    It climbs the block likelihood of `Vecchia`, which costs O(n). It then corrects that optimum by a few gradients of
    the exact likelihood, each of which makes passes over the n^2 entries. A correction is kept only if it gains.
    It keeps the noise above about n / 1e11 of the kernel's variance, since float64 can certify no less.
    A model with over 100 parameters, such as one with a network, is trained by minibatches and certified once.

    Args:
        model: An exact GP that `VecchiaMarginalLogLikelihood` takes, and whose `forward` draws nothing. Its priors and
            constraints are kept, and parameters that need no gradient stay as they are.
        corrections: The most steps by exact gradients. None goes on until well under a nat is left to gain. 0 makes no
            pass, and certifies nothing.
        neighbours: For each block. By default 112, or 208 if corrections are to follow, since these then cost far more.
        tol, risk, memory_budget, seed: As for `TraceMarginalLogLikelihood`.
        progress: Whether to show a bar, if tqdm is installed.

    Returns:
        A `Fit`, with the certified likelihood and an estimate of the nats by which the fit is still short.

    Raises:
        TypeError: The model is not an `ExactGP` with data. After this or any other error, it is as it was.
        ValueError: It has a structured covariance or hidden layers that sample, or its data hold a NaN, or it is called
            under `torch.inference_mode`.

    Warns:
        ConvergenceWarning: The corrections stopped over a nat short, or the likelihood's interval did not meet `tol`.
        UserWarning: The fitted model explains the targets no better than independent noise does.

    Example:
        >>> import gpytorch, torch, torch_tracelogdet as tld
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, X, y):
        ...         super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))
        >>> X = torch.rand(500, 2)
        >>> result = tld.gpytorch.fit(Model(X, (6 * X).sin().sum(1) + torch.randn(500) / 10), progress=False)
        >>> result.certified, result.shortfall < 1
        (True, True)
    """
    if isinstance(getattr(model, "models", None), torch.nn.ModuleList) and not isinstance(model, ExactGP):
        raise TypeError(f"Got a {type(model).__name__}, a list of models. Fit each of model.models.")
    require_exact_gp(model)
    options = Options(tol, memory_budget=memory_budget, seed=seed, risk=risk)
    if corrections is not None and not (corrections >= 0 and corrections == int(corrections)):
        raise ValueError(f"corrections is {corrections}. Pass a whole number, 0 or more, or None.")
    if torch.is_inference_mode_enabled() or any(x.is_inference() for x in model.parameters()):
        raise ValueError("fit needs gradients. Build the model, and call fit, outside torch.inference_mode().")
    neighbours = _FIT_NEIGHBOURS[corrections != 0] if neighbours is None else neighbours
    checked_neighbours(neighbours, 0)
    # The fit chooses among its exact evaluations, so all their intervals must hold at once.
    options = replace(options, risk=risk / ((corrections or MOST_CORRECTIONS) + 2))
    with _undone_by_an_error(model):
        return _fit(model, corrections, neighbours, options, risk, progress)


@contextmanager
def _undone_by_an_error(model: ExactGP) -> Iterator[None]:
    """Puts the parameters and the statistics back as they were, if there is an error. Ctrl-C is none."""
    parameters = values_of(model)
    statistics = [
        (part, {name: x.detach().clone() for name, x in statistics_of(part).items()}) for part in model.modules()
    ]
    try:
        yield
    except Exception:
        restore(model, parameters)
        for part, values in statistics:
            copy_statistics(values, part)
        raise


def _fit(
    model: ExactGP, corrections: int | None, neighbours: int, options: Options, risk: float, progress: bool
) -> Fit:
    tol = options.tol
    copies = _Copies(model)
    original = values_of(model)
    most_signal = _FIT_CERTIFIABLE * max(tol, 1e-2) / copies.steady.n if corrections != 0 else math.inf
    surrogate = None
    with bar(progress, " gradients") as report_step:
        try:
            learn_statistics(copies.steady, copies.learners)
            surrogate = ModelSurrogate(
                copies.steady, neighbours, options.seed, min(most_signal, _FIT_MOST_SIGNAL), report_step
            )
            result = _fitted(surrogate, copies, options, corrections)
        finally:
            if surrogate and surrogate.best is not None:
                surrogate.parameters.write(surrogate.best)
                learn_statistics(copies.steady, copies.learners)
                hand_back(copies.steady, copies.learners, model)
            else:
                restore(model, original)
    if corrections != 0 and not copies.is_random:
        result = _of_the_predicting_model(result, copies, options)
        assert result.likelihood is not None
        result = replace(result, likelihood=replace(result.likelihood, risk=risk if result.likelihood.risk else 0.0))
    warn_if_nothing_is_explained(copies.steady, result, surrogate.parameters.size)
    if result.likelihood is not None and not result.certified:
        warn(f"tol={tol:g} was not certified at the fitted parameters: {result.likelihood}. Keep the noise higher.")
    return result


class _Copies:
    """The copies of the user's model that a fit works on. They share its parameters.

    Attributes:
        training: In the user's own modes, with any dropout.
        steady: The same with no draws, but for those that the model also makes when it predicts.
        learners: The names of the modules that learn statistics.
        is_random: Whether it does make such draws.
    """

    def __init__(self, model: ExactGP) -> None:
        training = training_copy(model)
        traits = ModelSurvey.of(training).reader.traits
        self.training = training.knowing(**traits._asdict())
        self.learners = learners_of(self.training)
        predicting = predicting_copy(self.training)
        with torch.no_grad(), predicting.at_the_mean() as draws:
            predicting.read(some_rows(predicting))
        if draws.shapes:
            raise ValueError(
                "The model's forward draws, so it has no exact likelihood to fit. Train it on the batches of "
                "tld.gpytorch.VecchiaMarginalLogLikelihood."
            )
        self.is_random = draws.drew or not repeats(predicting)
        if self.is_random:
            warn(
                "The model draws even in eval mode, so it has no exact likelihood. It is trained on minibatches, and "
                "nothing is certified.",
                ApproximationWarning,
            )
        hidden.initialise(self.training.model, 0)
        self.learners |= _initialised(self.training.model, model)
        with torch.no_grad(), self.training.at_the_mean() as draws:
            self.training.copy().read(some_rows(self.training))
        self.steady = without_dropout(self.training, self.learners) if draws.drew else self.training


def _initialised(copy: Module, model: ExactGP) -> set[str]:
    """Returns the names of the variational strategies that have had their first call in the copy alone."""
    flag = "variational_params_initialized"
    names = (name for name, part in model.named_modules() if not getattr(part, flag, True))
    return {name for name in names if getattr(copy.get_submodule(name), flag)}


def _fitted(surrogate: ModelSurrogate, copies: _Copies, options: Options, corrections: int | None) -> Fit:
    if copies.is_random or surrogate.parameters.size > tuning.FIT_MOST_PARAMETERS:
        start = surrogate.best_of(surrogate.starts)
        point = by_minibatches(partial(surrogate.epoch_near, copies.training), start, surrogate.low, surrogate.high)
        surrogate.keep(point)
        learn_statistics(copies.steady, copies.learners)
        return Fit(None, None, surrogate.value_at(point), 0)
    iterate, approximate, cheap = best_optimum(surrogate, surrogate.starts)
    surrogate.keep(iterate.point)
    if corrections == 0:
        return Fit(None, None, approximate + surrogate.penalty(), 0)
    exact_at = partial(surrogate.exact_at, Certifying(copies.steady, options))
    rounding = 4 * torch.finfo(copies.steady.model.train_targets.dtype).eps
    found = corrected(
        iterate, surrogate.stepping_back(iterate.point), cheap, exact_at, corrections, rounding, surrogate.keep
    )
    surrogate.keep(found.iterate.point)
    held_back = surrogate.held_back()
    shortfall = found.iterate.still_to_gain() + held_back
    if held_back > 1:
        warn(
            f"The fit stopped about {shortfall:.2g} nats short, or more: float64 can certify no less noise beside "
            "the kernel's variance. The data are nearly free of noise, so predictions will hardly change."
        )
    elif corrections is None and shortfall > 1:
        warn(f"The fit stopped about {shortfall:.2g} nats short. Call fit again, or pass more neighbours.")
    return Fit(found.exact.estimate, shortfall, found.approximate + surrogate.penalty(), found.steps)


@torch.no_grad()
def _of_the_predicting_model(result: Fit, copies: _Copies, options: Options) -> Fit:
    """Certifies the model in eval mode, unless that is the very function which the corrections certified."""
    predicting = predicting_copy(copies.steady)
    if result.likelihood is not None:
        reads = predicting.read(), copies.steady.copy().read()
        numbers = [[*numbers_of(read.prior), read.noise.variances] for read in reads]
        if reads[0].prior.terms and Fingerprint(numbers[0]).matches(numbers[1]):
            return result
    exact = Certifying(predicting, options)
    exact.total()
    return replace(result, likelihood=exact.likelihood_found())

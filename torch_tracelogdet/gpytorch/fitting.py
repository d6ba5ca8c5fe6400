"""`fit`: the block likelihood first, and then a few exact gradients."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api.eager import eager
from ..api.gaussian import estimate_log_prob
from ..api.reporting import joined_names
from ..common import tuning
from ..common.options import Options
from ..common.randomness import private_stream
from ..errors import NumericalError, warn
from ..linalg.ascent import Climber, Function, climb, curvature
from ..moments.result import Estimate
from .features import Features
from .minibatches import Blocks, ModelBatch, VecchiaMarginalLogLikelihood, require_exact_gp
from .objective import TraceMarginalLogLikelihood
from .parameters import Parameters


@dataclass(frozen=True, repr=False)
class Fit:
    """What `fit` returns. Likelihoods are in nats for all the rows together, and leave out the priors.

    Attributes:
        likelihood: The exact log marginal likelihood at the fitted parameters, with its interval. It is summed over
            the model's batch. It is None if nothing was certified.
        shortfall: An estimate of the nats that the exact objective, priors included, could still gain near here. It
            is not a bound. It is None if nothing was certified, or if the model has too many parameters to tell.
        approximate: The block likelihood at those parameters, priors included. It has no interval.
        corrections: How many steps were tried by exact gradients.

    Example:
        >>> import torch_tracelogdet as tld
        >>> tld.gpytorch.Fit(None, None, -12.5, 0).certified
        False
    """

    likelihood: Estimate | None
    shortfall: float | None
    approximate: float
    corrections: int

    @property
    def certified(self) -> bool:
        """Whether there is an exact likelihood, and its interval met `tol`."""
        return self.likelihood is not None and bool(self.likelihood.converged)

    def __repr__(self) -> str:
        if self.likelihood is None:
            return f"Fit(nothing was certified: the block likelihood, an approximation, is {self.approximate:.8g})"
        short = "an unknown number of" if self.shortfall is None else f"about {self.shortfall:.2g}"
        return f"Fit({self.likelihood}, {short} nats short after {self.corrections} corrections)"


class _Certifying(TraceMarginalLogLikelihood):
    """Keeps the intervals that the objective drops."""

    estimates: list[Estimate]

    def _in_one_step(self, *_: Any) -> None:
        return None

    def _evaluate(self, residual: Tensor, covariance: Any, **keywords: Any) -> Tensor:
        estimate = estimate_log_prob(residual, covariance, **({"method": self.method, **self._options} | keywords))
        self.estimates.append(replace(estimate, value=estimate.value.detach()))
        return estimate.value

    def total(self) -> Tensor:
        model, self.estimates = self.model, []
        inputs, y = model.train_inputs, model.train_targets
        prior = model(*inputs)
        params = map(model.transform_inputs, inputs) if hasattr(model, "transform_inputs") else inputs
        return self(prior, y, *params).double().sum() * prior.event_shape.numel()

    def likelihood_found(self) -> Estimate:
        """Of the last call."""
        each = self.estimates
        value, lower, upper = (
            torch.cat([getattr(one, end).flatten() for one in each]) for end in ("value", "lower", "upper")
        )
        rounding = 2.0**-52 * (len(value) - 1) * (lower.abs() + upper.abs()).sum().nan_to_num(posinf=0.0)
        return replace(
            each[0],
            value=value.sum(),
            lower=lower.sum() - rounding,
            upper=upper.sum() + rounding,
            converged=torch.stack([one.converged.all() for one in each]).all(),
            standard_error=each[0].standard_error if value.numel() == 1 else None,
            risk=math.fsum(one.risk for one in each),
            method=joined_names(name for one in each for name in one.method.split("+")),
            route=joined_names(name for one in each for name in one.route.split("+")),
        )


class _Fitting:
    """One call's work. `tick` is told of each evaluation: its stage, and its value."""

    def __init__(self, model: Any, neighbours: int, seed: int, tick: Callable[[str, float], None]) -> None:
        self.model, self.parameters, self.tick, self.seed = model, Parameters(model), tick, seed
        self.cheap = VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=neighbours, seed=seed)
        self.best: np.ndarray | None = None  # where to leave the model, if the fit is stopped
        # What is not a log, such as a constant mean, is measured against the targets.
        spread = model.train_targets.double().std(correction=0).item()
        self.units = np.where(self.parameters.is_log, 1.0, max(spread, 1.0))

    def function(self, stage: str, total: Callable[[], Tensor], forgives: bool = True) -> Function:
        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                value, gradient = self.parameters.evaluate(total, point)
                if not np.isfinite(gradient).all():
                    raise NumericalError("The gradient holds a NaN or an infinity. Check the kernel and the priors.")
            except NumericalError:
                if not forgives or np.array_equal(point, self.best if self.best is not None else point):
                    raise
                return -math.inf, np.zeros_like(point)
            self.tick(stage, value)
            return value, gradient

        return evaluate

    def of_batch(self, stage: str, batch: ModelBatch) -> Function:
        return self.function(stage, lambda: self.cheap._total(batch).sum())

    def blocks_at(self, point: np.ndarray, neighbours: int) -> Blocks:
        self.parameters.write(point)
        self.best = point
        return Blocks(self.model, neighbours, self.seed)

    def sample_of(self, blocks: Blocks) -> tuple[ModelBatch, float]:
        """Enough blocks to find the optimum's neighbourhood, and how many times as many there are in all."""
        if len(blocks) <= tuning.FIT_SAMPLE:
            return blocks.whole(), 1.0
        chosen = private_stream("sample of a fit", self.seed).permutation(len(blocks))[: tuning.FIT_SAMPLE]
        return blocks.some([chosen], weight := len(blocks) / len(chosen))[0], weight

    def approach(self) -> Climber:
        """Climbs a sample of the blocks, and finds the neighbours again while the lengthscales move."""
        point, least = self.parameters.read(), self.units**-2.0
        neighbours = min(self.cheap.neighbours, tuning.BLOCK_NEIGHBOURS)
        for _ in range(tuning.FIT_ROUNDS):
            sample, weight = self.sample_of(self.blocks_at(point, neighbours))
            function = self.of_batch("approaching", sample)
            climber = Climber(point, 0 * point, curvature(function, point, least), self.parameters.reach, self.units)
            climber = climb(function, climber, tuning.FIT_ENOUGH * weight, tuning.FIT_ROUND_STEPS)
            moved, point = abs((climber.point - point) / self.units).max(initial=0), climber.point
            if moved < tuning.FIT_SETTLED:
                break
        return climber

    def on_all_blocks(self) -> tuple[Climber, Function]:
        climber = self.approach()
        function = self.of_batch("all blocks", self.blocks_at(climber.point, self.cheap.neighbours).whole())
        climber = climb(function, climber, tuning.FIT_ENOUGH / 4, tuning.FIT_MOST_STEPS)
        self.best = climber.point
        return climber, function

    def corrected(self, climber: Climber, cheap: Function, exact: _Certifying, corrections: int | None) -> Fit:
        """The exact value's interval is wider than a step's gain. So a step is judged by the cheap values, which are
        exact, and by the trapezium rule on the difference of the gradients, which is smooth."""
        function, (approximate, slope) = self.function("exact", exact.total), cheap(climber.point)
        (value, gradient), best = function(climber.point), exact.likelihood_found()
        climber, count = climber._replace(gradient=gradient, cap=1.0), 0
        proven = value + (best.lower - best.value).item(), value + (best.upper - best.value).item()
        enough, most = (tuning.FIT_ENOUGH, tuning.FIT_MOST_CORRECTIONS) if corrections is None else (0.01, corrections)
        while count < most and climber.still_to_gain() > enough and climber.cap > 1e-4:
            point, count = climber.proposal(), count + 1
            new, new_slope = cheap(point)
            value, gradient = function(point) if np.isfinite(new) else (new, new_slope)
            if not np.isfinite(value):
                climber = climber.after(point, None, False)
                continue
            found = exact.likelihood_found()
            low, high = (value + (end - found.value).item() for end in (found.lower, found.upper))
            gain = new - approximate + (climber.gradient - slope + gradient - new_slope) @ (point - climber.point) / 2
            # Where the intervals part, they decide. The margin is for the objective's rounding to the model's dtype.
            margin = 4 * torch.finfo(self.model.train_targets.dtype).eps * abs(value)
            is_better = low > proven[1] + margin or (gain > 0 and high >= proven[0] - margin)
            climber = climber.after(point, gradient, is_better)
            if is_better:
                self.best, best, approximate, slope, proven = point, found, new, new_slope, (max(low, proven[0]), high)
        shortfall = climber.still_to_gain()
        if corrections is None and shortfall > 1:
            warn(f"The fit stopped about {shortfall:.2g} nats short. Call fit again, or pass more neighbours.")
        return Fit(best, shortfall, approximate, count)

    def by_minibatches(self) -> float:
        """For a model with too many parameters for a Hessian. Returns the whole objective."""
        cheap = VecchiaMarginalLogLikelihood(
            self.model.likelihood,
            self.model,
            seed=self.seed,
            neighbours=min(self.cheap.neighbours, tuning.BLOCK_NEIGHBOURS),
        )
        start, random = self.parameters.read(), private_stream("batches of a fit", self.seed)
        # Adam runs in the free coordinates, since BoTorch's constraints hold only where an optimiser keeps to them.
        point, steps, taken = torch.from_numpy(start), 0, 0
        optimiser = torch.optim.Adam([point], maximize=True)
        while not steps or taken < steps:
            blocks = self.blocks_at(start.copy(), cheap.neighbours)
            groups = np.array_split(random.permutation(len(blocks)), math.ceil(len(blocks) / tuning.BATCH_BLOCKS))
            steps = max(tuning.FIT_LEAST_BATCHES, tuning.FIT_EPOCHS * len(groups))
            for batch in blocks.some(groups, len(groups))[: steps - taken]:
                point.grad = torch.from_numpy(
                    self.function("minibatches", partial(_summed, cheap, batch), False)(start)[1]
                )
                optimiser.param_groups[0]["lr"], taken = tuning.FIT_RATE * (1 - taken / steps), taken + 1
                optimiser.step()
                start.clip(-self.parameters.reach, self.parameters.reach, out=start)
        with torch.no_grad():
            return _summed(self.cheap, self.blocks_at(start, self.cheap.neighbours).whole()).item()


def _summed(objective: VecchiaMarginalLogLikelihood, batch: ModelBatch) -> Tensor:
    return objective._total(batch).sum()


@contextmanager
def _bar(wanted: bool) -> Iterator[Callable[[str, float], None]]:
    if not (wanted and importlib.util.find_spec("tqdm")):
        yield lambda stage, value: None
        return
    from tqdm.auto import tqdm

    def tick(stage: str, value: float) -> None:
        bar.set_postfix_str(f"{stage}: {value:.1f} nats", refresh=False)
        bar.update()

    with tqdm(desc="fit", unit=" gradients") as bar:
        yield tick


@eager
def fit(
    model: Any,
    corrections: int | None = None,
    *,
    neighbours: int | None = None,
    tol: float = 1e-2,
    risk: float = 1e-9,
    memory_budget: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Fit:
    """Fits an exact GP's parameters in place, from their present values, and certifies its likelihood.

    It climbs the block likelihood of `Vecchia`, which costs O(n). It then corrects that optimum by a few gradients of
    the exact likelihood, each of which makes passes over the n^2 entries. A correction is kept only if it gains.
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
        TypeError: The model is not an `ExactGP` with data.
        ValueError: It has a structured covariance or hidden layers that sample, or its data hold a NaN.

    Warns:
        ConvergenceWarning: The corrections stopped over a nat short, or the likelihood's interval did not meet `tol`.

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
    require_exact_gp(model)
    Options(tol, memory_budget=memory_budget, seed=seed, risk=risk)
    if corrections is not None and not (corrections >= 0 and corrections == int(corrections)):
        raise ValueError(f"corrections is {corrections}. Pass a whole number, 0 or more, or None.")
    if Features.of(model).samples:
        raise ValueError(
            "The model's forward draws, so it has no exact likelihood to fit. Train it on the batches of "
            "tld.gpytorch.VecchiaMarginalLogLikelihood."
        )
    neighbours = tuning.FIT_NEIGHBOURS[corrections != 0] if neighbours is None else neighbours
    exact = _Certifying(model.likelihood, model, tol=tol, risk=risk, memory_budget=memory_budget, seed=seed)
    was_training = model.training
    with _bar(progress) as tick:
        work = _Fitting(model.train(), neighbours, seed, tick)
        try:
            result = _fitted(work, exact, corrections)
        finally:
            if work.best is not None:
                work.parameters.write(work.best)
            model.train(was_training)
    if result.likelihood is not None and not result.certified:
        warn(f"tol={tol:g} was not certified at the fitted parameters: {result.likelihood}. Keep the noise higher.")
    return result


def _fitted(work: _Fitting, exact: _Certifying, corrections: int | None) -> Fit:
    if work.parameters.size <= tuning.FIT_MOST_PARAMETERS:
        climber, cheap = work.on_all_blocks()
        if corrections == 0:
            return Fit(None, None, cheap(climber.point)[0], 0)
        return work.corrected(climber, cheap, exact, corrections)
    approximate = work.by_minibatches()
    if corrections == 0:
        return Fit(None, None, approximate, 0)
    with torch.no_grad():
        work.tick("exact", exact.total().item())
    return Fit(exact.likelihood_found(), None, approximate, 0)

"""`fit`: the block likelihood first, and then a few exact gradients."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..api.eager import eager
from ..common import tuning
from ..common.options import Options
from ..common.randomness import private_stream
from ..errors import NumericalError, warn
from ..linalg.ascent import Climber, Function, climb, curvature
from .certified import Certifying, Fit
from .features import Features, lazy_kernel, noise_by_row
from .minibatches import Blocks, ModelBatch, VecchiaMarginalLogLikelihood, require_exact_gp
from .parameters import Parameters


class _Fitting:
    """One call's work. `tick` is told of each evaluation: its stage, and its value."""

    def __init__(
        self, model: Any, neighbours: int, seed: int, most_signal: float, tick: Callable[[str, float], None]
    ) -> None:
        self.model, self.parameters, self.tick, self.seed = model, Parameters(model), tick, seed
        self.cheap = VecchiaMarginalLogLikelihood(model.likelihood, model, neighbours=neighbours, seed=seed)
        self.best: np.ndarray | None = None  # where to leave the model, if the fit is stopped
        # What is not a log, such as a constant mean, is measured against the targets.
        spread = model.train_targets.double().std(correction=0).item()
        self.units = np.where(self.parameters.is_log, 1.0, max(spread, 1.0))
        self._limit = math.log(most_signal)
        if at_the_start := self.excess().item():  # A model that starts past the limit keeps some room.
            self._limit += at_the_start + math.log(10)

    def excess(self) -> Tensor:
        """The log of the kernel's variance over the noise, less its limit; or 0.

        On smooth data with little noise, the likelihood goes on rising with that ratio until rounding decides it.
        """
        inputs = self.model.train_inputs
        prior = self.cheap._prior([x[..., :8, :] for x in inputs])
        tasks = prior.event_shape[1] if len(prior.event_shape) == 2 else None
        signal, noise = lazy_kernel(prior).diagonal().amax(-1), noise_by_row(self.model.likelihood, inputs, tasks, None)
        return ((signal.double() / noise.amin(-1)).max().clamp_min(1).log() - self._limit).clamp_min(0)

    def penalty(self) -> Tensor:
        """Without noise, the likelihood gains at most a half for each row as that log grows by 1."""
        return self.model.train_targets.numel() * self.excess().square()

    def approximate_at(self, point: np.ndarray, penalised: float) -> float:
        self.parameters.write(point)
        return penalised + self.penalty().item()

    def function(self, stage: str, total: Callable[[], Tensor], forgives: bool = True) -> Function:
        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                value, gradient = self.parameters.evaluate(lambda: total() - self.penalty(), point)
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

    def together(self, point: np.ndarray, neighbours: int) -> np.ndarray:
        """Moves all the lengthscales of a kernel by one factor.

        While they are far from their common scale, one that moves alone can shrink until it splits the rows into
        groups, and the fit does not come back from there.
        """
        families, reach = self.parameters.families, self.parameters.reach
        leaders = np.unique(families, return_index=True)[1]
        if len(leaders) == len(point):
            return point
        sample, weight = self.sample_of(self.blocks_at(point, neighbours))
        whole, zero, units = self.of_batch("approaching", sample), np.zeros(len(leaders)), self.units[leaders]

        def function(moves: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = whole((point + moves[families]).clip(-reach, reach))
            return value, np.bincount(families, gradient)

        climber = Climber(zero, zero, curvature(function, zero, units**-2.0), reach[leaders], units)
        moves = climb(function, climber, weight, tuning.FIT_ROUND_STEPS).point
        return (point + moves[families]).clip(-reach, reach)

    def approach(self) -> Climber:
        """Climbs a sample of the blocks, and finds the neighbours again while the lengthscales move."""
        point, least = self.parameters.read(), self.units**-2.0
        neighbours = min(self.cheap.neighbours, tuning.BLOCK_NEIGHBOURS)
        point = self.together(point, neighbours)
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

    def corrected(self, climber: Climber, cheap: Function, exact: Certifying, corrections: int | None) -> Fit:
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
        approximate = self.approximate_at(climber.point, approximate)
        held_back = 2 * self.model.train_targets.numel() * self.excess().item()  # the slope at the limit
        shortfall = climber.still_to_gain() + held_back
        if held_back > 1:
            warn(
                f"The fit stopped about {shortfall:.2g} nats short, or more: float64 can certify no less noise beside "
                "the kernel's variance. The data are nearly free of noise, so predictions will hardly change."
            )
        elif corrections is None and shortfall > 1:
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
    exact = Certifying(model.likelihood, model, tol=tol, risk=risk, memory_budget=memory_budget, seed=seed)
    was_training = model.training
    with _bar(progress) as tick:
        certifiable = (
            tuning.FIT_CERTIFIABLE * max(tol, 1e-2) / model.train_inputs[0].shape[-2] if corrections != 0 else math.inf
        )
        work = _Fitting(model.train(), neighbours, seed, min(certifiable, tuning.FIT_MOST_SIGNAL), tick)
        try:
            result = _fitted(work, exact, corrections)
        finally:
            if work.best is not None:
                work.parameters.write(work.best)
            model.train(was_training)
    if result.likelihood is not None and not result.certified:
        warn(f"tol={tol:g} was not certified at the fitted parameters: {result.likelihood}. Keep the noise higher.")
    return result


def _fitted(work: _Fitting, exact: Certifying, corrections: int | None) -> Fit:
    if work.parameters.size <= tuning.FIT_MOST_PARAMETERS:
        climber, cheap = work.on_all_blocks()
        if corrections == 0:
            return Fit(None, None, work.approximate_at(climber.point, cheap(climber.point)[0]), 0)
        return work.corrected(climber, cheap, exact, corrections)
    approximate = work.by_minibatches()
    if corrections == 0:
        return Fit(None, None, approximate, 0)
    with torch.no_grad():
        work.tick("exact", exact.total().item())
    return Fit(exact.likelihood_found(), None, approximate, 0)

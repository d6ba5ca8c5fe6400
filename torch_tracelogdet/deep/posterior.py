"""A network and its rows, solved."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..common.randomness import key_of, private_stream
from .data import Data
from .likelihoods.calibration import Sample, Situation
from .network import Drawn, Frozen, Network, require_finite
from .process import Moments, Process, solver_for
from .rows import GroupFinder, Groups, Noise
from .solvers.base import Deadline, Solution

_DRAWS = 16
# The rows that a calibration reads. Where none was held out, a share of them fit its numbers, or at least so many.
_MOST_CALIBRATING = 10_000
_JUDGES_SHARE = 0.2
_LEAST_JUDGES = 600
_ROWS_IN_A_SECOND = 4000
# A point is remote once a number of it lies about so many spreads outside the rows' range.
_REMOTE = 2.0
# Points at a time. With a gradient, each has its own system of near rows.
_RUN = 512


def seconds_to_solve(groups: Groups) -> float:
    """Returns about how long one thread takes over a `Posterior`, which a fit with a deadline leaves for it."""
    n = len(groups.counts)
    return groups.counts.shape[1] * (0.1 + min(n / 2000, 12) + n / 50_000)


def _effort_within(deadline: Deadline, groups: Groups) -> float:
    """Returns the share of the draws, and of the solver's blocks, that half of the time that is left would pay for."""
    n = len(groups.counts)
    seconds = groups.counts.shape[1] * (n / 45_000 + min(n / 27_000, 2.4))
    return min(max(deadline.left / 2 / seconds, 2 / _DRAWS), 1.0)


class Settled(NamedTuple):
    """What took long to find, and is saved with a model: for each process, its calibration and its solution.

    Attributes:
        key: Of the network's numbers that they are for.
        effort: Under 1 if a deadline left no time for all the draws and all the solver's blocks.
    """

    key: int
    calibrations: list[Any]
    solutions: list[Solution]
    effort: float


class Posterior:
    """It never changes, and reads nothing that may.

    Args:
        settled: What was found for these very rows, if anything. It is ignored if the network has changed since.
        earlier: The posterior of the same network on other rows. Its calibration is kept, and its factors may be.
    """

    @torch.inference_mode(False)
    @torch.no_grad()
    def __init__(
        self,
        network: Network,
        data: Data,
        settled: Settled | None = None,
        earlier: "Posterior | None" = None,
        deadline: Deadline = Deadline(),  # noqa: B008
    ) -> None:
        self.data = data
        self.numbers = network.numbers()
        key = key_of(self.numbers)
        settled = settled if settled and settled.key == key else None
        known = settled or (earlier and earlier.settled)
        self.groups = groups = data.groups()
        self._effort: float = known.effort if known else _effort_within(deadline, groups)
        self._draws = Frozen(network, round(self._effort * _DRAWS))
        self._find_group = GroupFinder(groups) if groups.repeats.any() else None
        self._range = data.columns.numbers_in(groups.inputs).aminmax(dim=0)
        self._noise = data.likelihood.final_noise(
            self._draws.kernels, groups.scatter, groups.repeats, len(groups.counts)
        )
        self.processes: list[Process] = []
        calibrations = []
        points, means = Frozen(network).at_the_mean(groups.inputs)
        residuals = data.likelihood.residuals(groups.means, means)
        for number in range(data.likelihood.processes):
            own = deadline.share(1 / (data.likelihood.processes - number))
            solution = settled.solutions[number] if settled else None
            self.processes.append(self._solved(number, points[number], residuals, solution, earlier, own.share(0.5)))
            calibrations.append(known.calibrations[number] if known else self._calibrated(number, means, own))
        self.settled: Settled = Settled(
            key, calibrations, [process.solution for process in self.processes], self._effort
        )

    def noise_of(self, number: int) -> Noise:
        return Noise(*(part[number] for part in self._noise))

    def _drawn(self, inputs: Tensor, number: int) -> Drawn:
        points, means = self._draws(inputs, slice(number, number + 1))
        return Drawn(points, means[..., self.data.likelihood.columns_of(number)])

    def _solved(
        self,
        number: int,
        points: Tensor,
        residuals: Tensor,
        solution: Solution | None,
        earlier: "Posterior | None",
        deadline: Deadline,
    ) -> Process:
        likelihood = self.data.likelihood
        counts = self.groups.counts[:, number]
        known = slice(None) if counts.all() else counts > 0
        noises = self.noise_of(number).of_mean(counts[known])
        before = earlier.processes[number].solver if earlier else None
        table = self._draws.kernels.tables[number]
        solver = solver_for(points[known], table, noises, solution, deadline, before, self._effort)

        def over_rows(function: Callable[[Drawn], Tensor]) -> Tensor:
            return self._draws.over_runs(self.groups.inputs[known], lambda run: [function(self._drawn(run, number))])[0]

        targets = residuals[known, likelihood.columns_of(number)]
        return Process(solver, targets, likelihood.is_linear, over_rows, solution, deadline)

    def _calibrating_rows(self, number: int, most: int) -> tuple[Tensor, int]:
        """Picks rows at random, with any that were held out first, and says how many of them fit the numbers.

        A row that repeats another is picked only as often as its noise is its own.
        """
        rows = self.data.rows
        n = len(rows.targets)
        random = private_stream("rows of a calibration")
        noise = self.noise_of(number)
        is_wanted = torch.from_numpy(random.random(n)).to(noise.own.device) < noise.own / (noise.own + noise.shared)
        is_wanted[self.groups.firsts] = True
        is_wanted &= ~rows.targets[:, number].isnan()
        order = torch.from_numpy(random.permutation(n)).to(is_wanted.device)
        order = order[is_wanted[order]]
        order = order[(~rows.held_out[order]).int().argsort(stable=True)][:most]
        if held := int(rows.held_out[order].sum()):
            return order, held
        share = _JUDGES_SHARE if self.data.likelihood.is_linear else 1.0
        return order, max(int(share * len(order)), min(_LEAST_JUDGES, len(order)))

    def _calibrated(self, number: int, means: Tensor, deadline: Deadline) -> Any:  # noqa: ANN401
        likelihood = self.data.likelihood
        process = self.processes[number]
        most = int(min(max(deadline.left * _ROWS_IN_A_SECOND, _LEAST_JUDGES / 2), _MOST_CALIBRATING))
        rows, judges = self._calibrating_rows(number, most)
        if len(process.targets) < 2 or not len(rows):
            return likelihood.uncalibrated()
        groups = self.groups.of_rows[rows]
        places = (self.groups.counts[:, number] > 0).cumsum(0)[groups] - 1
        columns = likelihood.columns_of(number)
        targets = likelihood.encode(self.data.rows.targets[rows])[:, columns]
        given = targets, self.groups.means[groups, columns], ~self.data.rows.held_out[rows], judges
        sample = Sample(process.leaving_out(places, means[groups, columns]), *given)
        return likelihood.calibrate(number, sample, self.noise_of(number), self._draws.gain, deadline)

    def _remoteness(self, inputs: Tensor) -> Tensor:
        numbers = self.data.columns.numbers_in(inputs).double()
        outside = torch.maximum(self._range.min - numbers, numbers - self._range.max).clamp_min(0).amax(1)
        return -torch.expm1(-((outside / _REMOTE) ** 4))

    def _at(self, inputs: Tensor) -> Iterator[tuple[Tensor, Moments, Situation]]:
        """Yields the points, the moments and the situation of one run, for each process."""
        likelihood = self.data.likelihood
        points, means = self._draws(inputs)
        require_finite(points.detach().sum() + means.detach().sum())
        remoteness = self._remoteness(inputs)
        counts = means.new_zeros(len(inputs), likelihood.processes)
        group_means = means.new_zeros(len(inputs), likelihood.columns)
        if self._find_group:
            groups, is_found = self._find_group(inputs)
            counts = self.groups.counts[groups] * is_found[:, None]
            group_means = self.groups.means[groups]
        for number, process in enumerate(self.processes):
            columns = likelihood.columns_of(number)
            moments = process.at(Drawn(points[:, number : number + 1], means[..., columns]))
            given = counts[:, number], group_means[:, columns], self.groups.scatter[number], self.groups.repeats[number]
            yield points[0, number], moments, Situation(self.noise_of(number), remoteness, *given)

    def _in_runs(self, inputs: Tensor, of_run: Callable[[Tensor], list[list[Tensor]]]) -> list[list[Tensor]]:
        """Joins each process's results for each run. Where there are no points, a row gives the results' shapes."""
        rows = inputs if len(inputs) else self.groups.inputs[:1]
        found = self._draws.over_runs(rows, lambda run: [part for parts in of_run(run) for part in parts], _RUN)
        each = len(found) // len(self.processes)
        return [[part[: len(inputs)] for part in found[start : start + each]] for start in range(0, len(found), each)]

    def predict(self, inputs: Tensor) -> torch.distributions.Distribution:
        likelihood = self.data.likelihood

        def of_run(run: Tensor) -> list[list[Tensor]]:
            each = enumerate(zip(self._at(run), self.settled.calibrations, strict=True))
            return [likelihood.predicted(number, moments, at, model) for number, ((_, moments, at), model) in each]

        return likelihood.distribution(self._in_runs(inputs, of_run))

    def function(self, inputs: Tensor) -> list["FunctionParts"]:
        """Returns what the function's mean and covariance at these points are made of, for each process."""
        likelihood = self.data.likelihood

        def of_run(run: Tensor) -> list[list[Tensor]]:
            each = enumerate(zip(self._at(run), self.settled.calibrations, strict=True))
            return [
                [points, moments.variance, *likelihood.function(number, moments, at, model)]
                for number, ((points, moments, at), model) in each
            ]

        return [FunctionParts(*parts) for parts in self._in_runs(inputs, of_run)]


class FunctionParts(NamedTuple):
    """One process's share of the function, with a row for each point. The last five are in the result's units.

    Attributes:
        points, variance: The process's own.
        mean: Of shape (points, columns).
        slope: The calibrated factor for the process's deviation.
        doubts: Of shape (points, columns, draws).
        far_deviation: What is added far from the rows.
        noise: The variance that a new observation has besides.
    """

    points: Tensor
    variance: Tensor
    mean: Tensor
    slope: Tensor
    doubts: Tensor
    far_deviation: Tensor
    noise: Tensor

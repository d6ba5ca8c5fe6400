"""A model's objective as a function of its coordinates, in the forms that `fitting` climbs."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..blocks.batch import Batch, Blocks, Rank
from ..common import tuning
from ..common.randomness import private_stream
from ..errors import NumericalError
from ..fitting.ascent import Function
from ..fitting.corrections import Exact
from .block_objective import block_objective
from .certified import Certifying
from .parameters import Parameters
from .reading.description import Process
from .reading.probing import some_rows
from .reading.reader import Reader
from .reading.survey import ModelSurvey
from .starts import restore, starts_of

# So many blocks find the optimum's neighbourhood and its curvature. It was checked on the spatial cases.
_SAMPLED_BLOCKS = 160
_STEPS_BACK = (1 / 64, 1 / 16, 1 / 4, 1 / 2, 1.0)


def _log_signal(processes: Sequence[Process]) -> Tensor:
    """Returns the log of the kernel's variance over the noise, or 0, for the process where that is greatest."""
    ratios = []
    for process in processes:
        few = process.X[:: max(len(process.X) // 8, 1)]
        ratios.append(process.kernel(few, few).diagonal().max() / process.noise.min())
    return torch.stack(ratios).max().clamp_min(1).log()


class ModelSurrogate:
    """The block likelihood of a copy that shares the user's parameters, as a function of their coordinates.

    On smooth data with little noise, the likelihood goes on rising with the kernel's variance over the noise, until
    rounding decides it. So a penalty holds that ratio under `most_signal`.

    Args:
        report_step: Is told of each evaluation: its stage, and its value.

    Attributes:
        starts: Points to search from.
        best: Where to leave the model if the fit is stopped, or None if it has got nowhere yet.
    """

    def __init__(
        self, reader: Reader, neighbours: int, seed: int, most_signal: float, report_step: Callable[[str, float], None]
    ) -> None:
        self._reader = reader
        self._neighbours = neighbours
        self._seed = seed
        self._report_step = report_step
        self._random = private_stream("batches of a fit", seed)
        self.best: np.ndarray | None = None
        self._failure = NumericalError("The likelihood is not finite. Check the kernel and the priors.")
        self._limit = math.log(most_signal)
        if at_the_start := self._excess():  # A model that starts past the limit keeps some room.
            self._limit += at_the_start + math.log(10)
        starts = starts_of(reader)
        self.parameters = Parameters(reader.model, starts.charts)
        self.families = self.parameters.families
        points = []
        for values in (*starts.own, *starts.scaled):
            restore(reader.model, values)
            points.append(self.parameters.read())
        self.low, self.high = self.parameters.limits(points)
        points = [point.clip(self.low, self.high) for point in points]
        own = points[: len(starts.own)]
        self.starts = [self._better_of(own), *points[len(own) :]]

    @torch.no_grad()
    def _excess(self) -> float:
        read = self._reader.read(some_rows(self._reader))
        return max(_log_signal(list(read.processes(read.batch))).item() - self._limit, 0.0)

    def _penalty(self, processes: Sequence[Process]) -> Tensor:
        """Returns the penalty on too high a signal.

        Without noise, the likelihood gains at most a half for each row as the log of the ratio grows by 1.
        """
        return self._reader.model.train_targets.numel() * (_log_signal(processes) - self._limit).clamp_min(0).square()

    def penalty(self) -> float:
        """Returns the penalty at the parameters as they are."""
        return self._reader.model.train_targets.numel() * self._excess() ** 2

    def held_back(self) -> float:
        """Returns the slope of the penalty there, which is about what lifting the limit would gain at first."""
        return 2 * self._reader.model.train_targets.numel() * self._excess()

    def keep(self, point: np.ndarray) -> None:
        self.parameters.write(point)
        self.best = point

    def _function(self, stage: str, total: Callable[[], Tensor], forgives: bool = True) -> Function:
        """Makes a total into a function of the coordinates.

        Where the numbers fail its value is -inf, if it `forgives`.
        """

        def evaluate(point: np.ndarray) -> tuple[float, np.ndarray]:
            try:
                value, gradient = self.parameters.evaluate(total, point)
                if not np.isfinite(gradient).all():
                    raise NumericalError("The gradient holds a NaN or an infinity. Check the kernel and the priors.")
            except NumericalError as error:
                if not forgives:
                    raise
                self._failure = error
                return -math.inf, np.zeros_like(point)
            self._report_step(stage, value)
            return value, gradient

        return evaluate

    def stepping_back(self, point: np.ndarray) -> Iterator[np.ndarray]:
        """Yields the point, and then points ever nearer to each start, for a function that fails there.

        A kernel may be indefinite at some parameters, and more rows show that than a sample did. If the caller finds
        none that serves, this raises the last failure.
        """
        yield point
        for start in self.starts:
            yield from (point + share * (start - point) for share in _STEPS_BACK)
        raise self._failure

    def _total(self, reader: Reader, batch: Batch) -> Tensor:
        value, processes = block_objective(reader, batch)
        return value.sum() - self._penalty(processes)

    def _of_batch(self, stage: str, batch: Batch) -> Function:
        return self._function(stage, partial(self._total, self._reader, batch))

    def _blocks_near(self, point: np.ndarray, neighbours: int = tuning.BLOCK_NEIGHBOURS) -> Blocks:
        self.parameters.write(point)
        return ModelSurvey.of(self._reader).blocks(min(neighbours, self._neighbours), self._seed)

    def sample_near(self, point: np.ndarray) -> tuple[Function, float]:
        blocks = self._blocks_near(point)
        count = len(blocks.index)
        if count <= _SAMPLED_BLOCKS:
            return self._of_batch("approaching", blocks.whole()), 1.0
        chosen = private_stream("sample of a fit", self._seed).permutation(count)[:_SAMPLED_BLOCKS]
        weight = count / len(chosen)
        return self._of_batch("approaching", blocks.batches([chosen], weight)[0]), weight

    def whole_near(self, point: np.ndarray) -> Function:
        return self._of_batch("all blocks", self._blocks_near(point, self._neighbours).whole())

    def epoch_near(self, training: Reader, point: np.ndarray) -> list[Function]:
        """Returns the batches of an epoch, run on another copy, which may have dropout."""
        batches = self._blocks_near(point).epoch(tuning.BATCH_BLOCKS, self._random, Rank())
        self.best = point
        return [self._function("minibatches", partial(self._total, training, batch), False) for batch in batches]

    @torch.no_grad()
    def value_at(self, point: np.ndarray) -> float:
        """Returns the objective on all the blocks, without the penalty."""
        batch = self._blocks_near(point, self._neighbours).whole()
        with self._reader.at_the_mean():
            return block_objective(self._reader, batch).value.sum().item()

    def _better_of(self, points: Sequence[np.ndarray]) -> np.ndarray:
        """Returns the best of some points that have the same neighbours."""
        function = self.sample_near(points[0])[0]
        return max(points, key=lambda point: function(point)[0])

    def best_of(self, points: Sequence[np.ndarray]) -> np.ndarray:
        def value(point: np.ndarray) -> float:
            try:
                return self.value_at(point)
            except NumericalError:
                return -math.inf

        return max(points, key=value)

    def exact_at(self, exact: Certifying, point: np.ndarray) -> Exact | None:
        value, gradient = self._function("exact", lambda: exact.total() - self._penalty(exact.processes))(point)
        return Exact(value, gradient, exact.likelihood_found()) if np.isfinite(value) else None

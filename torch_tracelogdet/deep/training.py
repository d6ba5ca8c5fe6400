"""Starts a network and trains it: Adam on batches of blocks, with the neighbours found again as the features move."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from ..blocks.batch import Rank
from ..common.randomness import private_stream
from ..errors import NumericalError
from ..ops.devices import without_autocast
from ..ops.replay import Replayed, can_replay
from .adam import Adam, Group
from .batches import Epoch, batch_of, blocks_of
from .data import Data
from .hidden import OwnLayers
from .last_layer import PaddedBatch, Start
from .layer import GPLayer
from .likelihoods import Likelihood
from .network import Frozen, Network
from .rows import Groups
from .search import sample_of
from .solvers.base import Deadline

# These were chosen on the benchmarks' data sets, as docs/reference/benchmarks.md says.
_RATE = 0.03
_NETWORK_RATE = 0.003
_NETWORK_DECAY = 0.05
_WARM_UP = 20
_LONGEST_GRADIENT = 1.0
_STEPS = (266, 1000)
_GROUPS_FOR_A_STEP = 4
# The neighbours serve for so many steps, or for this share of the steps so far.
_LEAST_ROUND = 60
_ROUND_SHARE = 1 / 3
# The start is chosen on so many blocks.
_STARTING_BLOCKS = 16
_SCREENED_ROWS = 2048


def default_steps(groups: Groups) -> int:
    return min(max(len(groups.counts) // _GROUPS_FOR_A_STEP, _STEPS[0]), _STEPS[1])


def _screened(points: Tensor, targets: Tensor) -> Tensor:
    """Returns a factor for each feature, which adds to its variance the share of the targets' that it alone explains.

    Only what chance would not give one of so many features counts (Fan and Lv, 2008). Among thousands of columns, a
    gradient could not otherwise find the few that matter.
    """
    n, features = points.shape
    left, right = (torch.nn.functional.normalize(x - x.mean(0), dim=0) for x in (points, targets))
    explained = (left.T @ right).square().amax(1) - 2 * math.log(1 + features * targets.shape[1]) / n
    return (1 + explained.clamp_min(0) / points.var(0, correction=0).clamp_min(1e-12)).sqrt()


@torch.no_grad()
def start(network: Network, data: Data, groups: Groups) -> None:
    """Gives the network its shapes and its first values. It draws from the global generator."""
    likelihood = data.likelihood
    with without_autocast(groups.inputs.device):
        scales = network.hidden.start(groups.inputs, data.columns, likelihood.columns)
        bias = likelihood.first_bias(groups.means)
        network.last.start(scales, [Start()], bias)
        rows = sample_of(len(groups.inputs), _SCREENED_ROWS, groups.inputs.device)
        points = Frozen(network).at_the_mean(groups.inputs[rows])[0]
        gains = _screened(points[0], groups.means[rows]).to(scales.inverse_lengthscales)
        scales = scales._replace(inverse_lengthscales=scales.inverse_lengthscales * gains)
        network.last.start(scales, [Start()], bias)
        points = Frozen(network).at_the_mean(groups.inputs)[0]
        index = blocks_of(points, 0, _STARTING_BLOCKS)
        batch = batch_of(groups, index, bias)
        network.last.start(scales, likelihood.starts(points[0, index.clamp_min(0).flatten()], batch), bias)


def loss_of(network: Network, likelihood: Likelihood, batch: PaddedBatch) -> Tensor:
    points, means = network(batch.inputs)
    with without_autocast(points.device):
        gain = network.last.log_gain.double().exp()
        log_prob = likelihood.log_prob(points[0], means[0], network.last.kernels(), gain, batch)
        return torch.addcmul(
            log_prob * batch.weights[0], network.penalty(likelihood.kernel_kl_share).double(), batch.weights[1]
        )


@torch.no_grad()
def epoch_of(network: Network, groups: Groups, seed: int, number: int, rank: Rank, most: float = math.inf) -> Epoch:
    points = Frozen(network).at_the_mean(groups.inputs)[0]
    return Epoch(groups, points, private_stream(f"epoch {number}", seed), rank, most)


class Schedule:
    """Ends at the first limit that it meets."""

    def __init__(self, steps: int | None, deadline: Deadline) -> None:
        self._steps = steps
        self._deadline = deadline
        self._seconds = deadline.left

    def share_done(self, step: int) -> float:
        if self._steps == 0:
            return 1.0
        by_steps = step / (self._steps or math.inf)
        if self._seconds == math.inf:
            return by_steps
        return max(by_steps, 1 - self._deadline.left / self._seconds) if self._seconds > 0 else 1.0

    def rate_share(self, step: int) -> float:
        """Returns the share of the peak learning rate. It rises at first, and falls to zero over the second half."""
        return max(min((step + 1) / _WARM_UP, 1.0, 2 * (1 - self.share_done(step))), 0.0)


def _optimiser(network: Network) -> Adam:
    """Returns Adam, with a lower rate and a decay for what the user's layers hold outside any `GPLayer`."""
    layers = network.hidden.layers
    of_gps = {x for layer in layers.modules() if isinstance(layer, GPLayer) for x in layer.parameters()}
    ordinary = [x for x in layers.parameters() if x not in of_gps]
    others = [x for x in network.parameters() if x not in set(ordinary)]
    return Adam([Group(others, _RATE), Group(ordinary, _NETWORK_RATE, _NETWORK_DECAY)], _LONGEST_GRADIENT)


def _stepper(network: Network, likelihood: Likelihood, groups: Groups) -> Callable[[Tensor, Tensor, float], Tensor]:
    """Returns what takes a step on some blocks and gives its loss. A user's layers are never recorded for replay."""
    optimiser = _optimiser(network)
    device = groups.inputs.device

    def take_step(index: Tensor, weights: Tensor, share: float | Tensor) -> Tensor:
        loss = loss_of(network, likelihood, batch_of(groups, index, weights))
        optimiser.step(loss, share)
        return loss.detach()

    return Replayed(take_step, device) if isinstance(network.hidden, OwnLayers) and can_replay(device) else take_step


@contextmanager
def _in_train_mode(network: Network) -> Iterator[None]:
    """Puts a network that is in eval mode in train mode for the while, but for any part that is frozen.

    If it is in train mode, then a part that is not was put so on purpose.
    """
    modes = {part: part.training for part in network.modules()}
    try:
        if not network.training:
            network.train()
            for part in network.hidden.layers.modules():
                if any(True for _ in part.parameters()) and not any(x.requires_grad for x in part.parameters()):
                    part.eval()
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode


@torch.enable_grad()
def train(
    network: Network,
    likelihood: Likelihood,
    groups: Groups,
    schedule: Schedule,
    seed: int,
    report_step: Callable[[Tensor], None],
) -> None:
    """Trains the network, and reports each step's loss. Only the end of a round waits for a GPU."""
    take_step = _stepper(network, likelihood, groups)
    step = 0
    with _in_train_mode(network):
        while schedule.share_done(step) < 1:
            length = max(_LEAST_ROUND, int(_ROUND_SHARE * step))
            epoch = epoch_of(network, groups, seed, step, Rank(), length)
            total = groups.means.new_zeros(())
            for number in range(length):
                if schedule.share_done(step) >= 1:
                    break
                loss = take_step(epoch.blocks[number % len(epoch)], epoch.weights, schedule.rate_share(step))
                total += loss
                report_step(loss)
                step += 1
            if not total.isfinite():
                raise NumericalError("The loss became NaN or infinite. Check that the layers give finite features.")

"""The first hidden layer of `DeepGP()`: a monotone warp of each number, and an additive GP on all the columns.

Both are built from *steps*: smooth sigmoids that rise between a column's quantiles. A random weight for each step makes
nearly a Brownian motion in the column's rank.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.randomness import private_stream
from .search import sample_of
from .weights import Normals, Weights, set_values, unshaped

# These were chosen on the benchmarks' tables, as docs/reference/benchmarks.md says.
STEPS = 16
FEATURES = 8
_STEEPNESS = 4.0  # A step then has the slope, at its middle, of a straight line between its quantiles.
_MOST_CODE = 4
_FIRST_FEATURE_WEIGHT = 0.3
# The prior deviations, before they are learnt, of the logs of a step's height and of the straight part's slope.
_OF_HEIGHTS = 0.5
_OF_SLOPE = 2.0  # The quantiles of few rows are rough, so a straight warp must be cheap.
# The logs of the heights also vary smoothly along a column, by so many cosines.
_WAVES = 6
# The rows that the steps are centred on.
_SAMPLE = 4096


class Terms(NamedTuple):
    """What the layer gives, for each draw and each row."""

    warped: Tensor  # (draws, rows, numbers)
    sums: Tensor  # (draws, rows, FEATURES + means)
    codes: Tensor  # (rows, categories x width of a code)


def _knots(values: np.ndarray) -> np.ndarray:
    """Returns the ends of a column's steps: its quantiles, and where ties merge those, some of its distinct values."""
    distinct = np.unique(values)
    if len(distinct) <= STEPS + 1:
        return distinct
    quantiles = np.unique(np.quantile(values, np.linspace(0, 1, STEPS + 1), method="nearest"))
    others = np.setdiff1d(distinct, quantiles)
    wanted = min(STEPS + 1 - len(quantiles), len(others))
    return np.union1d(quantiles, others[((np.arange(wanted) + 0.5) * len(others) / max(wanted, 1)).astype(int)])


def _unit_codes(levels: int, width: int, random: np.random.Generator) -> np.ndarray:
    """Returns the corners of a simplex where they fit, or else random directions. An unseen level's 0 is first."""
    codes = np.zeros((1 + levels, width))
    if levels > width + 1:
        codes[1:] = random.standard_normal((levels, width))
    else:
        codes[1:, : levels - 1] = np.linalg.svd(np.eye(levels) - 1 / levels)[0][:, : levels - 1]
    return codes / np.maximum(np.linalg.norm(codes, axis=1, keepdims=True), 1e-300)


class AdditiveLayer(torch.nn.Module):
    """Sums a term for each column, into `FEATURES` features and the last layer's mean.

    A number has a straight term, a weight for each step, and one for being missing. A category has a weight for each
    level, and one for any other. Each column has learnt scales, which switch it off if it is of no use.
    """

    of_numbers: Tensor  # the places of those columns
    of_categories: Tensor
    middles: Tensor  # (numbers, STEPS)
    rates: Tensor  # of each step; 0 for one that is not used
    step_means: Tensor
    first_heights: Tensor  # (numbers, 1 + STEPS): of the warp's straight part and steps
    waves: Tensor  # (numbers, _WAVES, STEPS): smooth changes to the logs of the heights
    sizes: Tensor  # each category's levels
    codes: Tensor  # a row for each level
    weight_scales: Tensor
    weight_owners: Tensor  # which of `log_scales` each row of weights has

    def __init__(self) -> None:
        super().__init__()
        self.log_heights = Weights()
        self.gaps = Weights()  # where on its column's axis a missing number lies
        self.weights = Weights()
        self.log_priors = unshaped()  # the deviations of the heights' logs: step by step, and by waves
        self.log_scales = unshaped()  # (kinds of term, 2): for the features, and for the means
        self.log_output_scales = unshaped()
        for name in AdditiveLayer.__annotations__:
            self.register_buffer(name, torch.zeros(0))

    @torch.no_grad()
    def start(self, inputs: Tensor, sizes: dict[int, int], means: int) -> None:
        """Takes its shapes from encoded rows, given the number of levels at each place that holds a category."""
        device = inputs.device
        places = [place for place in range(inputs.shape[1]) if place not in sizes]
        self.of_numbers, self.of_categories, self.sizes = (
            torch.tensor([*x], dtype=torch.long, device=device) for x in (places, sizes, sizes.values())
        )
        numbers = inputs[:, self.of_numbers]
        self._start_steps(numbers)
        random = private_stream("codes of the levels")
        width = max(min(_MOST_CODE, max(sizes.values(), default=0) - 1), 1)
        codes = [np.zeros((0, width)), *(_unit_codes(size, width, random) for size in sizes.values())]
        self.codes = torch.from_numpy(np.concatenate(codes)).float().to(device)
        self._start_weights(numbers.isnan().any(0), means)

    def _start_steps(self, numbers: Tensor) -> None:
        middles, rates = np.zeros((2, numbers.shape[1], STEPS))
        for column, values in enumerate(numbers.T.cpu().numpy()):
            knots = _knots(values[~np.isnan(values)])
            gaps = np.diff(knots)
            middles[column, : len(gaps)] = knots[:-1] + gaps / 2
            rates[column, : len(gaps)] = _STEEPNESS / np.maximum(gaps, 1e-5)
        self.middles, self.rates = (torch.from_numpy(x).float().to(numbers.device) for x in (middles, rates))
        count = min(len(numbers), _SAMPLE, 2**24 // max(self.rates.numel(), 1) + 64)
        rows = sample_of(len(numbers), count, numbers.device)
        steps = self._steps(numbers[rows].float().nan_to_num())
        self.step_means = steps.mean(0)
        # The warp starts half straight, and half by rank. The steps' sum has a deviation of 0.29 of their number.
        is_step = (self.rates > 0).float()
        by_rank = is_step / (0.29 * is_step.sum(1, keepdim=True) + 0.3)
        orders = torch.arange(1, _WAVES + 1, device=numbers.device)[:, None]
        ranks = (is_step.cumsum(1) - 0.5) / is_step.sum(1, keepdim=True).clamp_min(1)
        self.waves = (math.pi * orders * ranks[:, None]).cos() / orders
        typical = (numbers - numbers.nanmean(0)).square().nanmean(0).sqrt().nan_to_num().clamp_min(0.5).float()
        self.first_heights = torch.cat([1 / typical[:, None], by_rank], 1) / 2

    def _start_weights(self, has_gaps: Tensor, means: int) -> None:
        device = self.rates.device
        is_step = (self.rates > 0).float()
        ones = is_step.new_ones(len(is_step), 1)
        of_steps = is_step / is_step.sum(1, keepdim=True).clamp_min(1).sqrt()
        # The rows of weights are for the warped numbers, their gaps, their steps, and then the levels.
        self.weight_scales = torch.cat([ones, ones, of_steps.view(-1, 1), ones.new_ones(len(self.codes), 1)])
        straight = torch.arange(len(is_step), device=device)
        of_levels = torch.arange(len(self.sizes), device=device).repeat_interleave(self.sizes + 1)
        curved = straight + len(straight)
        self.weight_owners = torch.cat(
            [straight, curved, curved.repeat_interleave(STEPS), of_levels + 2 * len(straight)]
        )
        is_level = self.codes.new_ones(len(self.codes)).index_fill_(0, self._first_rows(), 0)
        is_seen = torch.cat([is_step[:, 0], has_gaps.float(), is_step.flatten(), is_level])
        is_feature = (torch.arange(FEATURES + means, device=device) < FEATURES).float()
        first = _FIRST_FEATURE_WEIGHT * torch.randn(len(is_seen), FEATURES + means).to(device) * is_feature
        self.weights.start(first, is_seen[:, None])
        is_used = torch.cat([ones, is_step, ones.expand(-1, _WAVES)], 1) * is_step[:, :1]
        self.log_heights.start(torch.zeros_like(is_used), is_used)
        self.gaps.start(ones[:, 0] * 0, has_gaps)
        set_values(self.log_priors, ones.new_zeros(2))
        set_values(self.log_scales, ones.new_zeros(2 * len(straight) + len(self.sizes), 2))
        set_values(self.log_output_scales, ((1 + is_feature) / 2 / math.sqrt(len(straight) + len(self.sizes))).log())

    def _first_rows(self) -> Tensor:
        return (self.sizes + 1).cumsum(0) - self.sizes - 1

    def _steps(self, numbers: Tensor) -> Tensor:
        return torch.sigmoid_((numbers[..., None] - self.middles) * self.rates)

    def _heights(self, normals: Normals) -> Tensor:
        """Returns the warp's heights. Their sum for a column is fixed, since the column's relevance sets its scale."""
        of_slope, of_steps, of_waves = self.log_heights(normals).split([1, STEPS, _WAVES], -1)
        rough, smooth = self.log_priors.exp()
        of_steps = _OF_HEIGHTS * rough * of_steps + smooth * (of_waves[..., None] * self.waves).sum(-2)
        logs = torch.cat([_OF_SLOPE * of_slope, of_steps], -1)
        heights = self.first_heights * logs.exp()
        return heights / (
            heights[..., :1] / self.first_heights[:, :1] / 2 + 0.29 * heights[..., 1:].sum(-1, keepdim=True)
        )

    def realise(self, normals: Normals) -> Callable[[Tensor], Terms]:
        """Draws the weights, and returns the functions that they make."""
        heights = self._heights(normals)
        gaps = self.gaps(normals)[:, None]
        of_features, of_means = self.log_scales[self.weight_owners].split(1, 1)
        logs = torch.cat(
            [of_features.expand(-1, FEATURES), of_means.expand(-1, len(self.log_output_scales) - FEATURES)], 1
        )
        weights = self.weights(normals) * (self.weight_scales * (logs + self.log_output_scales).exp())
        count = len(self.of_numbers)
        of_warped, of_gaps, of_steps, of_levels = weights.split([count, count, count * STEPS, len(self.codes)], 1)
        # All the draws lie side by side, so that one product serves them.
        of_others = torch.cat([of_gaps, of_steps], 1).transpose(0, 1).flatten(1)
        of_levels = of_levels.transpose(0, 1).flatten(1)
        slopes = heights[:, None, :, 0]
        rises = heights[..., 1:].permute(1, 2, 0)
        first_rows = self._first_rows()

        def terms(inputs: Tensor) -> Terms:
            numbers = inputs[:, self.of_numbers].to(weights.dtype)
            is_gap = numbers.isnan().to(weights.dtype)
            numbers = numbers.nan_to_num()
            steps = self._steps(numbers) - self.step_means
            warped = torch.addcmul((steps.transpose(0, 1) @ rises).permute(2, 1, 0), slopes, numbers)
            warped = torch.addcmul(warped, gaps, is_gap)
            sums = torch.cat([is_gap, steps.flatten(1)], 1) @ of_others
            codes = numbers[:, :0]
            if len(self.sizes):
                levels = inputs[:, self.of_categories].detach().long()
                rows = first_rows + (levels + 1) * (levels < self.sizes)
                sums = sums + torch.nn.functional.embedding(rows, of_levels).sum(1)
                codes = (self.codes[rows] + self._later_codes(levels)).flatten(1)
            sums = torch.baddbmm(sums.unflatten(1, (len(weights), -1)).transpose(0, 1), warped, of_warped)
            return Terms(warped, sums, codes)

        return terms

    def _later_codes(self, levels: Tensor) -> Tensor:
        """Gives each level that came after the training a code of its own, so that the last layer can learn it."""
        turns = torch.arange(2, 2 + self.codes.shape[1], device=levels.device).to(self.codes.dtype) + 0.5
        late = (levels + 1 - self.sizes).clamp_min(0)[..., None]
        return (late * turns.sqrt()).sin()

    def penalty(self) -> Tensor:
        """Returns minus the log prior of the scales."""
        return self.log_scales.square().sum() / 8.0 + self.log_priors.square().sum() / 2

"""Targets that are labels.

The logits are the hidden layers' mean, plus a sharpness times a process's regression of what that mean leaves: the
one-hot labels less its softmax. So the last layer is an exact GP here too.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import stationary
from ..batches import NEIGHBOURS
from ..columns import Columns
from ..last_layer import Kernels, PaddedBatch, Start
from ..process import Moments
from ..rows import Noise
from ..solvers.base import Deadline
from ..tables import CATEGORY, Table
from .calibration import FEATURES, Sample, Situation, features_of, log_change, most_probable
from .left_out import left_out_means

# The sharpness at a gain of 1. A softmax of two classes has a slope of a quarter.
SHARPNESS = 4.0
# A regression's chances may be negative, so their log goes on as a line of this slope.
_STEEPEST_LOG = 20.0


class LogitModel(NamedTuple):
    """The calibration.

    Attributes:
        typical: The mean log variance.
        of_features: The log of the sharpness's factor is linear in the features, with these weights.
        log_prior_gain: Of the hidden layers' mean.
        of_log_chances: The weight of the log of the regression's own chances, which tells the small ones apart.
        squared_error: Of the chances that it gives a row, from the other groups.
    """

    sharpness: Tensor
    typical: Tensor
    of_features: Tensor
    log_prior_gain: Tensor
    of_log_chances: Tensor
    bias: Tensor
    squared_error: Tensor


class _Evidence(NamedTuple):
    prior: Tensor
    correction: Tensor
    log_chances: Tensor
    features: Tensor


def _evidence(moments: Moments, noise: Noise, typical: Tensor) -> _Evidence:
    chances = moments.prior[0].softmax(1) + moments.correction
    log_variance = (moments.variance + noise.shared + noise.own).log()
    features = features_of(log_variance - typical, moments.residuals, chances.amax(1))
    log_chances = torch.nn.functional.softplus(chances.clamp_min(-1), beta=_STEEPEST_LOG).log()
    return _Evidence(moments.prior[0], moments.correction, log_chances, features)


def _sharpness(evidence: _Evidence, model: LogitModel) -> Tensor:
    return model.sharpness * log_change(evidence.features, model.of_features).exp()


def _logits(evidence: _Evidence, model: LogitModel) -> Tensor:
    unsharp = evidence.correction + model.of_log_chances / model.sharpness * evidence.log_chances
    return model.log_prior_gain.exp() * evidence.prior + _sharpness(evidence, model)[:, None] * unsharp + model.bias


class Classes(NamedTuple):
    """Encoded targets are the one-hot labels, less 1 / count.

    Attributes:
        frequencies: Of each class among the rows.
        dtype: The name of the results' dtype.
    """

    names: list[str] | None
    frequencies: Tensor
    dtype: str

    @property
    def processes(self) -> int:
        return 1

    @property
    def is_linear(self) -> bool:
        return False

    @property
    def kernel_kl_share(self) -> float:
        """The weight of the KL terms that shape the kernel. At 1, it would not learn which of many columns matter.

        That is because each label is scored from the others, which tells less of the kernel than a likelihood would.
        """
        return 0.3

    @classmethod
    def unfitted(cls, table: Table, count: int, dtype: torch.dtype, device: torch.device) -> "Classes":
        even = torch.full((1,), 1 / count, dtype=torch.float64, device=device).expand(count)
        return cls(table.names, even, "float64" if dtype == torch.float64 else "float32")

    def fitted_to(self, inputs: Tensor, columns: Columns, y: Tensor) -> "Classes":
        counts = torch.bincount(y[~y.isnan()].long(), minlength=self.columns).double() + 1 / self.columns
        return self._replace(frequencies=counts / counts.sum())

    @property
    def columns(self) -> int:
        return len(self.frequencies)

    @property
    def shape(self) -> torch.Size:
        return self.frequencies.shape

    def columns_of(self, process: int) -> slice:
        return slice(None)

    def read(self, table: Table) -> Tensor:
        y = table.values.detach().to(self.frequencies.device, torch.float64, copy=True)
        wanted = f"Pass whole numbers from 0 to {self.columns - 1}"
        if y.numel() != len(y):
            raise ValueError(f"y has shape {tuple(y.shape)}. Pass shape ({len(y)},), with one label for each row.")
        y = y.reshape(-1, 1)
        if levels := table.levels.get(0):
            if not all(map(str.isdecimal, levels)):
                raise TypeError(
                    f"y holds {CATEGORY}, such as {levels[0]!r}. {wanted}, or use tld.sklearn.DeepGPClassifier."
                )
            y = y.new_tensor([*map(int, levels), math.nan])[y.nan_to_num(-1).long()]
        if (is_wrong := (y < 0) | (y >= self.columns) | (y.frac() > 0)).any():
            raise ValueError(f"y holds the label {y[is_wrong][0].item():g}, which is out of range. {wanted}.")
        return y

    def encode(self, y: Tensor) -> Tensor:
        one_hot = (y == torch.arange(self.columns, device=y.device)).double()
        return (one_hot - 1 / self.columns).masked_fill_(y.isnan(), math.nan)

    def log_jacobians(self, y: Tensor) -> Tensor:
        return torch.zeros_like(y)

    def residuals(self, targets: Tensor, means: Tensor) -> Tensor:
        return targets + 1 / self.columns - means.softmax(-1)

    def _noise_shares(self, variance: Tensor, scatter: Tensor | float, repeats: Tensor | float) -> Noise:
        """Returns how much of a label's variance its group shares, and how much is its own."""
        own = (Noise.of(variance, scatter, repeats).own / variance).clamp_max(1)
        return Noise(1 - own, own)

    def _rough_shares(self, scatter: Tensor | float, repeats: Tensor | float) -> Noise:
        return self._noise_shares(1 - self.frequencies.square().sum(), scatter, repeats)

    def noise(self, kernels: Kernels, scatter: Tensor | float, repeats: Tensor | float) -> Noise:
        shared, own = self._rough_shares(scatter, repeats)
        return Noise(shared * kernels.noises, own * kernels.noises + kernels.floors)

    def final_noise(self, kernels: Kernels, scatter: Tensor, repeats: Tensor, n: int) -> Noise:
        return self.noise(kernels, scatter, repeats)

    def first_bias(self, means: Tensor) -> Tensor:
        return ((means + 1 / self.columns).mean(0) + 1e-3).log()

    def starts(self, points: Tensor, batch: PaddedBatch) -> list[Start]:
        return [Start()]

    def log_prob(self, points: Tensor, means: Tensor, kernels: Kernels, gain: Tensor, batch: PaddedBatch) -> Tensor:
        """Returns the log likelihood of the members' labels, each group given the rest of its block.

        A group counts as many rows as it is worth, which is one if they are all copies.
        """
        is_used = batch.slots[0] >= 0
        noises = self.noise(kernels, batch.scatter, batch.repeats).of_mean(batch.counts).expand(len(means), 1)
        worth = 1 / self._rough_shares(batch.scatter, batch.repeats).of_mean(batch.counts).expand(len(means), 1)
        given = points[0], means, batch.targets, noises, worth
        points, means, targets, noises, worth = (x.reshape(*is_used.shape, -1) for x in given)
        covariances = stationary.entries(points, points, kernels.tables[0]) * (is_used[:, :, None] & is_used[:, None])
        corrections = left_out_means(
            covariances + noises[..., 0].diag_embed(), self.residuals(targets, means), NEIGHBOURS
        )
        logits = torch.addcmul(means[:, NEIGHBOURS:], corrections, gain, value=SHARPNESS)
        weights = (targets + 1 / self.columns) * (worth * is_used[..., None])
        return (logits.log_softmax(2) * weights[:, NEIGHBOURS:]).sum()

    def uncalibrated(self) -> LogitModel:
        zero = self.frequencies.new_zeros(())
        return LogitModel(
            zero + SHARPNESS, zero, zero.new_zeros(FEATURES), zero, zero, zero.new_zeros(self.columns), zero + 0.5
        )

    def calibrate(self, process: int, sample: Sample, noise: Noise, gain: Tensor, deadline: Deadline) -> LogitModel:
        moments = sample.moments
        labels = sample.targets + 1 / self.columns
        typical = _evidence(moments, noise, gain.new_zeros(())).features[:, 1].mean()
        evidence = _Evidence(*(part[: sample.judges] for part in _evidence(moments, noise, typical)))
        labels = labels[: sample.judges]
        is_trained = bool(sample.is_trained[0])
        sharpness = SHARPNESS * gain

        def with_numbers(
            of_features: Tensor, log_prior_gain: Tensor, of_log_chances: Tensor, bias: Tensor
        ) -> LogitModel:
            # Rows that the layers trained on flatter the layers' mean, so only the sharpness is fitted on those.
            share = float(not is_trained)
            # Under this, a smaller chance would get a larger logit.
            of_log_chances = (share * of_log_chances).maximum(-sharpness / _STEEPEST_LOG)
            return LogitModel(
                sharpness, typical, of_features, share * log_prior_gain, of_log_chances, share * bias, typical
            )

        def log_likelihoods(*numbers: Tensor) -> Tensor:
            return (_logits(evidence, with_numbers(*numbers)).log_softmax(1) * labels).sum(1)

        model = with_numbers(*most_probable(log_likelihoods, [(FEATURES,), (), (), (self.columns,)], labels))
        return model._replace(squared_error=(_logits(evidence, model).softmax(1) - labels).square().sum(1).mean())

    def _log_chances(self, evidence: _Evidence, at: Situation, model: LogitModel) -> Tensor:
        """Returns the chances' logs. Far from the rows they are the classes' frequencies."""
        log_chances = _logits(evidence, model).log_softmax(1)
        shares = self._noise_shares(model.squared_error + 1e-9, at.scatter, at.repeats)
        trust = shares.trust(at.counts)[:, None]
        remoteness = at.remoteness[:, None]
        others = trust * (at.group_means + 1 / self.columns).clamp_min(0) + (1 - trust) * remoteness * self.frequencies
        kept = (1 - trust) * (1 - remoteness)
        return torch.logaddexp(log_chances + kept.clamp_min(1e-300).log(), others.clamp_min(1e-300).log())

    def predicted(self, process: int, moments: Moments, at: Situation, model: LogitModel) -> list[Tensor]:
        return [self._log_chances(_evidence(moments, at.noise, model.typical), at, model)]

    def distribution(self, each: list[list[Tensor]]) -> torch.distributions.Categorical:
        return torch.distributions.Categorical(logits=each[0][0].to(getattr(torch, self.dtype)), validate_args=False)

    def function(self, process: int, moments: Moments, at: Situation, model: LogitModel) -> list[Tensor]:
        """Does as `Regression.function`, for the logits."""
        evidence = _evidence(moments, at.noise, model.typical)
        draws = (moments.prior[1:] - moments.prior[0]).permute(1, 2, 0)
        doubts = draws * model.log_prior_gain.exp() / math.sqrt(max(draws.shape[2], 1))
        slope = _sharpness(evidence, model)
        far_deviation = (at.remoteness + 1e-60).sqrt()
        return [self._log_chances(evidence, at, model), slope, doubts, far_deviation, sum(at.noise) * slope.square()]

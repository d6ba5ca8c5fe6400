"""Targets that are numbers, with a process for each output."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...blocks.likelihood import native_log_prob
from ...errors import NumericalError, warn
from ..batches import NEIGHBOURS
from ..columns import Columns
from ..last_layer import Kernels, PaddedBatch, Start
from ..predictive import Mixture, log_density
from ..process import Moments
from ..rows import Noise
from ..solvers.base import Deadline
from ..tables import NUMBER, Table
from . import error_shape
from .calibration import FEATURES, Sample, Situation, features_of, log_change, most_probable
from .error_shape import Shape, ShapeNetwork
from .warp import Warp, best_warp

_FIRST_TAIL_LOGIT = -1.5
# With fewer targets than this, one may hold most of the variance by chance.
_LEAST_TO_WARN = 20
# The starts that are tried: the logs of the inverse lengthscale and of the noise. A short one must earn its place.
_LOG_INVERSE_LENGTHSCALES = range(-1, 7)
_LOG_NOISES = (0.0, -1.5, -4.0, -8.0)
# Independent posteriors are too narrow where weights can stand in for each other, so `calibrate` counts their doubt so
# many times. It was set by the coverage on few rows of many columns.
_PULL = 2.0
# A solve adds this share of the kernel's variance for each row, which is about what its rounding moves.
_JITTER_FOR_A_ROW = 2.0**-50


class ErrorModel(NamedTuple):
    """One process's calibration. It changes the spread and the shape of the errors, and never the mean.

    Attributes:
        smearing: What the warp's way back adds to the mean. A point with little variance gets less of it.
        typical: The mean log variance.
        of_features: The log of the variance's factor is linear in the features, with these weights.
        tail_logit, tail_shift, tail_log_scale: Of a Student's t, for the tails.
        trust: In the network's shape.
    """

    smearing: Tensor
    typical: Tensor
    of_features: Tensor
    tail_logit: Tensor
    tail_shift: Tensor
    tail_log_scale: Tensor
    trust: Tensor
    network: ShapeNetwork | None

    def with_numbers(self, *numbers: Tensor) -> "ErrorModel":
        """Returns it with these as its fields from `of_features` to `trust`, which are fitted together."""
        return ErrorModel._make([self.smearing, self.typical, *numbers, self.network])


class _Belief(NamedTuple):
    """The model's own mean and deviation, in standardised units, and the calibration's features."""

    mean: Tensor
    deviation: Tensor
    features: Tensor


def _shape_of(belief: _Belief, moments: Moments, model: ErrorModel) -> Shape:
    if model.network is None:
        return Shape(*belief.mean.new_zeros(3, len(belief.mean), error_shape.COMPONENTS))
    return model.network(torch.cat([belief.features[:, 1:], moments.coordinates], 1))


def _components(belief: _Belief, shape: Shape, model: ErrorModel, share: Tensor, added: Tensor) -> list[Tensor]:
    """Returns those of a `Mixture`. The calibration counts by `share`, and it leaves the variance `added` alone."""
    trust = torch.tanh(3 * model.trust).clamp_min(-0.1) * share[:, None]
    logits, shifts, log_scales = (part * trust for part in shape)
    log_weights = logits.log_softmax(1)
    # The tail lies about the others, and widens with them.
    shifts = torch.cat([error_shape.centred(log_weights, shifts), 2 * model.tail_shift * share[:, None]], 1)
    tail_scale = (log_weights + log_scales + model.tail_log_scale).exp().sum(1, keepdim=True)
    tail_odds = (_FIRST_TAIL_LOGIT + 4 * model.tail_logit).expand(len(logits), 1)
    deviation = belief.deviation[:, None]
    factor = (log_change(belief.features, model.of_features) * share).exp()[:, None]
    squares = (torch.cat([log_scales.exp(), tail_scale], 1) * deviation).square() * factor
    halves = squares.new_tensor([1.0] * error_shape.COMPONENTS + [0.5])  # The t has twice its scale's variance.
    scales = (squares + added[:, None] * halves + 1e-60).sqrt()
    log_weights = torch.cat([log_weights, tail_odds], 1).log_softmax(1)
    return [log_weights, belief.mean[:, None] + deviation * error_shape.centred(log_weights, shifts), scales]


class Regression(NamedTuple):
    """The targets' units and warps. Encoded targets are standardised, and then warped.

    Attributes:
        centre, spread: Each has the shape of a row of y.
        known_noise: A variance for each output, in standardised units, if the user gave it.
        dtype: The name of the results' dtype.
    """

    names: list[str] | None
    centre: Tensor
    spread: Tensor
    warps: list[Warp]
    known_noise: Tensor | None
    dtype: str

    @property
    def is_linear(self) -> bool:
        """Whether the prediction is the hidden layers' mean plus the process's."""
        return True

    @property
    def kernel_kl_share(self) -> float:
        return 1.0

    @classmethod
    def unfitted(cls, table: Table, noise: Sequence[float] | None, device: torch.device) -> "Regression":
        """Learns the units, and leaves the warps straight."""
        y = _checked(table).to(device).view(table.values.shape)
        centre = y.nanmean(0)
        unit = (y - centre).abs().nan_to_num().amax(0).clamp_min(1e-300)
        spread = unit * ((y - centre) / unit).square().nanmean(0).sqrt()
        spread = spread.where(spread > 1e-15 * centre.abs(), 1e-6 * centre.abs().clamp_min(1))
        if noise is not None and len(noise) not in (1, centre.numel()):
            raise ValueError(
                f"noise has {len(noise)} variances, and y {centre.numel()} outputs. Pass one, or one for each."
            )
        known = None if noise is None else y.new_tensor(noise) / spread.flatten().square()
        dtype = "float32" if table.values.dtype == torch.float32 else "float64"
        return cls(table.names, centre, spread, [Warp.straight(centre)] * centre.numel(), known, dtype)

    def fitted_to(self, inputs: Tensor, columns: Columns, y: Tensor) -> "Regression":
        """Chooses the warps. A noise that is known in y's units would not be constant under one."""
        warps = list(self.warps)
        for output, targets in enumerate(self._standardised(y).T):
            is_known = ~targets.isnan()
            _warn_of_one_large_target(targets, y[:, output])
            if self.known_noise is None or not self.known_noise[output]:
                warps[output] = best_warp(inputs[is_known], columns, targets[is_known])
        return self._replace(warps=warps)

    @property
    def processes(self) -> int:
        return self.centre.numel()

    @property
    def columns(self) -> int:
        return self.processes

    @property
    def shape(self) -> torch.Size:
        """The shape of the function's value at one point."""
        return self.centre.shape

    def columns_of(self, process: int) -> slice:
        return slice(process, process + 1)

    def read(self, table: Table) -> Tensor:
        y = _checked(table).to(self.centre.device)
        if y.shape[1] != self.processes:
            wanted = ", ".join(["n", *map(str, self.shape)])
            raise ValueError(f"y has shape {tuple(table.values.shape)}, and the model was built for shape ({wanted}).")
        return y

    def _standardised(self, y: Tensor) -> Tensor:
        return (y - self.centre.flatten()) / self.spread.flatten()

    def encode(self, y: Tensor) -> Tensor:
        return torch.stack([warp.forward(t) for warp, t in zip(self.warps, self._standardised(y).T, strict=True)], 1)

    def log_jacobians(self, y: Tensor) -> Tensor:
        """Returns the log slope of `encode` at each target."""
        stretches = [warp.stretch(t) for warp, t in zip(self.warps, self._standardised(y).T, strict=True)]
        return -(torch.stack(stretches, 1) * self.spread.flatten()).log()

    def residuals(self, targets: Tensor, means: Tensor) -> Tensor:
        return targets - means

    def noise(self, kernels: Kernels, scatter: Tensor | float, repeats: Tensor | float) -> Noise:
        """Returns each process's noise, as it is trained with."""
        if self.known_noise is None:
            shared, own = Noise.of(kernels.noises, scatter, repeats)
            return Noise(shared, own + kernels.floors)
        return Noise(torch.zeros_like(kernels.floors), self.known_noise + kernels.floors + 0 * kernels.noises)

    def final_noise(self, kernels: Kernels, scatter: Tensor, repeats: Tensor, n: int) -> Noise:
        """Does as `noise`, but adds to one that is known no more than float64 needs."""
        if self.known_noise is not None:
            kernels = kernels._replace(floors=_JITTER_FOR_A_ROW * (n + 16) * kernels.tables[:, :, 1].sum(1))
        return self.noise(kernels, scatter, repeats)

    def first_bias(self, means: Tensor) -> Tensor:
        return means.new_zeros(self.columns)

    def starts(self, points: Tensor, batch: PaddedBatch) -> list[Start]:
        """Tries some lengthscales and noises for each process, and returns those that best explain these blocks."""
        grid = [
            Start(
                math.exp(noise),
                0.8 if noise else 0.1,
                0.1 * math.exp(noise / 2),
                math.exp(inverse_lengthscale),
                math.exp(-1),
            )
            for inverse_lengthscale, noise in itertools.product(_LOG_INVERSE_LENGTHSCALES, _LOG_NOISES)
        ]
        values = []
        for start in grid:
            terms = [[5, start.smooth_variance, 1], [1, start.rough_variance, start.rough_inverse_lengthscale]]
            table = points.new_tensor(terms)[:, [0, 1] + [2] * points.shape[1]].expand(self.processes, -1, -1)
            kernels = Kernels(table, *points.new_tensor([[start.noise], [1e-8]]).expand(-1, self.processes))
            scaled = (start.inverse_lengthscale * points).expand(self.processes, -1, -1)
            values.append(
                self._log_probs(scaled, batch.targets, kernels, batch) - abs(math.log(start.inverse_lengthscale))
            )
        return [grid[best] for best in torch.stack(values).nan_to_num(-math.inf).argmax(0).tolist()]

    def _log_probs(self, points: Tensor, residuals: Tensor, kernels: Kernels, batch: PaddedBatch) -> Tensor:
        noises = self.noise(kernels, batch.scatter, batch.repeats).of_mean(batch.counts).expand_as(residuals)
        each = zip(points, kernels.tables, noises.T, residuals.split(1, 1), batch.slots, strict=True)
        return torch.cat([native_log_prob(*given, NEIGHBOURS) for given in each])

    def log_prob(self, points: Tensor, means: Tensor, kernels: Kernels, gain: Tensor, batch: PaddedBatch) -> Tensor:
        """Returns the log likelihood of the blocks' members, each block given its neighbours (Vecchia, 1988)."""
        return self._log_probs(points, batch.targets - means, kernels, batch).sum()

    def _variance(self, moments: Moments, noise: Noise) -> Tensor:
        """Returns the variance that the calibration may change, which leaves out a noise that is known."""
        variance = moments.variance + moments.doubt + 1e-60
        return variance + noise.shared + noise.own if self.known_noise is None else variance

    def _belief(self, process: int, moments: Moments, noise: Noise, model: ErrorModel) -> _Belief:
        variance = self._variance(moments, noise)
        warp = self.warps[process]
        mean = warp.inverse(moments.mean[:, 0] + model.smearing * torch.tanh(variance / model.typical.exp()))
        features = features_of(variance.log() - model.typical, moments.residuals, moments.mean[:, 0])
        return _Belief(mean, warp.stretch(mean) * variance.sqrt(), features)

    def _added(self, process: int, remoteness: Tensor) -> Tensor:
        return remoteness + (0 if self.known_noise is None else self.known_noise[process])

    def uncalibrated(self) -> ErrorModel:
        zero = self.centre.new_zeros(())
        return ErrorModel(zero, zero, zero.new_zeros(FEATURES), zero, zero, zero, zero, None)

    def calibrate(self, process: int, sample: Sample, noise: Noise, gain: Tensor, deadline: Deadline) -> ErrorModel:
        moments = sample.moments
        variance = moments.variance + noise.shared + noise.own
        # The layers have been drawn toward a row that they trained on, by about its doubt over its variance.
        pull = (_PULL * moments.doubt / variance).clamp_max(_PULL) * sample.is_trained
        moments = moments._replace(correction=moments.correction - pull[:, None] * (sample.group_means - moments.mean))
        warp = self.warps[process]
        total = self._variance(moments, noise)
        typical = total.log().mean()
        smearing = warp.smearing(sample.targets[:, 0], moments.mean[:, 0]) / torch.tanh(total / typical.exp()).mean()
        model = self.uncalibrated()._replace(smearing=smearing.clamp_min(0), typical=typical)
        belief = self._belief(process, moments, noise, model)
        targets = warp.inverse(sample.targets[:, 0])
        if self.known_noise is None:
            inputs = torch.cat([belief.features[:, 1:], moments.coordinates], 1)
            errors = (targets - belief.mean) / belief.deviation
            model = model._replace(
                network=error_shape.trained(inputs[sample.judges :], errors[sample.judges :], deadline)
            )
        shape = Shape(*(part[: sample.judges] for part in _shape_of(belief, moments, model)))
        belief = _Belief(*(part[: sample.judges] for part in belief))
        ones = torch.ones_like(belief.mean)
        added = self._added(process, 0 * ones)

        def log_likelihoods(*numbers: Tensor) -> Tensor:
            log_weights, locations, scales = _components(belief, shape, model.with_numbers(*numbers), ones, added)
            return log_density(log_weights, locations, scales, targets[: sample.judges])

        return model.with_numbers(*most_probable(log_likelihoods, [(FEATURES,), (), (), (), ()], targets))

    def predicted(self, process: int, moments: Moments, at: Situation, model: ErrorModel) -> list[Tensor]:
        """Returns what `distribution` takes of one process."""
        belief = self._belief(process, moments, at.noise, model)
        shape = _shape_of(belief, moments, model)
        # A point that repeats a group's inputs has the noise that the group shares.
        trust = at.noise.trust(at.counts)
        doubt = moments.variance + moments.doubt
        left = ((1 - trust).square() * doubt + (1 - trust) * at.noise.shared + at.noise.own) / (doubt + sum(at.noise))
        mean = belief.mean.lerp(self.warps[process].inverse(at.group_means[:, 0]), trust)
        belief = belief._replace(mean=mean, deviation=belief.deviation * left.sqrt())
        return _components(belief, shape, model, 1 - at.remoteness, self._added(process, at.remoteness))

    def distribution(self, each: list[list[Tensor]]) -> Mixture:
        log_weights, locations, scales = (
            torch.stack(x, 1).view(len(x[0]), *self.shape, x[0].shape[1]) for x in zip(*each, strict=True)
        )
        spread = self.spread[..., None]
        return Mixture(
            log_weights, self.centre[..., None] + spread * locations, spread * scales, getattr(torch, self.dtype)
        )

    def function(self, process: int, moments: Moments, at: Situation, model: ErrorModel) -> list[Tensor]:
        """Returns the last five fields of `FunctionParts`. The function and the noise share the calibration."""
        centre, spread = (x.flatten()[process] for x in (self.centre, self.spread))
        belief = self._belief(process, moments, at.noise, model)
        shape = _shape_of(belief, moments, model)
        about_zero = belief._replace(mean=0 * belief.mean, deviation=0 * belief.mean + 1)
        log_weights, locations, scales = _components(about_zero, shape, model, 1 - at.remoteness, 0 * belief.mean)
        factor = Mixture(log_weights, locations, scales, torch.float64).stddev
        slope = spread * self.warps[process].stretch(belief.mean) * factor
        noise = sum(at.noise) * (slope if self.known_noise is None else spread.expand_as(slope)).square()
        doubts = (slope[:, None] * moments.doubts)[:, None]
        return [(centre + spread * belief.mean)[:, None], slope, doubts, spread * (at.remoteness + 1e-60).sqrt(), noise]


def _checked(table: Table) -> Tensor:
    """Returns targets in float64, in shape (n, outputs)."""
    for place, kind in table.kinds.items():
        name = f"The column {table.names[place]!r} of y" if table.names else "y"
        raise TypeError(f"{name} holds {kind}. Pass {NUMBER}; or for classes, labels from 0, with DeepGP(classes=...).")
    y = table.values.detach()
    if y.dim() > 2:
        raise ValueError(f"y has shape {tuple(y.shape)}. Pass shape (n,) or (n, outputs).")
    if y.isinf().any():
        raise NumericalError("y holds an infinity. Leave that row out, or mark it as missing with NaN.")
    return y.to(torch.float64, copy=True).reshape(len(y), -1)


def _warn_of_one_large_target(standardised: Tensor, y: Tensor) -> None:
    squares = standardised.square()
    known = int((~squares.isnan()).sum())
    row = int(squares.nan_to_num().argmax())
    if known >= _LEAST_TO_WARN and squares[row] > known / 2:
        warn(
            f"The target in row {row}, {y[row].item():g}, holds most of the variance of all the targets. "
            "It is kept, and will shape the fit. If it is a mistake, set it to NaN.",
            UserWarning,
        )

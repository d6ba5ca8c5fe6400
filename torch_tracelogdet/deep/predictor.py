"""A model as it stands, given its rows: everything that predictions share."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import NumericalError
from ..ops.devices import without_autocast
from ..ops.internals import module_with
from . import calibration
from .epochs import Rows
from .last_layer import Hyperparameters
from .regression import Moments, Regression

# Numbers of input at a time, which bounds what a network holds for them.
_RUN = 2**18


def as_features(values: Tensor) -> Tensor:
    return values.reshape(len(values), values.shape[1:].numel()).double()


def steady_copy(layers: torch.nn.Module) -> torch.nn.Module:
    """In eval mode, and cut from the graph. The user's own keep their modes and their statistics."""
    return module_with(layers, lambda tensor: tensor.detach().clone()).eval()


def features_of(layers: torch.nn.Module, inputs: Tensor) -> Tensor:
    with without_autocast(inputs.device):
        runs = inputs.split(max(_RUN // inputs.shape[1:].numel(), 1))
        features = torch.cat([as_features(layers(run)) for run in runs])
    if len(features) != len(inputs):
        raise ValueError(
            f"The layers turned {len(inputs)} rows into {len(features)}. They must keep the first dimension."
        )
    if not features.isfinite().all():
        raise NumericalError("The layers gave a NaN or an infinity. Check their weights, and lower the learning rate.")
    return features


class Predictor:
    """
    Args:
        layers: A steady copy.
        features: What those give for the rows, if that is known.

    Attributes:
        regressions: One for each process, on the rows that have its targets.
    """

    def __init__(
        self,
        layers: torch.nn.Module,
        last: Hyperparameters,
        rows: Rows,
        classes: int | None,
        features: Tensor | None = None,
    ) -> None:
        self.layers, self._classes = layers, classes
        features = features_of(layers, rows.inputs) if features is None else features
        columns = [rows.targets] if classes else rows.targets.split(1, 1)
        self._known = [~targets[:, 0].isnan() for targets in columns]
        self.targets = [targets[known] for targets, known in zip(columns, self._known, strict=True)]
        self.regressions = [
            Regression(features[known], *given)
            for known, *given in zip(self._known, self.targets, last.tables.detach(), last.noises.detach(), strict=True)
        ]

    def calibrate(self, held_out: Tensor) -> tuple[Tensor, Tensor]:
        """The numbers for each process, and the log likelihood of each held-out target, given all the other rows."""
        numbers, likelihoods = [], [torch.zeros(0, dtype=torch.float64, device="cpu")]
        for regression, known, targets in zip(self.regressions, self._known, self.targets, strict=True):
            rows = held_out[known].nonzero()[:, 0]
            if len(rows) and len(targets) > 1:
                own, likelihood = calibration.calibrate(regression.leaving_out(rows), targets[rows], self._classes)
                likelihoods.append(likelihood)
            else:
                own = calibration.first_numbers(self._classes, targets)
            numbers.append(own)
        return torch.stack(numbers), torch.cat(likelihoods)

    def moments(self, features: Tensor) -> list[Moments]:
        return [regression.at(features) for regression in self.regressions]

    def student(self, moments: Sequence[Moments], numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The degrees of freedom of each output, and the locations and scales, of shape (points, outputs)."""
        freedoms, scales = zip(*map(calibration.student_parameters, moments, numbers), strict=True)
        return torch.stack(freedoms), torch.cat([one.mean for one in moments], 1), torch.stack(scales, 1)

    def _deviations(self, regression: Regression, features: Tensor, count: int, outputs: int) -> Tensor:
        """Joint draws of one process about its mean, of shape (count, points, outputs)."""
        values, vectors = torch.linalg.eigh(regression.covariance(features))
        normal = torch.randn(count, len(values), outputs, dtype=torch.float64, device=values.device)
        return vectors * values.clamp_min(0).sqrt() @ normal

    def sample(self, features: Tensor, count: int, numbers: Tensor) -> Tensor:
        """Of shape (count, points, outputs): the function, or the classes' logits."""
        features, places = features.unique(dim=0, return_inverse=True)  # Copies of a point get the very same draw.
        moments = self.moments(features)
        if self._classes:
            (own,), deviations = moments, self._deviations(self.regressions[0], features, count, self._classes)
            draws = [calibration.logits(own._replace(mean=own.mean + one), numbers[0]) for one in deviations]
            return torch.stack(draws)[:, places]
        _, means, scales = self.student(moments, numbers)
        deviations = torch.cat([self._deviations(one, features, count, 1) for one in self.regressions], 2)
        stretch = scales / torch.stack([one.variance for one in moments], 1).sqrt()
        return (means + stretch * deviations)[:, places]

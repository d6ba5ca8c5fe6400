"""A model as it stands, given its rows: everything that predictions share."""

import torch
from torch import Tensor

from ..errors import NumericalError
from ..ops.devices import without_autocast
from ..ops.internals import module_with
from . import calibration
from .calibration import Components
from .epochs import Rows
from .last_layer import Hyperparameters
from .predictive import Mixture
from .regression import MOST_EXACT, Regression

# Numbers of input at a time, which bounds what a network holds for them.
_RUN = 2**18
# The rows that the calibration's network trains on, and the most inputs or features that it sees.
_LEAST_FOR_NETWORK = 2500
_MOST_FOR_NETWORK = 8000
_WIDEST_CONTEXT = 64


def as_features(values: Tensor) -> Tensor:
    return values.reshape(len(values), values.shape[1:].numel()).double()


def steady_copy(layers: torch.nn.Module) -> torch.nn.Module:
    """Copies the layers, in eval mode, and cut from the graph. The user's own keep their modes and their statistics."""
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


def _context(inputs: Tensor, features: Tensor) -> Tensor:
    """Returns what the calibration's network sees of each point, besides the process's moments."""
    parts = [as_features(x) for x in (inputs, features) if x.shape[1:].numel() <= _WIDEST_CONTEXT]
    return torch.cat([features[:, :0], *parts], 1)


class Predictor:
    """The layers and the last layer's processes, conditioned on the rows.

    Args:
        layers: A steady copy.
        features: What those give for the rows, if that is known.
        most_exact: As for `Regression`.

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
        most_exact: int = MOST_EXACT,
    ) -> None:
        self.layers = layers
        self._classes = classes
        features = features_of(layers, rows.inputs) if features is None else features
        columns = [rows.targets] if classes else rows.targets.split(1, 1)
        self._known = [~targets[:, 0].isnan() for targets in columns]
        self.targets = [targets[known] for targets, known in zip(columns, self._known, strict=True)]
        context = _context(rows.inputs, features)
        self._contexts = [context if known.all() else context[known] for known in self._known]
        self.regressions = [
            Regression(features[known], targets, table.detach(), noise.detach(), most_exact)
            for known, targets, table, noise in zip(self._known, self.targets, *last, strict=True)
        ]

    def _network(self, process: int, held_out: Tensor, is_wanted: bool) -> Tensor:
        context = self._contexts[process]
        rows = (~held_out).nonzero()[:, 0]
        if self._classes or not is_wanted or len(rows) < _LEAST_FOR_NETWORK or not held_out.any():
            return calibration.untrained_network(context, self._classes)
        count = min(len(rows), _MOST_FOR_NETWORK)
        rows = rows[torch.arange(count, device=rows.device) * len(rows) // count]
        moments = self.regressions[process].leaving_out(rows)
        return calibration.train_network(moments, context[rows], self.targets[process][rows])

    def calibrate(self, held_out: Tensor, with_network: bool = True) -> tuple[Tensor, Tensor]:
        """Returns a vector for each process, and each held-out target's log likelihood given all the other rows."""
        vectors = []
        likelihoods = [torch.zeros(0, dtype=torch.float64, device="cpu")]
        for process, (known, targets) in enumerate(zip(self._known, self.targets, strict=True)):
            network = self._network(process, held_out[known], with_network)
            rows = held_out[known].nonzero()[:, 0]
            if not len(rows) or len(targets) < 2:
                vectors.append(calibration.uncalibrated(network, self._classes))
                continue
            moments = self.regressions[process].leaving_out(rows)
            context = self._contexts[process][rows]
            vector, likelihood = calibration.calibrate(moments, context, targets[rows], network, self._classes)
            vectors.append(vector)
            likelihoods.append(likelihood)
        return torch.stack(vectors), torch.cat(likelihoods)

    def logits(self, inputs: Tensor, vectors: Tensor) -> Tensor:
        return calibration.logits(self.regressions[0].at(features_of(self.layers, inputs)), vectors[0])

    def _components(self, inputs: Tensor, features: Tensor, vectors: Tensor) -> tuple[Components, Tensor]:
        moments = [regression.at(features) for regression in self.regressions]
        context = _context(inputs, features)
        each = [calibration.components(one, context, vector) for one, vector in zip(moments, vectors, strict=True)]
        variances = torch.stack([one.variance for one in moments], 1)
        return Components(*(torch.stack(parts, 1) for parts in zip(*each, strict=True))), variances

    def components(self, inputs: Tensor, vectors: Tensor) -> Components:
        """Returns the mixture's components, each of shape (points, outputs, components)."""
        return self._components(inputs, features_of(self.layers, inputs), vectors)[0]

    def _deviations(self, regression: Regression, features: Tensor, count: int, outputs: int) -> Tensor:
        """Returns joint draws of one process about its mean, of shape (count, points, outputs)."""
        values, vectors = torch.linalg.eigh(regression.covariance(features))
        normal = torch.randn(count, len(values), outputs, dtype=torch.float64, device=values.device)
        return vectors * values.clamp_min(0).sqrt() @ normal

    def sample(self, inputs: Tensor, count: int, vectors: Tensor) -> Tensor:
        """Draws the function, or the classes' logits, in shape (count, points, outputs)."""
        inputs, places = inputs.unique(dim=0, return_inverse=True)  # Copies of a point get the very same draw.
        features = features_of(self.layers, inputs)
        if self._classes:
            moments = self.regressions[0].at(features)
            deviations = self._deviations(self.regressions[0], features, count, self._classes)
            draws = [calibration.logits(moments._replace(mean=moments.mean + one), vectors[0]) for one in deviations]
            return torch.stack(draws)[:, places]
        components, variances = self._components(inputs, features, vectors)
        predictive = Mixture(*components, torch.float64)
        deviations = torch.cat([self._deviations(one, features, count, 1) for one in self.regressions], 2)
        return (predictive.mean + (predictive.variance / variances).sqrt() * deviations)[:, places]

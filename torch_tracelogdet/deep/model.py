"""`DeepGP`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..api.gaussian import estimate_log_prob
from ..api.reporting import summed
from ..blocks.batch import Rank
from ..common.eager import eager
from ..common.estimate import Estimate
from ..ops.devices import without_autocast
from .epochs import NEIGHBOURS
from .fitting import fit_model
from .last_layer import PaddedBatch
from .predictive import Mixture
from .predictor import as_features
from .scaling import TableLike
from .snapshot import all_or_nothing
from .state import State


def _total(values: Tensor) -> Tensor:
    return values.sum() if values.dim() else values


class DeepGP(State):
    """A deep Gaussian process, for regression or for classes, that fits in one call.

    The *layers* turn each row into features. The last layer is a Gaussian process on the features of all the rows. It
    is trained on minibatches of the block likelihood (see `Vecchia`). A new point is conditioned on its 64 nearest
    rows, or on all the rows if there are at most 4,096. **Both are approximations**: `certify` gives the exact
    likelihood. An eighth of the rows is held out of the gradient steps, to calibrate the predictions.

    Data may be tensors, arrays or data frames of numbers, in any units and any order. The model standardises them, so
    the layers see standardised inputs, unless they hold an `Embedding`. A NaN in y is a missing value.

    Call it with new points, of shape (m, ...), for a torch distribution. For regression that is a small mixture in y's
    own units, with `cdf` and `icdf`. For classes it is a `Categorical`. It is differentiable by the new points alone,
    and the same in train and eval mode.

    Args:
        layers: Any modules, applied in turn, such as `GPLayer` or a network. With none, it makes one `GPLayer`, and on
            few rows `fit` keeps that only if it beats a plain GP on the held-out rows.
        classes: How many there are, if y holds labels from 0.

    Attributes:
        history: The loss at each step of the last `fit`, in nats for each target.

    Raises:
        ValueError: X holds a NaN, a shape is wrong, or a label is out of range. The model is left as it was.
        RuntimeError: It is asked to predict before it has any rows.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X = 100 * torch.rand(300, 2)
        >>> y = (X[:, 0] / 20).sin() + 0.1 * torch.randn(300)
        >>> predictive = tld.nn.DeepGP().fit(X, y, steps=20, progress=False)(X[:5])
        >>> predictive.mean.shape, bool((predictive.icdf(0.975) > predictive.mean).all())
        (torch.Size([5]), True)
    """

    def __init__(self, *layers: torch.nn.Module, classes: int | None = None) -> None:
        if classes is not None and not (classes >= 2 and classes == int(classes)):
            raise ValueError(f"classes is {classes}. Pass a whole number, 2 or more, or None for regression.")
        super().__init__(layers, classes and int(classes))

    @eager
    def fit(
        self,
        X: TableLike,
        y: TableLike,
        steps: int | None = None,
        seconds: float | None = None,
        seed: int = 0,
        progress: bool = True,
    ) -> "DeepGP":
        """Trains the model, calibrates it, and conditions it on these rows.

        Layers that you gave go on from their weights.

        Ctrl-C ends the training early. The model is then calibrated and usable, and the `KeyboardInterrupt` is passed
        on.

        Args:
            X: Of shape (n, ...).
            y: Of shape (n,) or (n, outputs); or with classes, n labels.
            steps: Of the optimiser. By default 1,500, or 1,000 with classes, and fewer on few rows.
            seconds: A limit on the time, in place of `steps` or beside it. The result then depends on the clock.
            seed: For the held-out rows, the batches and the draws. No global generator is moved.
            progress: Whether to show a bar, if tqdm is installed.

        Returns:
            The model itself.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X = torch.randn(200, 3)
            >>> model = tld.nn.DeepGP(classes=2).fit(X, X[:, 0] > 0, steps=30, progress=False)
            >>> model(torch.tensor([[2.0, 0.0, 0.0]])).probs.argmax(1), len(model.history)
            (tensor([1]), 30)
        """
        if steps is not None and not (steps >= 0 and steps == int(steps)):
            raise ValueError(f"steps is {steps}. Pass a whole number, 0 or more.")
        if seconds is not None and not 0 < seconds < math.inf:
            raise ValueError(f"seconds is {seconds}. Pass a positive number.")
        if torch.is_inference_mode_enabled():
            raise ValueError("fit needs gradients. Call it outside torch.inference_mode().")
        fit_model(self, X, y, steps and int(steps), seconds, seed, progress)
        return self

    @eager
    def batches(self, X: TableLike, y: TableLike) -> Sequence[PaddedBatch]:
        """Returns one epoch for a loop of your own, with the neighbours found anew in the present features.

        The first call gives the parameters their shapes, and fixes the units. The model keeps these rows to predict
        from, and holds some of them out of the batches. Its next prediction calibrates on those. Under
        `torch.distributed`, every rank passes the same data and gets its own share.

        Args:
            X, y: As for `fit`.

        Returns:
            The batches, for `loss`. Each is a tuple of tensors, and they all have the same shapes.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X, y, model = torch.randn(500, 3), torch.randn(500), tld.nn.DeepGP()
            >>> optimiser = torch.optim.Adam(model.parameters(), lr=0.03)
            >>> for batch in model.batches(X, y):
            ...     optimiser.zero_grad()
            ...     model.loss(batch).backward()
            ...     optimiser.step()
            >>> model(X[:2]).variance.shape
            torch.Size([2])
        """
        with all_or_nothing(self):
            self._take_rows(X, y, holds_out=True)
            return self._epoch(Rank.within(None))

    def loss(self, batch: PaddedBatch) -> Tensor:
        """Returns the loss of a batch, for each target.

        It is minus the block likelihood, or with classes the cross entropy, plus the layers' KL terms.

        It never waits for a GPU, and it compiles with ``fullgraph=True``. Calling the model with a batch gives the
        same, which is how to use `DistributedDataParallel`.

        Args:
            batch: One of `batches`.

        Returns:
            A float64 number.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> model = tld.nn.DeepGP()
            >>> model.loss(model.batches(torch.randn(100, 3), torch.randn(100))[0]).shape
            torch.Size([])
        """
        if not isinstance(batch, PaddedBatch):
            raise TypeError(f"Got a {type(batch).__name__}. Pass one of model.batches(X, y).")
        features = as_features(self.layers(batch.inputs))
        with without_autocast(features.device):
            log_prob = self.last.log_prob_of_labels if self.classes else self.last.log_prob
            loss = log_prob(features, batch, NEIGHBOURS) * batch.weights[0]
            for layer in self._penalised_layers():
                loss = torch.addcmul(loss, _total(layer.kl_divergence()), batch.weights[1])
            return loss

    @eager
    def condition(self, X: TableLike, y: TableLike, add: bool = False) -> "DeepGP":
        """Sets the rows to predict from, with no training. The units and the calibration stay as they are.

        Args:
            X, y: As for `fit`.
            add: Whether to keep the rows that it has, too.

        Returns:
            The model itself.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X = torch.rand(60, 1)
            >>> model = tld.nn.DeepGP().fit(X, (6 * X[:, 0]).sin(), steps=10, progress=False)
            >>> far = torch.tensor([[3.0]])
            >>> before = model(far).variance
            >>> bool(model.condition(far, torch.zeros(1), add=True)(far).variance < before)
            True
        """
        if len(self.inputs):
            self._predictor()  # The held-out rows may be about to go.
        with all_or_nothing(self):
            self._take_rows(X, y, holds_out=not len(self.inputs), adds=add)
        return self

    def forward(self, X: TableLike) -> Tensor | torch.distributions.Distribution:
        return self.loss(X) if isinstance(X, PaddedBatch) else self._predict(X)

    def _new_inputs(self, X: TableLike) -> Tensor:
        return self._scaled(self.input_scaling.checked_inputs(X))

    @eager
    def _predict(self, X: TableLike) -> torch.distributions.Distribution:
        predictor = self._predictor()
        inputs = self._new_inputs(X)
        with without_autocast(inputs.device):
            if self.classes:
                logits = predictor.logits(inputs, self.calibration.double())
                return torch.distributions.Categorical(logits=logits.to(self.last.logs.dtype), validate_args=False)
            components = predictor.components(inputs, self.calibration.double())
        centre = self.target_scaling.centre[..., None]
        spread = self.target_scaling.spread[..., None]
        log_weights, locations, scales = (x if centre.dim() > 1 else x[:, 0] for x in components)
        return Mixture(log_weights, centre + spread * locations, spread * scales, self.targets.dtype)

    @eager
    @torch.no_grad()
    def sample(self, X: TableLike, count: int) -> Tensor:
        """Draws the function at these points together, without the noise, from torch's global generator.

        The draws are those of the last layer, at the hidden means, with the calibration's scale. They cost O(m^3).

        Args:
            X: Of shape (m, ...).
            count: How many draws.

        Returns:
            Shape (count, m), or (count, m, outputs), in y's units. With classes, their logits: (count, m, classes).

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X = torch.rand(60, 1)
            >>> model = tld.nn.DeepGP().fit(X, (6 * X[:, 0]).sin(), steps=10, progress=False)
            >>> model.sample(torch.linspace(0, 2, 50), 3).shape
            torch.Size([3, 50])
        """
        if not (count >= 1 and count == int(count)):
            raise ValueError(f"count is {count}. Pass a whole number, 1 or more.")
        draws = self._predictor().sample(self._new_inputs(X), int(count), self.calibration.double())
        if self.classes:
            return draws.to(self.last.logs.dtype)
        centre = self.target_scaling.centre
        spread = self.target_scaling.spread
        return (centre + spread * draws.view(*draws.shape[:2], *centre.shape)).to(self.targets.dtype)

    @eager
    @torch.no_grad()
    def certify(self, *, tol: float = 1e-2, risk: float = 1e-9) -> Estimate:
        """Returns the last layer's exact log likelihood of all the rows, with the hidden layers at their means.

        It is in y's own units, summed over the outputs, and before calibration. With classes, it is that of the
        regression on the centred one-hot labels. It makes passes over all n^2 entries.

        Args:
            tol, risk: As for `estimate`.

        Returns:
            An `Estimate`, whose interval holds the true value.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X = torch.rand(60, 1)
            >>> model = tld.nn.DeepGP().fit(X, X[:, 0] + torch.randn(60) / 9, steps=10, progress=False)
            >>> bool(model.certify().converged)
            True
        """
        predictor = self._predictor()
        spreads = [1.0] if self.classes else self.target_scaling.spread.flatten().tolist()
        each = [
            estimate_log_prob(spread * targets.T, regression.matrix(spread), tol=tol, risk=risk / len(spreads))
            for regression, targets, spread in zip(predictor.regressions, predictor.targets, spreads, strict=True)
        ]
        return summed(each)

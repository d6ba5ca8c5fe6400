"""`DeepGP`."""

import math
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..blocks.batch import Rank
from ..common.eager import eager
from ..common.estimate import Estimate
from ..common.randomness import seeded
from ..fitting.progress import bar
from ..ops.devices import without_autocast
from . import training
from .certificate import certified_likelihood
from .data import Data
from .last_layer import PaddedBatch
from .latent import Latent
from .likelihoods import Classes, Likelihood, Regression
from .network import Network
from .posterior import Posterior, seconds_to_solve
from .rows import Groups
from .saved import Knowledge
from .solvers.base import Deadline
from .stored import Stored, whatever_interrupts
from .tables import Table, TableLike, read_table

if TYPE_CHECKING:
    from botorch.posteriors import Posterior as BoTorchPosterior

# The bar's loss is read from the device once in so many steps.
_SHOWN_EVERY = 50


def _require_whole(name: str, value: float, least: int) -> None:
    if not (least <= value < math.inf and value == int(value)):
        raise ValueError(f"{name} is {value}. Pass a whole number, {least} or more.")


class DeepGP(Stored):
    """A deep Gaussian process, for regression or for classes, that fits in one call.

    Hidden layers turn each row into features. The last layer is a Gaussian process on the features of all the rows.
    Training maximises a variational bound on minibatches of the block likelihood (see `Vecchia`), **which is an
    approximation**: `certify` gives the exact likelihood. The predicted mean is the exact GP's wherever that can be
    afforded, which on a CPU is up to some tens of thousands of distinct rows. Past 4,096 the variance is approximate.

    X may be a tensor, an array, or a pandas, polars or Arrow frame, in any units and any order. It may hold text,
    categories, Booleans, dates, durations and missing values. A frame's columns are matched by name, and its categories
    by value. A NaN in y is a missing target. No row is dropped or changed.

    Call it with new points, of shape (m, ...), for a torch distribution of new observations. For regression that is a
    small mixture in y's own units, with `cdf` and `icdf`. For classes it is a `Categorical`. It is differentiable by
    the new points alone, and the same in train and eval mode. `latent` gives the function without the noise.

    Args:
        layers: Any modules, applied in turn, such as `GPLayer` or a network. They take numbers only, which are
            standardised unless the layers hold an `Embedding`. About an eighth of the rows is kept from their gradient
            steps, to calibrate on. With none, the model makes an additive GP layer and a `GPLayer`.
        classes: How many there are, if y holds labels from 0.
        noise: The variance of the noise in y's units, if it is known: one number, or one for each output. With 0, the
            model passes through its rows, as suits a simulator.

    Attributes:
        history: The loss at each step of the last `fit`, in nats for each target.

    Raises:
        ValueError, TypeError: The data cannot be taken. The message names the cause, and the model is left as it was.
        BudgetError: There are too many outputs, classes or joint points.
        RuntimeError: It is asked to predict before it has any rows.

    Example:
        >>> import torch, torch_tracelogdet as tld
        >>> X = 100 * torch.rand(300, 2)
        >>> y = (X[:, 0] / 20).sin() + 0.1 * torch.randn(300)
        >>> predictive = tld.nn.DeepGP().fit(X, y, steps=20, progress=False)(X[:5])
        >>> predictive.mean.shape, bool((predictive.icdf(0.975) > predictive.mean).all())
        (torch.Size([5]), True)
    """

    def __init__(
        self, *layers: torch.nn.Module, classes: int | None = None, noise: float | Sequence[float] | None = None
    ) -> None:
        if classes is not None:
            _require_whole("classes", classes, 2)
        variances = None if noise is None else torch.as_tensor(noise, dtype=torch.float64).flatten().tolist()
        if variances is not None and (classes or not variances or not all(0 <= x < math.inf for x in variances)):
            raise ValueError(f"noise is {noise}. Pass a variance of 0 or more, and only for a regression.")
        super().__init__(layers, classes and int(classes))
        self.noise = noise
        self._variances = variances

    def extra_repr(self) -> str:
        rows = len(self._knowledge.data.rows.inputs) if self._knowledge else 0
        given = {"rows": rows, "classes": self.classes, "noise": self.noise}
        return ", ".join(f"{name}={value}" for name, value in given.items() if value is not None)

    def _likelihood_for(self, X: Table, y: Table) -> Likelihood:
        if self.classes:
            return Classes.unfitted(y, self.classes, X.values.dtype, X.values.device)
        return Regression.unfitted(y, self._variances, X.values.device)

    def _started(self, X: TableLike, y: TableLike, seed: int) -> tuple[Network, Data, Groups]:
        """Returns a new network, started on these rows. A model that has not been moved goes to its data."""
        table = read_table(X, "X")
        device = table.values.device if self._device.type == "cpu" else self._device
        table = table._replace(values=table.values.to(device))
        network = self._new_network()
        earlier = self._knowledge.data.rows if self._knowledge else None
        data = Data.learnt(table, read_table(y, "y"), network.hidden, partial(self._likelihood_for, table), earlier)
        groups = data.training_groups()
        with seeded(seed, device):
            training.start(network.to(device), data, groups)
        return network, data, groups

    def _layers_as_they_are(self) -> Callable[[], None]:
        """Returns a function that puts the user's layers back as they now are."""
        tensors = () if self._owns_layers else (*self.layers.parameters(), *self.layers.buffers())
        pairs = [(x.detach(), x.detach().clone()) for x in tensors if not is_lazy(x)]

        def put_back() -> None:
            for tensor, values in pairs:
                tensor.copy_(values)

        return partial(whatever_interrupts, put_back)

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
        """Trains the model, conditions it on these rows, and calibrates it.

        Layers that you gave go on from their weights. Everything else starts anew.

        Ctrl-C ends the fit, and the `KeyboardInterrupt` is passed on. If a step had been taken, the model is the one
        trained so far, and its first prediction solves it. Otherwise it is as it was.

        Args:
            X: Of shape (n, ...).
            y: Of shape (n,) or (n, outputs); or with classes, n labels.
            steps: Of the optimiser. By default a few hundred to a thousand, by the number of rows.
            seconds: A limit on the time, in place of `steps` or beside it. The result then depends on the clock.
            seed: For the start, the batches and the draws. No global generator is moved.
            progress: Whether to show a bar, if tqdm is installed.

        Returns:
            The model itself.

        Warns:
            UserWarning: One target holds most of the variance. It is kept, and the message names its row.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X = torch.randn(200, 3)
            >>> model = tld.nn.DeepGP(classes=2).fit(X, X[:, 0] > 0, steps=30, progress=False)
            >>> model(torch.tensor([[2.0, 0.0, 0.0]])).probs.argmax(1), len(model.history)
            (tensor([1]), 30)
        """
        if steps is not None:
            _require_whole("steps", steps, 0)
        if seconds is not None and not 0 < seconds < math.inf:
            raise ValueError(f"seconds is {seconds}. Pass a positive number.")
        if torch.is_inference_mode_enabled():
            raise ValueError("fit needs gradients. Call it outside torch.inference_mode().")
        deadline = Deadline(time.perf_counter() + (seconds or math.inf))
        seed %= 2**63
        put_back = self._layers_as_they_are()
        losses: list[Tensor] = []
        network = None
        try:
            network, data, groups = self._started(X, y, seed)
            if steps is None and seconds is None:
                steps = training.default_steps(groups)
            reserved = min(seconds_to_solve(groups), 0.6 * deadline.left)
            schedule = training.Schedule(steps and int(steps), Deadline(deadline.ends - reserved))
            with seeded(seed, groups.inputs.device), bar(progress, " steps", steps) as show:
                training.train(network, data.likelihood, groups, schedule, seed, _recorder(losses, show))
            del groups
            with without_autocast(data.rows.inputs.device):
                solved = Posterior(network, data, deadline=deadline)
            self._finish(network, Knowledge(data, solved.settled, seed), solved, losses)
        except KeyboardInterrupt:
            if network and losses and network.numbers().isfinite().all():
                self._finish(network, Knowledge(data, None, seed), None, losses)
            elif self.network is not network:
                put_back()
            raise
        except Exception:
            put_back()
            raise
        return self

    def _finish(self, network: Network, knowledge: Knowledge, solved: Posterior | None, losses: list[Tensor]) -> None:
        self._install(network, knowledge, solved)
        self.history = torch.stack(losses).tolist() if losses else []

    def _start_without_training(self, X: TableLike, y: TableLike) -> None:
        put_back = self._layers_as_they_are()
        try:
            network, data, _ = self._started(X, y, 0)
        except BaseException:
            put_back()
            raise
        self._install(network, Knowledge(data))

    @eager
    def batches(self, X: TableLike, y: TableLike) -> Sequence[PaddedBatch]:
        """Returns one epoch for a loop of your own, with the neighbours found anew in the present features.

        The first call gives the parameters their shapes, and fixes the units. The model keeps these rows to predict
        from, and its next prediction solves and calibrates on them. Under `torch.distributed`, every rank passes the
        same data and gets its own share.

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
        if self._knowledge is None:
            self._start_without_training(X, y)
        data, _, seed, epochs = self._known()
        data = data.with_rows(X, y, holds_out=self.network.hidden.holds_rows_out, adds=False)
        epoch = training.epoch_of(self.network, data.training_groups(), seed, epochs, Rank.within(None))
        self._knowledge = Knowledge(data, None, seed, epochs + 1)
        return epoch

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
        return training.loss_of(self.network, self._known().data.likelihood, batch)

    @eager
    def condition(self, X: TableLike, y: TableLike, add: bool = False) -> "DeepGP":
        """Sets the rows to predict from, with no training. The units and the calibration stay as they are.

        Up to a few thousand rows, adding a row with new inputs takes O(n^2).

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
        if self._knowledge is None:
            self._start_without_training(X, y)
            return self
        data = self._knowledge.data.with_rows(X, y, holds_out=False, adds=add)
        with without_autocast(self._device):
            solved = Posterior(self.network, data, earlier=self._posterior())
        self._install(self.network, self._knowledge._replace(data=data, settled=solved.settled), solved)
        return self

    def forward(self, X: TableLike) -> Tensor | torch.distributions.Distribution:
        return self.loss(X) if isinstance(X, PaddedBatch) else self._predict(X)

    @eager
    def _predict(self, X: TableLike) -> torch.distributions.Distribution:
        columns = self._known().data.columns
        inputs = columns.encode(read_table(X, "X", columns.names))
        with without_autocast(inputs.device):
            return self._posterior().predict(inputs)

    def _latent(self, X: TableLike, dtype: torch.dtype) -> Latent:
        columns = self._known().data.columns
        table = read_table(X, "X", columns.names)
        sets = table.values.shape[: max(table.values.dim() - columns.centre.dim(), 1)]
        inputs = columns.encode(table._replace(values=table.values.flatten(0, len(sets) - 1)))
        with without_autocast(inputs.device):
            return Latent(self._posterior(), inputs, sets, dtype)

    @eager
    def latent(self, X: TableLike) -> Latent:
        """Returns the function at these points together, without the noise, and with the doubt about the hidden layers.

        Args:
            X: Of shape (..., q, d), for sets of q points; or a frame of q rows.

        Returns:
            A normal in y's units, or with classes over the logits. It has `mean`, `variance`, `covariance_matrix` and
            `rsample`, which are all differentiable by X. The mean has shape (..., q), and the covariance (..., q, q).
            With several outputs or classes, they have shapes (..., q, outputs) and (..., outputs, q, q).

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> X = torch.rand(30, 1, dtype=torch.float64)
            >>> model = tld.nn.DeepGP(noise=0.0).fit(X, (6 * X[:, 0]).sin(), steps=10, progress=False)
            >>> function = model.latent(X.view(10, 3, 1))
            >>> function.covariance_matrix.shape, bool(function.stddev.max() < 1e-4)
            (torch.Size([10, 3, 3]), True)
        """
        return self._latent(X, getattr(torch, self._known().data.likelihood.dtype))

    @eager
    @torch.no_grad()
    def sample(self, X: TableLike, count: int) -> Tensor:
        """Draws from `latent`, by torch's global generator. That costs O(m^3) for m points.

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
        _require_whole("count", count, 1)
        return self.latent(X).rsample((int(count),))

    @property
    def num_outputs(self) -> int:
        """How many outputs `posterior` gives, as for a BoTorch model."""
        return self._known().data.likelihood.columns

    @property
    def batch_shape(self) -> torch.Size:
        """The shape of a batch of models, as BoTorch means it. This is a single one."""
        return torch.Size()

    @eager
    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Callable[..., Any] | None = None,
    ) -> "BoTorchPosterior":
        """Returns `latent` as BoTorch's posterior, so that an acquisition function takes this model. It needs BoTorch.

        Args:
            X: Of shape (..., q, d).
            output_indices: The outputs that are wanted. By default, all.
            observation_noise: Whether to add the model's noise; or its variances, of shape (..., q, outputs).
            posterior_transform: As in BoTorch.

        Returns:
            A normal over shape (..., q, outputs), in y's units and X's dtype.

        Example:
            >>> import torch, torch_tracelogdet as tld
            >>> from botorch.acquisition import qLogExpectedImprovement
            >>> X = torch.rand(20, 2, dtype=torch.float64)
            >>> model = tld.nn.DeepGP().fit(X, X.sum(1), steps=10, progress=False)
            >>> qLogExpectedImprovement(model, best_f=1.5)(X.view(5, 4, 2)).shape
            torch.Size([5])
        """
        from .botorch import as_posterior

        dtype = X.dtype if X.is_floating_point() else torch.float64
        found = as_posterior(self._latent(X, dtype), output_indices, observation_noise, dtype)
        return found if posterior_transform is None else posterior_transform(found)

    @eager
    @torch.no_grad()
    def certify(self, *, tol: float = 1e-2, risk: float = 1e-9) -> Estimate:
        """Returns the last layer's exact log likelihood of all the rows, with the hidden layers at their means.

        It is in y's own units, summed over the outputs, and before calibration. With classes, it is that of the
        regression on the one-hot labels less the hidden layers' chances. It makes passes over all n^2 entries.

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
        return certified_likelihood(self._posterior(), tol, risk)


def _recorder(losses: list[Tensor], show: Callable[[str, float], None]) -> Callable[[Tensor], None]:
    shown = [math.nan]

    def record(loss: Tensor) -> None:
        if not len(losses) % _SHOWN_EVERY:
            shown[0] = loss.item()
        losses.append(loss)
        show("loss", shown[0])

    return record

"""The objective that trains on minibatches of blocks."""

from typing import Any

import gpytorch
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn.parallel import DistributedDataParallel

from ..blocks.batch import Batch, Blocks, Rank
from ..blocks.index import checked_neighbours
from ..common import tuning
from ..common.eager import eager
from ..common.randomness import private_stream
from ..errors import ApproximationWarning, warn
from ..ops.internals import through_wrapper
from .block_objective import block_objective
from .collapse import COLLAPSED, WHOLLY_COLLAPSED, explained_share, warn_of_collapse
from .reading import hidden
from .reading.reader import Reader, Traits, require_exact_gp
from .reading.survey import ModelSurvey

ModelBatch = Batch  # Saved batches name this class.


class VecchiaMarginalLogLikelihood(gpytorch.mlls.ExactMarginalLogLikelihood):
    """An exact GP's marginal likelihood by minibatches, in time linear in n. **It is an approximation**: see `Vecchia`.

    Loop over ``objective.batches()``, and call the objective with each. It runs the model's `forward` on that batch's
    rows alone. That may hold a network, or hidden layers that sample, such as GPyTorch's `DeepGPLayer`. It returns an
    unbiased estimate of the whole objective for each row, in the model's batch shape: the block likelihood, with the
    priors and the added losses, less the KL terms of the hidden layers and of any module with a ``kl_divergence()``.
    Called with nothing, it takes all the rows.

    Its `state_dict` holds the count of epochs. With the optimiser's state, and torch's random state if the model draws,
    a checkpoint from between two epochs resumes to the same bits.

    Args:
        likelihood: A Gaussian likelihood, with noise that is diagonal.
        model: An exact GP, whose covariance adds and multiplies kernels of any features. It may have a batch shape, or
            independent outputs. For `DistributedDataParallel`, wrap this objective, or pass the wrapped model.
        neighbours: For each block of up to 32 rows.
        samples: How many draws from the hidden layers a step averages. They come from the marginals, one for each row.
        seed: For the blocks and their order. Every rank passes the same.
        group: The ranks that share an epoch. By default, all of them, if `torch.distributed` has been initialised.

    Raises:
        TypeError: The model is not an `ExactGP` with data.
        ValueError: It has a structured covariance or correlated tasks, or a batch holds a NaN. No step has been taken.
        NotPositiveDefiniteError: A block's covariance is indefinite, or numerically singular.

    Warns:
        ApproximationWarning: A row's features depend on the rest of its batch, as under batch normalisation.
        UserWarning: The hidden features have collapsed, so that the model predicts little but its mean.

    Example:
        >>> import gpytorch, torch, torch_tracelogdet as tld
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, X, y):
        ...         super().__init__(X, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.network, self.kernel = torch.nn.Linear(5, 2), gpytorch.kernels.MaternKernel()
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(self.network(x)))
        >>> X = torch.rand(1000, 5)
        >>> model = Model(X, X.sum(1).sin())
        >>> objective = tld.gpytorch.VecchiaMarginalLogLikelihood(model.likelihood, model)
        >>> optimiser = torch.optim.Adam(model.parameters(), lr=0.02)
        >>> for batch in objective.batches():
        ...     optimiser.zero_grad()
        ...     (-objective(batch)).backward()
        ...     optimiser.step()
    """

    epoch: Tensor
    _collapsed_epochs = 0
    _traits: Traits | None = None  # as the last survey found them

    def __init__(
        self,
        likelihood: Likelihood,
        model: ExactGP,
        *,
        neighbours: int = tuning.BLOCK_NEIGHBOURS,
        samples: int = 1,
        seed: int = 0,
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        # In a list, so that it is not registered as a second copy of the model.
        wrappers = [model] if isinstance(model, DistributedDataParallel) else []
        model = model.module if wrappers else model
        require_exact_gp(model)
        checked_neighbours(neighbours, 0)
        if not samples >= 1:
            raise ValueError(f"samples is {samples}. Pass at least 1.")
        super().__init__(likelihood, model)
        self.neighbours = neighbours
        self.samples = samples
        self.seed = seed
        self._wrappers = wrappers
        self._group = group
        self._has_checked = False
        self.register_buffer("epoch", torch.zeros((), dtype=torch.long, device=model.train_inputs[0].device))
        hidden.initialise(model, seed)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_traits": None}

    def _survey(self) -> ModelSurvey:
        survey = ModelSurvey.of(Reader(self.model, self.likelihood))
        self._traits = survey.reader.traits
        return survey

    def _blocks(self, survey: ModelSurvey) -> Blocks:
        """Finds this epoch's blocks. Each epoch has an order of its own, so that no one order's errors are fitted."""
        seed = private_stream(f"order of epoch {int(self.epoch)}", self.seed).integers(2**62)
        return survey.blocks(self.neighbours, int(seed))

    def _watch_for_collapse(self, share: float) -> None:
        """Warns, once, when two epochs in a row have ended collapsed. A model may start so, or pass through it."""
        self._collapsed_epochs = self._collapsed_epochs + 1 if share < COLLAPSED and self.epoch else 0
        if self._collapsed_epochs == 2 or (abs(share) < WHOLLY_COLLAPSED and self._collapsed_epochs == 1):
            warn_of_collapse(share)

    def batches(self, blocks: int = tuning.BATCH_BLOCKS) -> list[Batch]:
        """Returns one epoch of batches.

        The neighbours are found anew in the model's present features, with any hidden layer at its mean.

        Args:
            blocks: The most that a batch has. A GPU wants a hundred or more.

        Returns:
            This rank's batches. Every rank gets the same number, and together they average to the whole objective. Each
            has `rows`, the training rows that it touches.
        """
        group = self._group or next((wrapper.process_group for wrapper in self._wrappers), None)
        survey = self._survey()
        random = private_stream(f"batches of epoch {int(self.epoch)}", self.seed)
        with torch.inference_mode(False):  # The batches may be trained on later.
            found = self._blocks(survey)
            batches = found.epoch(blocks, random, Rank.within(group))
        self._watch_for_collapse(explained_share(survey.reader, survey.whole, found.index))
        self.epoch += 1
        rows = batches[0].rows
        if not self._has_checked and len(rows) > 1:
            self._has_checked = True
            if survey.depends_on_the_batch(rows):
                warn(
                    "A row's features, its mean or an added loss depend on the other rows of its batch, so the batches "
                    "do not average to the whole objective. Standardise the inputs beforehand, and use LayerNorm in "
                    "place of BatchNorm.",
                    ApproximationWarning,
                )
        return batches

    def _total(self, batch: Batch) -> Tensor:
        """Returns what a call with this batch gives, but in float64 and in nats for all the rows together."""
        if not isinstance(batch, Batch):
            raise TypeError(f"Got a {type(batch).__name__}. Pass one of objective.batches(): it runs the model itself.")
        if not self.model.training:
            raise ValueError("The model is in eval mode. Call model.train() first.")
        reader = Reader(self.model, self.likelihood, self._traits or self._survey().reader.traits)
        if reader.n != batch._n:
            raise ValueError("The training data have changed since this batch was made. Call batches() again.")
        # A `DeepGPLayer` makes all the draws in one call. Any other layer makes one.
        repeats = self.samples if reader.traits.draws and not hidden.hidden_layers(self.model) else 1

        def total() -> Tensor:
            return torch.stack([block_objective(reader, batch, self.samples).value for _ in range(repeats)]).mean(0)

        return through_wrapper(self._wrappers[0], self.model.train_inputs, total) if self._wrappers else total()

    @eager
    def forward(self, batch: Batch | None = None, *others: Any) -> Tensor:
        if others:
            raise TypeError("Pass one of objective.batches(), and no targets: this objective runs the model itself.")
        total = self._total(self._blocks(self._survey()).whole() if batch is None else batch)
        y = self.model.train_targets
        # As GPyTorch divides: by the rows, times the tasks of a multitask model.
        has_tasks = isinstance(self.likelihood, gpytorch.likelihoods.MultitaskGaussianLikelihood)
        return (total / y.shape[-1 - has_tasks :].numel()).to(torch.promote_types(y.dtype, torch.float32))

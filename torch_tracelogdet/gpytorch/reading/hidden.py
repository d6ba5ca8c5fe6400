"""GPyTorch's `DeepGPLayer`, made to give its rows independently, as in Salimbeni and Deisenroth (2017).

Its own distribution is joint, and in train mode only the diagonal of that is right. A draw from the marginals costs
O(n), however the user's code asks for it.
"""

from collections.abc import Sequence
from contextvars import ContextVar
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.models.deep_gps import DeepGPLayer
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from ...common.randomness import private_stream
from .draws import Draws
from .lock import one_at_a_time

# A layer forms the joint covariance of the rows in a call, so it is given this many at most. In train mode it also
# factorises that of its inducing points for each call, which makes longer runs pay.
_ROWS_IN_TRAINING = 2048
ROWS_IN_EVAL = 256

# How many draws a layer puts along its first dimension. GPyTorch's own setting is shared by all threads.
samples_wanted = ContextVar("samples_wanted", default=1)


def hidden_layers(model: ExactGP) -> list[DeepGPLayer]:
    return [module for module in model.modules() if isinstance(module, DeepGPLayer)]


@torch.no_grad()
@one_at_a_time
def initialise(model: ExactGP, seed: int) -> None:
    """Makes each layer draw its variational mean from this seed.

    Left until its first call, each rank would draw its own.
    """
    random = private_stream("variational means", seed)
    for layer in (module for module in model.modules() if isinstance(module, ApproximateGP)):
        strategy = layer.variational_strategy
        if not getattr(strategy, "variational_params_initialized", True):
            with Draws(lambda _, shape: torch.from_numpy(random.standard_normal(tuple(shape)))):
                strategy(strategy.inducing_points)


class _Marginals:
    def rsample(self: Any, sample_shape: Sequence[int] = (), base_samples: Tensor | None = None) -> Tensor:
        """Draws in the mean's own shape, so that the rows' dimension shows in the draw."""
        if base_samples is None:
            base_samples = torch.randn(*sample_shape, *self.mean.shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.mean + self.stddev * base_samples


class _OneOutput(_Marginals, MultivariateNormal):
    pass


class _SeveralOutputs(_Marginals, MultitaskMultivariateNormal):
    pass


def _independent(mean: Tensor, variance: Tensor, has_tasks: bool) -> MultivariateNormal:
    if has_tasks:
        return _SeveralOutputs(mean, DiagLinearOperator(variance.flatten(-2)))
    return _OneOutput(mean, DiagLinearOperator(variance))


def _rows_of(given: Tensor | MultivariateNormal, rows: slice) -> Tensor | MultivariateNormal:
    if isinstance(given, MultitaskMultivariateNormal):
        return _independent(given.mean[..., rows, :], given.variance[..., rows, :], True)
    return given[..., rows, :]


def _count_of(given: Tensor | MultivariateNormal) -> int:
    if isinstance(given, MultitaskMultivariateNormal):
        return given.event_shape[0]
    return given.shape[-2] if isinstance(given, Tensor) and given.dim() > 1 else 0


class _WithOwnCount(DeepGPLayer):
    def __call__(
        self, inputs: Tensor | MultivariateNormal, are_samples: bool = False, **keywords: Any
    ) -> MultivariateNormal:
        output = super().__call__(inputs, are_samples=True, **keywords)
        if are_samples or isinstance(inputs, MultitaskMultivariateNormal):
            return output
        mean, variance = (x.expand(samples_wanted.get(), *x.shape) for x in (output.mean, output.variance))
        return _independent(mean, variance, self.output_dims is not None)


def by_marginals(kind: type[Any]) -> type:
    """Returns a subclass of this kind of layer, which takes its rows in runs and gives their marginals."""

    def call(self: DeepGPLayer, *inputs: Any, **keywords: Any) -> MultivariateNormal:
        step = _ROWS_IN_TRAINING if self.training else ROWS_IN_EVAL
        counts = {_count_of(given) for given in inputs}
        if len(counts) == 1 and max(counts) > step and not any(map(_count_of, keywords.values())):
            runs = (slice(start, start + step) for start in range(0, max(counts), step))
            outputs: Any = (super(own, self).__call__(*(_rows_of(x, run) for x in inputs), **keywords) for run in runs)
        else:
            outputs = [super(own, self).__call__(*inputs, **keywords)]
        means = []
        variances = []
        has_tasks = False
        for output in outputs:
            if not isinstance(output, MultivariateNormal):  # A subclass may draw for itself.
                return output if isinstance(outputs, list) else super(own, self).__call__(*inputs, **keywords)
            has_tasks = isinstance(output, MultitaskMultivariateNormal)
            means.append(output.mean)
            variances.append(output.variance)
        return _independent(torch.cat(means, -1 - has_tasks), torch.cat(variances, -1 - has_tasks), has_tasks)

    own: Any = type(kind.__name__, (kind, _WithOwnCount), {"__call__": call})
    return own

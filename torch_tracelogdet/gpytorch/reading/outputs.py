"""How a distribution over several outputs, or tasks, lays out its rows."""

from gpytorch.distributions import MultivariateNormal
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor

from ..internals import is_interleaved


def by_task(prior: MultivariateNormal, values: Tensor) -> Tensor:
    """Rearranges values from the order of the covariance's rows to shape (..., points, tasks)."""
    if len(prior.event_shape) == 1:
        return values[..., None]
    n, tasks = prior.event_shape
    return values.unflatten(-1, (n, tasks)) if is_interleaved(prior) else values.unflatten(-1, (tasks, n)).mT


def independent_outputs(prior: MultivariateNormal) -> LinearOperator | None:
    """Returns the covariances of a multitask distribution whose outputs are independent, as a batch; or None."""
    if len(prior.event_shape) != 2:
        return None
    covariance = prior.lazy_covariance_matrix
    kind = operators.BlockInterleavedLinearOperator if is_interleaved(prior) else operators.BlockDiagLinearOperator
    return (
        covariance.base_linear_op
        if isinstance(covariance, kind) and covariance.num_blocks == prior.event_shape[1]
        else None
    )

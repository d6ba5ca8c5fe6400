"""Notices a model that has stopped explaining its data."""

import math

import gpytorch
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from ..errors import warn
from .certified import Fit
from .reading.description import Description
from .reading.reader import Reader

# Nats a row, over independent noise, that are never put down to chance.
_LEAST_GAIN = 0.03
# Shares of the variance. On kin40k, models that were stuck at the mean had under 0.06. The second is for features that
# are all alike, which no training mends.
COLLAPSED = 0.1
WHOLLY_COLLAPSED = 1e-6
_SAMPLED_ROWS = 64


def _has_hidden_features(model: ExactGP) -> bool:
    """Says whether it has a variational layer, or a module of plain torch with parameters."""
    apart = {*model.likelihood.modules(), *getattr(model, "input_transform", model.likelihood).modules(), model}
    for part in (part for part in model.modules() if part not in apart):
        is_network = not isinstance(part, gpytorch.Module) and any(True for _ in part.parameters(recurse=False))
        if is_network or isinstance(part, gpytorch.models.ApproximateGP):
            return True
    return False


@torch.no_grad()
def explained_share(reader: Reader, whole: Description, index: Tensor | None = None) -> float:
    """Returns about the most of the targets' variance that a deep model claims to explain, by its mean and its kernel.

    The kernel's part is how much more near rows covary than typical ones do. With no `index` of blocks to say which
    rows are near, each row stands for its own neighbour. It is 1 for a model with no hidden features.
    """
    if not _has_hidden_features(reader.model) or not whole.prior.terms or reader.n < _SAMPLED_ROWS:
        return 1.0
    shares = []
    for process in whole.processes(whole.batch):
        few = process.X[:: len(process.X) // _SAMPLED_ROWS]
        K = process.kernel(few, few)
        near = K.diagonal().mean()
        if index is not None and index.shape[1:-1].numel() == 1:
            last_block = process.X[index[-1][index[-1] >= 0]]
            if len(last_block) > 1:
                near = process.kernel(last_block, last_block).fill_diagonal_(0).amax(1).mean()
        typical = (K.sum() - K.trace()) / (K.numel() - len(K))
        of_mean = whole.prior.mean.double().var(-2).max()
        shares.append(
            float((near - typical + of_mean) / (K.diagonal().mean() - typical + of_mean + process.noise.mean()))
        )
    return max(shares)


def warn_of_collapse(share: float) -> None:
    warn(
        f"The hidden features have collapsed: they explain about {max(share, 0):.0%} of the targets' variance, so the "
        "model predicts little but its mean. Unless the data are that noisy, use a Matern kernel in the last layer, "
        "more hidden outputs, a lower learning rate, and a hidden layer that starts near a linear map.",
        UserWarning,
    )


@torch.no_grad()
def warn_if_nothing_is_explained(reader: Reader, result: Fit, parameters: int) -> None:
    """Compares the fitted likelihood with that of independent noise about the targets' own mean."""
    with reader.at_the_mean():
        read = reader.copy().read()
    if result.likelihood is not None:
        fitted = result.likelihood.value.item()
    else:
        fitted = result.approximate - reader.penalised(read.residual.new_zeros(read.whole_batch), read).sum().item()
    targets = read.targets.double()
    targets = targets if read.missing is None else targets.masked_fill(read.missing, math.nan)
    squares = (targets - targets.nanmean(-2, keepdim=True)).square()
    variance = torch.maximum(squares.nanmean(-2, keepdim=True), read.noise.variances.double())
    gain = fitted + (squares / variance + (2 * math.pi * variance).log()).nansum().item() / 2
    # Each parameter gains about half a nat from noise alone. With a few rows, so small a gain may be all there is.
    if gain < min(2 + parameters / 2, _LEAST_GAIN * targets.numel()):
        warn(
            f"The fitted model explains nothing: it gains {gain:.3g} nats over independent noise, as a nearly diagonal "
            "kernel does. Check that the inputs bear on the targets, and that the constraints and priors suit their "
            "units.",
            UserWarning,
        )

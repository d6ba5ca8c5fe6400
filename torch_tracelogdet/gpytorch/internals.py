"""What we use of GPyTorch and BoTorch and they do not promise. tests/ops/test_internals.py watches it."""

from collections.abc import Iterable
from logging import LogRecord
from types import FrameType
from typing import Any

import gpytorch
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor


def is_interleaved(distribution: MultivariateNormal) -> bool:
    """Says whether a multitask distribution keeps each point's tasks together."""
    return distribution._interleaved


def observed_entries(targets: Tensor, event_shape: torch.Size) -> Tensor:
    """Returns a mask that is true where no item of the batch has a NaN."""
    return gpytorch.settings.observation_nan_policy._get_observed(targets, event_shape)


def drop_caches(model: ExactGP) -> None:
    """Drops what GPyTorch caches in eval mode, which goes stale when a parameter changes."""
    for module in model.modules():
        if isinstance(module, gpytorch.Module):
            module._clear_cache()


def announces_iteration(record: LogRecord) -> bool:
    """Says whether a record of `verbose_linalg` says that an approximate method is starting."""
    return record.getMessage().startswith(("Running CG", "Running Lanczos", "Running MINRES", "Running Pivoted"))


def original_inputs(model: ExactGP) -> Tensor | None:
    """Returns the training inputs of a BoTorch model in eval mode, as they were before its input transform."""
    return model._original_train_inputs if getattr(model, "_has_transformed_inputs", False) else None


def data_loader_of(caller: FrameType) -> Iterable[Any] | None:
    """Returns the loader that BoTorch holds while it looks up `compute_custom_loss`. It does not pass that on."""
    from_botorch = caller.f_globals.get("__name__", "").startswith("botorch.")
    return caller.f_locals.get("data_loader") if from_botorch else None

"""Turns a `DeepGP` of format 4 into one of today's.

Its layers, which took standardised numbers, become given layers. Its one Matern or RBF kernel becomes the smooth term,
beside a rough one of no weight. Its rows and units stay as they are. It is calibrated again, on the same held-out rows.
"""

import torch
from torch import Tensor

from .columns import Columns
from .data import Data
from .likelihoods import Likelihood
from .likelihoods.classes import Classes
from .likelihoods.regression import Regression
from .likelihoods.warp import Warp
from .rows import Rows
from .saved import Knowledge, as_tensors
from .tables import CHECKSUM

# What a pickle of that format held its units in. Only its tensors are read.
Scaling = torch.nn.Module

_NO_WEIGHT = -40.0
_NO_DOUBT = -8.0


def is_format_4(state: dict[str, Tensor]) -> bool:
    return "last.logs" in state


def _last_layer(old: dict[str, Tensor], columns: int) -> dict[str, Tensor]:
    logs = old["last.logs"]
    log_noise, log_variance, log_inverse_lengthscales = logs.split([1, 1, logs.shape[1] - 2], 1)
    zeros = torch.zeros_like(log_noise)
    return {
        "log_relevances.mean": torch.zeros_like(log_inverse_lengthscales),
        "log_relevances.log_deviation": torch.full_like(log_inverse_lengthscales, _NO_DOUBT),
        "log_prior": zeros,
        "log_rate": zeros,
        "log_rough_rate": zeros,
        "log_variances": torch.cat([log_variance, zeros + _NO_WEIGHT], 1),
        "log_noise": log_noise[:, 0],
        "log_gain": logs.new_zeros(()),
        "bias": logs.new_zeros(columns),
        "smoothness": torch.cat([old["last.smoothness"], zeros + 1], 1),
        "first_rates": log_inverse_lengthscales.exp(),
        "owners": torch.arange(log_inverse_lengthscales.shape[1], device=logs.device),
    }


def _likelihood(old: dict[str, Tensor], classes: int | None, rows: Rows, columns: Columns) -> Likelihood:
    if ("last.log_sharpness" in old) != bool(classes):
        raise ValueError("The state and the model differ in whether they have classes. Make the model as that one was.")
    if classes:
        even = rows.targets.new_full((classes,), 1 / classes)
        return Classes(None, even, columns.dtype).fitted_to(rows.inputs, columns, rows.targets)
    centre = old["target_scaling.centre"]
    warps = [Warp.straight(centre)] * centre.numel()
    return Regression(None, centre, old["target_scaling.spread"], warps, None, _name_of(old["targets"].dtype))


def _name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")


def upgraded(old: dict[str, Tensor], classes: int | None, reach: float) -> dict[str, Tensor]:
    """Returns today's state for one of format 4 that has rows. `reach` is that of the layers' `Columns`."""
    centre = old["input_scaling.centre"]
    inputs = old["inputs"].reshape(-1, *centre.shape)
    names = [CHECKSUM.format(number) for number in old["input_scaling.names"].tolist()] or None
    columns = Columns(
        names, {}, {}, centre, old["input_scaling.spread"], reach, _name_of(inputs.dtype), takes_any=False
    )
    rows = Rows.all_trained(inputs, old["targets"].double().reshape(len(inputs), -1))._replace(held_out=old["held_out"])
    likelihood = _likelihood(old, classes, rows, columns._replace(dtype=_name_of(old["last.logs"].dtype)))
    state = as_tensors(Knowledge(Data(columns, likelihood, rows), None, *old["counts"].tolist()))
    state |= {f"network.hidden.{name}": value for name, value in old.items() if name.startswith("layers.")}
    return state | {f"network.last.{name}": value for name, value in _last_layer(old, likelihood.columns).items()}

"""Counts how often an interval from probes misses, on spectra that are hard for them."""

from contextlib import ExitStack
from unittest import mock

import numpy as np
import torch

import torch_tracelogdet as tld
from torch_tracelogdet.routes.slq import tails

from .tables import Row

_SIZE = 400
SPECTRA = {
    "one huge": np.append(np.linspace(1, 1.2, _SIZE - 1), 1e5),
    "one tiny": np.append(np.linspace(1, 1.2, _SIZE - 1), 1e-5),
    "two clusters": np.append(np.linspace(1, 1.1, _SIZE // 2), np.linspace(30, 33, _SIZE // 2)),
}
# Loose enough that far fewer probes than rows are drawn.
_TOL = 0.1


def misses(spectrum: str, risk: float, seeds: int, tail_bound: bool = True) -> Row:
    """Gaussian probes see only the spectrum, so a diagonal operator stands for every matrix that has it."""
    values = torch.from_numpy(SPECTRA[spectrum])
    operator = tld.Operator(lambda v: values[:, None] * v, _SIZE, batched=True)
    truth = values.log().sum()
    with ExitStack() if tail_bound else mock.patch.object(tails, "half_width", lambda *_: 0.0):
        found = [tld.estimate(operator, floor=values.min(), risk=risk, tol=_TOL, seed=seed) for seed in range(seeds)]
    assert all(one.converged and one.risk == risk and one.standard_error for one in found)
    reach = max(((one.value - truth).abs() / (one.upper - one.value)).item() for one in found)
    return {
        "missed": sum(not one.lower <= truth <= one.upper for one in found) / seeds,
        "worst share of the half-width": reach,
    }

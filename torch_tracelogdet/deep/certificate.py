"""The last layer's exact log likelihood of all the rows, with an interval."""

import math
from dataclasses import replace

import torch

from ..api.gaussian import estimate_log_prob
from ..api.reporting import summed
from ..common.estimate import Estimate
from ..kernels.stationary import kernel_of_table
from ..matrices.kernel import KernelMatrix
from ..ops.rounding import gamma
from .posterior import Posterior


def _of_process(posterior: Posterior, number: int, tol: float, risk: float) -> Estimate:
    """Returns that of the groups' means, and adds what the scatter within the groups and the units bring."""
    process = posterior.processes[number]
    solver = process.solver
    kernel = kernel_of_table(solver.table[0]) + kernel_of_table(solver.table[1])
    found = estimate_log_prob(process.targets.T, KernelMatrix(kernel, solver.points, solver.noises), tol=tol, risk=risk)
    groups = posterior.groups
    own = posterior.noise_of(number).own
    columns = process.targets.shape[1]
    y = posterior.data.rows.targets
    logs = groups.repeats[number] * (2 * math.pi * own).log(), groups.counts[:, number].clamp_min(1).log().sum()
    within = torch.stack([columns * logs[0], columns * logs[1], groups.scatter[number] / own]) / -2
    terms = torch.cat([within, posterior.data.likelihood.log_jacobians(y)[:, number].nan_to_num()])
    found = summed([found])
    rounding = gamma(2 * len(y) + 16) * (terms.abs().sum() + len(y) + found.value.abs())
    total = terms.sum()
    return replace(
        found, value=found.value + total, lower=found.lower + total - rounding, upper=found.upper + total + rounding
    )


def certified_likelihood(posterior: Posterior, tol: float, risk: float) -> Estimate:
    count = len(posterior.processes)
    return summed([_of_process(posterior, number, tol, risk / count) for number in range(count)])

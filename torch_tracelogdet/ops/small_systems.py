"""Many small systems of a kernel at once: the block likelihood, and conditioning new points on a few rows each.

csrc/common/small_systems.h describes the native jobs. An *index* lists each system's rows, with -1 in unused slots.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from . import stationary
from .backends import is_native, overload, run_native
from .block_factor import summed_rows
from .cholesky import checked_cholesky

# `kLeastPivotShare` in csrc/common/small_systems.h.
LEAST_PIVOT = 1e-12
# The entries that torch's path holds at a time.
_HELD = 2**21


def runs_of(index: Tensor) -> Iterator[slice]:
    """Runs of systems that torch's path can hold."""
    step = max(_HELD // index.shape[1] ** 2, 1)
    return (slice(start, start + step) for start in range(0, len(index), step))


def filled(index: Tensor) -> Tensor:
    """Returns the index with one of the system's own rows in each unused slot."""
    return torch.where(index < 0, index.amax(1, keepdim=True).clamp_min(0), index)


def factors_of(C: Tensor) -> Tensor:
    """Returns Cholesky factors, which are NaN where a pivot fails. Nothing waits for a GPU."""
    L, failed = checked_cholesky(C)
    sound = (L.diagonal(0, 1, 2).square() > LEAST_PIVOT * C.diagonal(0, 1, 2)).all(1) & (failed == 0)
    return torch.where(sound[:, None, None], L, math.nan)


def _terms_of_blocks(C: Tensor, targets: Tensor, index: Tensor) -> Tensor:
    """Returns each slot's log likelihood given those before it, in shape (blocks, slots, outputs)."""
    used = index >= 0
    identity = torch.eye(index.shape[1], dtype=torch.float64, device=C.device)
    L = factors_of(torch.where(used[:, :, None] & used[:, None], C, identity))
    z = torch.linalg.solve_triangular(L, torch.where(used[..., None], targets[filled(index)], 0.0), upper=False)
    terms = z.square() / 2 + (L.diagonal(0, 1, 2).log() + math.log(2 * math.pi) / 2)[..., None]
    return -terms * used[..., None]


def likelihood_of_blocks(C: Tensor, targets: Tensor, index: Tensor, neighbours: int) -> Tensor:
    """Returns the sum over the blocks for each output, by torch and with a graph.

    C holds their covariances, with the noise.
    """
    return _terms_of_blocks(C, targets, index)[:, neighbours:].sum((0, 1))


def native_blocks(X: Tensor, table: Tensor, noise: Tensor, index: Tensor) -> Tensor:
    """Returns the covariances of each system, with a graph."""
    rows = filled(index)
    return stationary.entries(X[rows], X[rows], table) + torch.diag_embed(noise[rows])


def likelihood_by_torch(
    X: Tensor, table: Tensor, noise: Tensor, targets: Tensor, *, index: Tensor, neighbours: int
) -> Tensor:
    parts = (index[run] for run in runs_of(index))
    values = [likelihood_of_blocks(native_blocks(X, table, noise, part), targets, part, neighbours) for part in parts]
    return torch.stack(values).sum(0)


def block_likelihood(
    inputs: tuple[Tensor, ...], index: Tensor, neighbours: int, weights: Tensor | None, by_points: bool
) -> tuple[Tensor, list[Tensor | None]]:
    """Returns the likelihood of each output, for float64 points, table, noise and targets of shape (n, outputs).

    With `weights`, it also gives the gradients of the weighted sum by those four, or by the last three.
    """
    given = [x.detach().contiguous() for x in inputs]
    X = given[0]
    outputs = given[3].shape[1]
    if not is_native(X.device):
        value = X.new_zeros(outputs)
        totals = [torch.zeros_like(x.requires_grad_(weights is not None)) for x in given]
        for run in runs_of(index):
            with torch.enable_grad():
                part = likelihood_by_torch(*given, index=index[run], neighbours=neighbours)
            value += part.detach()
            if weights is not None:
                totals = list(map(torch.add, totals, torch.autograd.grad(part, given, weights)))
        return value, [*totals]
    arguments = index, neighbours, weights if weights is None else weights.contiguous(), by_points
    values, of_table, of_slots = run_native(overload("_block_likelihood"), *given, *arguments)
    if weights is None:
        return values.sum(0), []
    of_rows = summed_rows(index.flatten().clamp_min(0), of_slots.flatten(0, 1), len(X))
    of_points = of_rows[:, 1 + outputs :] if by_points else None
    return values.sum(0), [of_points, of_table.sum(0), of_rows[:, 0], of_rows[:, 1 : 1 + outputs]]


def local_weights(C: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
    """Returns v = C^-1 c and v^T c, by torch and with a graph, for each system C and each row c of `cross`."""
    L = factors_of(C)
    half = torch.linalg.solve_triangular(L, cross[..., None], upper=False)
    return torch.linalg.solve_triangular(L.mT, half, upper=True)[..., 0], half.square().sum((1, 2))


def condition_by_torch(C: Tensor, cross: Tensor, values: Tensor, along: Tensor) -> Tensor:
    """Does as `condition_points`, from the covariances and from each system's rows of the values."""
    known = values[..., : along.shape[1]]
    weights, explained = local_weights(C - known @ known.mT, cross - (known @ along[..., None])[..., 0])
    return torch.cat([(weights[:, None] @ values)[:, 0], explained[:, None]], 1)


def condition_points(
    X: Tensor, table: Tensor, noise: Tensor, values: Tensor, new: Tensor, along: Tensor, index: Tensor
) -> Tensor:
    """Returns what `LocalConditioning` in csrc/common/small_systems.h gives. It needs our kernels."""
    given = (x.contiguous() for x in (X, table, noise, values, new, along, index))
    return run_native(overload("_condition_points"), *given)

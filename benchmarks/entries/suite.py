"""Times the entries, and prints the worst cases first."""

import zlib
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import torch
from torch import Tensor

from devtools.tables import Row

from ..harness import Settings, geometric_mean, race, report
from .contests import ENTRIES, IN_BFLOAT16, Contest, Function
from .inputs import Shape, shapes

_SHAPES = 5  # for each entry and dtype
_SIZES = (4, 2000)
_LEAST_RATIO = 0.95
_LARGE_OP = 128
# Each contender's best of so many turns counts, and a turn takes about so many seconds.
_ROUNDS = 7
_TURN = 0.004


def _differentiated(function: Function, operands: Sequence[Tensor], like: Tensor) -> Function:
    leaves = [x.detach().requires_grad_() for x in operands]
    weights = like.to(function(*operands).dtype)
    return lambda: torch.autograd.grad(function(*leaves), leaves, weights, allow_unused=True)  # type: ignore[return-value]


def _require_close(found: Tensor, exact: Tensor, dtype: torch.dtype, is_symmetric: bool = False) -> None:
    """A gradient by a symmetric matrix is defined only by its symmetric part."""
    found, exact = (x.double() + x.mT if is_symmetric else x.double() for x in (found, exact))
    error = ((found - exact).norm() / exact.norm().clamp_min(1)).item()
    assert error < (3e-2 if dtype == torch.bfloat16 else 1e-2), f"The result is off by {error:.3g}."


def _ratio(contest: Contest, shape: Shape, has_gradient: bool, settings: Settings) -> tuple[float, float]:
    """Returns our seconds, and the best peer's over them. It checks our result against the first peer's."""
    functions = [contest.ours, *contest.peers]
    if has_gradient:
        weights = torch.rand_like(contest.ours(*contest.operands)) + 0.5
        calls = [_differentiated(function, contest.operands, weights) for function in functions]
    else:
        calls = [partial(function, *contest.operands) for function in functions]
    contenders = {"ours": calls[0]} | {f"peer {number}": call for number, call in enumerate(calls[1:])}
    ours, *peers = race(contenders, settings, _ROUNDS, _TURN, pause=0).values()
    if not contest.is_random:
        wide = [x.double() for x in contest.operands] if contest.takes_float64 else contest.operands
        exact = _differentiated(contest.peers[0], wide, weights)() if has_gradient else [contest.peers[0](*wide)]
        for found, expected in zip(ours.result if has_gradient else [ours.result], exact, strict=True):
            if expected is not None:
                _require_close(found, expected, shape.dtype, has_gradient and found.shape[-2:] == (shape.n, shape.n))
    return ours.seconds, min(peer.seconds for peer in peers if not peer.note) / ours.seconds


def _rows(entry: str, dtype: torch.dtype, settings: Settings) -> list[Row]:
    name = str(dtype).removeprefix("torch.")
    random = np.random.default_rng([settings.seed, zlib.crc32(f"{entry} {name}".encode())])
    sizes = settings.sizes_or(list(_SIZES), [4, 12])
    rows = []
    for shape in shapes(random, 1 if settings.quick else _SHAPES, (min(sizes), max(sizes)), dtype, settings.device):
        torch.manual_seed(int(random.integers(2**31)))
        contest = ENTRIES[entry](shape)
        for has_gradient in (False, True):
            seconds, ratio = _ratio(contest, shape, has_gradient, settings)
            row = {"entry": entry, "dtype": name, "shape": str(shape), "n": shape.n, "gradient": has_gradient}
            rows.append(row | {"ms": 1e3 * seconds, "x torch": ratio})
    return rows


def _summary(entry: str, rows: Sequence[Row]) -> Row:
    def mean(has_gradient: bool, least: int = 0) -> float:
        return geometric_mean([row["x torch"] for row in rows if row["gradient"] == has_gradient and row["n"] >= least])

    ratios = [row["x torch"] for row in rows]
    summary = {"entry": entry, "value": mean(False), "with gradient": mean(True)}
    summary |= {
        f"that, from n = {_LARGE_OP}": mean(True, _LARGE_OP),
        "all": geometric_mean(ratios),
        "worst": min(ratios),
    }
    return summary | {f"under {_LEAST_RATIO}": f"{sum(ratio < _LEAST_RATIO for ratio in ratios)} of {len(ratios)}"}


def run(settings: Settings) -> None:
    entries = [entry for entry in ENTRIES if any(part in entry for part in settings.cases or [""])]
    rows = []
    for entry, dtype in product(entries, (torch.float32, torch.float64, torch.bfloat16)):
        if dtype != torch.bfloat16 or entry in IN_BFLOAT16:
            rows += _rows(entry, dtype, settings)
    report("entry_cases", sorted(rows, key=lambda row: row["x torch"]), settings)
    summary = [_summary(entry, [row for row in rows if row["entry"] == entry]) for entry in entries]
    report("entries", [*sorted(summary, key=lambda row: row["all"]), _summary("all", rows)], settings)

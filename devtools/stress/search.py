"""A seeded search for an interval that misses the truth. Run: python -m benchmarks.stress --cases 100000

Each seed gives a matrix, as stored in some dtype, and each case is its log det or a log-likelihood, with its own
route, precision, floor and tol. The reference is an 80-bit Cholesky, or mpmath's where that is too close to call.
`--kernels` adds large cases, from kernels.py, `--users` those of users.py, and `--promises` those of promises.py.
"""

import argparse
import math
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cached_property
from multiprocessing import get_context
from typing import Any
from unittest import mock

import mpmath
import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from tqdm import tqdm

import torch_tracelogdet as tld
from torch_tracelogdet.common import tuning
from torch_tracelogdet.matrices.dense import DenseMatrix

from ..forcing import through, with_the_planner
from .kernels import run_case
from .promises import run_promise_case
from .users import run_user_case

CASES_PER_MATRIX = 10
_DTYPES = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


def _spectrum(random: np.random.Generator, n: int, condition: float) -> np.ndarray:
    place = np.linspace(0, 1, n)
    few = random.integers(1, 4)
    shapes = (
        condition**place,
        1 + (condition - 1) * place,
        np.where(np.arange(n) < n - few, 1, condition),
        np.where(np.arange(n) < few, 1, condition),
        condition ** (np.round(place * few) / few),
        1 + condition * np.exp(-place * n / few),
        1 + place / condition,
    )
    return shapes[random.integers(len(shapes))]


def _exact_matrix(random: np.random.Generator, n: int, condition: float) -> np.ndarray:
    kind = random.integers(7)
    identity = np.eye(n)
    if kind == 0:  # Constant entries, so that every rounding goes the same way.
        return random.uniform(0.1, 1) * (np.ones((n, n)) + n / condition * identity)
    if kind == 1:  # All positive.
        V = random.uniform(0.5, 1, (n, random.integers(1, n + 1)))
        return V @ V.T + (V * V).sum() / condition * identity
    if kind == 2:  # A kernel, with repeated points.
        X = random.standard_normal((n, random.integers(1, 5)))[random.integers(n, size=n)] * random.uniform(0.1, 2)
        r = np.linalg.norm(X[:, None] - X, axis=2)
        return (np.exp(-r * r / 2) if random.random() < 0.5 else (1 + r) * np.exp(-r)) + n / condition * identity
    if kind == 3:  # Banded.
        return (2 + 4 / condition) * identity - np.eye(n, k=1) - np.eye(n, k=-1)
    # Random eigenvectors; or nearly the axes; or a reflection whose entries are all alike.
    Q = np.linalg.qr(random.standard_normal((n, n)) + (kind == 5) * 1e3 * identity)[0] if kind < 6 else identity - 2 / n
    return Q * _spectrum(random, n, condition) @ Q.T


def _matrix(random: np.random.Generator) -> Tensor:
    dtype = _DTYPES[random.choice(4, p=[0.45, 0.4, 0.08, 0.07])]
    n = int(
        random.choice([random.integers(1, 12), random.integers(12, 70), random.integers(70, 220)], p=[0.4, 0.56, 0.04])
    )
    A = _exact_matrix(random, n, (1 / torch.finfo(dtype).eps) ** random.random() ** 1.5)
    if random.random() < 0.15 and dtype != torch.float16:
        scales = 10 ** random.uniform(-3, 3, n)
        A = A * scales * scales[:, None]
    decades = {torch.float64: 100, torch.float16: 2}.get(dtype, 20) * (random.random() < 0.3)
    A = A / np.abs(A).max() * 10 ** random.uniform(-decades, decades + 0.5)
    return torch.from_numpy(np.tril(A) + np.tril(A, -1).T).to(dtype)


class Reference:
    """log det A and log N(y | 0, A), in that order. Both are NaN where A is not positive definite."""

    def __init__(self, A: np.ndarray, y: np.ndarray) -> None:
        self._bordered = np.block([[A, y[:, None]], [y, np.zeros(1)]])
        root = np.sqrt(np.maximum(A.diagonal(), 1e-300))
        self.scaled_least = max(np.linalg.eigvalsh(A / root / root[:, None])[0], 1e-17)
        logdet, form = self._eliminate(self._bordered.astype(np.longdouble), np.log)
        self.rough = (float(logdet), float(-(logdet + form + len(A) * math.log(2 * math.pi)) / 2))
        share = 4 * len(A) * float(np.finfo(np.longdouble).eps) / self.scaled_least
        sizes = (abs(float(logdet)), abs(float(logdet)) + float(form) + 2 * len(A))
        self.doubts = (share + 2.0**-52 * sizes[0], share * (1 + float(form)) + 2.0**-52 * sizes[1])

    @staticmethod
    def _eliminate(work: np.ndarray, log: Any) -> tuple[Any, Any]:
        logdet = 0
        for j in range(len(work) - 1):
            if not work[j, j] > 0:
                return math.nan, math.nan
            logdet += log(work[j, j])
            work[j + 1 :, j + 1 :] -= np.outer(work[j + 1 :, j], work[j + 1 :, j] / work[j, j])
        return logdet, -work[-1, -1]

    @cached_property
    def exact(self) -> tuple[Any, Any]:
        with mpmath.workdps(50):
            work = np.array([[mpmath.mpf(x) for x in row] for row in self._bordered.tolist()])
            logdet, form = self._eliminate(work, mpmath.log)
            return logdet, -(logdet + form + (len(work) - 1) * mpmath.log(2 * mpmath.pi)) / 2

    def is_within(self, lower: float, upper: float, of_y: bool) -> bool:
        truth = self.rough[of_y]
        doubt = self.doubts[of_y]
        if lower <= truth - doubt and truth + doubt <= upper:
            return True
        # An indefinite matrix has no value, so an interval is wrong only if it is finite, and so claims one.
        return upper - lower == math.inf if math.isnan(self.exact[of_y]) else lower <= self.exact[of_y] <= upper


@contextmanager
def _as_if_large() -> Iterator[None]:
    """Sends a small matrix down the routes of a large one, in several tiles."""
    with (
        with_the_planner(),
        mock.patch.object(tuning, "SMALL", 0),
        mock.patch.object(DenseMatrix, "tile", 32),
    ):
        yield


def _keywords(random: np.random.Generator, least: float) -> dict[str, Any]:
    return {
        "method": "traces" if random.random() < 0.5 else "auto",
        "precision": str(random.choice(["auto", "float64", "float32", "float16", "bfloat16"])),
        "tol": float(random.choice([1e-1, 1e-2, 1e-3, 1e-6, 1e-10], p=[0.38, 0.42, 0.16, 0.03, 0.01])),
        "floor": [None, least, least * random.random()][random.choice(3, p=[0.3, 0.5, 0.2])] if least > 0 else None,
    }


def run_matrix(seed: int, cases: int = CASES_PER_MATRIX, device: torch.device | str = "cpu") -> Counter[str]:
    """Counts the outcomes. A miss is counted under its description."""
    random = np.random.default_rng(seed)
    tally = Counter[str]()
    A = _matrix(random)
    stored = A.double().numpy()
    n = len(A)
    eigenvalues = np.linalg.eigvalsh(stored)
    least = eigenvalues[0] - 4 * n * 2.0**-53 * eigenvalues[-1]
    y = np.sqrt(np.abs(stored.diagonal())) * (random.standard_normal(n) if random.random() < 0.7 else 1.0)
    reference = Reference(stored, y)
    for _ in range(cases):
        keywords = _keywords(random, least)
        of_y, sparse, large, gradient = (random.random(4) < (0.2, 0.05 * (n < 40), 0.6, 0.2)).tolist()
        forced = ["", "vecchia", "slq"][random.choice(3, p=[0.8, 0.12, 0.08])] * (keywords["method"] == "auto")
        keywords["risk"] = 1e-9 * (forced == "slq")
        given = scipy.sparse.csr_array(stored) if sparse else A.detach().to(device).requires_grad_(gradient)
        targets = torch.from_numpy(y).to("cpu" if sparse else device)
        try:
            with _as_if_large() if large else ExitStack(), through(forced) if large and forced else ExitStack():
                found = tld.estimate_log_prob(targets, given, **keywords) if of_y else tld.estimate(given, **keywords)
        except (tld.NotPositiveDefiniteError, RuntimeError) as error:
            if not isinstance(error, tld.NotPositiveDefiniteError) and "solve did not converge" not in str(error):
                raise
            # Refusing is right near singularity, or where the precision asked for could not certify the log det.
            excused = reference.scaled_least <= 1e-9 or 'Pass precision="auto"' in str(error)
            tally["refused" if excused else f"MISS: seed {seed} was refused, with {keywords}"] += 1
            continue
        tally[f"by {'probes' if found.risk else 'neighbours'}"] += bool(found.neighbours)
        holds = reference.is_within(found.lower.item(), found.upper.item(), of_y)
        outcome = "converged" if found.converged else "held, and not converged"
        tally[outcome if holds else f"MISS: seed {seed} gave {found}, with {keywords}"] += 1
    tally["matrices that needed mpmath"] += "exact" in vars(reference)
    return tally


@contextmanager
def without_allowance() -> Iterator[None]:
    """Takes rounding out of every bound, to show that the search can find a miss."""
    replacements = ("gamma", "update_error", "sum_error", "cholesky_error", "narrow_cholesky_error", "squaring_error")
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            for function in replacements if name.startswith("torch_tracelogdet.") else ():
                if function in vars(module):
                    stack.enter_context(mock.patch.object(module, function, lambda *_: 0.0))
        yield


def _worker(task: tuple[Callable[[int], Counter[str]], int, bool]) -> Counter[str]:
    search, seed, careless = task
    torch.set_num_threads(1)
    with without_allowance() if careless else ExitStack(), warnings.catch_warnings():
        warnings.simplefilter("ignore", tld.ConvergenceWarning)
        try:
            return search(seed)
        except Exception as error:
            return Counter({f"{'error' if careless else 'MISS'}: {search.__name__} {seed} raised {error!r}": 1})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=100_000)
    parser.add_argument("--kernels", type=int, default=1000, help="how many large cases")
    parser.add_argument("--users", type=int, default=600, help="how many awkward kernels, outputs and predictions")
    parser.add_argument("--promises", type=int, default=200, help="how many trained, composite and lopsided matrices")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--processes", type=int)
    parser.add_argument("--without-allowance", action="store_true", help="ignore rounding, which should cause misses")
    given = parser.parse_args()
    tally = Counter[str]()
    counts_by_search = (
        (run_matrix, given.cases // CASES_PER_MATRIX),
        (run_case, given.kernels),
        (run_user_case, given.users),
        (run_promise_case, given.promises),
    )
    tasks = [
        (search, given.first_seed + i, given.without_allowance)
        for search, count in counts_by_search
        for i in range(count)
    ]
    with ProcessPoolExecutor(given.processes, get_context("spawn")) as pool:
        for counts in tqdm(pool.map(_worker, tasks, chunksize=4), total=len(tasks), mininterval=2):
            for key, count in counts.items():
                tally[key.partition(":")[0]] += count
                if key.startswith("MISS"):
                    tqdm.write(key)
    print(dict(tally))
    sys.exit(bool(tally["MISS"]) != given.without_allowance)

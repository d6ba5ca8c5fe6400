"""Times each kind of work on this machine, and fits `tuning.CostModel` to it: python -m devtools.refit_costs

Each cost is linear in the model's coefficients, so this is a least-squares fit of relative errors. It prints the
coefficients, to be pasted into common/tuning.py. One that no timing bears on keeps its value. Run the benchmarks after
a change, since the planner's other constants were tuned beside these.
"""

import argparse
import time
from collections.abc import Callable, Iterator
from functools import partial
from unittest import mock

import numpy as np
import scipy.optimize
import torch

import torch_tracelogdet as tld
from torch_tracelogdet.common import tuning
from torch_tracelogdet.common.goal import Goal
from torch_tracelogdet.common.options import Options
from torch_tracelogdet.linalg.pivoted_cholesky import PivotedCholesky
from torch_tracelogdet.matrices.dense import DenseMatrix
from torch_tracelogdet.matrices.inputs import as_source
from torch_tracelogdet.ops.products import times_transpose
from torch_tracelogdet.planning import costs
from torch_tracelogdet.planning.candidates.requirements import unit_floor_system
from torch_tracelogdet.planning.problem import Problem

from .cases import GENERATED, Case, regression_set

# A name, the work, and what the model says that it costs.
Timed = tuple[str, Callable[[], object], Callable[[], float]]
# How strongly a coefficient is held to its present value, beside one timing's relative error.
_INERTIA = 0.05


def _seconds(work: Callable[[], object]) -> float:
    times = []
    for _ in range(2):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def _whole_routes(case: Case, n: int, methods: tuple[str, ...]) -> Iterator[Timed]:
    for method in methods:
        for gradient in (False, True):
            A = case.matrix(n, torch.float64 if method == "cholesky" else torch.float32).requires_grad_(gradient)
            problem = Problem(DenseMatrix(A.detach(), 0.0), None, Goal.of(Options(), gradient=gradient))

            def work(A: torch.Tensor = A, method: str = method) -> tld.Estimate:
                estimate = tld.estimate(A, floor=case.noise, method=method)
                torch.autograd.grad(estimate.value, A) if A.requires_grad else None
                return estimate

            used = work()
            models = {
                "cholesky": partial(costs.factorisation, problem, False),
                "folding": partial(costs.fold, problem),
                "nystrom": partial(costs.nystrom, problem, used.rank),
                "vecchia": partial(costs.vecchia, problem, used.rank, used.neighbours),
            }
            yield method + " with its gradient" * gradient, work, models[method]


def _work(n: int) -> Iterator[Timed]:
    case = GENERATED[1]
    (X, _) = regression_set(GENERATED[1].data, n)
    A = case.matrix(n)
    dense = Problem(
        DenseMatrix(A, 2.0**-53, float(A.norm())), torch.full((n,), case.noise).double(), Goal.of(Options())
    )
    source = as_source(tld.KernelMatrix(case.covariance, X, case.noise))

    def streamed_pass(columns: int) -> float:
        return costs.one_pass(Problem(source.matrix(), None, Goal.of(Options())), columns)

    for columns in (8, 64):
        vectors = torch.ones(n, columns, dtype=torch.float64)
        streamed = source.matrix()
        yield f"dense pass, {columns}", partial(dense.matrix.matmul, vectors), partial(costs.one_pass, dense, columns)
        yield f"streamed pass, {columns}", partial(streamed.matmul, vectors), partial(streamed_pass, columns)

    def grow(rank: int) -> None:
        system = unit_floor_system(dense)
        assert system
        pivots = PivotedCholesky(system, 1.0, tuning.LEAST_PIVOT)
        while pivots.rank < rank and not pivots.exhausted:
            pivots.grow_towards(rank)

    for rank in (n // 32, n // 8):
        yield f"{rank} pivots", partial(grow, rank), partial(costs.pivots, dense, rank)
    yield from _whole_routes(case, n, ("cholesky", "folding"))
    yield from _whole_routes(Case("generated4", "rbf", "", 0.02, 1.0, [2.0] * 4), n, ("nystrom",))
    yield from _whole_routes(Case("generated2", "matern12", "", 1e-3, 1.0, [2.0, 3.0]), n, ("vecchia",))


def refit(n: int) -> tuning.CostModel:
    square = torch.ones(n // 2, n // 2, dtype=torch.float64)
    present = np.array(tuning.COSTS)
    rate = 2 * len(square) ** 3 / _seconds(partial(times_transpose, square, square))
    rows = [_INERTIA * np.eye(len(present))]
    targets = [np.full(len(present), _INERTIA)]
    for name, work, cost in _work(n):
        measured = _seconds(work) * rate
        modelled = []
        for coefficients in (0 * present, *np.diag(present)):
            with mock.patch.object(tuning, "COSTS", tuning.CostModel(*coefficients)):
                modelled.append(cost() / measured)
        print(f"{name:<32} takes {measured / cost():.2f} times what the present model says")
        rows.append(np.array(modelled[1:])[None] - modelled[0])
        targets.append(np.array([1 - modelled[0]]))
    factors = scipy.optimize.nnls(np.concatenate(rows), np.concatenate(targets))[0]
    return tuning.CostModel(*(float(f"{value:.3g}") for value in factors * present))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4096)
    print(refit(parser.parse_args().rows))

"""When probes apply, what they are given for each kind of matrix, and how they share their passes with the solve."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ...matrices.base import Matrix, Scaled, TiledMatrix
from ...matrices.sparse import SparseMatrix
from .. import costs
from ..deflation.route import needs_a_floor
from ..krylov.solve import quadratic_forms
from ..neighbours.survey import FIRST_RANK, crude_system, survey
from ..route import Declined, Route, Task
from ..solution import Solution
from ..sparse.scaling import scalings
from ..whitening import Whitening
from .design import best_design, cost_of, whitening_for
from .lanczos import Passes
from .plain import OfOperator, OfSparse
from .sampler import Sampler

_ADVICE = "To certify it, pass risk=1e-9: the chance that you allow the interval to miss."


class _SharedPasses:
    """Runs the probes' passes, with anyone else's vectors beside theirs."""

    def __init__(self, system: Scaled, passes: Passes[None]) -> None:
        self._system, self._passes = system, passes
        self._waiting: Tensor | None = next(passes)

    def _send(self, images: Tensor) -> None:
        try:
            self._waiting = self._passes.send(images)
        except StopIteration:
            self._waiting = None

    def matmul(self, vectors: Tensor) -> Tensor:
        if self._waiting is None:
            return self._system.matmul(vectors)
        w, count = self._system.weights[:, None], vectors.shape[1]
        images = self._system.matrix.matmul(torch.cat([vectors * w, self._waiting], 1))
        self._send(images[:, count:])
        return images[:, :count] * w

    def finish(self) -> None:
        while self._waiting is not None:
            self._send(self._system.matrix.matmul(self._waiting))


class _TooCostly(Exception):
    pass


def _prepare(task: Task) -> tuple[Whitening, Solution]:
    """The whitening, and the worst-case interval that is known before any probe."""
    matrix, best = task.matrix, task.best
    if isinstance(matrix, SparseMatrix):
        assert best
        return OfSparse(task.shared(scalings)[0], task.least_floor), best
    if not isinstance(matrix, TiledMatrix):
        return OfOperator(matrix, task.least_floor), Solution(math.nan, -math.inf, math.inf)
    F = whitening_for(task)
    sure = F.without_a_pass()
    return F, replace(sure, lower=max(sure.lower, best.lower), upper=min(sure.upper, best.upper)) if best else sure


def _advice(task: Task, found: Solution) -> str:
    if task.options.risk:
        return found.advice or "The probes showed no floor. Pass one, or add noise."
    if found.standard_error is not None:
        found.advice = f"The value comes from random probes, with a standard error of {found.standard_error:.3g}. "
    if isinstance(task.matrix, TiledMatrix | SparseMatrix):
        return found.advice + _ADVICE
    return f"{found.advice}An operator has no exact traces. {_ADVICE}" + " That needs a floor." * (task.floor is None)


class ProbesRoute(Route):
    name, takes = "probes", Matrix

    def objection(self, task: Task) -> str | None:
        if task.options.method == "cholesky":
            return 'method="cholesky"'
        if isinstance(task.matrix, TiledMatrix):
            if task.is_certified and not (task.matrix.streamed or task.options.risk):
                return "their gradient is far from A^-1 entry by entry, so a dense matrix gets it only with risk="
            return needs_a_floor(task, crude_system)
        if task.is_certified:
            return "the value is already certified"
        return "its entries do not fit the budget" if isinstance(task.matrix, SparseMatrix) and not task.best else None

    def memory(self, task: Task) -> float:
        return 0.0  # It keeps its batches within the budget.

    def least_cost(self, task: Task) -> float:
        return (
            cost_of(task, FIRST_RANK, 64, 1e-4)
            if task.options.risk and isinstance(task.matrix, TiledMatrix)
            else math.inf
        )

    def cost(self, task: Task) -> float:
        return best_design(task, task.shared(survey)).cost if self.least_cost(task) < math.inf else math.inf

    def solve(self, task: Task) -> Solution | Declined:
        options, tiled = task.options, isinstance(task.matrix, TiledMatrix)
        if tiled and task.is_first_turn and not task.is_certified:
            if not options.risk:
                return Declined("They certify nothing unless you pass risk=1e-9, or the like.", waits=True)
            if task.is_cheaper_elsewhere(self):
                return Declined("A later route is forecast to cost less.", waits=True)
        try:
            return self._sample(task, *_prepare(task))
        except _TooCostly:
            return Declined("The first probes showed that too many more are needed.", waits=True)

    def _sample(self, task: Task, B: Whitening, sure: Solution) -> Solution | Declined:
        def consent(products: float) -> None:
            cost = products * costs.one_pass(task, 64) / 64 if B.has_gram else 0.0
            if task.rival_cost(cost) < cost:
                raise _TooCostly

        options, certified = task.options, task.best if task.is_certified else None
        sampler = Sampler(B, options, not certified, task.room, consent)
        passes, quadratic = _SharedPasses(B.system, sampler.run()), None
        if task.targets is not None and (B.has_gram or options.risk):
            quadratic = quadratic_forms(B, B.floor, task.targets, options, passes.matmul)
        passes.finish()
        found = replace(sampler.solution(), quadratic=quadratic, rank=sure.rank, neighbours=sure.neighbours)
        if certified:
            names = ("inverse", "floor", "quadratic", "gradient_advice")
            return replace(certified, **{name: getattr(found, name) for name in names})
        if isinstance(B, OfOperator) and B.floor:
            sure = replace(sure, lower=B.size * math.log(B.floor)).shifted(*B.known)
            found.floor *= bool(options.risk)  # Only then is the model of its rounding relied on.
        elif isinstance(B, OfSparse) and not B.floor:
            sure.lower = -math.inf
        # They part only if the probes were unlucky, and then the worst case stands.
        if max(found.lower, sure.lower) > min(found.upper, sure.upper):
            found.lower, found.upper = sure.lower, sure.upper
        found.lower, found.upper = max(found.lower, sure.lower), min(found.upper, sure.upper)
        found.risk *= (found.lower, found.upper) != (sure.lower, sure.upper)
        found.advice = _advice(task, found)
        found = found.settled(options.tol * task.matrix.n)
        short = found.gradient_advice or not found.meets(options.tol * task.matrix.n)
        if short and B.has_gram and task.can_be_whole and task.is_first_turn:
            return Declined(found.gradient_advice or found.advice, waits=True)
        return Declined("Rounding spoils them.", found) if short and sampler.rounding > 0.01 else found

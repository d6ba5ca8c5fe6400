"""Prediction with no factor of the whole matrix.

For any weights v, the variance k** - 2 v^T k* + v^T A v is too large by r^T A^-1 r, where r = k* - A v. Weights from
each point's nearest rows come first, and random sketches bound that excess for every point at once. The preconditioner
F makes B = F^T A F well conditioned. With s = F^T r, the excess is s^T B^-1 s, which is at most |s| |B^-1 s|. Those two
norms are the root mean squares of r^T G for G = F Z and for G = F B^-1 Z, where Z is Gaussian. And
r^T G = k*^T G - v^T (A G) needs only one pass, for A G. A point that fails gets more neighbours, and then conjugate
gradients. The mean is k*^T x + v^T (y - A x), whose error is the product of the errors of x and v.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..common import tuning
from ..common.randomness import private_stream, random_normals
from ..errors import warn
from ..linalg.conjugate_gradients import Apply, Step, column_dots, conjugate_gradients
from ..linalg.quadratic_forms import MAX_ITERATIONS
from ..matrices.streamed import StreamedKernel
from ..neighbours.factor import VecchiaFactor
from ..routes.slq.edge import lower_edge
from ..routes.slq.probe_batch import Passes
from ..routes.slq.shared_passes import SharedPasses
from .accuracy import Accuracy
from .factored import FactoredPredictor
from .local import Neighbourhoods
from .points import Marginals, cross_covariance, prior_variance, variance_slopes

# Tuned against prediction's time on the GP cases (see common/tuning.py), and its errors in the stress search.
# A joint covariance is also read along differences of near points, which have far less variance.
_JOINT_CAUTION = 1e4  # guard
_GRADIENT_STRIDE = 30.0  # The gradient is found again each time that the error's energy has fallen this many times.
_EVEN_SPECTRUM = 0.6  # With a floor of B above this, |B^-1 s| <= |s| / floor is nearly as tight, and saves a pass.


class _Sketch(NamedTuple):
    """How many probes find |s|, and what the estimate of the excess is multiplied by."""

    probes: int
    caution: float  # for |s|^2 / floor
    caution_for_product: float  # for |s| |B^-1 s|, whose second norm comes from the 15 probes of `lower_edge`


# For "latent", an estimate is too low by more than its caution with a chance of 3e-4 or less. The KL
# divergence has a factor of 2 to spare in the excess, and the chance of a factor of 2.9 is 3e-3 or less.
_SKETCHES = {"latent": _Sketch(40, 2.5, 3.3), "noisy": _Sketch(20, 1.45, 1.45)}  # guard


class IterativePredictor:
    """Predicts from each point's neighbours, and by conjugate gradients where those do not serve.

    Args:
        counts: The numbers of neighbours to try, in turn.
        factorise: Gives a factor, if that costs less than conjugate gradients for so many points.
    """

    def __init__(
        self,
        matrix: StreamedKernel,
        F: VecchiaFactor,
        targets: Tensor,
        accuracy: Accuracy,
        room: float,
        counts: list[int],
        factorise: Callable[[int], FactoredPredictor | None],
    ) -> None:
        self._matrix = matrix
        self._F = F
        self._accuracy = accuracy
        self._room = room
        self._factorise = factorise
        self._counts = sorted({min(count, F.size) for count in counts})
        self._factored: FactoredPredictor | None = None
        self._w = F.system.weights[:, None]
        self._noise = matrix.noise.min().item()
        self.step = int(min(max(room / (128 * matrix.n), 1), 512))
        self._least = 1e-300  # a floor of F^T A F, which is at most 1
        self._solved_probes: Tensor | None = None  # B^-1 Z
        self._solve(targets)

    def _precondition(self, vectors: Tensor) -> Tensor:
        return self._F.apply(vectors * self._w) * self._w

    def _worst_energy(self, residual: Tensor) -> Tensor:
        """Returns a bound on r^T A^-1 r, by the floor."""
        return (residual * self._w).square().sum(0) / self._F.floor

    def _energy(self, residual: Tensor, preconditioned_energy: Tensor) -> Tensor:
        """Returns the better of two bounds on r^T A^-1 r."""
        return torch.minimum(self._worst_energy(residual), preconditioned_energy.abs() / self._least)

    def _solved(self, matmul: Apply, targets: Tensor, allowed: float, is_ready: Callable[[], bool]) -> Step:
        """Returns the step at which every error has at most this energy.

        `is_ready` says whether `_least` is known yet.
        """
        for step in islice(conjugate_gradients(matmul, self._precondition, targets), MAX_ITERATIONS):
            if is_ready() and self._energy(step.residual, step.energy[0]).max() <= allowed:
                return step
        warn(f"The solve for the mean did not converge in {MAX_ITERATIONS} steps. Add noise, or use float64.")
        return step

    def _find_least(self) -> Passes[None]:
        floor, self._solved_probes = yield from lower_edge(self._F, private_stream("edge of a prediction"))
        self._least = min(floor, 1.0)

    def _solve(self, targets: Tensor) -> None:
        """Solves for the mean.

        The sketch shares the first pass, and the search for B's least eigenvalue shares them all.
        """
        count = _SKETCHES[self._accuracy.of].probes
        sketch = self._F.lift(random_normals(self._F.size, count, private_stream("prediction"), targets.device))
        passes = SharedPasses(self._F.system, self._find_least())
        images = list[Tensor]()

        def matmul(vectors: Tensor) -> Tensor:
            if images:
                return passes.times_matrix(vectors)
            own, of_sketch = passes.times_matrix(torch.cat([vectors, sketch], 1)).tensor_split([vectors.shape[1]], 1)
            images.append(of_sketch)
            return own

        step = self._solved(matmul, targets, self._accuracy.solve_error, lambda: passes.is_finished)
        passes.finish()
        self._outputs = targets.shape[1]
        vectors = [step.solution, sketch]
        corrections = [step.residual, -images[0]]
        if self._solved_probes is not None and self._least < _EVEN_SPECTRUM:
            vectors.append(self._F.lift(self._solved_probes))
            corrections.append(-self._matrix.matmul(vectors[-1]))
        self._solved_probes = None
        self._vectors = torch.cat(vectors, 1)
        self._corrections = torch.cat(corrections, 1)

    def _excess(self, sketched: Tensor) -> Tensor:
        """Bounds r^T A^-1 r for each point, from its row of r^T G."""
        sketch = _SKETCHES[self._accuracy.of]
        plain, solved = sketched.tensor_split([sketch.probes], 1)
        squared_norm = plain.square().mean(1)
        if not solved.shape[1]:
            return sketch.caution * squared_norm / self._least
        return sketch.caution_for_product * (squared_norm * solved.square().mean(1)).sqrt()

    @cached_property
    def solution(self) -> Tensor:
        """The solution for the mean's gradient. That has no weights to correct it, so the solve goes further."""
        x, residual = (part[:, : self._outputs] for part in (self._vectors, self._corrections))
        allowed = self._accuracy.tol / 100
        if (self._energy(residual, column_dots(residual, self._precondition(residual))[0]) <= allowed).all():
            return x
        return x + self._solved(self._matrix.matmul, residual, allowed, lambda: True).solution

    def _error_ratio(self, variance: Tensor, excess: Tensor, prior: Tensor) -> Tensor:
        return self._accuracy.error_ratio(variance, excess, self._noise, self._matrix.roundoff * prior)

    def _by_neighbours(self, new: Tensor, part: Tensor, counts: list[int], out: Marginals, error_ratio: Tensor) -> None:
        """Fills `out` and `error_ratio` for this part of the points, trying these numbers of neighbours in turn."""
        near = Neighbourhoods(self._matrix, self._F, new[part], counts[-1], self._vectors, self._corrections, self.step)
        pending = torch.arange(len(part), device=new.device)
        for count in counts:
            points = part[pending]
            variance, products = near.condition(pending, count)
            out.variance[points] = variance
            out.mean[points], sketched = products.tensor_split([out.mean.shape[1]], 1)
            error_ratio[points] = self._error_ratio(variance, self._excess(sketched), near.prior[pending])
            # While it is cheap, points are improved beyond need. That leaves more error to spare for the hardest.
            own = error_ratio[part]
            is_cheap = counts[-1] <= tuning.FIRST_RANKED
            wanting = self._accuracy.worth_improving(own) if is_cheap else self._accuracy.failing(error_ratio)[part]
            if count == counts[-1]:
                break
            pending = (wanting & self._has_hope(own, count)).nonzero()[:, 0]
            if not len(pending):
                break

    def _has_hope(self, error_ratio: Tensor, count: int) -> Tensor:
        """Says which points more neighbours may yet serve.

        At best, the excess falls about as the cube of their number.
        """
        return error_ratio < (self._counts[-1] / count) ** 3

    def _locally(self, new: Tensor, out: Marginals) -> Tensor:
        """Fills `out`, and returns the points that their neighbours did not serve."""
        error_ratio = torch.full_like(out.variance, torch.inf)
        points = torch.arange(len(new), device=new.device)
        few = [count for count in self._counts if count <= tuning.FIRST_RANKED]
        for counts in (few, self._counts[len(few) :]):
            if counts and len(points):
                run = int(min(max(self._room / (64 * (counts[-1] + self._F.rank)), self.step), 65536))
                for part in points.split(run):
                    self._by_neighbours(new, part, counts, out, error_ratio)
                points = (self._accuracy.failing(error_ratio) & self._has_hope(error_ratio, counts[-1])).nonzero()[:, 0]
        return self._accuracy.failing(error_ratio).nonzero()[:, 0]

    def _converged_steps(self, cross: Tensor, prior: Tensor, caution: float) -> Iterator[tuple[Step, Tensor]]:
        """Runs conjugate gradients for the weights.

        It yields each step at which the variances are close enough, with those.
        """
        for step in islice(conjugate_gradients(self._matrix.matmul, self._precondition, cross), MAX_ITERATIONS):
            variance = prior - column_dots(step.solution, cross + step.residual)[0]
            excess = self._energy(step.residual, step.energy[0])
            if (self._error_ratio(variance, caution * excess, prior) <= 1).all():
                yield step, variance
        warn(f"The variances did not converge in {MAX_ITERATIONS} steps, so they are too large. Add noise.")
        yield step, variance

    def _iteratively(self, new: Tensor, with_slopes: bool) -> Marginals:
        """Predicts by conjugate gradients.

        The gradient's error is of first order in that of the weights, and cannot be told from the residual alone. So
        the steps go on until the gradient stands still.
        """
        cross = cross_covariance(self._matrix, new).T
        slopes = None
        rounding = 1e-26 * self._worst_energy(cross) * self._matrix.roundoff * 2**53 / self._matrix.n
        due = torch.full_like(rounding, torch.inf)
        for step, variance in self._converged_steps(cross, prior_variance(self._matrix, new), 1.0):  # noqa: B007
            if not with_slopes:
                break
            energy = step.energy[0].abs()
            if not (energy <= torch.maximum(due, rounding)).all():
                continue
            earlier = slopes
            slopes = variance_slopes(self._matrix, new, step.solution)
            due = energy / _GRADIENT_STRIDE
            is_settled = energy <= rounding
            if earlier is not None:
                change, size = (x.reshape(len(new), -1).norm(dim=1) for x in (slopes - earlier, slopes))
                is_settled |= change <= self._accuracy.share * size
            if is_settled.all():
                break
        else:
            slopes = variance_slopes(self._matrix, new, step.solution) if with_slopes else None
        x, residual = (part[:, : self._outputs] for part in (self._vectors, self._corrections))
        return Marginals(cross.T @ x + step.solution.T @ residual, variance, slopes)

    def _factor_for(self, points: int) -> FactoredPredictor | None:
        self._factored = self._factored or (self._factorise(points) if points else None)
        return self._factored

    def weights(self, new: Tensor, cross: Tensor) -> tuple[Tensor, Tensor]:
        """Does as `FactoredPredictor.weights`."""
        if factored := self._factor_for(len(new)):
            return factored.weights(new, cross)
        step, _ = next(self._converged_steps(cross, prior_variance(self._matrix, new), _JOINT_CAUTION))
        return step.solution, step.residual

    def marginals(self, new: Tensor, with_slopes: bool) -> Marginals:
        outputs = self._outputs
        if factored := self._factor_for(len(new) * with_slopes):
            return factored.marginals(new, with_slopes)
        if with_slopes:
            return Marginals.in_runs(self._iteratively, new, self.step, outputs, True)
        out = Marginals.empty(new, outputs, False)
        rest = self._locally(new, out)
        if factored := self._factor_for(len(rest)):
            return factored.marginals(new, False)
        out.mean[rest], out.variance[rest], _ = Marginals.in_runs(
            self._iteratively, new[rest], self.step, outputs, False
        )
        return out

"""The certificates of a call: their solves, and their backward pass."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..common.goal import Goal
from ..linalg.certificate import Certificate, explaining_indefiniteness
from ..linalg.inverse import Inverse, Quadratic, WrittenInverse
from ..linalg.quadratic_forms import quadratic_forms
from ..matrices.dense import DenseMatrix
from ..ops.rounding import U32
from .asymmetry import covered_forms

Item = tuple[int, ...]


def _of_the_matrix_itself(forms: Quadratic, inverse: Inverse, certificate: Certificate) -> Quadratic:
    """Returns a matrix's quadratic forms, from those of its lower triangle, mirrored."""
    matrix = inverse.system.matrix
    if certificate.floor_of_symmetric is None or not isinstance(matrix, DenseMatrix):
        return forms
    floor = torch.as_tensor(certificate.floor_of_symmetric, dtype=torch.float64).reshape(matrix.tensor.shape[:-2])
    return covered_forms(forms, matrix.tensor.detach(), floor.to(matrix.device))


@dataclass
class BatchCertificates:
    """`each` holds those of a batch, in order. If one factorisation served all, it is `shared`, and there is one."""

    batch: tuple[int, ...]
    n: int
    each: list[Certificate]
    shared: Inverse | None = None
    failures: dict[Item, str] = field(default_factory=dict)
    quadratic: Quadratic | None = None
    nats: float = 0.0
    last_pass: bool = False  # set when no other backward pass can follow this one

    def items(self) -> Iterator[tuple[Item, Certificate]]:
        """Yields the certificates that were planned one by one, each with its place."""
        return iter(()) if self.shared else zip(itertools.product(*map(range, self.batch)), self.each, strict=True)

    def numbers(self, *names: str) -> np.ndarray:
        """Returns these fields of every item, of shape (*batch, fields)."""
        if not self.shared:
            rows = [[getattr(certificate, name) for name in names] for certificate in self.each]
            return np.array(rows, dtype=np.float64).reshape(*self.batch, len(names))
        out = np.empty((len(names), math.prod(self.batch)))
        for row, name in zip(out, names, strict=True):
            row[:] = getattr(self.each[0], name)
        return out.T.reshape(*self.batch, len(names))

    @cached_property
    def ends(self) -> np.ndarray:
        return self.numbers("value", "lower", "upper")

    def for_another_call(self) -> "BatchCertificates":
        """Returns the same work on the matrix, without its solve."""
        each = [replace(certificate, quadratic=None) for certificate in self.each]
        return replace(self, each=each, quadratic=None, last_pass=False)

    def drop_tiles(self) -> None:
        for certificate in self.each:
            if certificate.inverse:
                certificate.inverse.system.matrix.drop_tiles()

    def solve(self, targets: Tensor, goal: Goal, roundoff: float) -> None:
        """Solves for float64 targets of shape (*batch, n, columns)."""
        self.nats = goal.total_nats
        if self.shared:
            floors = torch.from_numpy(self.numbers("floor"))[..., 0].to(targets.device)
            with explaining_indefiniteness(roundoff, ()):
                self.quadratic = quadratic_forms(self.shared, floors, targets, goal)
            self.quadratic = _of_the_matrix_itself(self.quadratic, self.shared, self.each[0])
            return
        numbers = targets.new_zeros(4, *self.batch, targets.shape[-1])
        self.quadratic = Quadratic(numbers[0], numbers[1], numbers[2], numbers[3], torch.zeros_like(targets))
        for index, certificate in self.items():
            if certificate.inverse:
                matrix = certificate.inverse.system.matrix
                with matrix.in_use(), explaining_indefiniteness(roundoff, index):
                    forms = certificate.quadratic or quadratic_forms(
                        certificate.inverse, certificate.floor, targets[index], goal
                    )
                forms = _of_the_matrix_itself(forms, certificate.inverse, certificate)
                for whole, part in zip(self.quadratic, forms, strict=True):
                    whole[index] = part

    def pull_back(self, weights: Tensor, column_weights: Tensor | None, like: Tensor | None) -> Sequence[Tensor | None]:
        """Returns the gradients of sum(weights * logdet + column_weights * quadratic).

        `like` is the input, if it is dense.
        """

        def through(inverse: Inverse, index: Item) -> Sequence[Tensor | None]:
            sensitivity = replace(inverse.sensitivity().times(weights[index]), disposable=self.last_pass)
            if column_weights is not None and self.quadratic:
                solution = self.quadratic.solution[index]
                matrix = inverse.system.matrix
                # The entries of x x^T are far larger than those that the route chose its precision for.
                moved = U32 * matrix.norm * solution.square().sum().item() / self.n
                if moved**2 > self.nats / (10 if matrix.roundoff < U32 else 1):
                    sensitivity = replace(sensitivity, dtype=torch.float64)
                sensitivity = sensitivity.plus(solution, solution * column_weights[index][..., None, :] / -2)
            return inverse.system.matrix.pull_back(sensitivity)

        if isinstance(self.shared, WrittenInverse) and column_weights is None and like is not None:
            entries = self.shared.inverse
            gain = weights.to(self.shared.inverse.dtype)[..., None, None]
            return [torch.mul(entries, gain, out=entries if self.last_pass else None).to(like.dtype)]
        if inverse := self.shared or (None if self.batch else self.each[0].inverse):
            return through(inverse, ())
        if like is None:
            return []
        # A marked item gets no gradient, so that it cannot spoil the parameters that it shares with the others.
        out = torch.zeros(like.shape, dtype=like.dtype, device=like.device)
        for index, certificate in self.items():
            if certificate.inverse:
                out[index] = through(certificate.inverse, index)[0]  # type: ignore[assignment]
        return [out]

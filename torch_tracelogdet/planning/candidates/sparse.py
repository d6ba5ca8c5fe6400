"""The two routes for a sparse matrix."""

from ...errors import BudgetError
from ...linalg.certificate import Certificate
from ...linalg.sparse_scaling import Scaling, scalings_of
from ...matrices.sparse import SparseMatrix
from ...routes.sparse_lu.factorisation import factorise, fits
from ...routes.sparse_traces.orders import by_traces
from ...routes.sparse_traces.powers import BYTES_PER_ENTRY
from ..problem import Candidate, Declined, Problem


def scalings(problem: Problem) -> tuple[Scaling, Scaling]:
    assert isinstance(problem.matrix, SparseMatrix)
    return scalings_of(problem.matrix, problem.floor)


class _SparseCandidate(Candidate):
    takes = SparseMatrix

    def memory(self, problem: Problem) -> float:
        assert isinstance(problem.matrix, SparseMatrix)
        return BYTES_PER_ENTRY * problem.matrix.csr.nnz


class SparseTracesCandidate(_SparseCandidate):
    name = "sparse_traces"

    def objection(self, problem: Problem) -> str | None:
        return 'method="cholesky"' if problem.goal.options.family == "cholesky" else None

    def solve(self, problem: Problem) -> Certificate | Declined:
        certificate = by_traces(problem.shared(scalings)[0], problem.least_floor, problem.goal, problem.budget)
        if not certificate.meets(problem.goal.tol * problem.matrix.n):
            return Declined(certificate.advice, certificate)
        return Declined(certificate.gradient_advice, certificate) if certificate.gradient_advice else certificate


class SparseLuCandidate(_SparseCandidate):
    name = "sparse_lu"

    def objection(self, problem: Problem) -> str | None:
        return 'method="traces"' if problem.goal.options.family == "traces" else None

    def solve(self, problem: Problem) -> Certificate | Declined:
        jacobi = problem.shared(scalings)[1]
        if not fits(jacobi.A, problem.budget):
            raise BudgetError(
                f"The sparse factor would not fit the memory budget of {problem.budget / 2**30:.3g} GiB. Raise "
                'memory_budget, or use method="auto".'
            )
        certificate, eigenvalue = factorise(jacobi.system, jacobi.A, jacobi.disc_floor, problem.goal.tol)
        jacobi.require_floor(eigenvalue, problem.least_floor)
        return certificate

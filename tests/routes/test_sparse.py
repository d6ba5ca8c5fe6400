"""Sparse input, and many matrices from one set of traces."""

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_tracelogdet as tld
from devtools.cases import grid_laplacian, normalised_adjacency, sparse_matrices
from devtools.references import sparse_lu
from tests.helpers import assert_certifies, assert_holds, log_prob, needs_data, relative_error, slogdet

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
GRID, GRID_LOGDET = grid_laplacian(32, 2, 0.1)


@pytest.mark.parametrize("method", ["auto", "traces", "cholesky"])
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
@pytest.mark.parametrize("graded", [False, True])
@pytest.mark.beyond_standin
def test_value_and_gradient(device, layout, method, graded):
    scales = torch.logspace(-2 * graded, 2 * graded, 1024, dtype=torch.float64)
    dense = (torch.tensor(GRID.toarray()) * (scales * scales[:, None])).to(device)
    A = dense.to_sparse(layout=layout).requires_grad_()
    found = tld.estimate(A, method=method)
    assert_certifies(found, slogdet(dense), 1024)
    found.value.backward()
    assert A.grad.layout == layout
    assert relative_error(A.grad.to_dense(), dense.inverse() * (dense != 0)) < (1e-10 if method == "cholesky" else 0.05)


@pytest.mark.parametrize("method", ["traces", "cholesky"])
def test_untidy_storage_gives_the_same_result(method):
    clean = grid_laplacian(8, 2, 1.0)[0].tocoo()
    order = np.random.default_rng(0).permutation(2 * clean.nnz + 1)
    rows, columns = (np.r_[index, index, extra][order] for index, extra in ((clean.row, 0), (clean.col, 20)))
    values = np.r_[clean.data + 3, np.full(clean.nnz, -3), 0][order]
    stored = torch.tensor(values, requires_grad=True)
    expected, by_row = tld.estimate(clean, method=method), np.argsort(rows, kind="stable")
    unsorted = (values[by_row], columns[by_row], np.r_[0, np.bincount(rows).cumsum()])
    for untidy in (
        scipy.sparse.coo_matrix((values.astype(int), (rows, columns))),
        scipy.sparse.csr_array(unsorted),
        clean.todia(),
        torch.sparse_csr_tensor(*map(torch.tensor, unsorted[::-1]), check_invariants=False),
        torch.tensor(clean.toarray()).long().to_sparse_csc(),
        torch.sparse_coo_tensor(np.stack([rows, columns]), stored),
    ):
        found = tld.estimate(untidy, method=method)
        assert (found.value, found.lower, found.upper) == (expected.value, expected.lower, expected.upper)
    found.value.backward()
    assert relative_error(stored.grad, np.linalg.inv(clean.toarray())[rows, columns]) < 0.05


@pytest.mark.parametrize("method", ["auto", "traces"])
@pytest.mark.parametrize(
    ("A", "keywords", "cause"),
    [
        (scipy.sparse.tril(GRID), {}, "only its lower triangle is stored"),
        (scipy.sparse.triu(GRID), {}, "only its upper triangle is stored"),
        (GRID + scipy.sparse.triu(GRID, 1), {}, "not symmetric"),
        (GRID * np.nan, {}, "a NaN"),
        (GRID * 1j, {}, "complex"),
        (GRID[:5], {}, "not square"),
        (GRID - scipy.sparse.eye_array(1024), {}, "not positive definite"),
        (GRID - 0.13 * scipy.sparse.eye_array(1024), {}, "not positive definite"),
        (scipy.sparse.csr_array((4, 4)), {}, "not positive definite"),
        (GRID, {"floor": 3.0}, "not a lower bound"),
        (GRID, {"memory_budget": 1000}, "memory budget"),
    ],
)
def test_bad_input(method, A, keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        tld.estimate(A, method=method, **keywords)


def test_a_large_grid_is_done_in_bands_within_a_small_budget():
    A, truth = grid_laplacian(30, 3, 1.0)
    found = tld.estimate(A, memory_budget=2e7)
    assert_certifies(found, truth, 27000)
    assert found.method == "traces"


def test_auto_factorises_if_that_fits_and_probes_if_not():
    A, truth = grid_laplacian(14, 3, 0.0)
    assert tld.estimate(A, tol=1e-6, memory_budget=1e8).method == "cholesky"
    found = tld.estimate(A, tol=1e-6, memory_budget=3e6)
    assert_holds(found, truth)
    assert (found.method, bool(found.converged)) == ("probes", False)
    assert abs(found.value - truth) < 4 * found.standard_error


@pytest.mark.parametrize("method", ["traces", "cholesky"])
def test_log_prob(method):
    dense, y = torch.tensor(GRID.toarray(), requires_grad=True), torch.randn(1024, dtype=torch.float64)
    found, truth = tld.estimate_log_prob(y, dense.to_sparse(), method=method), log_prob(y, dense)
    assert_certifies(found, truth, 1024)
    ours, exact = (torch.autograd.grad(value, dense)[0] * (dense != 0) for value in (found.value, truth))
    assert relative_error(ours, exact) < 0.05


def test_trace_powers():
    dense = torch.tensor(grid_laplacian(6, 2, -3.0)[0].toarray(), requires_grad=True)
    ours, exact = tld.trace_powers(dense.to_sparse(), 7), tld.trace_powers(dense, 7)
    assert relative_error(ours / exact, torch.ones(7)) < 1e-13
    assert relative_error(*(torch.autograd.grad(v.log().sum(), dense)[0] * (dense != 0) for v in (ours, exact))) < 1e-12
    with pytest.raises(ValueError, match="1 to 64"):
        tld.trace_powers(dense, 10**9)
    with pytest.raises(ValueError, match="not symmetric"):
        tld.trace_powers(dense.tril(), 3)


@needs_data
def test_public_matrices_and_graphs():
    for A in sparse_matrices("matrices").values():
        assert_certifies(tld.estimate(A), sparse_lu(A), A.shape[0])
    for W in map(normalised_adjacency, sparse_matrices("graphs").values()):
        pencil, n = tld.Pencil(W), W.shape[0]
        for rho, tol in ((0.5, 1e-4), (0.9, 1e-2), (0.99, 1e-2)):
            A = scipy.sparse.eye_array(n) - rho * W
            for floor in (None, 1 - rho):
                assert_certifies(tld.estimate(A, method="traces", tol=tol, floor=floor), sparse_lu(A), n, tol)
            assert_holds(pencil.estimate(1, -rho), sparse_lu(A))


@pytest.mark.parametrize("dense", [False, True])
def test_a_pencil(dense):
    W = normalised_adjacency(-grid_laplacian(12, 2, -4.0)[0])
    eigenvalues = torch.linalg.eigvalsh(torch.tensor(W.toarray()))
    pencil = tld.Pencil(W.toarray() if dense else W)
    alpha = torch.tensor([[1.0], [2.5]], dtype=torch.float64, requires_grad=True)
    beta = torch.tensor([-0.9, -0.3, 0.0, 0.6], dtype=torch.float64, requires_grad=True)
    found, truth = (
        pencil.estimate(alpha, beta, tol=1e-4),
        (alpha[..., None] + beta[:, None] * eigenvalues).log().sum(-1),
    )
    assert_certifies(found, truth, 144, 1e-4)
    for ours, exact in zip(*(torch.autograd.grad(v.sum(), (alpha, beta)) for v in (found.value, truth)), strict=True):
        assert relative_error(ours, exact) < 1e-3
    assert torch.autograd.gradcheck(pencil.logdet, (alpha, beta))
    with pytest.raises(tld.NotPositiveDefiniteError, match=r"beta=-1.5 may not be positive definite"):
        pencil.logdet(1.0, -1.5)
    with pytest.warns(tld.ConvergenceWarning, match="Raise the order"):
        pencil.logdet(1.0, -0.9, tol=1e-9)
    with pytest.raises(ValueError, match="do not bound W"):
        tld.Pencil(W, ceiling=0.5)


@pytest.mark.parametrize("multiple", [0.0, 2.0])
def test_a_pencil_of_a_multiple_of_the_identity(multiple):
    for W in (multiple * np.eye(5), multiple * scipy.sparse.eye_array(5)):
        assert_certifies(tld.Pencil(W).estimate(3.0, 1.0), 5 * np.log(3 + multiple), 5, 1e-9)

"""A floor that is mistaken, or that rounding broke, gives the right value or an error, and never a quiet miss."""

import itertools

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_tracelogdet as tld
from devtools.cases import grid_laplacian
from tests.helpers import METHODS, assert_certifies, points, rbf, slogdet
from torch_tracelogdet.ops import memory

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")


def by_cdist(lengthscale):
    return lambda a, b: torch.exp(-(torch.cdist(a, b) ** 2) / (2 * lengthscale**2))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("side", "dimensions"), [(1600, 1), (40, 2), (32, 3)])
@pytest.mark.parametrize("variance", [0.003, 0.01, 0.3])
def test_a_deviation_passed_for_a_variance(side, dimensions, variance, method):
    A, truth = grid_laplacian(side, dimensions, variance)
    try:
        found = tld.estimate(A, floor=variance**0.5, method=method)
    except tld.FloorError:
        return
    assert found.lower <= truth <= found.upper


@pytest.mark.parametrize("streamed", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_one_entry_that_makes_a_kernel_indefinite(method, streamed):
    X = points(1600, 2)
    A, (i, j) = rbf(X, X, 6.0), divmod(torch.cdist(X, X).argmax().item(), 1600)
    A[i, j] = A[j, i] = 0
    given = tld.KernelMatrix(lambda a, b: A[a[:, None], b], torch.arange(1600), 0.1)
    with pytest.raises(tld.NotPositiveDefiniteError):
        tld.estimate(given if streamed else A + 0.1 * torch.eye(1600), floor=0.1, method=method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("start", "lengthscale"), [(100, 2), (100, 6), (30, 1)])
def test_a_floor_that_the_rounding_of_distances_broke(method, start, lengthscale):
    X = torch.linspace(start, start + 10, 1800)[:, None]
    A = by_cdist(lengthscale)(X, X) + 0.1 * torch.eye(1800)
    assert_certifies(tld.estimate(A, floor=0.1, method=method), slogdet(A.tril() + A.tril(-1).T), 1800)


@pytest.mark.parametrize(("span", "lengthscale", "noise"), [*itertools.product((30, 100), (10, 30), (1e-3, 1e-2))])
def test_a_streamed_kernel_that_rounds_its_triangles_differently(span, lengthscale, noise):
    X, kernel = torch.linspace(0, span, 1600)[:, None], by_cdist(lengthscale)
    K = kernel(X, X).double()
    found = tld.estimate(tld.KernelMatrix(kernel, X, noise), memory_budget=2**25)
    assert_certifies(found, slogdet(K.tril() + K.tril(-1).T + noise * torch.eye(1600)), 1600)


def row_standardised(n=300):
    X = points(n, 2)
    C = ((torch.cdist(X, X) < 0.4).double() - torch.eye(n)).numpy()
    return C / np.maximum(C.sum(1, keepdims=True), 1)


@pytest.mark.parametrize(
    "store", [np.array, scipy.sparse.csr_array, lambda W: torch.tensor(W).float().to_sparse(), lambda W: W.round(6)]
)
def test_a_pencil_takes_row_standardised_weights(store):
    W = store(row_standardised())
    entries = torch.as_tensor(W.toarray() if scipy.sparse.issparse(W) else W).to_dense().double()
    pencil = tld.Pencil(W)
    for rho in (-0.9, 0.5, 0.9):
        assert_certifies(pencil.estimate(1.0, -rho), slogdet(torch.eye(300) - rho * entries), 300)


def test_weights_that_no_scaling_makes_symmetric_get_no_advice_that_changes_the_answer():
    W = row_standardised()
    with pytest.raises(ValueError, match=r"not symmetric.*Pencil") as caught:
        tld.logdet(np.eye(300) - 0.9 * W)
    assert "A.mT" not in str(caught.value)
    with pytest.raises(ValueError, match="eigenvalues may be complex"):
        tld.Pencil(W * np.random.default_rng(0).uniform(0.5, 1, W.shape))


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/", {"memory.max": "1000000"}),
        ("0::/a/b", {"a/memory.max": "1000000\n", "a/b/memory.max": "max\n"}),
        ("4:memory:/hidden\n2:cpu:/", {"memory/memory.limit_in_bytes": "1000000"}),
        ("4:memory:/a", {"memory/a/memory.limit_in_bytes": "1000000", "memory/memory.limit_in_bytes": str(2**63)}),
    ],
)
def test_the_default_budget_reads_a_containers_limit(monkeypatch, tmp_path, request, membership, files):
    for name, text in {**files, "membership": membership}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    memory.total_memory.cache_clear()
    request.addfinalizer(memory.total_memory.cache_clear)
    with pytest.raises(tld.BudgetError, match=r"budget is 0\.000698 GiB"):
        tld.logdet(torch.eye(500))


@pytest.mark.parametrize("error", [RuntimeError("SUPERLU_MALLOC fails for buf in intCalloc()"), MemoryError()])
def test_superlu_running_out_of_memory_is_not_blamed_on_the_matrix(monkeypatch, error):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr("torch_tracelogdet.linalg.sparse_ldl.splu", fail)
    A, truth = grid_laplacian(30, 2, 0.0)
    found = tld.estimate(A, tol=1e-6)
    assert found.lower <= truth <= found.upper
    with pytest.raises(tld.BudgetError, match="ran out of memory"):
        tld.estimate(A, method="cholesky")

"""Faults that a GPU would not announce: a failed factor that reports success, and a hash that misses a change."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse
import torch

import torch_tracelogdet as tld
from tests.helpers import points, spd
from torch_tracelogdet.common.randomness import key_of
from torch_tracelogdet.linalg.gram_bounds import is_distorted_under
from torch_tracelogdet.matrices.inputs import as_source
from torch_tracelogdet.ops.cholesky import checked_cholesky
from torch_tracelogdet.planning.asymmetry import _shows_floor


@pytest.fixture
def quiet_cholesky(monkeypatch):
    real = torch.linalg.cholesky_ex

    def quiet(A):
        L, failed = real(A)
        return L.masked_fill((failed > 0)[..., None, None], math.nan), 0 * failed

    monkeypatch.setattr(torch.linalg, "cholesky_ex", quiet)


def test_the_first_failed_pivot_is_found(device):
    diagonals = torch.tensor([[1, 2, 3], [1, -1, 3], [1, 2, 0], [math.nan, 1, 1]])
    assert checked_cholesky(diagonals.diag_embed().to(device))[1].tolist() == [0, 2, 3, 1]


def test_no_proof_rests_on_the_report_alone(backend, device, quiet_cholesky):
    A = spd(9, 1e4).to(device)
    assert _shows_floor(A, 1e-6) and not _shows_floor(A, 0.3)
    assert [is_distorted_under(A, A.trace(), error, 0.1).item() for error in (0.01, 1.0)] == [True, False]
    with pytest.raises(tld.NotPositiveDefiniteError):
        tld.logdet(A - 2 * torch.eye(9, device=device))


def rings(count):
    ring = torch.eye(50, dtype=torch.float64).roll(1, 0)
    orders = (np.random.default_rng(seed).permutation(50) for seed in range(count))
    return [(3 * torch.eye(50) + ring + ring.T)[order][:, order] for order in orders]


def by_lookup(A):
    return tld.KernelMatrix(
        lambda i, j: A[i[:, 0].long()][:, j[:, 0].long()], torch.arange(len(A)).double()[:, None], 1.0
    )


def key(A):
    if isinstance(A, torch.Tensor):
        return key_of(A)
    matrix = as_source(A).matrix()
    with matrix.in_use():
        return matrix.key()


@pytest.mark.parametrize("store", [torch.clone, torch.Tensor.bfloat16, scipy.sparse.csr_array, by_lookup])
def test_graphs_with_the_same_row_sums_have_their_own_keys(store):
    assert len({key(store(A)) for A in rings(20)}) == 20


def test_a_kernel_is_hashed_whole():
    A = torch.eye(2100, dtype=torch.float64)
    before = key(by_lookup(A))
    A[1501, 7] = A[7, 1501] = 1e-3
    assert key(by_lookup(A)) != before
    X = points(30, 2)
    swapped = torch.cat([X[:-1], X[-1:].flip(1)])
    assert len({key(tld.KernelMatrix(tld.kernels.RBF(), one, 0.1)) for one in (X, swapped)}) == 2


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.float16])
def test_the_hash_sees_signs_and_not_the_device_or_the_strides(device, dtype):
    signs = [torch.tensor(one, dtype=dtype).view(2, 3) for one in itertools.product([1.0, -1.0], repeat=6)]
    assert len(set(map(key_of, signs))) == 64
    A = points(700, 300).to(dtype)
    assert key_of(A) == key_of(A.T.contiguous().to(device).T)

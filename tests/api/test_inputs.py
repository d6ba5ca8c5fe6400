"""Awkward input gets the right value, and bad input gets an error that names the cause."""

import math

import numpy as np
import pytest
import torch

import torch_tracelogdet as tld
from tests.helpers import (
    METHODS,
    assert_certifies,
    assert_holds,
    log_prob,
    points,
    rbf,
    relative_error,
    slogdet,
    spd,
    with_spectrum,
)

pytestmark = pytest.mark.parametrize("method", METHODS)


def certifies(A, method, **keywords):
    assert_certifies(tld.estimate(A, method=method, **keywords), slogdet(A), A.shape[-1])


def test_a_tiny_multiple_of_the_identity(device, method):
    A = torch.eye(512, device=device) / 500000
    assert_certifies(tld.estimate(A, method=method), 512 * math.log(A[0, 0].item()), 512, 1e-9)


@pytest.mark.parametrize("floor", [None, 0.1])
@pytest.mark.parametrize(
    ("dtype", "scale"), [(torch.float32, 1e-30), (torch.float32, 1e30), (torch.float64, 1e-250), (torch.float64, 1e250)]
)
@pytest.mark.parametrize("dimensions", [1, 6])
def test_extreme_scales(device, method, dtype, scale, floor, dimensions):
    X = points(120, dimensions)
    A = ((rbf(X, X) + 0.1 * torch.eye(120)) * scale).to(device, dtype).requires_grad_()
    found = tld.estimate(A, method=method, floor=floor and floor * scale)
    assert_certifies(found, slogdet(A), 120)
    assert relative_error(torch.autograd.grad(found.value, A)[0], A.double().inverse()) < 0.05


def test_identity_plus_low_rank(device, method):
    V, y = points(8, 2).to(device), points(8, 1, seed=1)[:, 0].to(device).requires_grad_()
    A = torch.eye(8, device=device) + V @ V.T
    for floor in (None, 1.0):
        certifies(A, method, floor=floor)
        (gradient,) = torch.autograd.grad(tld.gaussian_log_prob(y, A, method=method, floor=floor), y)
        assert relative_error(gradient, -torch.linalg.solve(A, y)) < 1e-5


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_singular_kernel_names_jitter(device, method, dtype):
    X = torch.linspace(0, 4 * math.pi, 100, dtype=torch.float64, device=device)[:, None]
    A = rbf(X, X, 1.47, 3.19).to(dtype)
    with pytest.raises(tld.NotPositiveDefiniteError, match=r"numerically singular.*jitter"):
        tld.logdet(A, method=method)
    found = tld.estimate(A, method=method, jitter=1e-4)
    assert_certifies(found, slogdet(A.double() + 1e-4 * torch.eye(100, dtype=torch.float64, device=device)), 100)
    assert found.jitter == 1e-4
    assert "jitter=0.0001" in repr(found)


@pytest.mark.parametrize("floor", [None, 1.0])
def test_one_negative_eigenvalue(device, method, floor):
    A = with_spectrum([-0.1, *np.linspace(1, 5, 999)]).to(device)
    with pytest.raises(tld.NotPositiveDefiniteError, match=r"not positive definite: it(?! is numerically)"):
        tld.logdet(A, method=method, floor=floor)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_kernels(device, method, dtype):
    K = rbf(points(200, 2), points(200, 2)).to(device)
    A = (K + 0.3 * torch.eye(200, device=device)).to(dtype).requires_grad_()
    for floor in (None, 0.3):
        certifies(A, method, floor=floor)
    value = tld.logdet(A, method=method, floor=0.3)
    assert value.dtype == torch.float32
    assert relative_error(torch.autograd.grad(value, A)[0], A.double().inverse()) < 0.05
    with pytest.raises(tld.NotPositiveDefiniteError, match="rounding to half precision made it indefinite"):
        tld.logdet((K + 1e-4 * torch.eye(200, device=device)).to(dtype), method=method, floor=1e-4)


@pytest.mark.parametrize(("offset", "noise"), [(0, 1e-3), (3, 1e-2), (8, 1e-1)])
def test_a_float32_kernel_from_cdist(device, method, offset, noise):
    X = (points(1600, 3) + offset).float().to(device)
    A = torch.exp(-(torch.cdist(X, X) ** 2) / 8) + noise * torch.eye(1600, device=device)
    assert not torch.equal(A, A.T)
    assert torch.linalg.eigvalsh(A.double())[0] < noise
    found = tld.estimate(A, floor=noise, method=method)
    for reading in (A, A.tril() + A.tril(-1).T, A.triu() + A.triu(1).T):
        assert_certifies(found, slogdet(reading), 1600)


def test_repeated_rows_and_wide_variances(device, method):
    X = points(30, 2).repeat(8, 1).to(device)
    A = rbf(X, X) + 0.01 * torch.eye(240, device=device)
    certifies(A, method, floor=0.01)
    scales = torch.logspace(-3, 3, 240, dtype=torch.float64, device=device)
    for dtype in (torch.float32, torch.float64):
        wide = (A * (scales * scales[:, None])).to(dtype)
        for floor in (None, 1e-8, 0.01 * scales**2):
            certifies(wide, method, floor=floor)


def test_edge_shapes_views_and_other_containers(method):
    A, integers = spd(20), np.array([[4, 1], [1, 3]])
    frozen = A.numpy().copy()
    frozen.flags.writeable = False
    for same in (A[:0, :0], A[:1, :1], A.expand(0, -1, -1), A.T, A[::2, ::2], A.expand(3, -1, -1), A.numpy(), frozen):
        assert_certifies(
            tld.estimate(same, method=method), slogdet(torch.tensor(same) if same is frozen else same), same.shape[-1]
        )
    for other in (integers, integers.tolist(), torch.tensor(integers), integers[::-1, ::-1], integers.astype(">f4")):
        assert_certifies(tld.estimate(other, method=method), math.log(11), 2)
    empty = torch.zeros(0, 3, 3, requires_grad=True)
    assert torch.autograd.grad(tld.logdet(empty, method=method).sum(), empty)[0].shape == (0, 3, 3)
    assert tld.gaussian_log_prob(torch.zeros(0), torch.zeros(0, 0), method=method) == 0


def test_one_wrong_entry_of_a_large_matrix_is_seen(backend, method):
    A = (torch.ones(1500, 1500) + torch.eye(1500)).float()
    A[3, 1400] += 0.01
    with pytest.raises(ValueError, match="not symmetric"):
        tld.logdet(A, method=method)


def test_a_float32_kernel_that_was_widened(method):
    X = points(1600, 1).float()
    A = (10 * torch.exp(-(torch.cdist(X, X) ** 2) / 8)).double() + 1e-3 * torch.eye(1600)
    assert torch.linalg.eigvalsh(A)[0] < 0.999e-3
    certifies(A, method, floor=1e-3)


def spoilt(row, column, value):
    A = spd(30)
    A[row, column] = value
    return A


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (spoilt(2, 20, math.nan), "a NaN"),
        (spoilt(20, 2, math.inf), "an infinity"),
        (spoilt(4, 4, math.nan), "a NaN"),
        (spoilt(2, 20, 5.0), "not symmetric"),
        (spd(30).tril(), "not symmetric"),
        (spoilt(4, 4, 0.0), "not positive definite"),
        (with_spectrum([-0.5, *range(1, 30)]), "not positive definite"),
        (torch.ones(30, 30), "not positive definite"),
    ],
)
def test_a_bad_item_is_named_or_marked(device, method, bad, cause):
    A = torch.stack([spd(30), bad, spd(30, 5)]).to(device).requires_grad_()
    with pytest.raises(ValueError, match=f"{cause} for batch item 1"):
        tld.logdet(A, method=method)
    found = tld.estimate(A, method=method, errors="mark")
    assert found.converged.tolist() == [True, False, True]
    assert found.value[1].isnan()
    assert cause in found.failures[1,]
    assert (found.value[::2].cpu() - slogdet(A[::2])).abs().max() <= 0.3
    (gradient,) = torch.autograd.grad(found.value.nansum(), A)
    assert not gradient[1].any()
    y = torch.ones(30, dtype=torch.float64, device=device)
    assert (tld.gaussian_log_prob(y, A, method=method, errors="mark")[::2] - log_prob(y, A[::2])).abs().max() < 0.3


@pytest.mark.parametrize("floor", [20.0, 1e3])
def test_a_false_floor(device, method, floor):
    A = torch.stack([spd(80) * 1e3, spd(80)]).to(device)
    with pytest.raises(tld.FloorError, match=r"is not a lower bound for batch item 1: .* eigenvalue of [\d.]+ or less"):
        tld.logdet(A, floor=floor, method=method)


def test_a_floor_that_rounding_broke_is_dropped_quietly(method):
    A = with_spectrum([0.85] * 100 + [40.0] * 20).float()
    assert_holds(tld.estimate(A, floor=1.0, method=method), slogdet(A))


@pytest.mark.parametrize(
    ("A", "keywords", "error", "cause"),
    [
        (torch.ones(2, 3), {}, ValueError, "not square"),
        (torch.ones(3), {}, ValueError, "not square"),
        (torch.eye(2, dtype=torch.complex64), {}, TypeError, "complex"),
        (np.eye(2) * 1j, {}, TypeError, "complex"),
        (lambda v: v, {}, TypeError, "Operator"),
        (torch.eye(2), {"tol": 0}, ValueError, "tol"),
        (torch.eye(2), {"tol": math.nan}, ValueError, "tol"),
        (torch.eye(2), {"floor": -1}, ValueError, "floor"),
        (torch.eye(2), {"floor": math.nan}, ValueError, "floor"),
        (torch.eye(2), {"floor": torch.ones(3)}, ValueError, "floor has shape"),
        (torch.eye(2), {"precision": "half"}, ValueError, "precision"),
        (torch.eye(2), {"jiter": 1}, TypeError, "jiter"),
        (torch.ones(1).expand(10**7, 10**7), {}, tld.BudgetError, "memory budget is"),
        (torch.eye(500), {"memory_budget": 2e6}, tld.BudgetError, "memory budget is 0.00186 GiB"),
    ],
)
def test_refusals(method, A, keywords, error, cause):
    with pytest.raises(error, match=cause):
        tld.estimate(A, method=method, **keywords)


@pytest.mark.parametrize("scalar", [np.float64, np.float32, torch.tensor])
def test_keywords_may_be_scalars_of_numpy_or_torch(method, scalar):
    X = points(1600, 2)
    A = (rbf(X, X, 1.5) + 0.12 * torch.eye(1600)).requires_grad_()
    found, plain = (
        tld.estimate(A, floor=0.1, method=method, tol=kind(2.0**-10), risk=kind(2.0**-30)) for kind in (scalar, float)
    )
    assert_certifies(found, slogdet(A), 1600, 2.0**-10)
    assert (found.lower, found.upper) == (plain.lower, plain.upper)
